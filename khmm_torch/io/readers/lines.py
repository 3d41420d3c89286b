"""One symbol a line: a table in long form with one column, and no name for it."""

from typing import Self

from khmm_torch.io.readers.headings import find_body
from khmm_torch.io.readers.long import Columns, LongReader
from khmm_torch.io.source import Source


class LineReader(LongReader):
    @classmethod
    def recognise(cls, source: Source) -> Self | None:
        header, heading = find_body(source)
        if source.hints.is_wide or any(any(record.cells[1:]) for record in header.body):
            return None
        if any(name not in (None, "none") for name in source.hints.roles.values()):
            return None
        # An empty cell under a title is spacing, not a missing step.
        first = header.body[0].place if heading and " " in heading.cells[0] else header.first
        note = f"; up to {source.table.line(heading.line)} are headings" if heading else ""
        header = header._replace(cells=[""], line=None, first=first)
        return cls(header, Columns(None, None, 0), "one symbol per line" + note)
