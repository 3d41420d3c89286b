"""One symbol a line: a table in long form with one column, and no name for it."""

from typing import Self

from khmm_torch.io.readers.headings import find_body
from khmm_torch.io.readers.long import Columns, LongReader
from khmm_torch.io.source import Source


class LineReader(LongReader):
    @classmethod
    def recognise(cls, source: Source) -> Self | None:
        records, heading, first = body = find_body(source)
        if source.hints.rows or any(any(record.cells[1:]) for record in records):
            return None
        if heading and " " in heading.cells[0]:
            first = records[0].place  # an empty cell under a title is spacing, not a missing step
        return cls(source, first, Columns(None, None, 0), [""], "one symbol per line" + body.note)
