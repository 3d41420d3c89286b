"""Which row and which column of a sensor hold labels, though these may be numbers.

Every way to read the table is weighed. That of the least penalty wins if no other comes near it.
"""

import re
from typing import NamedTuple

import numpy as np

from khmm_torch.data.matching import number, shortened
from khmm_torch.io import axes, penalties
from khmm_torch.io.grid import Grid, are_codes, are_shares, are_words, counts_up, sums_to
from khmm_torch.io.penalties import COMMON, FAULT, RARE, UNUSUAL
from khmm_torch.io.table import Record, Table

_CLEAR_LEAD = 2.5  # in penalty: the winner is then twelve times as likely as any other reading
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
    totals = np.array([_penalty(reading, rows, values) for reading in readings])
    best = readings[totals.argmin()]
    near = [x for x, y in zip(readings, totals, strict=True) if y < min(totals) + _CLEAR_LEAD]
    # No option would mend a faulty cell, so such readings are not offered.
    near = [x for x in near if not np.isnan(values[x.has_header :, x.kept]).any()]
    if layout.header is None and _may_be_a_state(best, rows, values):
        near.append(best._replace(has_header=False))
    if len(near) > 1 and best in near:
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
    text = [i for i in blank if not all(penalties.is_gap(row[i]) for row in body)]
    distinct = [i for i in text if len({row[i] for row in body} - {""}) == len(body)]
    named = [i for i in every[:_MOST_PLACES] if axes.is_heading(top[i], top[:i] + top[i + 1 :])]
    first = [row[0] for row in body]
    is_index = are_codes(first) and (_INDEX.fullmatch(top[0]) or (counts_up(first) and 1 in text))
    places: list[int | None] = [None, 0, 1 if is_index else 0, every[-1]]
    if distinct:  # words are likelier labels than any numbers but those that count the rows
        places = [0] if counts_up(first) and not is_index else []
        named = [i for i in named if i < distinct[0]]
    places = [*dict.fromkeys(places + (distinct or text)[:_MOST_PLACES] + named)]
    readings = []
    for has_header in (False, True) if layout.header is None else (layout.header,):
        for place in places if layout.label_column is None else [given]:
            spare = {place, *text, 0 if is_index and has_header else place}
            kept = [i for i in every if place is None or i not in spare]
            if kept and len(rows) > has_header:
                readings.append(Reading(has_header, place, kept))
    return readings


def _penalty(reading: Reading, rows: list[list[str]], values: np.ndarray) -> float:
    has_header, place, kept = reading
    (down, across, corner), matrix = reading.labels(rows), values[has_header:, kept]
    total = (
        penalties.of_matrix(matrix) + penalties.of_labels(down) + penalties.of_labels(across, down)
    )
    for axis, others in ((down, across), (across, down)):
        total += sum(
            _of_name(label, axis) for label in axis[:1] + axis[1:][-1:] if label not in others
        )
    if place:
        is_expected = counts_up(down) and not (across and are_words(across))
        total += UNUSUAL if are_words(down) or is_expected else RARE + UNUSUAL
    if down and across:
        total += COMMON * (are_words(down) != are_words(across))
        return total + _of_corner(corner, set(down) == set(across))
    if not (labels := down or across) or are_words(labels):
        return total
    # Numbers that label one axis alone are known by counting up beside a finished matrix.
    is_finished = are_shares(matrix) or len(matrix) == len(across)
    if counts_up(labels) and (sums_to(matrix, 1) if place else is_finished):
        return total - RARE
    return total + UNUSUAL + COMMON


def _of_corner(corner: str, is_framed: bool) -> float:
    if not corner:
        return -UNUSUAL
    if number(corner) == 0:  # labels that were joined to an array leave a zero there
        return RARE
    is_entry = number(corner) is not None or (penalties.is_gap(corner) and not is_framed)
    return 2 * FAULT if is_entry else COMMON * axes.names_symbols(corner)


def _of_name(label: str, labels: list[str]) -> float:
    """A word such as "state" heads the labels, and is hardly one of them."""
    others = [x for x in labels if x != label]
    return FAULT if axes.is_heading(label, others) else RARE * axes.may_be_heading(label, others)


def _may_be_a_state(reading: Reading, rows: list[list[str]], values: np.ndarray) -> bool:
    """Above probabilities, `dead,0,1` is as good a row as `psg,0,1` is a header."""
    down, _, corner = reading.labels(rows)
    is_label = bool(corner) and are_words(down) and not _of_name(corner, down)
    return is_label and sums_to(values[:, reading.kept], 1)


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
