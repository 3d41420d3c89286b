"""What each way of solving one problem gives back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.alternatives import Alternatives
from khmm_torch.results.uncertainty import Curvature, Errors
from khmm_torch.status import Status


class Outcome(NamedTuple):
    """Its θ is the chain's alone. Its errors and alternatives wait until they are asked for."""

    solution: Solution
    errors: Callable[[], Errors]
    alternatives: Callable[[], Alternatives]

    def flagged(self, status: Status | Tensor) -> "Outcome":
        return self._replace(solution=self.solution.flagged(status))


def at_maximum(problem: Problem, solution: Solution) -> Outcome:
    objective, model, theta = problem.objective, problem.model, solution.theta
    chain = slice(model.direct_entries)
    solution = Solution(theta[:, chain], solution.value, solution.visits[:, chain], *solution[3:5])
    if objective.indirect_entries:  # the value is then that of another sensor
        solution = solution._replace(value=solution.value * torch.nan)

    def errors() -> Errors:
        objective.hessian_floats()
        return Curvature.at(objective, theta).errors().of(model.reported)

    return Outcome(solution, errors, lambda: Alternatives.none(model.states))


def normal_errors(covariance: Float[np.ndarray, "X*X X*X"]) -> Errors:
    nothing = torch.from_numpy(np.zeros_like(covariance[:1]))
    return Errors(torch.from_numpy(covariance)[None], nothing, nothing).capped()
