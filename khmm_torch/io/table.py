"""A table of any kind: its first rows as text, and all of it as DataFrames, a block at a time."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from khmm_torch.data.cells import text_of
from khmm_torch.data.matching import tidy

CELLS_AT_ONCE = 1 << 20  # some tens of megabytes, however large the file
HEAD_ROWS = 200  # a first look: long enough to get past any title
NO_VALUE = "#formula with no stored value"
_RECALCULATE = ". Open the workbook in a spreadsheet program and save it, which stores the values"
_MOST_LISTS = 20_000  # rows at once: more only keep the garbage collector busy


class Record(NamedTuple):
    """A row's tidied cells, its place among all rows, and its line in the file."""

    cells: list[str]
    place: int
    line: int


class Table:
    """`cells` gives its rows, anew at each call. A blank row has none."""

    delimiter: str | None = None
    has_formulas = False

    def __init__(self, name: str, origin: str, cells: Callable[[], Iterable[list]]) -> None:
        self.name, self.origin, self._cells = name, origin, cells

    def rows(self) -> Iterator[tuple[int, list]]:
        """Each with the number by which the user finds it."""
        return enumerate(self._cells(), 1)

    def frames(self, first: int, width: int, numeric: Collection[int]) -> Iterator[pd.DataFrame]:
        """The rows from the place `first` on, indexed by their places, but for blank ones.

        The columns count from 0, and are `width` or more. Only the `numeric` ones may be given
        as numbers if the table has them as text.
        """
        places, rows, most = list[int](), list[list](), width
        for place, (_, row) in itertools.islice(enumerate(self.rows()), first, None):
            if rows and (
                len(rows) * max(most, len(row)) >= CELLS_AT_ONCE or len(rows) >= _MOST_LISTS
            ):
                yield _frame(places, rows, most)
                places, rows, most = [], [], width
            if len(row) == 1 or row.count("") < len(row):
                places.append(place)
                rows.append(row)
                most = max(most, len(row))
        if rows:
            yield _frame(places, rows, most)

    def records(self) -> Iterator[Record]:
        """The rows that have cells."""
        for place, (line, row) in enumerate(self.rows()):
            if row:
                yield Record([tidy(text_of(cell)) for cell in row], place, line)

    def head(self) -> list[Record]:
        records, cells = list[Record](), 0
        for record in itertools.islice(self.records(), HEAD_ROWS):
            records.append(record)
            if (cells := cells + len(record.cells)) > CELLS_AT_ONCE and records[2:]:
                break
        return records

    def line(self, number: int) -> str:
        return f"row {number}"

    def where(self, place: int) -> str:
        return self.line(place + 1)

    def describe(self) -> str:
        return self.origin

    def mismatch(self, labels: Iterable[str]) -> str:
        """What else to tell of labels that should match, and do not."""
        return ""

    def error(self, line: int | None, cause: str) -> ValueError:
        return ValueError(self.worded(self.line(line) if line else "", cause))

    def worded(self, where: str, cause: str) -> str:
        advice = _RECALCULATE * (NO_VALUE in cause)
        return f"{', '.join(filter(None, [self.name, where]))}: {cause}{advice}"


class FrameTable(Table):
    """Its columns have types. `blocks` gives them anew at each call, below any `headings`."""

    def __init__(
        self,
        name: str,
        origin: str,
        blocks: Callable[[], Iterable[pd.DataFrame]],
        headings: Sequence[str] = (),
    ) -> None:
        super().__init__(name, origin, self._all_cells)
        self._blocks, self._headings = blocks, list(headings)

    def frames(self, first: int, width: int, numeric: Collection[int]) -> Iterator[pd.DataFrame]:
        stop = int(bool(self._headings))
        if first < stop:  # they were taken for data, as they would be in text
            yield _frame([0], [self._headings], width)
        for block in self._blocks():
            places = pd.RangeIndex(stop, stop := stop + len(block))
            if stop > first and len(block):
                yield block.set_axis(places).set_axis(range(block.shape[1]), axis=1).loc[first:]

    def _all_cells(self) -> Iterator[list]:
        yield from [self._headings] * bool(self._headings)
        for block in self._blocks():
            for start in range(0, len(block), HEAD_ROWS):
                yield from cells_of(block.iloc[start : start + HEAD_ROWS])


def cells_of(frame: pd.DataFrame) -> list[list[Any]]:
    """With None for each null."""
    values = frame.astype(object).to_numpy(copy=True)
    values[pd.isna(values)] = None
    return values.tolist()


def _frame(places: list[int], rows: list[list], width: int) -> pd.DataFrame:
    """As one array, since pandas takes long over each of a million columns."""
    padded = (row if len(row) == width else row + [""] * (width - len(row)) for row in rows)
    cells = np.fromiter(itertools.chain.from_iterable(padded), object, len(rows) * width)
    return pd.DataFrame(cells.reshape(-1, width), np.array(places), dtype=object, copy=False)
