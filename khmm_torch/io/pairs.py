"""A sensor in long form: a row for each pair of a true state and a symbol."""

import itertools
import re
from collections.abc import Sequence

from khmm_torch.data.matching import folded, number, shortened
from khmm_torch.io.axes import names_states, names_symbols
from khmm_torch.io.grid import MOST_STATES, MOST_SYMBOLS, Grid, are_codes, are_shares, values_of
from khmm_torch.io.labelling import Layout
from khmm_torch.io.table import Record, Table

_AMOUNT = re.compile(
    r"freq(uency)?|n|counts?|size|number|value|weight|cases"
    r"|p|prob(ability)?|prop(ortion)?|percent(age)?|share|rate",
    re.IGNORECASE,
)
_PAIR_AND_AMOUNT = 3
# The pairs that bare numbers must list, as a share of all and at the least: two labels make four.
_LEAST_FILLED, _FEWEST_PAIRS = 0.6, 4


def pivoted(table: Table, records: list[Record], layout: Layout, notes: list[str]) -> Grid | None:
    """The matrix, or None if the table is not in long form."""
    has_header = _has_header(records) if layout.header is None else layout.header
    top, body = records[0], records[has_header:]
    if layout.label_column == "none" or len(body) < 2 or len(top.cells) < _PAIR_AND_AMOUNT:
        return None
    names = top.cells if has_header else [""] * len(top.cells)
    columns = list(zip(*(record.cells for record in body), strict=True))
    if not (places := _places(names, columns)):
        return None
    first, second, amount = places
    if not _lists_pairs([names[i] for i in places], *(columns[i] for i in places)):
        return None
    given = layout.place(table, top)
    scores = {i: names_states(names[i]) - names_symbols(names[i]) for i in (first, second)}
    if given in scores:
        scores = {i: i == given for i in scores}
    if scores[first] < scores[second]:
        first, second = second, first
    body = _spelled_alike(body, first, second)
    numbers, down, across = _matrix(table, body, first, second, amount)
    if scores[first] == scores[second]:
        values = values_of([record.cells for record in numbers])
        if are_shares(values) == are_shares(values.T) or not (values % 1).any():
            raise _states_in_doubt(table, names, first, second, any(map(number, columns[first])))
        if not are_shares(values):
            first, second = second, first
            numbers, down, across = _matrix(table, body, first, second, amount)
    notes.append(f"long form: states in column {first + 1}, symbols in column {second + 1}")
    if unlisted := len(down) * len(across) - len(body):
        notes.append(f"{unlisted} of the pairs are not listed, and were taken as zero")
    return Grid(numbers, down, across)


def _has_header(records: list[Record]) -> bool:
    """pandas heads the counts with 0, so a header may end in a number."""
    top, below = records[0].cells, {cell for record in records[1:] for cell in record.cells}
    names = [cell for cell in top if cell and number(cell) is None]
    return number(top[-1]) is None or (len(names) > 1 and not below & set(names))


def _places(names: list[str], columns: list[tuple[str, ...]]) -> tuple[int, int, int] | None:
    """Of the pair and its amount. An index, and further columns, are passed over."""
    places = list(range(len(names)))
    if len(places) > _PAIR_AND_AMOUNT and not names[0] and any(names) and are_codes(columns[0]):
        del places[0]
    amounts = [i for i in places if _AMOUNT.fullmatch(names[i])] or places[-1:]
    pair = [i for i in places if i not in amounts]
    if len(pair) > 2 and _AMOUNT.fullmatch(names[amounts[0]]):
        pair = [i for i in pair if len(set(columns[i])) > 1 or number(columns[i][0]) is not None]
    return (pair[0], pair[1], amounts[0]) if len(pair) == 2 else None


