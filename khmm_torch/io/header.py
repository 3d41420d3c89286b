"""The header of a table, and finding its columns by heading or by number."""

from collections.abc import Sequence
from typing import NamedTuple

from khmm_torch.data.columns import COUNTS, in_words
from khmm_torch.data.faults import Choice, TableError
from khmm_torch.data.matching import folded, shortened, tidy
from khmm_torch.io.grid import are_distinct, counts_up
from khmm_torch.io.source import Source
from khmm_torch.io.table import Record
from khmm_torch.io.text import TextTable

_MOST_COLUMNS, _MOST_VALUES, _LONGEST_VALUE = 20, 3, 24  # in a question, which must stay readable


class RolesError(TableError):
    """A question about the roles of the `columns`, which are listed with a few values each."""

    columns: str


class Header(NamedTuple):
    """`body` has the first rows below it, and `first` is the place where those begin.

    A table without a header has empty `cells`, and no `top`.
    """

    source: Source
    cells: list[str]
    top: Record | None
    body: list[Record]
    first: int

    @property
    def line(self) -> int | None:
        return self.top.line if self.top else None

    def column(self, place: int) -> list[str]:
        """Its first cells."""
        return [record.cells[place] for record in self.body if place < len(record.cells)]

    def heads_counts(self, place: int) -> bool:
        return bool(COUNTS.fullmatch(in_words(self.cells[place])))

    def name(self, place: int) -> str:
        """What an option would call it."""
        heading = self.cells[place]
        return heading if heading and self.find(heading) == place else str(place + 1)

    def listing(self, places: Sequence[int]) -> str:
        """Several columns, as an option would list them."""
        pairs = ((place, self.name(place)) for place in places)
        return ",".join(str(i + 1) if places[1:] and {*x} & {*",:"} else x for i, x in pairs)

    def said(self, place: int) -> str:
        return repr(self.cells[place]) if self.cells[place] else f"column {place + 1}"

    def listed(self, places: Sequence[int]) -> str:
        return shortened([self.cells[place] or f"column {place + 1}" for place in places])

    def error(self, cause: str) -> TableError:
        return TableError(cause, self.top.place if self.top else None)

    def question(self, cause: str, choices: Sequence[Choice]) -> RolesError:
        question, listed = RolesError(cause, self.error(cause).place, choices), []
        for place in range(min(len(self.cells), _MOST_COLUMNS)):
            values = [x[:_LONGEST_VALUE] for x in dict.fromkeys(self.column(place)) if x]
            shown = [*values[:_MOST_VALUES], *["..."] * (len(values) > _MOST_VALUES)]
            listed.append(f"{self.said(place)} ({', '.join(shown)})")
        question.columns = ", ".join([*listed, *["..."] * (len(self.cells) > _MOST_COLUMNS)])
        return question

    def find(self, name: str) -> int | None:
        """By heading, or else by its number from 1."""
        if (place := self._headed(name)) is not None:
            return place
        is_number = name.strip().isdecimal() and 0 < int(name) <= len(self.cells)
        return int(name) - 1 if is_number else None

    def place(self, name: str) -> int:
        if (place := self.find(name)) is None:
            found = f"only {shortened(self.cells)}"
            found = found if self.line else f"and no header: give a number up to {len(self.cells)}"
            found += self.source.table.mismatch([name])
            raise self.error(f"there is no column {name!r}, {found}")
        if self._headed(name) is not None and self.cells.count(self.cells[place]) > 1:
            raise self.error(f"two columns are called {name!r}: give the number of one")
        return place

    def span(self, text: str) -> list[int]:
        """The columns of FIRST:LAST, where either end may be left open, or one column."""
        if ":" not in text or folded(tidy(text)) in map(folded, self.cells):
            return [self.place(text)]
        cuts = [(text[:i], text[i + 1 :]) for i, x in enumerate(text) if x == ":"]
        ends = [[self._headed(x) if x else -1 for x in cut] for cut in cuts]
        # Both ends are headings, or else numbers count columns: a heading 2 may head column 3.
        cut = next((x for x, found in zip(cuts, ends, strict=True) if None not in found), None)
        named = self if cut else self._replace(cells=[x * (not x.isdecimal()) for x in self.cells])
        first, last = cut or cuts[0]
        start, stop = named.place(first or "1") * bool(first), len(self.cells)
        if last and (stop := named.place(last) + 1) <= start:
            raise self.error(f"the column {first!r} comes after {last!r}: name the left one first")
        return list(range(start, stop))

    def _headed(self, name: str) -> int | None:
        for spelling in (tidy, folded, in_words):
            headings, wanted = list(map(spelling, self.cells)), spelling(tidy(name))
            if wanted and wanted in headings:
                return headings.index(wanted)
        return None


def header_at(source: Source, record: Record) -> Header:
    """R's `write.table` leaves no cell above the names of its rows."""
    body = [x for x in source.records if x.place > record.place and any(x.cells)]
    cells, firsts = record.cells, [x.cells[0] for x in body]
    if {len(x.cells) for x in body} == {len(cells) + 1} and are_distinct(firsts):
        sample = source.table.sample if isinstance(source.table, TextTable) else []
        lines = sample[body[0].line - 1 : body[0].line]
        is_quoted = "".join(lines).startswith('"')
        is_ended = not is_quoted and not any(x.cells[-1] for x in body)  # by a spare delimiter
        if not is_ended and (is_quoted or not source.mostly_symbols(firsts) or counts_up(firsts)):
            cells = ["", *cells]
    return Header(source, cells, record, body, record.place + 1)


def filled_width(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)
