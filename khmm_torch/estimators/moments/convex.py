"""The moment problem as a cvxpylayers layer, which finds the constraints that bind."""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.optimize.qp import Constraints
from khmm_torch.runtime.sharing import spread
from khmm_torch.runtime.threads import exclusive, ignoring_warnings

PRECISION = 1e-7  # enough to name the active set, on which the caller then solves exactly
# diffcp's default solver, SCS, takes SIGINT from the whole process while it runs, and swallows it.
_SETTINGS = {
    "solve_method": "Clarabel",  # diffcp 1.1.3 takes no other spelling
    "n_jobs_forward": 1,
    "direct_solve_method": "qdldl",  # starts no threads of its own
    **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11),  # far below PRECISION
}
_PROBLEMS_PER_CALL = 8  # fewer are solved before a thread has started, and more delay Ctrl-C
_TOTAL_ERROR = 1e-3  # a solution that misses a total of one by more is a failure
_CEILING = 2.0  # on an allowed entry: above any probability, so that it never binds
_INFEASIBLE = 2  # the status that linprog gives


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
    parameters = [response, moments, ceiling, matrix, lower, upper]
    # Threads share the layer, and Moreau, the default backend, keeps state between calls.
    return CvxpyLayer(problem, parameters, [joint], solver=cp.DIFFCP)


@ignoring_warnings("cvxpy|.*diffcp")
def solve(problem: MomentProblem) -> Float[Tensor, "problems n"]:
    """The solver's joint distributions, unverified. NaN where it failed."""
    response, moments, allowed, (matrix, lower, inequality) = problem
    upper = lower + inequality * (lower.abs() + matrix.abs().amax(2) + 1)
    ceiling = _CEILING * allowed.reshape(moments.shape).double()
    with exclusive(), torch.device("cpu"):
        layer = _layer(moments.shape[1], lower.shape[1])

    def call(*parameters: Tensor) -> Tensor:
        with torch.device("cpu"), torch.no_grad():
            return layer(*parameters, solver_args=_SETTINGS)[0].flatten(1)

    batch = (response, moments, ceiling, matrix, lower, upper)
    calls = list(zip(*(x.split(_PROBLEMS_PER_CALL) for x in batch), strict=True))
    joint = torch.cat(spread(call, calls, torch.get_num_threads()))
    return joint.where((joint.sum(1, keepdim=True) - 1).abs() < _TOTAL_ERROR, torch.nan)


def is_feasible(problem: MomentProblem) -> bool:
    """Whether the constraints of one problem, with no batch axis, admit any joint distribution."""
    with exclusive():
        from scipy.optimize import linprog

    matrix, target, inequality = (part.numpy() for part in problem.constraints)
    rows = (-matrix[inequality], -target[inequality], matrix[~inequality], target[~inequality])
    bounds = [(0, float(ceiling)) for ceiling in problem.allowed]
    return linprog(0 * matrix[0], *rows, bounds=bounds).status != _INFEASIBLE
