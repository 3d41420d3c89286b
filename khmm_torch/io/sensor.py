"""Reading a sensor: probabilities, percentages or counts, with or without labels."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from khmm_torch.data.matching import THOUSANDS, Labels, number
from khmm_torch.io import axes, pairs, printed
from khmm_torch.io.grid import (
    MOST_STATES,
    MOST_SYMBOLS,
    Grid,
    are_shares,
    find_rows,
    small_table,
    sums_to,
)
from khmm_torch.io.labelling import Layout, split_labels
from khmm_torch.io.table import Record, Table
from khmm_torch.io.totals import without_totals
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.storage import PathLike

_JOINT_ROUNDING = 0.011  # relative: a whole table of rounded shares
_SINGLE_PRECISION = 1e-6  # sums are no more exact than this, however many digits are printed
_PERCENT_SUM = 10  # a faulty row that sums to more was meant to reach 100, and not 1


class Sensor(NamedTuple):
    """What `read_sensor` returns.

    Attributes:
        matrix: Probabilities of shape (X, Y), with a row per state that sums to one.
        states: The X labels of its rows.
        symbols: The Y labels of its columns.
        notes: How the file was understood, in words.
    """

    matrix: Float[np.ndarray, "X Y"]
    states: list[str]
    symbols: list[str]
    notes: list[str]


@eager
def read_sensor(
    path: PathLike,
    *,
    transpose: bool = False,
    counts: bool = False,
    symbols: Sequence[str] | None = None,
    header: bool | None = None,
    label_column: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Sensor:
    """Read a sensor's probabilities, percentages or counts from a table with a row per state.

    Labels are optional. Titles, and rows and columns of totals, are left out. A table in long form,
    with a row per state and symbol, and a matrix as NumPy, R or MATLAB print it are read too.

    Args:
        path: The file.
        transpose: Whether the table has a column per true state instead.
        counts: Whether the numbers are counts for certain, whatever they sum to.
        symbols: The Y labels of a file that has none. The default is 0, 1, and so on.
        header: Whether the first row holds labels. The default is found from the file.
        label_column: The column of the rows' labels, or in long form of the true states: its
            heading, its number from 1, or "none". The default is found from the file.
        encoding: Of the text, such as "cp1251". The default is found from the file, and a file
            that is plainly Unicode is always read as such.
        delimiter: The character between cells, or "tab". The default is found from the file.

    Returns:
        A named tuple of `matrix`, of shape (X, Y), and the lists `states`, `symbols` and `notes`.

    Raises:
        ValueError: If the file is faulty or ambiguous. The message gives the line and a remedy.

    Examples:
        >>> from pathlib import Path
        >>> import khmm_torch as khmm
        >>> _ = Path("sensor.csv").write_text("state,off,on\\nidle,9,1\\nbusy,2,6\\n")
        >>> sensor = khmm.read_sensor("sensor.csv")
        >>> sensor.states, sensor.matrix.tolist()
        (['idle', 'busy'], [[0.9, 0.1], [0.25, 0.75]])
    """
    layout = Layout(header, None if label_column is None else str(label_column))
    with small_table(path, encoding, delimiter) as table:
        return sensor_and_cases(table, layout, transpose, counts, symbols)[0]


def sensor_and_cases(
    table: Table, layout: Layout, transpose: bool, counts: bool, symbols: Sequence[str] | None
) -> tuple[Sensor, Float[np.ndarray, "X Y"] | None]:
    """With the table's own numbers, if they can be counts."""
    notes: list[str] = []
    found = _grid(table, layout, notes)
    notes.insert(0, table.describe())
    found = without_totals(table, found, notes, counts)
    body, down, across = found[:3]
    values = np.array([[_entry(table, record, cell) for cell in record.cells] for record in body])
    turned = transpose or axes.has_states_across(table, found, values, counts)
    if turned:
        values, across, down = values.T, down, across
    height, width = values.shape
    if height > MOST_STATES or width > MOST_SYMBOLS:
        cause = f"it has {height} states and {width} symbols"
        raise table.error(None, f"{cause}; the limits are {MOST_STATES} and {MOST_SYMBOLS}")
    kind, line = _kind(table, values, body, turned, counts), "column" if turned else "row"
    notes.append(f"{kind}, with a {line} for each of {height} true states, and {width} symbols")
    states, names = _names(table, down, across, symbols, values.shape, notes)
    plain = kind == "percentages" and all(x.isdecimal() for record in body for x in record.cells)
    sensor = Sensor(values / values.sum(1, keepdims=True), states, names, notes)
    return sensor, values if kind == "counts" or plain else None


