"""A table in long form: a header, and then a row for each step."""

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from operator import itemgetter
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from khmm_torch.io.labels import THOUSANDS, number, shortened
from khmm_torch.io.readers.protocol import Entries
from khmm_torch.io.source import UNKNOWN, Memo, Source
from khmm_torch.io.table import Record, tidy

COLUMN_NAMES = {
    "sequence": ("sequence", "sequence_id", "seq", "id", "subject", "patient"),
    "step": ("step", "time", "t"),
    "symbol": ("symbol", "symbols", "observation", "observations", "obs", "y"),
}
_HEADER_ROWS = 30  # titles and notes above a header are never longer
_ROWS_AT_ONCE = 2000  # more lists at once only keep the garbage collector busy
_LARGEST_STEP = 10**15  # a double, as a spreadsheet wrote it, is exact up to here


class Columns(NamedTuple):
    sequence: int | None
    step: int | None
    symbol: int


class LongReader:
    """`first` is the place of the first row of data."""

    def __init__(
        self, source: Source, first: int, columns: Columns, header: list[str], note: str
    ) -> None:
        self.source, self._first, self._columns, self._header = source, first, columns, header
        self._note, self._blank_rows = note, 0
        self.names: dict[str, int] = {}

    @classmethod
    def recognise(cls, source: Source) -> Self | None:
        for record in [] if source.hints.rows else source.records[:_HEADER_ROWS]:
            places = {role: _column(source, record, role) for role in COLUMN_NAMES}
            if (symbol := places["symbol"]) is None:
                continue
            if source.hints.symbol_column or source.labels.find(record.cells[symbol]) is None:
                columns = Columns(places["sequence"], places["step"], symbol)
                note = _checked(source, record, places)
                header = [cell.casefold() for cell in record.cells]
                return cls(source, record.place + 1, columns, header, note)
        return None

    def __iter__(self) -> Iterator[Entries]:
        self.names, self._blank_rows = {}, 0
        codes, sequences = Memo(self.source.code), Memo(self._sequence_number)
        with self.source.table.rows() as reader:
            rows = itertools.islice(reader, self._first, None)
            for first in itertools.count(self._first, _ROWS_AT_ONCE):
                if not (block := list(itertools.islice(rows, _ROWS_AT_ONCE))):
                    return
                if entries := self._entries(block, first, codes, sequences):
                    yield entries

    @property
    def symbol_heading(self) -> str:
        return self._header[self._columns.symbol]

    def notes(self) -> list[str]:
        return [self.source.table.describe(), self._note]

    def doubts(self, sequences: int, steps: int) -> list[str]:
        note = f"{self._blank_rows} blank lines were skipped; write NA for a missing step"
        return [note] if self._blank_rows and len(self._header) == 1 else []

    def _entries(
        self, rows: list[list[str]], first: int, codes: Memo, sequences: Memo
    ) -> Entries | None:
        columns = self._columns
        symbol = itemgetter(self._columns.symbol)
        places = first + np.arange(len(rows))
        # Only rows of the usual width with a known symbol are data for certain.
        regular = set(map(len, rows)) == {len(self._header)}
        code = codes.of(map(symbol, rows), np.int16) if regular else np.full(len(rows), UNKNOWN)
        if code.min() < 0:
            kept = [i for i, x in enumerate(rows) if code[i] >= 0 or self._is_data(x, first + i)]
            if not kept:
                return None
            rows, places = [rows[i] for i in kept], places[kept]
            code = codes.of(map(symbol, rows), np.int16)
        if code.min() == UNKNOWN:
            place, row = int(places[code.argmin()]), rows[code.argmin()]
            advice = ". If that is a header, name it with --symbol-column" * (place == 0)
            raise self.source.unknown(self.source.where(place), symbol(row), advice)
        sequence = np.zeros(len(rows), np.int32)
        if columns.sequence is not None:
            sequence = sequences.of(map(itemgetter(columns.sequence), rows), np.int32)
            if sequence.min() < 0:
                raise self.source.error(places[sequence.argmin()], "the sequence's name is empty")
        if columns.step is None:
            return Entries(sequence, code)
        return Entries(sequence, code, self._steps([x[columns.step] for x in rows], places), places)

    def _is_data(self, row: list[str], place: int) -> bool:
        """A row that stops before its last cells is filled up."""
        width, cells = len(self._header), list(map(tidy, row))
        if not any(cells) and not (width == 1 and row == [""]):
            self._blank_rows += 1
            return False
        if [cell.casefold() for cell in cells] == self._header and width > 1:
            return False
        if any(cells[width:]):
            remedy = "put quotes around a label that holds the delimiter"
            raise self.source.error(
                place, f"it has {len(row)} cells where {width} are expected; {remedy}"
            )
        row += [""] * (width - len(row))
        return True

    def _sequence_number(self, cell: str) -> int:
        name = re.sub(r"^(\d+)[.,]0$", r"\1", tidy(cell))
        return self.names.setdefault(name, len(self.names)) if name else -1

    def _steps(self, cells: list[str], places: np.ndarray) -> Int[np.ndarray, " entries"]:
        with suppress(ValueError, OverflowError):
            if abs(steps := np.fromiter(map(int, cells), np.int64)).max() < _LARGEST_STEP:
                return steps
        values = [number(tidy(cell)) for cell in cells]
        for cell, value, place in zip(map(tidy, cells), values, places, strict=True):
            whole = value is not None and abs(value) < _LARGEST_STEP and not value % 1
            if not whole or THOUSANDS.fullmatch(cell):
                cause = f"the step {cell!r} is not a plain whole number below the limit of 1e15"
                raise self.source.error(
                    place, f"{cause}; to take rows in their order, use --step-column none"
                )
        return np.array(values, np.int64)


def _column(source: Source, record: Record, role: str) -> int | None:
    cells, given = [cell.casefold() for cell in record.cells], source.hints.columns[role]
    for name in [given.strip().casefold()] if given else COLUMN_NAMES[role]:
        if name in cells and given != "none":
            if cells.count(name) > 1 and len(set(cells)) > 2:
                raise source.table.error(record.line, f"two columns are called {name!r}")
            return cells.index(name)
    return None


def _checked(source: Source, header: Record, places: dict[str, int | None]) -> str:
    """Refuse a header that leaves a column in doubt, or say how it was understood."""
    spare = [cell for i, cell in enumerate(header.cells) if cell and i not in places.values()]
    truth = (source.hints.truth_column or "").strip().casefold()
    spare = [cell for cell in spare if cell.casefold() != truth]
    for role, name in source.hints.columns.items():
        if places[role] is None and name not in (None, "none"):
            cause = f"there is no column {name!r}, only {shortened(header.cells)}"
            raise source.table.error(header.line, cause)
        if places[role] is None and name is None and spare and places["step"] is None:
            remedy = f"use --{role}-column NAME; if none does, use --{role}-column none"
            cause = f"no column is called {role!r}. If {shortened(spare)} holds it, {remedy}"
            raise source.table.error(header.line, cause)
    found = (f"{role}s in {header.cells[i]!r}" for role, i in places.items() if i is not None)
    ignored = f"; ignored: {shortened(spare)}" if spare else ""
    return f"header on line {header.line}; {', '.join(found)}{ignored}"
