"""Telling titles and headings from data, in a table whose columns have no known names."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from khmm_torch.data.columns import has_waves, suggests
from khmm_torch.data.faults import TableError
from khmm_torch.data.matching import UNKNOWN, number
from khmm_torch.data.observations import MISSING
from khmm_torch.io.grid import counts_up
from khmm_torch.io.header import Header, filled_width, header_at
from khmm_torch.io.source import Source
from khmm_torch.io.table import Record

_MOST_HEADINGS, _MOST_COMPARED = 50, 20  # rows above the data, and rows below one that is judged


class Top(NamedTuple):
    """A table's header, which may be blank, and the last title or heading above its data."""

    header: Header
    heading: Record | None

    @property
    def note(self) -> str:
        table = self.header.source.table
        if self.header.line:
            return f"; header on {table.line(self.header.line)}"
        return f"; up to {table.line(self.heading.line)} are titles" if self.heading else ""


def find_header(source: Source, is_data: Callable[[Record], bool] | None = None) -> Top:
    """`is_data` vouches for rows that would otherwise pass for headings."""
    filled, named = [record for record in source.records if any(record.cells)], None
    for skipped, record in enumerate(filled[:_MOST_HEADINGS]):
        if is_data and is_data(record):
            break
        if named and not all(_is_word(source, cell) for cell in record.cells if cell):
            break  # only words, such as the columns' descriptions, may follow a plain header
        if not named and not _is_heading(source, filled[skipped:]):
            break
        named = named or (record if _names_columns(source, filled[skipped:]) else None)
    else:
        skipped = filled.index(named) + 1 if named else 0
    if not (rows := filled[skipped:]):
        raise TableError("it holds no observations")
    blank = [""] * max(len(record.cells) for record in rows)
    if not skipped:
        return Top(Header(source, blank, None, rows, source.records[0].place), None)
    heading, width = filled[skipped - 1], filled_width(rows[0].cells)
    header = header_at(source, named or heading)._replace(body=rows, first=heading.place + 1)
    if named:
        header = header._replace(cells=header.cells + [""] * (width - len(header.cells)))
    elif filled_width(header.cells) < width or sum(map(bool, header.cells)) < min(2, width):
        header = header._replace(cells=blank, top=None)
    return Top(header, heading)


def _is_word(source: Source, cell: str) -> bool:
    return source.code(cell) == UNKNOWN and number(cell) is None


def _names_columns(source: Source, records: list[Record]) -> bool:
    """Whether the first of them is a header beyond doubt."""
    cells, widths = records[0].cells, [filled_width(x.cells) for x in records[:2]]
    words = [cell.casefold() for cell in cells if _is_word(source, cell)]
    is_named = {x.casefold() for x in source.hints.headings} & {*words} or has_waves(words)
    is_named = is_named or any(suggests(word, "sequence") for word in words[:1])
    return bool(is_named) and sum(map(bool, cells)) > 1 and widths[0] >= widths[-1] - 1


def _is_heading(source: Source, records: list[Record]) -> bool:
    """Of the first of them."""
    (record, *below), hints = records[:_MOST_COMPARED], source.hints
    cells = [cell for cell in record.cells if cell]
    codes, values = list(map(source.code, cells)), [number(cell) for cell in cells[1:]]
    if not record.cells[0] and counts_up(cells) and counts_up([x.cells[0] for x in below]):
        return len(below) > 1  # pandas numbers both axes
    if UNKNOWN not in codes:
        return False
    if {x.casefold() for x in hints.headings} & {x.casefold() for x in cells}:
        return True
    if len(cells) == 1 and (not hints.is_wide or " " in cells[0]):
        # One unknown word may be a mistyped symbol; a title has several, or stands apart.
        is_name = len(record.cells) > 1 and " " not in cells[0] and _is_alike(source, record, below)
        return not is_name and (" " in cells[0] or len(source.records[-1].cells) > 1)
    if suggests(cells[0], "sequence") and number(cells[0]) is None and codes[0] == UNKNOWN:
        return not _is_alike(source, record, below) or max(codes) < 0 or counts_up(cells[1:])
    if _is_alike(source, record, below) or (not below and max(codes) >= 0):
        return False
    pairs = [(a, b) for a, b in itertools.pairwise(values) if a is not None and b is not None]
    if len(pairs) == len(values) - 1 > 0 and all(b - a == 1 for a, b in pairs):
        return True
    are_times = None not in values and len(set(values)) == len(values) > 1
    words = [cell for cell in cells if _is_word(source, cell)]
    if max(codes) >= 0:  # blanks cut a title into cells, and one of those may be a symbol
        is_prose = len(set(words)) > max(2, len(cells) / 2)  # a name and a typo are two words
        return source.table.delimiter == " " and is_prose and below[0].line > record.line + 1
    return number(cells[-1]) is None or are_times or len(words) > 1


def _is_alike(source: Source, record: Record, below: list[Record]) -> bool:
    """Whether each cell is of a kind that its column has in the rows of data below."""
    weight = source.hints.weight_column or ""

    def kind(place: int, cell: str) -> str:
        code = source.code(cell)
        if number(cell) is not None and (code == UNKNOWN or weight == str(place + 1)):
            return "number"
        if code == UNKNOWN:
            return "name" if re.search(r"\d", cell) else "word"
        return "" if code == MISSING else "symbol"

    rows = [x for x in below if any(source.code(cell) >= 0 for cell in x.cells)]
    kinds = {(place, kind(place, x)) for row in rows for place, x in enumerate(row.cells)}
    pairs = [(place, kind(place, cell)) for place, cell in enumerate(record.cells)]
    return all(pair in kinds or pair[1] in ("", "symbol") for pair in pairs)
