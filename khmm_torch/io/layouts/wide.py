"""A wide table: a row for each sequence, and a column for each wave."""

import itertools

from khmm_torch.data.columns import COUNTS, has_waves, in_words, suggests
from khmm_torch.data.faults import Choice, TableError
from khmm_torch.data.matching import UNKNOWN, natural, number
from khmm_torch.io.body import MARGIN
from khmm_torch.io.grid import are_codes, are_distinct, counts_up
from khmm_torch.io.header import Header, RolesError, filled_width
from khmm_torch.io.hints import option
from khmm_torch.io.layouts.counts import check_for_counts
from khmm_torch.io.layouts.headings import find_header
from khmm_torch.io.layouts.layout import Attributes, Form, Layout, attributes_of, by_rows, given_key
from khmm_torch.io.layouts.proposal import given_roles, is_surely_long, long_choice
from khmm_torch.io.layouts.waves import find_waves, in_time_order, long_or_wide, spanned
from khmm_torch.io.source import Source
from khmm_torch.io.totals import TOTAL

_NEAR_ONE = 0.05  # survey weights are scaled to a mean of one, and a body's weight is not
_FEW_ROWS = 3  # in fewer, a wave often counts up by chance


def wide(source: Source) -> Layout:
    header, _ = top = find_header(source)
    refuse_long_options(header)
    hints, attributes = source.hints, attributes_of(header, _scaled_weights(header))
    picked = _picked(header, attributes) if hints.columns else []
    name = name_column(header, attributes.places | set(picked))
    _refuse_transposed(header)
    filled = (filled_width(x.cells) for x in header.body)
    width = min(len(header.cells), max(filled_width(header.cells), *filled))
    free = sorted(set(range(width)) - {name, *given_key(header)} - attributes.places)
    if header.line and not picked:
        free = [i for i in free if header.cells[i] or source.mostly_symbols(header.column(i))]
        is_indexed = free[:1] == [0] and not header.cells[0]  # beside an identifier
        free = free[is_indexed:]
    if not free:
        raise header.error("it has no column of symbols beside those that the options name")
    waves = picked or (_headed if header.line else _unheaded)(header, free)
    is_open = not picked and waves[-1] == width - 1
    waves, notes = in_time_order(header, waves) if header.line else (waves, [])
    note = f"one row per sequence{top.note}"
    if header.line or picked:
        note += f"; waves in {header.said(waves[0])} to {header.said(waves[-1])}"
    if ignored := sorted({*free} - {*waves}):
        note += f"; ignored: {header.listed(ignored)}"
    if not attributes.weights:
        notes += check_for_counts(header, ignored, name)
    if not (header.line or picked):
        notes += _counting_up(header, waves)
    layout = by_rows(header, Form.WAVES, waves, name, attributes, [note, *notes])
    is_told = hints.columns or layout.key or attributes.places
    return layout._replace(is_open=is_open, may_be_transposed=not is_told)


def _headed(header: Header, free: list[int]) -> list[int]:
    """Numbered columns in a table in long form, such as dummy variables, are no waves."""
    try:
        return find_waves(header, free)
    except RolesError:
        if header.source.hints.is_wide or not is_surely_long(header):
            raise
    raise long_or_wide(header, free, "no column is called 'symbol'")


def _unheaded(header: Header, free: list[int]) -> list[int]:
    """Every column is a wave. It asks if some plainly hold other things than symbols."""
    rows = list(itertools.takewhile(lambda x: not MARGIN.fullmatch(x.cells[0]), header.body))
    source, header = header.source, header._replace(body=rows)

    def is_other(cells: list[str]) -> bool:
        unknown = {cell for cell in cells if source.code(cell) == UNKNOWN}
        return len(unknown) > 1 or (bool(unknown) and not source.mostly_symbols(cells))

    others = [i for i in free if is_other(header.column(i))]
    if not others or not any(source.mostly_symbols(header.column(i)) for i in {*free} - {*others}):
        return free
    cause = f"{header.listed(others)} cannot be read as the sensor's symbols"
    question = long_or_wide(header, sorted({*free} - {*others}), cause)
    if others == free[-1:] and None not in map(number, header.column(free[-1])):
        condition = f"if column {free[-1] + 1} says how many times each row counts"
        question.choices.insert(0, Choice(condition, {"weight_column": header.name(free[-1])}))
    raise question


def refuse_long_options(header: Header) -> None:
    hints = header.source.hints
    for name in ("step_column", "time_column", "symbol_column"):
        if (given := getattr(hints, name)) in (None, "none"):
            continue
        flag = f"--{name.replace('_', '-')}"
        if hints.is_wide:
            raise TableError(
                f"--rows and --columns take no {flag}, which is for tables in long form"
            )
        if header.find(given) is None:
            raise TableError(f"{flag} {given} needs a table in long form, with such a column")
        choice, _ = long_choice(header, given_roles(header))
        raise header.question("no column is called 'symbol'", [choice])


def _refuse_transposed(header: Header) -> None:
    firsts = header.column(0)
    is_ordered = are_distinct(firsts) and firsts == sorted(firsts, key=natural)
    is_timed = suggests(header.cells[0], "step") and is_ordered and has_waves(header.cells)
    if is_timed and not header.source.hints.is_wide:
        question = header.question(
            f"time seems to run down {header.said(0)}, but each row would be read as a sequence: "
            "transpose the table, or give it a row per step of each sequence",
            [Choice("if each row is a sequence", {"rows": True})],
        )
        question.is_fault = True
        raise question


def name_column(header: Header, taken: set[int]) -> int | None:
    """The column that identifies the rows. It is no wave, even if the user wants no names."""
    source = header.source
    if key := given_key(header):
        return key[-1]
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
    remedy = f"if it numbers the rows, use {option('columns', spanned(header, waves[1:]))}"
    return [f"column {waves[0] + 1} counts up, but was read as a wave; {remedy}"]
