"""A wide table: a row for each sequence, and a column for each wave."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Self

import numpy as np

from khmm_torch.data.columns import COUNTS, has_waves, in_words, suggests
from khmm_torch.data.matching import natural, number, tidy
from khmm_torch.io.clock import Clock
from khmm_torch.io.grid import are_codes, are_distinct, counts_up
from khmm_torch.io.hints import option
from khmm_torch.io.names import SEPARATOR, Names, tidy_names
from khmm_torch.io.readers.attributes import Attributes
from khmm_torch.io.readers.counts import check_for_counts
from khmm_torch.io.readers.header import Header, filled_width
from khmm_torch.io.readers.headings import find_body
from khmm_torch.io.readers.protocol import Entries, doubt_if_tall
from khmm_torch.io.readers.rows import Rows
from khmm_torch.io.readers.waves import find_waves, in_time_order, span_option
from khmm_torch.io.source import UNKNOWN, Memo, Source
from khmm_torch.io.totals import TOTAL

Cells = Callable[[list[str]], Sequence[str]]
_NEAR_ONE = 0.05  # survey weights are scaled to a mean of one, and a body's weight is not
_FEW_ROWS = 3  # in fewer, a wave often counts up by chance


class WideReader:
    """`cells` picks a row's symbols. With `is_open`, a row may be longer than the header."""

    def __init__(
        self,
        header: Header,
        attributes: Attributes,
        name: int | None,
        cells: Cells,
        notes: list[str],
        keys: Sequence[int] = (),
        is_open: bool = False,
    ) -> None:
        self.source, self.names = header.source, Names()
        self.clock: Clock | None = None
        self._header, self._attributes, self._name = header, attributes, name
        self._cells, self._notes, self._codes = cells, notes, Memo(self._code)
        self._rows = Rows(header, [name, *keys], self._is_data, is_open)
        if self.source.hints.sequence_column == "none":
            self._name = None
        elif name is not None:
            notes[0] += f"; their names are in {header.said(name)}"
        notes[0] += attributes.note

    @classmethod
    def recognise(cls, source: Source) -> Self | None:
        header, _ = body = find_body(source)
        refuse_long_options(header)
        hints, attributes = source.hints, Attributes(header, _scaled_weights(header))
        picked = _picked(header, attributes) if hints.columns else []
        name = name_column(header, attributes.places | set(picked))
        _refuse_other_shapes(header)
        filled = (filled_width(x.cells) for x in header.body)
        width = min(len(header.cells), max(filled_width(header.cells), *filled))
        free = [i for i in range(width) if i != name and i not in attributes.places]
        if header.line and not picked:
            free = [i for i in free if header.cells[i] or source.mostly_symbols(header.column(i))]
            free = free[
                free[:1] == [0] and not header.cells[0] :
            ]  # the index, beside an identifier
        if not free:
            raise header.error("it has no column of symbols beside those that the options name")
        waves = picked or (find_waves(header, free) if header.line else free)
        is_open = not picked and waves[-1] == width - 1
        waves, doubts = in_time_order(header, waves)
        note = f"one row per sequence{body.note}"
        if header.line or picked:
            note += f"; waves in {header.said(waves[0])} to {header.said(waves[-1])}"
        if ignored := [place for place in free if place not in waves]:
            note += f"; ignored: {header.listed(ignored)}"
        if not attributes.weights:
            doubts += check_for_counts(header, ignored, name)
        if not (header.line or picked):
            doubts += _counting_up(header, waves)
        return cls(header, attributes, name, _picker(waves, is_open), [note, *doubts], (), is_open)

    def __iter__(self) -> Iterator[Entries]:
        self.names, count = Names(), 0
        for rows, places in self._rows:
            more = self._attributes.of(rows, places)
            cells = list(map(self._cells, rows))
            if "weight" in more:
                cells, more, kept = self._weighted(cells, more)
                rows, places = [rows[i] for i in kept], places[kept]
            if not rows:
                continue
            cells = [x if x and x[-1].strip() else _without_padding(x) for x in cells]
            lengths = np.fromiter(map(len, cells), np.int32, len(cells))
            code = self._codes.of(itertools.chain.from_iterable(cells), np.int16)
            if code.min() == UNKNOWN:
                row = int(lengths.cumsum().searchsorted(code.argmin(), "right"))
                raise self._unknown(cells[row], places[row])
            numbers = np.arange(count, count := count + len(rows), dtype=np.int32)
            self._check_names(rows, places, numbers, more.get("group"))
            place = places if "covariates" in more else None
            yield Entries(numbers, code, lengths, place=place, **more)

    def notes(self) -> list[str]:
        return [self.source.table.describe(), *self._notes, *self._rows.notes()]

    def doubts(self, sequences: int, steps: int) -> list[str]:
        is_told = self.source.hints.columns or self._name is not None or self._attributes.places
        return [] if is_told else doubt_if_tall(sequences, steps)

    def _code(self, cell: str) -> int:
        return self.source.code(cell)

    def _is_data(self, row: list[str]) -> bool:
        codes = [self._codes[cell] for cell in self._cells(row)]
        return UNKNOWN not in codes and max(codes, default=-1) >= 0

    def _weighted(self, cells: list, more: dict) -> tuple[list, dict, np.ndarray]:
        """A row for each count that is not zero, where each column counts a group or a loss."""
        weights = more.pop("weight")
        if not self._attributes.counts_groups and weights.min() >= 0:
            return cells, more | {"weight": weights.sum(1)}, np.arange(len(cells))
        kept, column = weights.nonzero()
        is_counted = self._attributes.counts_groups
        more = {k: x[column if k == "group" and is_counted else kept] for k, x in more.items()}
        counts = weights[kept, column]
        pairs = zip(kept.tolist(), counts.tolist(), strict=True)
        # An animal that was not released has no steps after its last capture.
        cells = [cells[i] if n > 0 else "".join(cells[i]).rstrip("0.") for i, n in pairs]
        return cells, more | {"weight": abs(counts)}, kept

    def _check_names(
        self,
        rows: list[list[str]],
        places: np.ndarray,
        numbers: np.ndarray,
        groups: np.ndarray | None,
    ) -> None:
        if self._name is None:
            return
        keys = names = tidy_names(list(map(itemgetter(self._name), rows)))
        if groups is not None:
            keys = [f"{x}{SEPARATOR}{name}" for x, name in zip(groups.tolist(), names, strict=True)]
        if (repeated := self.names.numbers(keys) != numbers).any():
            raise self.source.error(
                places[repeated.argmax()],
                f"the sequence {names[repeated.argmax()]!r} has a second row; if each row is a "
                "sequence all the same, use --sequence-column none",
            )

    def _unknown(self, cells: Sequence[str], place: int) -> ValueError:
        at = [self._codes[cell] for cell in cells].index(UNKNOWN)
        return self.source.unknown(self.source.where(place), cells[at], self._advice(cells, at))

    def _advice(self, cells: Sequence[str], at: int) -> str:
        """Without a header, a column at either end may be no wave."""
        header = self._header
        if len(cells) > 1 and all(
            self._codes[x] == UNKNOWN and number(x) is not None for x in cells
        ):
            return ". If the row holds totals, remove it"
        if header.line or self.source.hints.columns:
            return ""
        waves = [i for i in range(len(header.cells)) if i != self._name]
        waves = [i for i in waves if i not in self._attributes.places]
        clean = [i for i in waves if UNKNOWN not in map(self.source.code, header.column(i))]
        if 2 * len(clean) < len(waves) and clean:
            remedy = option("symbol-column", clean[-1] + 1)
            return f". For a table in long form, name the column of its symbols, as in {remedy}"
        if at not in (0, len(waves) - 1) or len(waves) < _FEW_ROWS:
            return ""
        column, rest = waves[at] + 1, span_option(header, waves[1:] if not at else waves[:-1])
        ways = [f"to leave it out, use {rest}"]
        if number(cells[at]) is not None and not self._attributes.weights:
            counts = f"if it says how many times each row counts, use --weight-column {column}"
            ways.insert(len(ways) * (not at), counts)
        return f". Column {column} may be no wave: {'; '.join(ways)}"


