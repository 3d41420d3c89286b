"""Finding a matrix, and its labels, among the rows of a table."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from khmm_torch.io.labels import folded, is_absent, number
from khmm_torch.io.table import Record, Table
from khmm_torch.runtime.storage import PathLike

MOST_STATES, MOST_SYMBOLS = 64, 5000  # the Hessian, and the pairs, then take about a gigabyte
_MEGABYTE, _MOST_MEGABYTES = 1e6, 20  # more than a matrix of that size can take
_ROUNDING = 0.0151  # rows typed with two decimals seldom sum to one exactly
_CORNER = re.compile(r"\b(states?|true|truth|actual|reference|from)\b|\\", re.IGNORECASE)


class Grid(NamedTuple):
    corner: str
    across: list[str]
    down: list[str]
    numbers: list[Record]


def small_table(path: PathLike, encoding: str | None, delimiter: str | None) -> Table:
    if Path(path).stat().st_size > _MOST_MEGABYTES * _MEGABYTE:
        raise ValueError(
            f"{path} is over {_MOST_MEGABYTES} MB, too large for a matrix within the limits "
            f"of {MOST_STATES} states and {MOST_SYMBOLS} symbols"
        )
    table = Table(Path(path), str(path), encoding, delimiter)
    table.delimiter = table.delimiter or " "
    return table


def find_grid(table: Table, notes: list[str]) -> list[Record]:
    """The rows of the matrix and its header, without titles, blank rows and blank columns."""
    records, width = _without_margins(table)
    first = next((i for i, record in enumerate(records) if _is_data(record)), 0)
    above = records[first - 1].cells if first else []
    spans_the_matrix = sum(map(bool, above)) >= max(width - 1, 2) and len(above) <= width
    if spans_the_matrix and not (_has_header(records[first:]) and _is_numbered(records[first:])):
        first -= 1
    last = max(i for i, record in enumerate(records) if i <= first or len(record.cells) > 1)
    if skipped := [str(record.line) for record in records[:first] + records[last + 1 :]]:
        notes.append(f"line {', '.join(skipped)} was taken as a title or note")
    top, *rest = records[first : last + 1]
    # R writes no corner above the rows' labels.
    if len(top.cells) == width - 1 and (not _is_data(top) or _counts_up(top.cells)):
        top = top._replace(cells=["", *top.cells])
    for record in (top, *rest):
        if len(record.cells) != width:
            cause = f"it has {len(record.cells)} cells that are filled in"
            raise table.error(record.line, f"{cause}, where the other rows have {width}")
    return [top, *rest]


def split_labels(records: list[Record], transpose: bool) -> Grid:
    header = records[0].cells if _has_header(records) else []
    body = records[bool(header) :]
    if not _has_row_labels(header, body, transpose):
        return Grid("", header, [], body)
    numbers = [record._replace(cells=record.cells[1:]) for record in body]
    return Grid("".join(header[:1]), header[1:], [record.cells[0] for record in body], numbers)


def sums_to(values: np.ndarray, total: float) -> bool:
    return bool((abs(values.sum(1) / total - 1) <= _ROUNDING).all())


def _without_margins(table: Table) -> tuple[list[Record], int]:
    """The rows that hold anything, and the usual number of their cells."""
    records = [record for record in table.records(None) if any(record.cells)]
    numeric = [x for x in records if sum(number(cell) is not None for cell in x.cells) >= 2]
    if not numeric:
        raise table.error(None, "it holds no matrix of numbers")
    margin = min(_filled(record)[0] for record in numeric)
    records = [x._replace(cells=x.cells[margin : _filled(x)[-1] + 1]) for x in records]
    rows = [x.cells for x in reversed(records) if x.place >= numeric[0].place]
    return records, Counter(len(row) for row in rows if len(row) > 1).most_common(1)[0][0]


def _filled(record: Record) -> list[int]:
    return [place for place, cell in enumerate(record.cells) if cell]


def _is_data(record: Record) -> bool:
    words = sum(number(cell) is None for cell in record.cells[1:])
    return len(record.cells) > 1 and words < len(record.cells) / 2


def _counts_up(cells: Sequence[str]) -> bool:
    values = list(map(number, cells))
    return values in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _values(records: list[Record]) -> np.ndarray:
    """As wide as the first row, with zeros for what is not a number."""
    width = len(records[0].cells)
    rows = ((record.cells + [""] * width)[:width] for record in records)
    return np.array([[number(cell) or 0 for cell in row] for row in rows])


def _has_header(records: list[Record]) -> bool:
    """Whether the first row holds labels, which may well be numbers."""
    corner, *rest = records[0].cells
    sides, values = [record.cells[0] for record in records[1:]], _values(records)
    if not sides or not corner or all(number(cell) is None for cell in rest):
        return bool(sides)
    if number(corner) is not None:
        # Column numbers, above a square matrix or above probabilities.
        is_matrix = len(sides) == values.shape[1] or (len(sides) > 1 and sums_to(values[1:], 1))
        return _counts_up(records[0].cells) and is_matrix
    top, below = values[:1, 1:], values[1:, 1:]
    if _is_numbered(records):
        return _same_labels(sides, rest) or not sums_to(top, 1)
    # A row of data with one faulty cell must not pass for labels.
    if (top % 1).any():
        return False
    names_the_rows = bool(_CORNER.search(corner)) and not any(map(_CORNER.search, sides))
    above_numbers = all(number(side) is not None for side in sides) and not is_absent(corner)
    return names_the_rows or above_numbers or (sums_to(below, 1) and not sums_to(top, 1))


def _is_numbered(records: list[Record]) -> bool:
    """Whether the first row counts the columns, or repeats the rows' labels."""
    across, sides = records[0].cells[1:], [record.cells[0] for record in records[1:]]
    return _counts_up(across) or _same_labels(sides, across)


def _same_labels(first: list[str], second: list[str]) -> bool:
    return sorted(map(folded, first)) == sorted(map(folded, second))


def _has_row_labels(header: list[str], body: list[Record], transpose: bool) -> bool:
    sides, rest = [record.cells[0] for record in body], _values(body)[:, 1:]
    if sum(number(side) is None for side in sides) > len(sides) / 2:
        return True
    has_corner = False
    if header:
        corner, *across = header
        same_labels = _same_labels(sides, across)
        if not corner or _CORNER.fullmatch(corner) or "\\" in corner or same_labels:
            return True
        has_corner = number(corner) is None and _counts_up(across)
    complete = any(sums_to(rest.T if transpose else rest, total) for total in (1, 100))
    return len(sides) > 1 and _counts_up(sides) and (complete or has_corner)
