"""Cutting sequences into chunks of time, which can be passed over at once.

Each of a chunk's steps emits a symbol and then makes a transition. The chunk lies between a forward
message, for its first state, and a backward message, for all that follows. A sequence's first
forward message is the initial distribution, and its last backward message is its last emission.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from khmm_torch.data.sequences import Sequences, ragged_range

Array = Any  # NumPy's, unless a backend has moved the chunks to its device


class Chunks(NamedTuple):
    start: Int[Array, " chunks"]
    steps: Int[Array, " chunks"]
    problem: Int[Array, " chunks"]
    opens: Bool[Array, " chunks"]
    closes: Bool[Array, " chunks"]
    weight: Float[Array, " chunks"]


def cut(sequences: Sequences, most_steps: int) -> Chunks:
    own = (sequences.starts, sequences.lengths, sequences.weights)
    starts, lengths, weights = (part.reshape(-1).numpy() for part in own)
    counts = np.where(lengths > 0, np.maximum(-((1 - lengths) // most_steps), 1), 0)
    owner, number = ragged_range(counts)
    remaining = lengths[owner] - 1 - number * most_steps
    return Chunks(
        start=starts[owner] + number * most_steps,
        steps=np.minimum(remaining, most_steps),
        problem=owner // sequences.lengths.shape[-1],
        opens=number == 0,
        closes=remaining <= most_steps,
        weight=weights[owner],
    )
