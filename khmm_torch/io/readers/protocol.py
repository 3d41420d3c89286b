"""The seam between the layout of a file and what is done with its observations."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Int

from khmm_torch.io.source import Source
from khmm_torch.runtime.batches import Absent

ENTRIES_AT_ONCE = 1 << 20  # a few megabytes, however large the file


class Entries(NamedTuple):
    """Sequences are numbered as they first appear. Without `step`, entries follow each other.

    `place` leads back from a step to its row of the file.
    """

    sequence: Int[np.ndarray, " entries"]
    code: Int[np.ndarray, " entries"]
    step: Int[np.ndarray, " entries"] | Absent = None
    place: Int[np.ndarray, " entries"] | Absent = None

    def is_ordered(self) -> bool:
        """Whether each sequence's entries stand together, in the order of their steps."""
        change = np.diff(self.sequence)
        ascends = True if self.step is None else np.diff(self.step) >= 0
        return bool(((change > 0) | ((change == 0) & ascends)).all())


class Reader(Protocol):
    """`names` numbers the sequences that have been read, if the file names them."""

    source: Source
    names: dict[str, int]

    @classmethod
    def recognise(cls, source: Source) -> Self | None:
        """A reader, if the first rows look like this layout. It raises if they nearly do."""

    def __iter__(self) -> Iterator[Entries]:
        """The whole file, a bounded number of entries at a time. It can be read again."""

    def notes(self) -> list[str]:
        """How the file was understood."""

    def doubts(self, sequences: int, steps: int) -> list[str]:
        """What the user should check, now that so much has been read."""
