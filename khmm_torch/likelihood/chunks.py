"""Cutting sequences into chunks of time, and what a pass over them yields.

A chunk's steps each emit a symbol and then move. It lies between a `left` vector, the prior of its
first state, and a `right` vector, the likelihood of all that follows. A sequence's first left is
the initial distribution, and its last right is the emission of its last symbol.

A chain has X + 1 `origins`: the rows of P, and then the initial distribution.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.observations import Sequences

VALUE, SCORE, SQUARES, HESSIAN = range(4)
"""How much a pass computes. Each order includes those before it."""


class Chunks(NamedTuple):
    start: Int[np.ndarray, " chunks"]
    steps: Int[np.ndarray, " chunks"]
    problem: Int[np.ndarray, " chunks"]
    opens: Bool[np.ndarray, " chunks"]
    closes: Bool[np.ndarray, " chunks"]
    weight: Float[np.ndarray, " chunks"]


class Pieces(NamedTuple):
    """Sums over consecutive pieces of the data. Row X of a derivative is for the left vector.

    `half + half.mT` is a piece's own Hessian, in the D = (X + 1) * X entries of the chain, and
    `carry` is the centred sensitivity of the next piece's left vector to those entries.
    """

    problem: Int[Tensor, " pieces"]
    opens: Bool[Tensor, " pieces"]
    value: Float[Tensor, " pieces"]
    score: Float[Tensor, "pieces origins X"] | None = None
    squares: Float[Tensor, "pieces origins X"] | None = None
    half: Float[Tensor, "pieces D D"] | None = None
    carry: Float[Tensor, "pieces D X"] | None = None
    emissions: tuple[Int[Tensor, " steps"], Float[Tensor, "steps X"]] | None = None


def cut(sequences: Sequences, most_steps: int) -> Chunks:
    starts, lengths, weights = (part.reshape(-1).numpy() for part in sequences[1:])
    counts = np.where(lengths > 0, np.maximum(-((1 - lengths) // most_steps), 1), 0)
    owner = np.repeat(np.arange(len(lengths)), counts)
    done = (np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]) * most_steps
    remaining = lengths[owner] - 1 - done
    return Chunks(
        start=starts[owner] + done,
        steps=np.minimum(remaining, most_steps),
        problem=owner // sequences.lengths.shape[-1],
        opens=done == 0,
        closes=remaining <= most_steps,
        weight=weights[owner],
    )
