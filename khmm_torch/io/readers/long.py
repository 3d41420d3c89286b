"""A table in long form: a row for each step."""

import itertools
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np

from khmm_torch.data.columns import has_waves, in_words, likely_column, named_column, suggests
from khmm_torch.data.matching import shortened, tidy
from khmm_torch.io.clock import Clock
from khmm_torch.io.grid import counts_up
from khmm_torch.io.hints import option
from khmm_torch.io.names import SEPARATOR, Names, tidy_names
from khmm_torch.io.readers.attributes import Attributes
from khmm_torch.io.readers.bouts import check_for_bouts
from khmm_torch.io.readers.header import Header, filled_width, header_at
from khmm_torch.io.readers.headings import find_body
from khmm_torch.io.readers.protocol import Entries
from khmm_torch.io.readers.rows import Rows
from khmm_torch.io.source import UNKNOWN, Memo, Source

HEADER_ROWS = 30  # titles and notes above a header are never longer
_NO_ROLE = ("", "duration", "truth")  # columns that name neither sequences nor steps


class Columns(NamedTuple):
    sequence: int | None
    step: int | None
    symbol: int


class LongReader:
    def __init__(self, header: Header, columns: Columns, note: str = "") -> None:
        self.source, self.names = header.source, Names()
        self.clock: Clock | None = None
        self._header, self._attributes, self._columns = header, Attributes(header), columns
        if self._attributes.counts_groups:
            raise header.error("a table in long form has one column of groups: name only that")
        self._note = note or self._settled()
        self._rows = Rows(header, [self._columns.sequence], self._is_data)

    @classmethod
    def recognise(cls, source: Source) -> Self | None:
        if source.hints.is_wide or not (found := _with_symbols(source)):
            return None
        header, symbol = found
        roles = source.hints.roles
        sequence, step = (_column(header, role, roles[role]) for role in ("sequence", "step"))
        return cls(header, Columns(sequence, step, symbol))

    def __iter__(self) -> Iterator[Entries]:
        self.names, codes = Names(), Memo(self.source.code)
        _, step, symbol = self._columns
        for rows, places in self._rows:
            if (code := codes.of(map(itemgetter(symbol), rows), np.int16)).min() == UNKNOWN:
                place, cell = int(places[code.argmin()]), rows[code.argmin()][symbol]
                advice = f". If that is a header, use {option('symbol-column', tidy(cell))}"
                raise self.source.unknown(self.source.where(place), cell, advice * (place == 0))
            more = self._attributes.of(rows, places)
            if "weight" in more:
                more["weight"] = more["weight"].sum(1)
            if self.clock and step is not None:
                more["step"] = self.clock.of(list(map(itemgetter(step), rows)), places)
            sequence = self._sequences(rows, places, more.get("group"))
            yield Entries(sequence, code, place=places if more else None, **more)

    @property
    def symbol_heading(self) -> str:
        return self._header.name(self._columns.symbol).casefold()

    def notes(self) -> list[str]:
        return [self.source.table.describe(), self._note, *self._rows.notes()]

    def doubts(self, sequences: int, steps: int) -> list[str]:
        note = f"{self._rows.blank} blank lines were skipped; write NA for a missing step"
        return [note] if self._rows.blank and len(self._header.cells) == 1 else []

    def _is_data(self, row: list[str]) -> bool:
        _, step, symbol = self._columns
        return self.source.code(row[symbol]) >= 0 and (step is None or bool(tidy(row[step])))

    def _sequences(
        self, rows: list[list[str]], places: np.ndarray, groups: np.ndarray | None
    ) -> np.ndarray:
        """Each group may use the same names."""
        if self._columns.sequence is None and groups is None:
            return np.zeros(len(rows), np.int32)
        names = ["0"] * len(rows)
        if self._columns.sequence is not None:
            names = tidy_names(list(map(itemgetter(self._columns.sequence), rows)))
        if "" in names:
            remedy = "fill it in on every row"
            raise self.source.error(
                places[names.index("")], f"the sequence's name is empty: {remedy}"
            )
        if groups is not None:
            names = [
                f"{x}{SEPARATOR}{name}" for x, name in zip(groups.tolist(), names, strict=True)
            ]
        return self.names.numbers(names)

    def _settled(self) -> str:
        """Find the columns that are still open, or refuse to; and say how it was understood."""
        header, roles = self._header, self.source.hints.roles
        is_named = self._columns.step is not None and not self.source.hints.time_column
        if not is_named:
            self._take_likely("step")
        bouts = check_for_bouts(header, self._columns.step, self._columns.symbol, is_named)
        if (step := self._columns.step) is not None:
            rows = Rows(header, [self._columns.sequence], self._is_data)
            cells = (list(map(itemgetter(step), block)) for block, _ in rows)
            self.clock = Clock(self.source, header.name(step), cells)
        # Steps that count would be repeated if sequences ran together, but times need not be.
        if not is_named or (self.clock and self.clock.are_dates):
            self._take_likely("sequence")
            for role in ("sequence", "step"):
                if getattr(self._columns, role) is None and roles[role] is None:
                    self._refuse_open(role)
        if self.clock and self._spare:
            role = "sequence" if self._columns.sequence is None else "group"
            likely = [i for i in self._spare if suggests(header.cells[i], "sequence")]
            remedy = option(f"{role}-column", header.name((likely or self._spare)[0]))
            self.clock.advice = f"; if a column tells them apart, name it, as in {remedy}"
        names = ("sequences", "times" if self.source.hints.time_column else "steps", "symbols")
        pairs = zip(names, self._columns, strict=True)
        found = ", ".join(f"{name} in {header.said(i)}" for name, i in pairs if i is not None)
        where = f"header on {self.source.table.line(header.line)}; " if header.line else ""
        ignored = f"; ignored: {header.listed(self._spare)}" * bool(self._spare)
        return f"{where}{found}{self._attributes.note}{ignored}{bouts}"

    @property
    def _spare(self) -> list[int]:
        header, truth = self._header, self.source.hints.truth_column
        taken = {*self._columns, *self._attributes.places, header.find(truth or "")}
        return [i for i, x in enumerate(header.cells) if i not in taken and (x or not header.line)]

    def _take_likely(self, role: str) -> None:
        if getattr(self._columns, role) is None and self.source.hints.roles[role] is None:
            place = likely_column(self._header.cells, role, self._spare)
            found: dict[str, Any] = {role: place}
            self._columns = self._columns._replace(**found)

    def _refuse_open(self, role: str) -> None:
        header = self._header
        spare = [
            i for i in self._spare if not header.line or in_words(header.cells[i]) not in _NO_ROLE
        ]
        if role == "sequence":
            spare = [i for i in spare if not _is_clock(header, i)]
        if spare:
            # Names stand in blocks, and steps change from row to row.
            runs = {i: len(list(itertools.groupby(header.column(i)))) for i in spare}
            sign = 1 if role == "step" else -1
            best = max(spare, key=lambda i: (suggests(header.cells[i], role), sign * runs[i]))
            raise header.error(
                f"no column is called {role!r}. If one of {header.listed(spare)} holds it, name "
                f"that, as in {option(f'{role}-column', header.name(best))}; if none does, use "
                f"--{role}-column none"
            )


