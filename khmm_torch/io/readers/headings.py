"""Telling titles and headings from data, in a table whose columns have no known names."""

import itertools
from typing import NamedTuple

from khmm_torch.io.labels import number, shortened
from khmm_torch.io.source import UNKNOWN, Source
from khmm_torch.io.table import Record


class Body(NamedTuple):
    """The first rows of data, the last heading above them, and the place after that heading."""

    records: list[Record]
    heading: Record | None
    first: int

    @property
    def note(self) -> str:
        return f"; lines up to {self.heading.line} were taken as headings" if self.heading else ""


def find_body(source: Source) -> Body:
    records, hints = source.records, source.hints
    if named := [name for name in hints.columns.values() if name and name != "none"]:
        cause = f"no header row has the column {hints.symbol_column or 'symbol'!r}"
        cause += f"; the file starts with {shortened(records[0].cells)}"
        cause = f"--rows takes no column names, such as {named[0]!r}" if hints.rows else cause
        raise source.table.error(None, cause)
    filled = [record for record in records if any(record.cells)]
    if skipped := next((i for i, x in enumerate(filled) if not _is_heading(source, x)), 0):
        return Body(filled[skipped:], filled[skipped - 1], filled[skipped - 1].place + 1)
    return Body(filled, None, records[0].place)


def _is_heading(source: Source, record: Record) -> bool:
    cells = [cell for cell in record.cells if cell]
    codes, values = list(map(source.code, cells)), [number(cell) for cell in cells[1:]]
    if UNKNOWN not in codes:
        return False
    if len(cells) == 1 and (not source.hints.rows or " " in cells[0]):
        # One unknown word may be a mistyped symbol; a title has several, or stands apart.
        return " " in cells[0] or len(source.records[-1].cells) > 1
    if len(values) > 1 and all(b is not None and b - 1 == a for a, b in itertools.pairwise(values)):
        return True
    return max(codes) < 0 and number(cells[-1]) is None
