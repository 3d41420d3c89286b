"""The seam between the layout of a file and what is done with its observations."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float, Int

from khmm_torch.io.clock import Clock
from khmm_torch.io.names import Names
from khmm_torch.io.source import Source
from khmm_torch.runtime.batches import Absent

ENTRIES_AT_ONCE = 1 << 20  # a few megabytes, however large the file
_TALL = 10  # with this many times more rows than columns, time more likely runs down


class Entries(NamedTuple):
    """Some rows of a file. Sequences are numbered as they first appear.

    A row has one code, or else `lengths` of them. Without `step`, rows follow each other. `place`
    leads back to a row of the file. `group` counts the labels in `Source.levels`.
    """

    sequence: Int[np.ndarray, " rows"]
    code: Int[np.ndarray, " entries"]
    lengths: Int[np.ndarray, " rows"] | Absent = None
    step: Float[np.ndarray, " rows"] | Absent = None
    place: Int[np.ndarray, " rows"] | Absent = None
    weight: Float[np.ndarray, " rows"] | Absent = None
    group: Int[np.ndarray, " rows"] | Absent = None
    covariates: Float[np.ndarray, "rows K"] | Absent = None

    def is_ordered(self) -> bool:
        """Whether each sequence's rows stand together, in the order of their steps."""
        before, after = self.sequence[:-1], self.sequence[1:]
        ascends = True if self.step is None else self.step[1:] >= self.step[:-1]
        return bool(((after > before) | ((after == before) & ascends)).all())


class Reader(Protocol):
    """`names` has the sequences that have been read, if the file names them.

    A reader whose entries have steps has a `clock`.
    """

    source: Source
    names: Names
    clock: Clock | None

    @classmethod
    def recognise(cls, source: Source) -> Self | None:
        """A reader, if the first rows look like this layout. It raises if they nearly do."""

    def __iter__(self) -> Iterator[Entries]:
        """The whole file, a bounded number of entries at a time. It can be read again."""

    def notes(self) -> list[str]:
        """How the file was understood."""

    def doubts(self, sequences: int, steps: int) -> list[str]:
        """What the user should check, now that so much has been read."""


def doubt_if_tall(sequences: int, steps: int) -> list[str]:
    note = "time was taken to run along the rows; if it runs down, transpose the table"
    return [note] * (sequences**2 > _TALL * steps)
