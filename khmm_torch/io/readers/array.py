"""A NumPy file with one sequence, or one per row."""

import sys
import warnings
from collections.abc import Iterator
from typing import Self

import numpy as np

from khmm_torch.data.matching import Labels, number
from khmm_torch.io.clock import Clock
from khmm_torch.io.names import Names
from khmm_torch.io.readers.protocol import ENTRIES_AT_ONCE, Entries, doubt_if_tall
from khmm_torch.io.source import UNKNOWN, Source


class ArrayReader:
    def __init__(self, source: Source) -> None:
        self.source, labels = source, source.labels.labels
        self.names = Names()
        self.clock: Clock | None = None
        array = self._mapped()
        if array.ndim not in (1, 2) or not array.size or array.dtype.kind not in "biufUS":
            raise ValueError(
                f"{source.name} must hold one sequence or one per row, not {array.dtype} in the "
                f"shape {array.shape}"
            )
        self._size = array.size
        self._length = array.size if array.shape[-1] == 1 else array.shape[-1]
        self._note = f"a NumPy array of shape {array.shape}"
        self._note += f" from {source.file.origin}" * bool(source.file.origin)
        if array.dtype.kind not in "US" and all(number(label) is None for label in labels):
            source.labels = Labels(list(map(str, range(len(labels)))))
            self._note += ", whose numbers count the sensor's symbols from 0"

    @classmethod
    def recognise(cls, source: Source) -> Self | None:
        with open(source.path, "rb") as file:
            return cls(source) if file.peek().startswith(np.lib.format.MAGIC_PREFIX) else None

    def __iter__(self) -> Iterator[Entries]:
        for first in range(0, self._size, ENTRIES_AT_ONCE):
            # Mapped anew each time, so that the pages already read leave memory.
            array, stop = self._mapped(), min(first + ENTRIES_AT_ONCE, self._size)
            values = (array.reshape(-1) if array.flags.c_contiguous else array.flat)[first:stop]
            values = np.array(values, int if array.dtype == bool else None)
            if (
                values.dtype.kind == "U"
                and values.view(f"{values.dtype.byteorder}u4").max() > sys.maxunicode
            ):
                raise ValueError(f"{self.source.name} is damaged: its text is no Unicode")
            distinct, inverse = np.unique(values, return_inverse=True)
            cells = list(map(_text, distinct.tolist()))
            code = np.array(list(map(self.source.code, cells)), np.int16)[inverse]
            if code.min() == UNKNOWN:
                row, step = divmod(first + int(code.argmin()), self._length)
                where = f"{self.source.name}, sequence {row}, step {step}"
                raise self.source.unknown(where, cells[inverse[code.argmin()]])
            yield Entries((np.arange(first, stop) // self._length).astype(np.int32), code)

    def notes(self) -> list[str]:
        return [self._note]

    def doubts(self, sequences: int, steps: int) -> list[str]:
        return doubt_if_tall(sequences, steps)

    def _mapped(self) -> np.ndarray:
        try:
            with warnings.catch_warnings(action="ignore"):
                return np.load(self.source.path, mmap_mode="r", allow_pickle=False)
        except Exception:  # a damaged header fails in many ways
            cause = "is damaged, or holds Python objects: save a plain array"
            raise ValueError(f"{self.source.name} {cause}") from None


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
