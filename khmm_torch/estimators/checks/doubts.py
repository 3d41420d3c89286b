"""Which estimates need a second look. Most do not, and they are spared its cost.

The pairs of adjacent symbols alone estimate P, by a convex problem. Where they pin down every row,
the likelihood has one well-curved maximum near that estimate.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.moments.pairs import Pairs
from khmm_torch.optimize.iterate import Solution

_SETTLED = 0.5  # of a row's moves; in simulations, no likelihood with less noise misled a search


class Rows(NamedTuple):
    """A row's moves are its free entries but the largest. `noise` is their error from pairs alone.

    Both are probabilities, and zero in a row that is held.
    """

    visits: Float[Tensor, "problems X"]
    moves: Float[Tensor, "problems X"]
    noise: Float[Tensor, "problems X"]


def moves_of(
    transition: Float[Tensor, "problems X X"], free: Bool[Tensor, "problems X X"]
) -> Bool[Tensor, "problems X X"]:
    return free.scatter(2, transition.where(free, -1).argmax(2, keepdim=True), False)


def rows_of(problem: Problem, solution: Solution, pairs: Pairs) -> Rows:
    parameterization = problem.parameterization
    parts = (solution.theta.detach(), parameterization.free, solution.visits)
    transition, free, visits = map(parameterization.transition, parts)
    minor, visits = moves_of(transition, free), visits[..., 0]
    paired = pairs.number[:, None] * visits / visits.sum(1, keepdim=True)
    paired = paired.minimum(pairs.departures).clamp(min=0) * pairs.full_rank[:, None]
    noise = ((pairs.noise * minor).amax(2).clamp(min=1) / paired).nan_to_num(torch.inf)
    return Rows(visits, (transition * minor).sum(2), noise.where(minor.any(2), 0))


def in_doubt(rows: Rows, share: float = _SETTLED) -> Bool[Tensor, " problems"]:
    """Whether the pairs leave more than this share of some row's moves uncertain."""
    return (rows.noise > share * rows.moves).any(1)