def _lists_pairs(
    names: list[str], first: Sequence[str], second: Sequence[str], amounts: Sequence[str]
) -> bool:
    """A plain matrix with three columns must not pass."""
    has_roles = any(map(names_states, names[:2])) and any(map(names_symbols, names[:2]))
    is_amount = bool(_AMOUNT.fullmatch(names[2])) or (names[2] == "0" and number(names[1]) is None)
    pairs, ones, others = set(zip(first, second, strict=True)), set(first), set(second)
    repeats = len(ones) < len(first) and len(others) < len(second)
    if number(amounts[0]) is None or (has_roles and (is_amount or repeats)):
        return number(amounts[0]) is not None
    if all(number(cell) is None for cell in second):
        return repeats or ones == others
    if not repeats or len(pairs) < len(first) or min(len(ones), len(others)) < 2:
        return False
    if all(number(cell) is None for cell in first):
        return True
    values = values_of([first, second, amounts]).T
    is_filled = len(pairs) >= max(_LEAST_FILLED * len(ones) * len(others), _FEWEST_PAIRS)
    is_coded = are_codes(list(ones)) and are_codes(list(others)) and not are_shares(values)
    stands_out = values[:, 2].sum() > values[:, :2].sum() or bool((values[:, 2] % 1).any())
    is_complete = len(pairs) == len(ones) * len(others)
    stands_out |= is_complete and (is_amount or ones == others)
    is_likely = (is_filled or is_amount) and (is_complete or len(ones & others) > 1)
    return is_coded and is_likely and stands_out


def _spelled_alike(body: list[Record], first: int, second: int) -> list[Record]:
    """`Low` is `low`, and 1.0 is 1, unless the table has a pair for each."""
    if len({(folded(x.cells[first]), folded(x.cells[second])) for x in body}) < len(body):
        return body
    rows = [list(record.cells) for record in body]
    for place in (first, second):
        spellings: dict[str, str] = {}
        for row in rows:
            row[place] = spellings.setdefault(folded(row[place]), row[place])
    return [record._replace(cells=row) for record, row in zip(body, rows, strict=True)]


def _matrix(
    table: Table, body: list[Record], first: int, second: int, amount: int
) -> tuple[list[Record], list[str], list[str]]:
    """Pairs that are not listed never occurred."""
    entries: dict[tuple[str, str], Record] = {}
    for record in body:
        pair, value = (record.cells[first], record.cells[second]), number(record.cells[amount])
        if value is None or value < 0:
            cause = f"{record.cells[amount]!r} is not a probability, percentage or count"
            raise table.error(record.line, cause)
        if not all(pair):
            raise table.error(
                record.line, "a label is empty: fill it in, or delete a row of totals"
            )
        if entries.setdefault(pair, record) is not record:
            cause = f"the pair {shortened(pair)} is on line {entries[pair].line} too"
            raise table.error(record.line, f"{cause}: keep one row for each pair")
    down, across = ([*dict.fromkeys(labels)] for labels in zip(*entries, strict=True))
    if len(down) * len(across) > MOST_STATES * MOST_SYMBOLS:
        raise table.error(None, f"the limits are {MOST_STATES} states and {MOST_SYMBOLS} symbols")
    by_column = [(state, symbol) for symbol in across for state in down]
    if list(entries) not in (by_column, list(itertools.product(down, across))):
        down, across = sorted(down), sorted(across)  # the rows were ordered by their counts
    down, across = _in_numeric_order(down), _in_numeric_order(across)
    lines = {state: record for (state, _), record in reversed(entries.items())}
    cells = {pair: record.cells[amount] for pair, record in entries.items()}
    rows = [lines[x]._replace(cells=[cells.get((x, y), "0") for y in across]) for x in down]
    return rows, down, across


def _in_numeric_order(labels: list[str]) -> list[str]:
    values = {label: number(label) for label in labels}
    return labels if None in values.values() else sorted(labels, key=lambda x: values[x] or 0)


def _states_in_doubt(
    table: Table, names: list[str], first: int, second: int, may_be_plain: bool
) -> ValueError:
    one, other = (
        f"--label-column {i + 1}" + f" for {names[i]!r}" * bool(names[i]) for i in (first, second)
    )
    cause = "it seems to list pairs of labels, but nothing says which of the two is the true state"
    plain = "; for a plain matrix, use --label-column none" * may_be_plain
    return table.error(None, f"{cause}: use {one}, or {other} (in Python, label_column=){plain}")
