"""Cutting sequences into chunks of time, which can be passed over at once.

Each of a chunk's steps emits a symbol and then makes a transition. The chunk lies between a forward
message, for its first state, and a backward message, for all that follows. A sequence's first
forward message is the initial distribution, and its last backward message is its last emission.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from khmm_torch.data.sequences import ragged_range

Array = Any  # NumPy's, unless a backend has moved the chunks to its device


class Chunks(NamedTuple):
    start: Int[Array, " chunks"]
    steps: Int[Array, " chunks"]
    problem: Int[Array, " chunks"]
    opens: Bool[Array, " chunks"]
    closes: Bool[Array, " chunks"]
    weight: Float[Array, " chunks"]


def cut(
    starts: Int[np.ndarray, "problems sequences"],
    lengths: Int[np.ndarray, "problems sequences"],
    weights: Float[np.ndarray, "problems sequences"],
    most_steps: int,
) -> Chunks:
    each_problem = lengths.shape[-1]
    starts, lengths, weights = starts.ravel(), lengths.ravel(), weights.ravel()
    if 0 < lengths.min() <= lengths.max() <= most_steps + 1:
        whole, owner = np.ones(len(starts), bool), np.arange(len(starts))
        return Chunks(starts, lengths - 1, owner // each_problem, whole, whole, weights.copy())
    counts = np.where(lengths > 0, np.maximum(-((1 - lengths) // most_steps), 1), 0)
    owner, number = ragged_range(counts)
    remaining = lengths[owner] - 1 - number * most_steps
    return Chunks(
        start=starts[owner] + number * most_steps,
        steps=np.minimum(remaining, most_steps),
        problem=owner // each_problem,
        opens=number == 0,
        closes=remaining <= most_steps,
        weight=weights[owner],
    )