def _grid(table: Table, layout: Layout, notes: list[str]) -> Grid:
    records, layout = printed.plain_rows(table, layout)
    records, columns_name = find_rows(table, records, notes)
    long = pairs.pivoted(table, records, layout, notes)
    return long or split_labels(table, records, layout, columns_name, notes)


def _entry(table: Table, record: Record, cell: str) -> float:
    value = number(cell)
    if value is None or not 0 <= value < np.inf:
        advice = (
            "; write 0 in an empty cell, or if it is among headings, delete all but one row and "
        )
        advice = "" if cell else advice + "one column of labels"
        cause = f"{cell!r} is not a probability, percentage or count"
        raise table.error(record.line, cause + advice)
    return value


def _kind(
    table: Table, values: np.ndarray, body: list[Record], transpose: bool, counts: bool
) -> Literal["probabilities", "percentages", "shares of all cases", "counts"]:
    sums, whole = values.sum(1), not (values % 1).any()
    lines = [None] * len(values) if transpose else [record.line for record in body]
    if not sums.all():
        cause = "a state has only zeros, so its error rates are unknown"
        raise table.error(lines[int(sums.argmin())], cause)
    marked = any(cell.endswith("%") for record in body for cell in record.cells)
    if not counts:
        if sums_to(values, 1) and not marked and not _columns_sum_better(values, body):
            return "probabilities"
        if sums_to(values, 100):
            return "percentages"
        if are_shares(values.T):
            remedy = "leave out --transpose-sensor" if transpose else "use --transpose-sensor"
            remedy += "; if these are counts, use --counts" * whole
            cause = "it sums to one, or 100, over the states instead of the symbols"
            raise table.error(None, f"the matrix looks transposed: {cause}. If so, {remedy}")
        if not whole and any(abs(values.sum() / total - 1) < _JOINT_ROUNDING for total in (1, 100)):
            return "shares of all cases"
    _refuse_separators(table, body)
    if not counts and (marked or not whole):
        unit = 100 if sums.mean() > _PERCENT_SUM else 1
        worst = int(abs(sums - unit).argmax())
        cause = f"a state's entries sum to {sums[worst]:g}, not {unit}"
        raise table.error(lines[worst], f"{cause}; if they are weighted counts, use --counts")
    return "counts"


def _columns_sum_better(values: np.ndarray, body: list[Record]) -> bool:
    """Whether rounding explains how far the columns are from summing to one, but not the rows."""
    decimals = max(len(re.split("[.,]", f"{cell}.")[1]) for x in body for cell in x.cells)
    slack = max(len(values) * 0.5 / 10**decimals, _SINGLE_PRECISION)
    return abs(values.sum(0) - 1).max() <= slack < abs(values.sum(1) - 1).max() / 2


def _refuse_separators(table: Table, body: list[Record]) -> None:
    marked = [(record, cell) for record in body for cell in record.cells if not cell.isdecimal()]
    if marked and all(THOUSANDS.fullmatch(cell) for _, cell in marked):
        record, cell = marked[0]
        cause = f"{cell!r} may have a thousands separator or a decimal mark"
        raise table.error(record.line, f"{cause}: write counts without separators")


def _names(
    table: Table,
    down: list[str],
    across: list[str],
    given: Sequence[str] | None,
    shape: tuple[int, ...],
    notes: list[str],
) -> tuple[list[str], list[str]]:
    square = shape[0] == shape[1]
    if given is not None:
        if across or len(given) != shape[1]:
            cause = f"it has {shape[1]} symbols, but {len(given)} were named"
            raise table.error(None, "it names its symbols itself" if across else cause)
        across = list(given)
    if not across:
        across = down if down and square else list(map(str, range(shape[1])))
        notes.append(f"the symbols have no labels, and were taken as {across[0]} to {across[-1]}")
    states = down or (across if square else list(map(str, range(shape[0]))))
    if not all(states + across):
        raise table.error(None, "a row or column has an empty label")
    try:
        return Labels(states).labels, Labels(across).labels
    except ValueError as error:
        raise table.error(None, str(error)) from None
