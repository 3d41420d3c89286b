"""Which row and which column of a sensor hold labels, though these may be numbers.

Every way to read the table is weighed. The least surprising wins if no other comes near it.
"""

import re
from typing import NamedTuple

import numpy as np

from khmm_torch.io import axes, surprise
from khmm_torch.io.grid import Grid, are_codes, are_shares, are_words, counts_up
from khmm_torch.io.labels import number, shortened
from khmm_torch.io.surprise import COMMON, FAULT, RARE, UNUSUAL
from khmm_torch.io.table import Record, Table

_CLEAR_LEAD = 2.5  # in surprise: the winner is then twelve times as likely as any other reading
_MOST_PLACES = 6  # columns that are tried as the rows' labels
_INDEX = re.compile(r"|id|index|unnamed: 0|no\.?|#", re.IGNORECASE)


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


class Reading(NamedTuple):
    """`place` is the column of the rows' labels, and `kept` are the columns of the matrix."""

    has_header: bool
    place: int | None
    kept: list[int]

    def labels(self, rows: list[list[str]]) -> tuple[list[str], list[str], str]:
        """Those of the rows, those of the columns, and the corner."""
        across = [rows[0][i] for i in self.kept if self.has_header]
        if self.place is None:
            return [], across, ""
        column = [row[self.place] for row in rows]
        return column[self.has_header :], across, column[0] * self.has_header


def split_labels(
    table: Table, records: list[Record], layout: Layout, columns_name: str, notes: list[str]
) -> Grid:
    rows = [record.cells for record in records]
    values = np.array([list(map(number, row)) for row in rows], float)
    if not (readings := _readings(rows, values, layout, layout.place(table, records[0]))):
        raise table.error(None, "it holds no matrix of numbers beside its labels")
    surprises = np.array([_surprise(reading, rows, values) for reading in readings])
    best = readings[surprises.argmin()]
    near = [x for x, y in zip(readings, surprises, strict=True) if y < min(surprises) + _CLEAR_LEAD]
    # A faulty cell is reported first, since no option would mend it.
    if len(near) > 1 and not np.isnan(values[best.has_header :, best.kept]).any():
        raise table.error(records[0].line, _question(rows, near))
    down, across, corner = best.labels(rows)
    spare = sorted(set(range(len(rows[0]))) - {best.place, *best.kept})
    notes += [f"column {i + 1} was left out" for i in spare]
    for axis, labels in (("rows", down), ("columns", across)):
        if labels and not are_words(labels):
            notes.append(f"the numbers {shortened(labels)} were taken as the {axis}' labels")
    body = [x._replace(cells=[x.cells[i] for i in best.kept]) for x in records[best.has_header :]]
    rows_name, *more = re.split(r"[\\/]", corner, maxsplit=1)
    return Grid(body, down, across, rows_name, "".join(more) or columns_name)


def _readings(
    rows: list[list[str]], values: np.ndarray, layout: Layout, given: int | None
) -> list[Reading]:
    """Beside the labels, columns of remarks and a data frame's index are left out."""
    (top, *body), every = rows, range(len(rows[0]))
    blank = np.flatnonzero(np.isnan(values[1:]).all(0)).tolist() if len(body) > 1 else []
    text = [i for i in blank if not all(surprise.is_gap(row[i]) for row in body)]
    has_index = _INDEX.fullmatch(top[0]) and are_codes([row[0] for row in body])
    named = [i for i in every[:_MOST_PLACES] if axes.is_heading(top[i], top[:i] + top[i + 1 :])]
    distinct = [i for i in text if len({row[i] for row in body}) == len(body)]
    others = distinct or [None, 0, 1 if has_index else 0, every[-1], *text]
    places = [*dict.fromkeys([*others[:_MOST_PLACES], *named])]
    readings = []
    for has_header in (False, True) if layout.header is None else (layout.header,):
        for place in places if layout.label_column is None else [given]:
            spare = {place, *text, *[0] * bool(has_index and has_header and place)}
            kept = [i for i in every if place is None or i not in spare]
            readings += [Reading(has_header, place, kept)] * (bool(kept) and len(rows) > has_header)
    return readings


def _surprise(reading: Reading, rows: list[list[str]], values: np.ndarray) -> float:
    has_header, place, kept = reading
    (down, across, corner), matrix = reading.labels(rows), values[has_header:, kept]
    total = surprise.of_matrix(matrix) + surprise.of_labels(down) + surprise.of_labels(across, down)
    total += (UNUSUAL if are_words(down) else RARE) * bool(place)
    if down and across:
        total += _of_corner(corner) + COMMON * (are_words(down) != are_words(across))
    elif (labels := down or across) and not are_words(labels):
        # Numbers that label one axis alone are known by counting up beside a finished matrix.
        is_whole = not place and (are_shares(matrix.T) or len(matrix) == len(across))
        total += -RARE if counts_up(labels) and (is_whole or are_shares(matrix)) else UNUSUAL
    for labels in filter(None, (down, across)):
        total += max(_of_name(labels[i], labels) for i in (0, -1))
    return total


def _of_corner(corner: str) -> float:
    if (value := number(corner)) is not None:
        return (
            2 * FAULT if value else RARE
        )  # labels that were joined to an array leave a zero there
    return (
        -UNUSUAL
        if not corner
        else RARE * surprise.is_gap(corner) + COMMON * axes.names_symbols(corner)
    )


def _of_name(label: str, labels: list[str]) -> float:
    """A word such as "state" heads the labels, and is hardly one of them."""
    others = [x for x in labels if x != label]
    return FAULT if axes.is_heading(label, others) else UNUSUAL * axes.may_be_heading(label, others)


def _question(rows: list[list[str]], near: list[Reading]) -> str:
    questions = []
    if len({reading.has_header for reading in near}) > 1:
        questions.append(
            f"the row {shortened(rows[0])} may hold labels or entries: use --sensor-header yes if "
            "they are labels, or else --sensor-header no (in Python, header=True or False)"
        )
    if len(places := {reading.place for reading in near}) > 1:
        columns = {i + 1: [row[i] for row in rows] for i in places if i is not None}
        options = [f"--label-column {i} if they are {shortened(x)}" for i, x in columns.items()]
        questions.append(
            f"the rows' labels are uncertain: use {', or '.join(options)}, or --label-column none "
            "if there are none (in Python, label_column=)"
        )
    return "; and ".join(questions)
