"""One step's Fisher information on the transition matrix: the mean square of its score.

That score is given the whole past, for which a context of some steps stands in. Short contexts can
all be listed, and long ones are drawn.
"""

from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import one_hot

from khmm_torch.inference.windows import System, drawn_windows, rounded
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.gradients import recomputed
from khmm_torch.runtime.memory import blocks

_BLOCK_FLOATS = 2**22  # of the windows drawn at once. It is fixed, so no budget changes the draws.
_COPIES = 8  # of a level's tangents, that autograd keeps

Sums = Float[Tensor, "n+4 n"]
"""Over windows with the weight w and the scores s: w s sᵀ, then rows of w, w s, (w s)², w² s³."""


class Moves(NamedTuple):
    """The n directions in which a matrix can change. In each, a free entry of some row rises."""

    rows: Int[Tensor, " n"]
    changes: Float[Tensor, "n X"]

    @classmethod
    def of(cls, system: System, free: Bool[Tensor, "X X"]) -> "Moves":
        """The row's largest free entry gives way. Rounded, it stays so under a small change."""
        largest = rounded(system.distributions.detach()[:-1]).where(free, -1).argmax(1)
        rows, columns = free.scatter(1, largest[:, None], False).nonzero().unbind(1)
        return cls(rows, (one_hot(columns, len(free)) - one_hot(largest[rows], len(free))).double())

    @property
    def matrix(self) -> Float[Tensor, "n X*X"]:
        return (
            one_hot(self.rows, self.changes.shape[1])[..., None] * self.changes[:, None]
        ).flatten(1)


def of_every_word(system: System, moves: Moves, length: int) -> Float[Tensor, "n n"]:
    """The information in so many steps, of which the first state's distribution is known."""
    transition, first = system.distributions[:-1], system.distributions[-1:]
    tangents = first.new_zeros(1, *moves.changes.shape)
    return _after(moves, length, first, tangents, transition, system.sensor)


def _after(
    moves: Moves,
    length: int,
    alpha: Float[Tensor, "words X"],
    tangents: Float[Tensor, "words n X"],
    transition: Float[Tensor, "X X"],
    sensor: Float[Tensor, "X Y"],
) -> Float[Tensor, "n n"]:
    """Of all words that go on from these forward messages for `length` symbols."""
    if length == 1:
        chances = (alpha @ sensor).flatten()
        slopes = (tangents @ sensor).mT.flatten(0, 1)
        return slopes.mT @ (slopes / chances.where(chances > 0, torch.inf)[:, None])

    def further(alpha: Tensor, tangents: Tensor, transition: Tensor, sensor: Tensor) -> Tensor:
        joint = (alpha[:, None] * sensor.mT).flatten(0, 1)
        moved = (tangents[:, None] * sensor.mT[:, None]).flatten(0, 1) @ transition
        moved = moved.addcmul(joint[:, moves.rows, None], moves.changes)
        return _after(moves, length - 1, joint @ transition, moved, transition, sensor)

    parts = blocks(len(alpha), _COPIES * length * tangents[0].numel() * sensor.shape[1], CPU)
    in_turn = further if len(parts) == 1 else partial(recomputed, further)
    return torch.stack([in_turn(alpha[x], tangents[x], transition, sensor) for x in parts]).sum(0)


def of_drawn_windows(
    system: System, moves: Moves, context: int, count: int, seed: int, skipped: int = 0
) -> Sums:
    """A window is a context, of which some may be `skipped`, and as many steps again that count."""

    def of_block(size: int, first: int, distributions: Tensor, sensor: Tensor) -> Sums:
        moved = System(distributions, sensor, system.family)
        windows = drawn_windows(moved, 2 * context, size, [seed, first])
        weights, scores = windows.scores(context, skipped)
        scores = (scores.flatten(1) @ moves.matrix.mT) / context**0.5
        weighted = weights[:, None] * scores
        rows = (
            weights[:, None].expand_as(scores),
            weighted,
            weighted.square(),
            weighted.square() * scores,
        )
        return torch.cat([weighted.mT @ scores, torch.stack([x.sum(0) for x in rows])])

    states, width = system.sensor.shape
    of_sensor = states * (width if system.family is None else 2 * context * (width + 4))
    size = max(_BLOCK_FLOATS // (4 * states * (states + 1) + of_sensor + 2 * context), 1)
    total = system.sensor.new_zeros(len(moves.rows) + 4, len(moves.rows))
    for first in range(0, count, size):
        block = partial(of_block, min(size, count - first), first)
        total = total + recomputed(block, system.distributions, system.sensor)
    return total


def mean_of(sums: Sums) -> Float[Tensor, "n n"]:
    return sums[:-4] / sums[-4]


def corrected_mean(sums: Sums) -> Float[Tensor, "n n"]:
    """Each score has mean zero. What it has by chance shows if its move was drawn too often."""
    products, (_, first, second, third) = sums[:-4], sums[-4:]
    expected = second * products.diagonal()
    scale = (-first * third / expected.where(expected > 0, torch.inf) / 2).tanh().exp()
    return mean_of(sums) * scale.outer(scale)
