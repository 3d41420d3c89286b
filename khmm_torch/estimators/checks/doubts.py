"""Which estimates need a second look. Most do not, and they are spared its cost.

The pairs of adjacent symbols alone estimate P, by a convex problem. Where they pin down every row,
the likelihood has one well-curved maximum near that estimate.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.moments.pairs import Pairs
from khmm_torch.optimize.solution import Solution

_SETTLED = 0.5  # of a row's moves; in simulations, no likelihood with less noise misled a search
_FAINT = 0.35  # an error of P from which the constraints decide much of the moment estimate


class Rows(NamedTuple):
    """A row's moves are its free entries but the largest. `noise` is their error from pairs alone.

    Both are probabilities, and zero in a row that is held.
    """

    visits: Float[np.ndarray, "problems X"]
    moves: Float[np.ndarray, "problems X"]
    noise: Float[np.ndarray, "problems X"]


def moves_of(
    transition: Float[np.ndarray, "problems X X"], free: Bool[np.ndarray, "problems X X"]
) -> Bool[np.ndarray, "problems X X"]:
    largest = np.where(free, transition, -1).argmax(2, keepdims=True)
    return free & (np.arange(free.shape[2]) != largest)


@np.errstate(all="ignore")
def rows_of(problem: Problem, solution: Solution, pairs: Pairs) -> Rows:
    parts = (solution.theta.detach(), problem.parameterization.free, solution.visits)
    transition, free, visits = (problem.parameterization.transition(x.numpy()) for x in parts)
    minor, visits = moves_of(transition, free), visits[..., 0]
    number = (pairs.number.numpy() * pairs.full_rank.numpy())[:, None]
    departures = pairs.transitions.numpy().sum(2)
    paired = np.minimum(number * visits / visits.sum(1, keepdims=True), departures)
    largest = (pairs.noise.numpy() * minor).max(2, initial=1)
    noise = np.where(paired > 0, largest / paired, np.inf)
    return Rows(visits, (transition * minor).sum(2), np.where(minor.any(2), noise, 0))


def in_doubt(rows: Rows, share: float = _SETTLED) -> Bool[Tensor, " problems"]:
    """Whether the pairs leave more than this share of some row's moves uncertain."""
    return torch.from_numpy((rows.noise > share * rows.moves).any(1))


def are_sparse(problem: Problem, pairs: Pairs) -> Bool[Tensor, " problems"]:
    """Whether most steps are missing, or lack a neighbour that is not."""
    return torch.from_numpy(2 * pairs.number.numpy() < problem.objective.steps.numpy())


def are_faint(pairs: Pairs) -> Bool[Tensor, " problems"]:
    """Whether the pairs would say little of P even if all states were equally common.

    Such likelihoods often have several maxima, so their searches take no short cuts.
    """
    noise, number = pairs.noise.numpy(), pairs.number.numpy()
    return (
        torch.from_numpy(noise.max((1, 2)) * noise.shape[1] >= _FAINT * number) | ~pairs.full_rank
    )
