"""Which row and which column of a sensor hold labels, though these may be numbers.

A verdict of None means that the file can be read either way, and the user is asked.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from khmm_torch.io import totals
from khmm_torch.io.axes import names_labels, names_symbols, surely_names_labels
from khmm_torch.io.grid import Grid, are_codes, are_shares, are_words, counts_up, sums_to, values_of
from khmm_torch.io.labels import folded, is_absent, number, shortened
from khmm_torch.io.table import Record, Table

_LARGEST_CODE, _SPECIAL_CODES = 12, (88, 97, 98, 99, 999)  # as classes, and "unknown", are numbered
_DWARFED = 4  # codes sum to less than a line of counts by at least this factor

Rows = list[list[str]]


class Layout(NamedTuple):
    """What the user said, with None for what is to be found."""

    header: bool | None
    label_column: str | None

    def without(self, header: bool, row_labels: bool) -> "Layout":
        """What the way of printing rules out."""
        column = self.label_column or ("none" if row_labels else None)
        return Layout(False if header and self.header is None else self.header, column)

    def place(self, table: Table, top: Record) -> int | None:
        """Of the column that the user named."""
        name, headings = self.label_column, [cell.casefold() for cell in top.cells]
        if name is None or name == "none":
            return None
        if name.isdecimal() and 0 < int(name) <= len(headings):
            return int(name) - 1
        if name.strip().casefold() not in headings:
            raise table.error(top.line, f"there is no column {name!r}, only {shortened(top.cells)}")
        return headings.index(name.strip().casefold())


def split_labels(
    table: Table, records: list[Record], layout: Layout, columns_name: str, notes: list[str]
) -> Grid:
    place = layout.place(table, records[0])
    if layout.label_column is None:
        place = _later_labels(table, records)
    rows = _rearranged([record.cells for record in records], place, notes)
    has_header = _has_header(rows) if layout.header is None else layout.header
    if has_header is None:
        cause = f"{shortened(rows[0])} may be labels or a row of the matrix"
        remedy = "use --sensor-header yes if they are labels, or else --sensor-header no"
        raise table.error(records[0].line, f"{cause}: {remedy} (in Python, header=True or False)")
    header, body = rows[0] if has_header else [], rows[has_header:]
    has_sides: bool | None = place is not None
    if not body or len(body[0]) == has_sides:
        raise table.error(None, "it holds no matrix of numbers beside its labels")
    if place is None and layout.label_column is None:
        has_sides = _has_row_labels(header, body)
    if has_sides is None:
        raise _column_in_doubt(table, body, 0)
    down, corner = [row[0] for row in body if has_sides], "".join(header[:has_sides])
    for axis, labels in (("rows", down), ("columns", header[has_sides:])):
        if labels and not are_words(labels):
            notes.append(f"the numbers {shortened(labels)} were taken as the {axis}' labels")
    lines = zip(records[has_header:], body, strict=True)
    numbers = [record._replace(cells=row[has_sides:]) for record, row in lines]
    rows_name, *more = re.split(r"[\\/]", corner, maxsplit=1)
    return Grid(numbers, down, header[has_sides:], rows_name, "".join(more) or columns_name)


def _are_labels(cells: Sequence[str], others: np.ndarray) -> bool | None:
    """Of a row or a column of numbers. The rows of `others` are the lines parallel to it."""
    if not are_codes(cells) or len(cells) < 2 or len(others) < 2:
        return False
    [codes] = values_of([cells])
    plain = codes[(codes >= 0) & ~np.isin(codes, _SPECIAL_CODES)]
    is_small, steps = plain.max(initial=0) <= max(_LARGEST_CODE, len(cells)), np.diff(codes)
    if is_small and codes.min() < 0 <= others.min():
        return True
    if _is_stochastic(np.vstack([codes, others])):
        return False
    if _is_stochastic(others) and ((others % 1).any() or counts_up(cells)):
        return True
    leaves_square, is_square = len(others) == len(cells), len(others) + 1 == len(cells)
    is_dwarfed = _DWARFED * plain.sum() <= (np.min if is_square else np.median)(others.sum(1))
    is_dwarfed &= ((codes < others.max(0)) | np.isin(codes, _SPECIAL_CODES)).all()
    if len(cells) == 2:
        return None if counts_up(cells) and is_dwarfed else False
    if (leaves_square or len(cells) > 3) and steps.min() == steps.max() > 0:
        return None if is_dwarfed or (counts_up(cells) and leaves_square) or not is_small else False
    is_likely = counts_up(cells) or leaves_square or (_rise(cells) and not is_square)
    return None if is_dwarfed and is_small and is_likely else False


def _are_row_labels(cells: Sequence[str], rest: np.ndarray) -> bool | None:
    """Beside a symmetric sensor, the labels 0 and 1 pass for a column of a transposed one."""
    is_spare = are_shares(rest) and not are_shares(np.c_[values_of([cells]).T, rest])
    return (is_spare and len(cells) > 1 and counts_up(cells)) or _are_labels(cells, rest.T)


def _are_named_labels(
    heading: str, neighbours: Sequence[str], cells: Sequence[str], others: np.ndarray
) -> bool:
    """Whether a line's heading says that it holds labels, and its numbers allow that."""
    if surely_names_labels(heading, neighbours):
        return not _is_stochastic(np.vstack([values_of([cells]), others])) or are_codes(cells)
    is_ordered = counts_up(cells) or (_rise(cells) and len(others) == len(cells))
    is_likely = len(others) > 1 and (is_ordered or _are_labels(cells, others) is not False)
    return names_labels(heading, neighbours) and is_likely


