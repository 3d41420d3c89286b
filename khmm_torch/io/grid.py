"""Finding a matrix among the rows of a table, and the grid that every layout of it becomes."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from khmm_torch.data.matching import number
from khmm_torch.io.containers import unpacked
from khmm_torch.io.table import Record, Table
from khmm_torch.io.text import COMMENT, TextTable
from khmm_torch.runtime.storage import PathLike

MOST_STATES, MOST_SYMBOLS = 64, 5000  # the Hessian, and the pairs, then take about a gigabyte
_MEGABYTE, _MOST_MEGABYTES = 1e6, 20  # more than a matrix of that size can take
_MOST_CELLS = 6 * MOST_STATES * MOST_SYMBOLS  # in long form, with some further columns
_TOO_LARGE = (
    f"too large for a matrix within the limits of {MOST_STATES} states and {MOST_SYMBOLS} symbols"
)
_ROUNDING = 0.0151  # rows typed with two decimals seldom sum to one exactly
_TITLE = re.compile(r".*[=:]|.*\b(matrix|double)\b.*|table \d.*", re.IGNORECASE)
_MOST_TITLES = 50  # lines above a matrix
_RULE = re.compile(r"[-=+:]{3,}")  # under the header of a Markdown or text table
_ELLIPSES = {"...", "..", "…", "⋮", "⋱"}
ABRIDGED = (
    "an ellipsis stands for entries that were not printed: save the whole matrix, as with "
    "numpy.savetxt or DataFrame.to_csv"
)


class Grid(NamedTuple):
    """A matrix as the file has it. The names say what the rows and the columns stand for."""

    numbers: list[Record]
    down: list[str]
    across: list[str]
    rows_name: str = ""
    columns_name: str = ""


@contextmanager
def small_table(
    path: PathLike, encoding: str | None, delimiter: str | None, labels: Sequence[str] = ()
) -> Iterator[Table]:
    with unpacked(path) as file:
        if file.path.stat().st_size > _MOST_MEGABYTES * _MEGABYTE:
            raise ValueError(f"{path} is over {_MOST_MEGABYTES} MB, {_TOO_LARGE}")
        if file.table is None:
            table = TextTable(file, encoding, delimiter, labels)
            table.delimiter = table.delimiter or " "
        yield file.table or table


def all_records(table: Table) -> list[Record]:
    """Without the comments. A packed table may hold far more than its file's size shows."""
    records, cells = [], 0
    for record in table.records():
        if (cells := cells + len(record.cells)) > _MOST_CELLS:
            raise table.error(None, f"it has over {_MOST_CELLS:,} cells, {_TOO_LARGE}")
        records += [record] * (not COMMENT.match(record.cells[0]))
    return records


def find_rows(table: Table, records: list[Record], notes: list[str]) -> tuple[list[Record], str]:
    """The matrix and its header, in rows of one width, and any name above the columns' labels."""
    records, width = _without_margins(table, records)
    # Only where blanks set cells apart does a title fall into several.
    titles = [x for x in records[:_MOST_TITLES] if table.delimiter == " " and _is_title(x, width)]
    full = next(i for i, record in enumerate(records) if len(record.cells) == width)
    first = next((i for i, x in enumerate(records) if x not in titles and _is_data(x)), full)
    if first > 1 and _names_the_rows(records[first - 1 :]) and _spans(records[first - 2], width):
        first -= 1
    if first and records[first - 1] not in titles and _spans(records[first - 1], width):
        first -= not len(records[first - 1].cells) == len(records[first].cells) == width - 1
    if len(records) > first + 2 and _is_header(records[first + 1], records[first + 2 :], width):
        first += 1
    last = max(i for i, x in enumerate(records) if i <= first or len(x.cells) > 1)
    if skipped := [str(record.line) for record in records[:first] + records[last + 1 :]]:
        notes.append(f"line {', '.join(skipped)} was taken as a title or note")
    top, *rest = records[first : last + 1]
    above = [cell for cell in records[first - 1].cells if cell] if first else []
    name = above[0] if len(set(above)) == 1 else ""
    if rest and len(top.cells) == width and _names_the_rows(rest):
        # pandas puts the columns' name in the corner, and the rows' name on a line below it.
        name, top = top.cells[0], top._replace(cells=[*rest.pop(0).cells, *top.cells[1:]])
    if len(top.cells) == width - 1 and _heads_labelled_rows(top, rest):
        top = top._replace(cells=["", *top.cells])  # R writes no corner
    for record in (top, *rest):
        if _ELLIPSES & set(record.cells):
            raise table.error(record.line, ABRIDGED)
        if len(record.cells) != width:
            cause = f"it has {len(record.cells)} cells that are filled in"
            raise table.error(record.line, f"{cause}, where the other rows have {width}")
    return [top, *rest], name


