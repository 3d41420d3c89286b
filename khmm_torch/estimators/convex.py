"""The moment problem as a cvxpylayers layer, which finds the constraints that bind."""

import threading
import warnings
from functools import lru_cache
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators.qp import Constraints

PRECISION = 1e-7
"""Enough to name the face, on which the caller then solves exactly."""
_lock = threading.Lock()


@lru_cache(maxsize=32)
def _layer(states: int, rows: int) -> Any:
    """The sensor and constraints are parameters, so one compiled layer serves every batch."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    joint, half = cp.Variable((states, states), nonneg=True), cp.Variable((states, states))
    response, moments, ceiling = (cp.Parameter((states, states)) for _ in range(3))
    matrix, lower, upper = cp.Parameter((rows, states**2)), cp.Parameter(rows), cp.Parameter(rows)
    totals = cp.Variable(rows)
    problem = cp.Problem(
        cp.Minimize(cp.norm(response.T @ half - moments, "fro")),
        [
            half == joint @ response,  # two stages keep the solver's input at X^3 numbers
            totals == matrix @ cp.vec(joint, order="C"),
            totals >= lower,
            totals <= upper,
            joint <= ceiling,
        ],
    )
    return CvxpyLayer(problem, [response, moments, ceiling, matrix, lower, upper], [joint])


def solve(
    response: Float[Tensor, "G X X"],
    moments: Float[Tensor, "G X X"],
    allowed: Bool[Tensor, "G n"],
    constraints: Constraints,
) -> Float[Tensor, "G n"]:
    """The solver's joint distributions, unverified. NaN where it failed."""
    from diffcp import SolverError

    matrix, lower, inequality = constraints
    upper = lower + inequality * (lower.abs() + matrix.abs().amax(2) + 1)
    inputs = (
        response,
        moments,
        2.0 * allowed.reshape(moments.shape).double(),
        matrix,
        lower,
        upper,
    )
    threads = min(torch.get_num_threads(), 1 + len(moments) // 8)
    settings = {"eps": PRECISION, "max_iters": 20_000, "n_jobs_forward": threads}
    try:
        with _lock, torch.device("cpu"), torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _layer(moments.shape[1], lower.shape[1])(*inputs, solver_args=settings)[
                0
            ].flatten(1)
    except SolverError:
        if len(moments) == 1:
            return torch.full_like(moments, torch.nan).flatten(1)
    singles = torch.arange(len(moments), device=moments.device).split(1)
    return torch.cat(
        [solve(response[i], moments[i], allowed[i], constraints.take(i)) for i in singles]
    )


def is_feasible(allowed: Bool[Tensor, " n"], constraints: Constraints) -> bool:
    """Whether one problem's constraints admit any joint distribution."""
    from scipy.optimize import linprog

    matrix, target, inequality = (part.numpy() for part in constraints)
    rows = (-matrix[inequality], -target[inequality], matrix[~inequality], target[~inequality])
    bounds = [(0, float(ceiling)) for ceiling in allowed]
    return linprog(0 * matrix[0], *rows, bounds=bounds).status != 2