def _rise(cells: Sequence[str]) -> bool:
    return are_codes(cells) and bool((np.diff(values_of([cells])) > 0).all())


def _is_stochastic(values: np.ndarray) -> bool:
    return are_shares(values) or are_shares(values.T)


def _is_entry(cell: str) -> bool:
    """A number, or what a spreadsheet puts in the place of one."""
    is_gap = is_absent(cell) and cell.casefold() != "none"
    return number(cell) is not None or cell.startswith("#") or is_gap


def _shared(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two axes have much the same labels. A class may never be predicted, or never true."""
    ones, others = set(map(folded, first)), set(map(folded, second))
    distinct = len(ones) == len(first) and len(others) == len(second)
    return distinct and len(ones & others) >= max(2, min(len(ones), len(others)) - 1)


def _has_header(rows: Rows) -> bool | None:
    (corner, *across), sides = rows[0], [row[0] for row in rows[1:]]
    if not sides or not corner or all(number(cell) is None for cell in across):
        return bool(sides)
    values = values_of(rows)
    if not all(map(_is_entry, across)):  # words among numbers, as in 1,2,3+ or 0,1,Total
        places = [i for i, cell in enumerate(rows[0]) if not _is_word(cell)]
        numbers = [rows[0][i] for i in places]
        if _shared(across, sides) or surely_names_labels(corner, sides) or counts_up(numbers):
            return True
        is_named = _is_word(corner) and (not are_words(sides) or sides[-1] == across[-1])
        return is_named or _are_labels(numbers, values[1:, places]) is not False
    if number(corner) is None or are_words(sides):
        return _has_header_above_labels(corner, across, sides, values[:, 1:])
    below = values[1:]
    if counts_up(rows[0]) and len(sides) > 1 and (len(sides) == len(rows[0]) or sums_to(below, 1)):
        return True
    if not number(corner) and _shared(across, sides) and not _is_stochastic(values):
        # Labels that were joined to an array have a zero in the corner.
        verdict = _are_labels(across, below[:, 1:])
        is_likely = _rise(sides) and below[:, 1:].max() > max(values[0].max(), _LARGEST_CODE)
        return None if verdict is False and is_likely else verdict
    return _are_labels(rows[0], below)


def _has_header_above_labels(
    corner: str, across: list[str], sides: list[str], values: np.ndarray
) -> bool | None:
    top, below, leaves_square = values[:1], values[1:], len(sides) == len(across)
    if _shared(across, sides) or _are_named_labels(corner, sides, across, below):
        return True
    if not are_codes(across) or (_is_entry(corner) and not are_words(sides)):
        return False
    verdict = _are_labels(across, below)
    if not are_words(sides):  # the corner is a name, unless it is a class as in none,1,2
        is_a_row = len(values) == len(across) and verdict is False and top.max() > _LARGEST_CODE
        return None if is_a_row else True
    if sums_to(below, 1) and not sums_to(top, 1):
        return True
    if sums_to(values, 1):  # 0,1 may be labels, or a state that is always seen as one symbol
        is_bare = all(map(str.isdecimal, across))
        return None if is_bare and leaves_square and (below % 1).any() else False
    if verdict is False and counts_up(across) and len(across) > 2 and len(sides) > 1:
        return None
    return True if verdict is None and counts_up(across) and leaves_square else verdict


def _has_row_labels(header: list[str], body: Rows) -> bool | None:
    sides, values = [row[0] for row in body], values_of(body)
    rest, (corner, *across) = values[:, 1:], header or ["0"]
    leaves_square = len(sides) == rest.shape[1]
    if are_words(sides) or not corner:
        return True
    if _are_named_labels(corner, across, sides, rest.T):
        return True
    is_named = number(corner) is None and not are_words(across)
    if _shared(sides, across):
        return True if is_named or leaves_square or not _is_stochastic(values) else None
    if not all(map(_is_entry, sides)):  # words among numbers
        is_total = sides[-1].casefold() in totals.NAMES
        return is_named or is_total or (leaves_square and len(sides) > 2) or are_shares(rest)
    verdict = _are_row_labels(sides, rest)
    if is_named and are_codes(sides) and not are_shares(values):
        is_likely = verdict is not False or leaves_square or counts_up(sides)
        return is_likely or (None if len(sides) != len(header) else False)
    return verdict


def _later_labels(table: Table, records: list[Record]) -> int | None:
    """The place of the rows' labels, if they stand in the last column or behind an index."""
    top, *body = rows = [record.cells for record in records]
    if len(body) < 1 or len(top) <= 2:
        return None
    columns, text = list(zip(*body, strict=True)), _text_columns(rows)
    named = [i for i, x in enumerate(top) if _heads_states(x, top[:i] + top[i + 1 :])]
    distinct = [i for i in text if len(set(columns[i])) == len(body)]
    if choices := [i for i in named if i in distinct] + distinct:
        return choices[0] or None
    if surely_names_labels(top[0], top[1:]):
        return None
    has_index = not top[0] and are_codes(columns[0])
    place = 1 if has_index else len(top) - 1
    if not (has_header := not all(map(_is_entry, top)) or has_index):
        body = rows
    cells, others = [row[place] for row in body], [x for i, x in enumerate(top) if x and i != place]
    values = values_of(body)[:, has_index:]
    rest = np.delete(values, place - has_index, 1)
    if not are_codes(cells) or are_shares(values) or len(rest.T) < 2:
        return None
    verdict = _are_row_labels(cells, rest)
    stands_out = has_header and number(top[place]) is None and not any(map(_is_word, others))
    is_framed = stands_out and _shared(cells, others) and (has_index or {*cells} <= {*others})
    if place in named and (stands_out or _are_named_labels(top[place], others, cells, rest.T)):
        return place
    if verdict or is_framed or (stands_out and verdict is None and has_index):
        return place
    first = [row[0] for row in body]
    is_likelier = has_index or _are_labels(first, values[:, 1:].T) is False
    is_regular = stands_out or (counts_up(cells) and (len(cells) > 2 or len(rest.T) == 2))
    if verdict is None and is_likelier and is_regular:
        raise _column_in_doubt(table, body, place)
    return None


def _is_word(cell: str) -> bool:
    return number(cell) is None


def _heads_states(heading: str, neighbours: list[str]) -> bool:
    return not names_symbols(heading) and names_labels(heading, neighbours)


def _text_columns(rows: Rows) -> list[int]:
    columns = zip(*rows[1:], strict=True)
    return [i for i, column in enumerate(columns) if not any(map(_is_entry, column))]


def _rearranged(rows: Rows, place: int | None, notes: list[str]) -> Rows:
    """The labels go first. Columns of remarks, and a data frame's index, are left out."""
    top, first = rows[0], place or 0
    spare = set(_text_columns(rows) if len(rows) > 2 else []) | ({0} if not top[0] else set())
    notes += [f"column {i + 1} was left out" for i in sorted(spare - {first})]
    order = [first, *(i for i in range(len(top)) if i != first and i not in spare)]
    return [[row[i] for i in order] for row in rows]


def _column_in_doubt(table: Table, body: Rows, place: int) -> ValueError:
    cells = shortened([row[place] for row in body])
    cause = f"column {place + 1} ({cells}) may hold the rows' labels or entries of the matrix"
    remedy = f"use --label-column {place + 1} if they are labels, or else --label-column none"
    return table.error(None, f"{cause}: {remedy} (in Python, label_column=)")
