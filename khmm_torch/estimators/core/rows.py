"""The rows of a fitted matrix, and how well the pairs of adjacent symbols alone determine them.

The pairs estimate P by a convex problem. Where they pin down every row, the likelihood has one
well-curved maximum near that estimate, and most fits are spared the cost of a second look.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize.solution import Solution

_IN_DOUBT = 0.5  # of a row's minor entries; in simulations, less noise never misled a search
_WIDE = 0.1  # of an entry of θ, or of one: with smaller errors, no restart found a higher maximum


class Rows(NamedTuple):
    """Of a typical step. A row's `minor` entries are its free ones but the largest.

    `minor` is their sum, and `noise` their largest error from pairs alone. Both are probabilities,
    and zero in a row that is held.
    """

    visits: Float[np.ndarray, "problems X"]
    minor: Float[np.ndarray, "problems X"]
    noise: Float[np.ndarray, "problems X"]

    def in_doubt(self, share: float = _IN_DOUBT) -> Bool[Tensor, " problems"]:
        """Whether the pairs leave more than this share of some row's minor entries uncertain."""
        return torch.from_numpy((self.noise > share * self.minor).any(1))


def minor_entries(
    transition: Float[np.ndarray, "problems X X"], free: Bool[np.ndarray, "problems X X"]
) -> Bool[np.ndarray, "problems X X"]:
    largest = np.where(free, transition, -1).argmax(2, keepdims=True)
    return free & (np.arange(free.shape[2]) != largest)


def visits_of(problem: Problem, solution: Solution) -> Float[np.ndarray, "problems X"]:
    """The expected transitions out of each state. NumPy's calls cost a fraction of torch's."""
    if solution.counts is not None:
        return solution.counts.numpy()[:, :-1]
    return problem.model.transition(solution.visits.numpy())[..., 0]


@np.errstate(all="ignore")
def rows_of(problem: Problem, solution: Solution) -> Rows:
    pairs, visits = problem.pairs, visits_of(problem, solution)
    transition = problem.model.transition(solution.theta.detach()).numpy(force=True)
    free = problem.model.free_entries.numpy()
    if problem.panel.has_rates:  # any free rate bears on all that its state leads to
        free = free.any(2, keepdims=True) & (transition > 0)
    is_minor = minor_entries(transition, free)
    number = (pairs.number.numpy() * pairs.full_rank.numpy())[:, None]
    departures = pairs.transitions.numpy().sum(2)
    paired = np.minimum(number * visits / visits.sum(1, keepdims=True), departures)
    largest = (pairs.noise.numpy() * is_minor).max(2, initial=1)
    noise = np.where(paired > 0, largest / paired, np.inf)
    return Rows(visits, (transition * is_minor).sum(2), np.where(is_minor.any(2), noise, 0))


def are_wide(stderr: Theta, theta: Theta) -> Bool[Tensor, "problems n"]:
    """The same doubt, by the errors of θ where its curvature is known."""
    return ~(stderr <= _WIDE * theta.abs().clamp(min=1))


def are_sparse(problem: Problem) -> Bool[np.ndarray, " problems"]:
    """Whether most steps are missing, or lack a neighbour that is not."""
    return 2 * problem.pairs.number.numpy() < problem.objective.steps.numpy()