def sums_to(values: np.ndarray, total: float) -> bool:
    return bool((abs(values.sum(1) / total - 1) <= _ROUNDING).all())


def are_shares(values: np.ndarray) -> bool:
    return sums_to(values, 1) or sums_to(values, 100)


def values_of(rows: Sequence[Sequence[str]]) -> np.ndarray:
    """With zeros for what is not a number."""
    return np.array([[number(cell) or 0 for cell in row] for row in rows], float)


def are_words(cells: Sequence[str]) -> bool:
    return sum(number(cell) is None for cell in cells) > len(cells) / 2


def are_codes(cells: Sequence[str]) -> bool:
    """Distinct whole numbers, as labels are."""
    values = list(map(number, cells))
    return all(x is not None and x.is_integer() for x in values) and len(set(values)) == len(cells)


def are_distinct(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells)


def counts_up(cells: Sequence[str]) -> bool:
    values = list(map(number, cells))
    return values in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _without_margins(table: Table, records: list[Record]) -> tuple[list[Record], int]:
    """The rows that hold anything, and the usual number of their cells."""
    records = [x for x in records if not all(map(_RULE.fullmatch, filter(None, x.cells)))]
    if not (numeric := [x for x in records if len(_filled(x)) > 1 and _numbers(x.cells)]):
        raise table.error(None, "it holds no matrix of numbers")
    margin = min(_filled(record)[0] for record in numeric)
    records = [x._replace(cells=x.cells[margin : _filled(x)[-1] + 1]) for x in records]
    rows = [x.cells for x in reversed(records) if x.place >= numeric[0].place and _numbers(x.cells)]
    return records, Counter(len(row) for row in rows if len(row) > 1).most_common(1)[0][0]


def _numbers(cells: list[str]) -> int:
    return sum(number(cell) is not None for cell in cells)


def _filled(record: Record) -> list[int]:
    return [place for place, cell in enumerate(record.cells) if cell]


def _is_title(record: Record, width: int) -> bool:
    may_be_row = len(record.cells) == width and not are_words(record.cells)
    return bool(_TITLE.fullmatch(" ".join(record.cells))) and not may_be_row


def _is_data(record: Record) -> bool:
    """Or a header of numbers. Labels may take two of its cells."""
    cells = record.cells
    return len(cells) > 1 and _numbers(cells[1:]) > len(cells) / 2 - 1


def _spans(record: Record, width: int) -> bool:
    """A header may be empty above the one or two columns that hold the rows' labels."""
    empty = 2 if len(record.cells) == width and not record.cells[0] else 1
    return len(_filled(record)) >= max(width - empty, 2) and len(record.cells) <= width


def _names_the_rows(records: list[Record]) -> bool:
    return len(records) > 1 and len(records[0].cells) == 1 and not _numbers(records[0].cells)


def _is_header(record: Record, below: list[Record], width: int) -> bool:
    """Whether a row repeats the labels of the rows below it, so that all above it is a title."""
    across = record.cells[len(record.cells) - width + 1 :]
    sides = [x.cells[0] for x in below if len(x.cells) > 1]
    has_corner = len(record.cells) == width and number(record.cells[0]) is None
    return has_corner and (sorted(across) == sorted(sides) or not record.cells[0])


def _heads_labelled_rows(top: Record, rest: list[Record]) -> bool:
    """Whether a short first row is a header, and not a row of data that lacks a cell."""
    sides = [record.cells[0] for record in rest]
    if are_words(top.cells) or are_words(sides):
        return True
    shared = len(set(top.cells) & set(sides))
    return counts_up(top.cells) or counts_up(sides) or 2 * shared >= min(len(sides), len(top.cells))