def refuse_long_options(header: Header) -> None:
    hints = header.source.hints
    for name in ("step_column", "time_column", "symbol_column"):
        if (given := getattr(hints, name)) not in (None, "none"):
            flag = f"--{name.replace('_', '-')}"
            cause = f"--rows and --columns take no {flag}, which is for tables in long form"
            remedy = "name the column of its symbols with --symbol-column"
            need = f"{flag} {given} needs a table in long form, with a row per step: {remedy}"
            raise header.source.table.error(None, cause if hints.is_wide else need)


def _refuse_other_shapes(header: Header) -> None:
    source, firsts = header.source, header.column(0)
    if not header.line or source.hints.is_wide:
        return
    across, down = ([x for x in y if not TOTAL.fullmatch(x)] for y in (header.cells[1:], firsts))
    codes = sorted(map(source.code, down))
    is_square = len(codes) > 1 and codes == sorted({*map(source.code, across)}) and codes[0] >= 0
    if is_square and not source.mostly_symbols(x for row in header.body for x in row.cells[1:]):
        raise header.error(
            "it is a square table of counts: write it as a flow table, with the columns from, to "
            "and count, as R's as.data.frame or pandas' stack do"
        )
    is_ordered = are_distinct(firsts) and firsts == sorted(firsts, key=natural)
    if suggests(header.cells[0], "step") and is_ordered and has_waves(header.cells):
        raise header.error(
            f"time seems to run down {header.said(0)}, but each row would be read as a sequence: "
            "transpose the table, or give it a row per step of each sequence; if each row is a "
            "sequence, use --rows"
        )


