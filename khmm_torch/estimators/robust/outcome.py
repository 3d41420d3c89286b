"""What each way of solving one problem gives back."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.uncertainty import Curvature, Errors
from khmm_torch.status import Status


class Outcome(NamedTuple):
    """Its θ is the chain's alone, and its errors wait until they are asked for."""

    solution: Solution
    errors: Callable[[], Errors]

    def flagged(self, status: Status | Tensor) -> "Outcome":
        return self._replace(solution=self.solution.flagged(status))


def at_maximum(problem: Problem, solution: Solution) -> Outcome:
    objective, model, theta = problem.objective, problem.model, solution.theta
    chain = slice(model.direct_entries)
    solution = solution._replace(theta=theta[:, chain], visits=solution.visits[:, chain])
    if objective.indirect_entries:  # the value is then that of another sensor
        solution = solution._replace(value=solution.value * torch.nan)

    def errors() -> Errors:
        objective.hessian_floats()
        return Curvature.at(objective, theta).errors().of(model.reported)

    return Outcome(solution, errors)


def normal_errors(covariance: Float[Tensor, "X*X X*X"]) -> Errors:
    nothing = torch.zeros_like(covariance[:1])
    return Errors(covariance[None], nothing, nothing).capped()


def of_distance(distance: Float[Tensor, "X X"]) -> Float[Tensor, "X*X X*X"]:
    """The covariance of an error that may be as large as this."""
    return distance.flatten().outer(distance.flatten())


def of_minor_entries(
    variances: Float[Tensor, "X X"], minor: Bool[Tensor, "X X"], free: Bool[Tensor, "X X"]
) -> Float[Tensor, "X*X X*X"]:
    """The covariance of independent errors in the minor entries, which a row's largest balances."""
    directions = torch.diag_embed(minor.double()) - (free & ~minor).double()[:, None]
    return torch.block_diag(*directions.mT @ ((variances * minor)[..., None] * directions))
