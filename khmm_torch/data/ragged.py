"""Sequences that already lie end to end, as those of a file or a long frame do."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Int, Shaped

from khmm_torch.data.naming import AxisLabels
from khmm_torch.data.observations import MISSING


@dataclass(frozen=True)
class Ragged:
    """It stands for `y`, `times` or `covariates`. A million sequences then need no million arrays,
    and a batch of unequal groups pads only its `lengths`.

    `labels` has those that the values count under "symbols", or those of the covariates, and the
    sequences' names under "problems".
    """

    values: Shaped[np.ndarray, "steps *K"]
    lengths: Int[np.ndarray, "*sequences"]
    labels: AxisLabels = field(default_factory=dict)

    def split(self) -> list[np.ndarray]:
        return np.split(self.values, self.lengths.cumsum()[:-1])


def opening(sequence: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Whether each row is the first of a run of one sequence."""
    return np.concatenate([[True], sequence[1:] != sequence[:-1]])[: len(sequence)]


def followed(seen: Bool[np.ndarray, " rows"], opens: Bool[np.ndarray, " rows"]) -> np.ndarray:
    """Whether a later row of the same sequence is seen."""
    counts = seen.cumsum()
    return counts[np.roll(opens, -1)][opens.cumsum() - 1] > counts


def with_gaps(
    codes: Int[np.ndarray, " rows"],
    strides: Int[np.ndarray, " rows"],
    opens: Bool[np.ndarray, " rows"],
) -> Ragged:
    """Each row lies `strides` steps after the one before, and the steps between are missing."""
    lengths = np.add.reduceat(strides, np.flatnonzero(opens), dtype=np.int64)
    filled = np.full(lengths.sum() + 1, MISSING, codes.dtype)
    filled[strides.cumsum()] = codes
    return Ragged(filled[1:], lengths)


def carried(
    values: Shaped[np.ndarray, "rows *K"], strides: Int[np.ndarray, " rows"]
) -> Shaped[np.ndarray, "steps *K"]:
    """Beside `with_gaps`: a row's values hold until the next row."""
    return np.repeat(values, np.append(strides[1:], 1), 0)
