"""What each way of solving one problem gives back."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators.common.problem import Problem
from khmm_torch.optimize.solution import Solution, Stopping
from khmm_torch.results.uncertainty import Errors, from_curvature
from khmm_torch.status import Status

STOPPING = Stopping(tolerance=1e-8, max_iterations=200)  # as for `fit`


class Outcome(NamedTuple):
    """Its θ is the chain's alone, and its errors wait until they are asked for."""

    solution: Solution
    errors: Callable[[], Errors]

    def flagged(self, status: Status | Tensor) -> "Outcome":
        return self._replace(solution=self.solution._replace(status=self.solution.status | status))


def at_maximum(problem: Problem, solution: Solution) -> Outcome:
    chain = slice(problem.parameterization.states * (problem.parameterization.states + 1))
    own = solution._replace(theta=solution.theta[:, chain], visits=solution.visits[:, chain])
    if own.theta.shape != solution.theta.shape:  # the value is then that of another sensor
        own = own._replace(value=own.value * torch.nan)
    return Outcome(own, lambda: from_curvature(problem.objective, solution.theta))


def normal_errors(covariance: Float[Tensor, "X*X X*X"]) -> Errors:
    nothing = torch.zeros_like(covariance[:1])
    return Errors(covariance[None], nothing, nothing).capped()


def of_distance(distance: Float[Tensor, "X X"]) -> Float[Tensor, "X*X X*X"]:
    """The covariance of an error that may be as large as this."""
    return distance.flatten().outer(distance.flatten())


def of_moves(
    variances: Float[Tensor, "X X"], moves: Bool[Tensor, "X X"], free: Bool[Tensor, "X X"]
) -> Float[Tensor, "X*X X*X"]:
    """The covariance of independent errors in the moves, which a row's largest entry balances."""
    directions = torch.diag_embed(moves.double()) - (free & ~moves).double()[:, None]
    return torch.block_diag(*directions.mT @ ((variances * moves)[..., None] * directions))
