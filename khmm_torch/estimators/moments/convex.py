"""The moment problem as a cvxpylayers layer, which finds the constraints that bind."""

import threading
import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.optimize.qp import Constraints
from khmm_torch.runtime.batches import take

PRECISION = 1e-7  # enough to name the active set, on which the caller then solves exactly
_MOST_ITERATIONS = 20_000  # of SCS; pivoting finishes whatever it leaves
_PROBLEMS_PER_THREAD = 8  # fewer are solved before a thread has started
_CEILING = 2.0  # on an allowed entry: above any probability, so that it never binds
_INFEASIBLE = 2  # the status that linprog gives
_lock = threading.Lock()


class MomentProblem(NamedTuple):
    """Minimise ‖responseᵀ A response - moments‖ over A, whose entries not `allowed` are zero."""

    response: Float[Tensor, "problems X X"]
    moments: Float[Tensor, "problems X X"]
    allowed: Bool[Tensor, "problems X*X"]
    constraints: Constraints


@lru_cache(maxsize=32)
def _layer(states: int, rows: int) -> Any:
    """The sensor and constraints are parameters, so one compiled layer serves every batch."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    joint, half = cp.Variable((states, states), nonneg=True), cp.Variable((states, states))
    response, moments, ceiling = (cp.Parameter((states, states)) for _ in range(3))
    matrix, lower, upper = cp.Parameter((rows, states**2)), cp.Parameter(rows), cp.Parameter(rows)
    totals = cp.Variable(rows)
    stages = half == joint @ response  # two keep the solver's input at X^3 numbers
    sums = totals == matrix @ cp.vec(joint, order="C")
    misfit = cp.Minimize(cp.norm(response.T @ half - moments, "fro"))
    problem = cp.Problem(misfit, [stages, sums, totals >= lower, totals <= upper, joint <= ceiling])
    return CvxpyLayer(problem, [response, moments, ceiling, matrix, lower, upper], [joint])


def solve(problem: MomentProblem) -> Float[Tensor, "problems n"]:
    """The solver's joint distributions, unverified. NaN where it failed."""
    with _lock, warnings.catch_warnings(action="ignore"):  # Python warns as it compiles diffcp
        from diffcp import SolverError

    response, moments, allowed, (matrix, lower, inequality) = problem
    upper = lower + inequality * (lower.abs() + matrix.abs().amax(2) + 1)
    ceiling = _CEILING * allowed.reshape(moments.shape).double()
    threads = min(torch.get_num_threads(), 1 + len(moments) // _PROBLEMS_PER_THREAD)
    settings = {"eps": PRECISION, "max_iters": _MOST_ITERATIONS, "n_jobs_forward": threads}
    try:
        with _lock, torch.device("cpu"), torch.no_grad(), warnings.catch_warnings(action="ignore"):
            layer = _layer(moments.shape[1], lower.shape[1])
            (joint,) = layer(response, moments, ceiling, matrix, lower, upper, solver_args=settings)
            return joint.flatten(1)
    except SolverError:
        if len(moments) == 1:
            return torch.full_like(moments, torch.nan).flatten(1)
    return torch.cat([solve(take(problem, slice(i, i + 1))) for i in range(len(moments))])


def is_feasible(problem: MomentProblem) -> bool:
    """Whether the constraints of one problem, with no batch axis, admit any joint distribution."""
    from scipy.optimize import linprog

    matrix, target, inequality = (part.numpy() for part in problem.constraints)
    rows = (-matrix[inequality], -target[inequality], matrix[~inequality], target[~inequality])
    bounds = [(0, float(ceiling)) for ceiling in problem.allowed]
    return linprog(0 * matrix[0], *rows, bounds=bounds).status != _INFEASIBLE