def _is_clock(header: Header, place: int) -> bool:
    cells = header.column(place)
    return suggests(header.cells[place], "step") and len(set(cells)) == len(cells) > 1


def _with_symbols(source: Source) -> tuple[Header, int] | None:
    """The header, and the column of the symbols."""
    given, records = source.hints.symbol_column, source.records[:HEADER_ROWS]
    if given and given.strip().isdecimal():
        is_numbered = records[0].cells[0] == "0" and counts_up(records[0].cells)  # by pandas
        header = header_at(source, records[0]) if is_numbered else find_body(source).header
        return header, header.place(given)
    headers = [header_at(source, record) for record in records]
    for header in headers:
        is_told = any(source.hints.roles.values()) or named_column(header.cells, "step") is not None
        if not is_told and _heads_waves(header):
            return None
        place = header.find(given) if given else named_column(header.cells, "symbol")
        if place is not None and (given or source.labels.find(header.cells[place]) is None):
            _refuse_repeated(header, place)
            return header, place
    if given:
        cause = f"no header row has the column {given!r}"
        raise source.table.error(
            None, f"{cause}; the file starts with {shortened(records[0].cells)}"
        )
    likely = ((header, _likely_symbols(header)) for header in headers)
    return next(((header, place) for header, place in likely if place is not None), None)


def _heads_waves(header: Header) -> bool:
    source, cells = header.source, list(enumerate(header.cells))
    held = [
        x for i, x in cells if source.code(x) == UNKNOWN and source.mostly_symbols(header.column(i))
    ]
    is_long = named_column(header.cells, "symbol") is not None and "y" not in header.cells
    return has_waves([x for x in held if not x.isdecimal()]) and not is_long


def _likely_symbols(header: Header) -> int | None:
    source, hints = header.source, header.source.hints
    if len(header.cells) == 2 and not header.cells[0] and counts_up(header.column(0)):
        return 1 if header.body[2:] else None  # a vector, as R and pandas write it
    if not header.body or filled_width(header.cells) < filled_width(header.body[0].cells):
        return None
    named = {header.find(name) for name in (*hints.headings, hints.truth_column or "")}
    free = [i for i, cell in enumerate(header.cells) if cell and i not in named]
    # A calibration's labels are still to be found.
    held = [i for i in free if not source.labels.labels or source.mostly_symbols(header.column(i))]
    # With a column of times it is in long form, even if the labels are not the sensor's.
    place = likely_column(header.cells, "symbol", held or (free if hints.time_column else []))
    if place is None or source.labels.find(header.cells[place]) is not None:
        return None
    has_steps = any(hints.roles.values()) or any(suggests(header.cells[i], "step") for i in free)
    others = [i for i in held if i != place and not suggests(header.cells[i], "sequence")]
    return (
        None if has_waves([header.cells[i] for i in held]) or (others and not has_steps) else place
    )


def _column(header: Header, role: str, given: str | None) -> int | None:
    if given is not None:
        return None if given == "none" else header.place(given)
    named = {header.find(name) for name in header.source.hints.headings}
    named -= {header.find(header.source.hints.group_column or "")} if role == "sequence" else set()
    place = named_column(["" if i in named else x for i, x in enumerate(header.cells)], role)
    if place is not None:
        _refuse_repeated(header, place)
    return place


def _refuse_repeated(header: Header, place: int) -> None:
    headings = [cell.casefold() for cell in header.cells]
    if headings.count(headings[place]) > 1 and len(set(headings)) > 2:
        raise header.error(f"two columns are called {headings[place]!r}")
