"""A NumPy file with one sequence, or one per row, unless the user picks its columns."""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd

from khmm_torch.data.cells import factorized
from khmm_torch.data.clock import Clock
from khmm_torch.data.entries import Entries
from khmm_torch.data.faults import TableError
from khmm_torch.data.matching import UNKNOWN, number
from khmm_torch.io.names import Names
from khmm_torch.io.source import Source
from khmm_torch.io.table import CELLS_AT_ONCE


def is_array(source: Source) -> bool:
    hints = source.hints
    named = (hints.columns, hints.weight_column, hints.group_column, *hints.roles.values())
    with source.file.path.open("rb") as file:
        is_numpy = file.peek().startswith(np.lib.format.MAGIC_PREFIX)
    return is_numpy and not any((*named, *hints.covariate)) and not _mapped(source).dtype.names


def counts_symbols(source: Source) -> bool:
    """Whether its numbers can only be the places of the sensor's columns."""
    are_words = all(number(label) is None for label in source.labels.labels)
    return is_array(source) and are_words and _mapped(source).dtype.kind not in "US"


class ArrayReader:
    """It stands in for a `Reader`, since one row may be larger than the memory."""

    clock: Clock | None = None
    may_be_transposed = True

    def __init__(self, source: Source) -> None:
        self.source, self.names, self._shape = source, Names(), _mapped(source).shape
        self._note = f"a NumPy array of shape {self._shape}"
        self._note += f" from {source.file.origin}" * bool(source.file.origin)
        if counts_symbols(source):
            self.source = Source(source.file, range(len(source.labels.labels)), source.hints)
            self._note += ", whose numbers count the sensor's symbols from 0"

    def __iter__(self) -> Iterator[Entries]:
        size = int(np.prod(self._shape))
        length = size if self._shape[-1] == 1 else self._shape[-1]
        for first in range(0, size, CELLS_AT_ONCE):
            # Mapped anew each time, so that the pages already read leave memory.
            array, stop = _mapped(self.source), min(first + CELLS_AT_ONCE, size)
            values = (array.reshape(-1) if array.flags.c_contiguous else array.flat)[first:stop]
            values = np.array(values, int if array.dtype == bool else array.dtype.newbyteorder("="))
            if values.dtype.kind == "U" and values.view("u4").max() > sys.maxunicode:
                raise TableError("it is damaged: its text is no Unicode")
            codes, texts = factorized(
                pd.Series(values, dtype=object if values.dtype.kind in "US" else None)
            )
            code = np.array(list(map(self.source.code, texts)), np.int16)[codes]
            if code.min() == UNKNOWN:
                fault = self.source.unknown(texts[codes[code.argmin()]], None)
                row, step = divmod(first + int(code.argmin()), length)
                fault.cause = f"sequence {row}, step {step}: {fault.cause}"
                raise fault
            yield Entries((np.arange(first, stop) // length).astype(np.int32), code)

    def notes(self) -> list[str]:
        return [self._note]

    def advised(self, fault: TableError) -> TableError:
        return fault


def _mapped(source: Source) -> np.ndarray:
    return np.load(source.file.path, mmap_mode="r", allow_pickle=False)