def name_column(header: Header, taken: set[int]) -> int | None:
    """The column that identifies the rows. It is no wave, even if the user wants no names."""
    source, given = header.source, header.source.hints.sequence_column
    if given not in (None, "none"):
        return header.place(given)
    free = [i for i in range(len(header.cells)) if i not in taken and any(header.column(i))]
    headed = [i for i in free if suggests(header.cells[i], "sequence")]
    headed = [i for i in headed if i == 0 or are_distinct(header.column(i))]
    if headed or not free or (free[0] and not header.line):
        return next(iter(headed), None)
    firsts = [x for x in header.column(free[0]) if not TOTAL.fullmatch(x)]
    unknown = list(map(source.code, firsts)).count(UNKNOWN)
    are_names = are_distinct(firsts) and unknown == len(firsts) > 1
    is_serial = len(firsts) >= _FEW_ROWS and are_codes(firsts) and unknown > 0
    is_serial = is_serial and firsts == sorted(firsts, key=natural)
    if header.line and all(number(x) is not None for x in firsts):
        are_names &= firsts == sorted(firsts, key=natural)  # or else they may be counts
    is_index = header.line and not header.cells[free[0]]
    return free[0] if is_index or are_names or is_serial else None


def _picked(header: Header, attributes: Attributes) -> list[int]:
    text = header.source.hints.columns or ""
    is_one = "," not in text or all(header.find(x) is not None for x in text.split(":"))
    waves = [i for part in ([text] if is_one else text.split(",")) for i in header.span(part)]
    if both := sorted(set(waves) & attributes.places):
        raise header.error(
            f"--columns takes {header.said(both[0])}, which another option names too"
        )
    return waves


def _scaled_weights(header: Header) -> list[int]:
    """A column that is called a weight, and is scaled as survey weights are."""
    source = header.source
    for place, heading in enumerate(header.cells):
        is_named = COUNTS.fullmatch(words := in_words(heading)) and "w" in words.replace("flow", "")
        if is_named and not source.hints.columns and heading not in source.hints.covariate:
            values = [number(cell) for cell in header.column(place)]
            weights = [x for x in values if x is not None and x > 0]
            is_scaled = abs(sum(weights) - len(values)) < _NEAR_ONE * len(values)
            if len(weights) == len(values) and is_scaled and any(x % 1 for x in weights):
                return [place]
    return []


def _counting_up(header: Header, waves: list[int]) -> list[str]:
    firsts = header.column(waves[0])
    if len(waves) > 1 and header.body[0].cells == list(map(str, range(len(header.cells)))):
        return ["the first row was read as a sequence; if it numbers the columns, remove it"]
    if len(waves) < 2 or len(firsts) < _FEW_ROWS or not counts_up(firsts):
        return []
    remedy = f"if it numbers the rows, use {span_option(header, waves[1:])}"
    return [f"column {waves[0] + 1} counts up, but was read as a wave; {remedy}"]


def _picker(waves: list[int], is_open: bool) -> Cells:
    if waves == list(range(waves[0], waves[-1] + 1)):
        return itemgetter(slice(waves[0], None if is_open else waves[-1] + 1))
    beyond = max(waves) + 1
    return lambda row: [*map(row.__getitem__, waves), *row[beyond:] * is_open]


def _without_padding(cells: Sequence[str]) -> Sequence[str]:
    length = len(cells)
    while length and not tidy(cells[length - 1]):
        length -= 1
    return cells[:length] or [""]
