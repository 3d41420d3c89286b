"""A wide table: a row for each sequence, which may begin with its name."""

import itertools
from collections.abc import Iterator
from typing import Self

import numpy as np

from khmm_torch.data.observations import MISSING
from khmm_torch.io.readers.headings import find_body
from khmm_torch.io.readers.long import COLUMN_NAMES
from khmm_torch.io.readers.protocol import ENTRIES_AT_ONCE, Entries
from khmm_torch.io.source import UNKNOWN, Memo, Source
from khmm_torch.io.table import tidy

_ROW_OVERHEAD = 100  # an array of its own takes as much memory as this many entries
_TALL = 10  # with this many times more rows than columns, time more likely runs down


class WideReader:
    """`first` is the place of the first row of data."""

    def __init__(self, source: Source, first: int, named: bool, note: str) -> None:
        self.source, self._first, self._named, self._note = source, first, named, note
        self.names: dict[str, int] = {}

    @classmethod
    def recognise(cls, source: Source) -> Self:
        records, heading, first = body = find_body(source)
        firsts = [record.cells[0] for record in records]
        named = len(set(firsts)) == len(firsts) > 1 and set(map(source.code, firsts)) == {UNKNOWN}
        if heading and len(heading.cells) == len(records[0].cells):
            if not source.hints.rows and sum(map(bool, heading.cells)) in (2, 3):
                raise source.table.error(
                    heading.line,
                    "no column is called 'symbol': for a table in long form, name its columns with "
                    "--symbol-column, --sequence-column and --step-column; for one row per "
                    "sequence, use --rows",
                )
            named |= heading.cells[0].casefold() in ("", *COLUMN_NAMES["sequence"])
        note = "one row per sequence" + body.note + "; the first column names them" * named
        return cls(source, first, named, note)

    def __iter__(self) -> Iterator[Entries]:
        pending: list[np.ndarray] = []
        self.names, codes, size, count = {}, Memo(self.source.code), 0, 0
        with self.source.table.rows() as reader:
            for place, row in itertools.islice(enumerate(reader), self._first, None):
                while row and not tidy(row[-1]):
                    row.pop()
                if row:
                    pending.append(self._sequence(row, place, count, codes))
                    size, count = size + len(pending[-1]) + _ROW_OVERHEAD, count + 1
                if size > ENTRIES_AT_ONCE:
                    yield _joined(pending, count)
                    pending, size = [], 0
        if pending:
            yield _joined(pending, count)

    def notes(self) -> list[str]:
        return [self.source.table.describe(), self._note]

    def doubts(self, sequences: int, steps: int) -> list[str]:
        note = "time was taken to run along the rows; if it runs down, transpose the table"
        return [note] if sequences**2 > _TALL * steps else []

    def _sequence(self, row: list[str], place: int, number: int, codes: Memo) -> np.ndarray:
        code = codes.of(cells := row[self._named :], np.int16)
        if code.min(initial=0) == UNKNOWN:
            advice = ". A table in long form needs a header with the column 'symbol'"
            raise self.source.unknown(self.source.where(place), cells[code.argmin()], advice)
        if self._named and self.names.setdefault(tidy(row[0]), number) != number:
            raise self.source.error(place, f"the sequence {tidy(row[0])!r} has a second row")
        return code if cells else np.array([MISSING], np.int16)


def _joined(sequences: list[np.ndarray], stop: int) -> Entries:
    numbers = np.arange(stop - len(sequences), stop, dtype=np.int32)
    return Entries(np.repeat(numbers, list(map(len, sequences))), np.concatenate(sequences))
