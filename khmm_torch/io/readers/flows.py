"""A flow table: how many went from each symbol to each other between two waves."""

import re
from operator import itemgetter
from typing import Self

from khmm_torch.data.columns import in_words, named_column
from khmm_torch.data.wave_order import EARLIER, LATER
from khmm_torch.io.hints import option
from khmm_torch.io.numbers import plain_number
from khmm_torch.io.readers.attributes import Attributes
from khmm_torch.io.readers.header import Header, header_at
from khmm_torch.io.readers.long import HEADER_ROWS
from khmm_torch.io.readers.wide import WideReader, refuse_long_options
from khmm_torch.io.source import Source

_ENDS = [
    re.compile(f"((state|status) )?({words})( (state|status))?")
    for words in (f"{EARLIER}|var1", f"{LATER}|var2")
]
_BETWEEN = re.compile(r"(.* )?current( .*)?")  # previous and next are then two steps apart


class FlowReader(WideReader):
    """Each row is a sequence of two steps, whose weight is its count."""

    @classmethod
    def recognise(cls, source: Source) -> Self | None:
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
            if named_column(header.cells, "symbol") is None and any(
                source.code(cell) >= 0 for cell in header.column(ends[1])
            ):
                return cls._of(header, ends)
        return None

    @classmethod
    def _of(cls, header: Header, ends: list[int]) -> Self:
        refuse_long_options(header)
        taken = {*ends, *Attributes(header).places}
        spare = [i for i, cell in enumerate(header.cells) if cell and i not in taken]
        attributes = Attributes(header, _counts(header, spare))
        note = f"a flow table; header on {header.source.table.line(header.line or 0)}; "
        note += f"sequences of two steps, from {header.said(ends[0])} to {header.said(ends[1])}"
        if ignored := [place for place in spare if place not in attributes.places]:
            note += f"; ignored: {header.listed(ignored)}"
        return cls(header, attributes, None, itemgetter(*ends), [note], ends)

    def doubts(self, sequences: int, steps: int) -> list[str]:
        return []


def _counts(header: Header, spare: list[int]) -> list[int]:
    if header.source.hints.weight_column is not None:
        return []
    numeric = [i for i in spare if any(plain_number(x) is not None for x in header.column(i))]
    named = list(filter(header.heads_counts, spare))
    if len(named) == 1 or not (named or numeric):
        return named
    weights = option("weight-column", header.name((named or numeric[::-1])[0]))
    raise header.error(
        f"it is a flow table, but its counts are uncertain: name their column, as in {weights}; "
        "if each row counts once, use --weight-column none"
    )
