"""A flow table: how many went from each symbol to each other between two waves."""

import re

import pandas as pd

from khmm_torch.data.columns import in_words, named_column
from khmm_torch.data.numbers import plain_number
from khmm_torch.data.wave_order import EARLIER, LATER
from khmm_torch.io.header import Header, header_at
from khmm_torch.io.layouts.counts import counts_in_doubt
from khmm_torch.io.layouts.layout import Form, Layout, attributes_of, by_rows
from khmm_torch.io.layouts.wide import refuse_long_options
from khmm_torch.io.source import HEADER_ROWS, Source
from khmm_torch.io.table import FrameTable
from khmm_torch.io.totals import TOTAL

_ENDS = [
    re.compile(f"((state|status) )?({words})( (state|status))?")
    for words in (f"{EARLIER}|var1", f"{LATER}|var2")
]
_BETWEEN = re.compile(r"(.* )?current( .*)?")  # previous and next are then two steps apart


def flows(source: Source) -> Layout | None:
    """Each row is a sequence of two steps, whose weight is its count."""
    if source.hints.columns or source.hints.symbol_column:
        return None
    for record in source.records[:HEADER_ROWS]:
        words = list(map(in_words, record.cells))
        if not all(any(map(end.fullmatch, words)) for end in _ENDS):
            continue
        header = header_at(source, record)
        words = list(map(in_words, header.cells))
        ends = [next(i for i, x in enumerate(words) if end.fullmatch(x)) for end in _ENDS]
        if any(map(_BETWEEN.fullmatch, words)):
            return None
        # An interval's start and end are called so too.
        has_symbols = any(source.code(cell) >= 0 for cell in header.column(ends[1]))
        if has_symbols and named_column(header.cells, "symbol") is None:
            return _layout(header, ends)
    return None


def square(source: Source) -> Layout | None:
    """Counts with the same symbols down and across are a flow table once they are stacked."""
    if source.hints.is_wide or any(source.hints.roles.values()):
        return None
    for record in source.records[:HEADER_ROWS]:
        header = header_at(source, record)
        across = [i for i, x in enumerate(header.cells) if i and x and not TOTAL.fullmatch(x)]
        rows = [
            x.cells for x in header.body if any(x.cells[1:]) and not TOTAL.fullmatch(x.cells[0])
        ]
        if not len(across) == len(rows) > 1 or min(map(len, rows)) <= across[-1]:
            continue
        codes = sorted(source.code(row[0]) for row in rows)
        if codes[0] < 0 or codes != sorted({source.code(header.cells[i]) for i in across}):
            continue
        cells = [(row[0], header.cells[i], row[i] or "0") for row in rows for i in across]
        if not source.mostly_symbols(count for *_, count in cells):
            return _stacked(header, pd.DataFrame(cells))
    return None


def _stacked(header: Header, cells: pd.DataFrame) -> Layout | None:
    source, is_turned = header.source, _ENDS[1].match(in_words(header.cells[0]))
    if not all(map(str.isdecimal, cells[2])):
        cause = "it is a square table, but its cells are not all whole counts"
        raise header.error(
            f"{cause}: write it as a flow table, with the columns from, to and count"
        )
    origin = f"{source.table.describe()}; a square table of counts, stacked with each "
    origin += f"{'column' if is_turned else 'row'} as the symbol that they came from"
    headings = ["to", "from", "count"] if is_turned else ["from", "to", "count"]
    file = source.file._replace(table=FrameTable(source.name, origin, lambda: [cells], headings))
    return flows(Source(file, source.labels.labels, source.hints, source.levels))


def _layout(header: Header, ends: list[int]) -> Layout:
    refuse_long_options(header)
    taken = {*ends, *attributes_of(header).places}
    spare = [i for i, cell in enumerate(header.cells) if cell and i not in taken]
    attributes = attributes_of(header, _counts(header, spare))
    note = f"a flow table; header on {header.source.table.line(header.line or 0)}; "
    note += f"sequences of two steps, from {header.said(ends[0])} to {header.said(ends[1])}"
    if ignored := [place for place in spare if place not in attributes.places]:
        note += f"; ignored: {header.listed(ignored)}"
    return by_rows(header, Form.WAVES, ends, None, attributes, [note], ends)


def _counts(header: Header, spare: list[int]) -> list[int]:
    if header.source.hints.weight_column is not None:
        return []
    numeric = [i for i in spare if any(plain_number(x) is not None for x in header.column(i))]
    named = list(filter(header.heads_counts, spare))
    if len(named) == 1 or not (named or numeric):
        return named
    raise counts_in_doubt(header, (named or numeric[::-1])[:1])
