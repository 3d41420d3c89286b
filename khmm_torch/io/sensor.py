"""Reading a sensor: probabilities, percentages or counts, with or without labels."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from khmm_torch.io import grid
from khmm_torch.io.grid import MOST_STATES, MOST_SYMBOLS, sums_to
from khmm_torch.io.labels import THOUSANDS, Labels, number
from khmm_torch.io.table import Record, Table
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.storage import PathLike

_TOTALS = {"total", "totals", "sum", "all", "grand total"}
_TOTAL_ROUNDING = 0.02  # relative: a total of rounded percentages is itself rounded
_PERCENT_SUM = 10  # a faulty row that sums to more was meant to reach 100, and not 1
_OBSERVED_FIRST = re.compile(r"(predict|observ|symbol|measured|output|reported)", re.IGNORECASE)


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
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Sensor:
    """Read a sensor's probabilities, percentages or counts from a table with a row per state.

    Labels are optional. Titles, and rows and columns of totals, are left out.

    Args:
        path: The file.
        transpose: Whether the table has a column per true state instead.
        counts: Whether the numbers are counts for certain, whatever they sum to.
        symbols: The Y labels of a file that has none. The default is 0, 1, and so on.
        encoding: Of the text, such as "cp1251". The default is found from the file.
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
    table = grid.small_table(path, encoding, delimiter)
    notes = [table.describe()]
    records = grid.find_grid(table, notes)
    corner, across, down, body = grid.split_labels(records, transpose)
    values = np.array([[_entry(table, record, cell) for cell in record.cells] for record in body])
    if _ends_in_totals(values, across):
        values, across = values[:, :-1], across[:-1]
        notes.append("the column of totals was left out")
    if _ends_in_totals(values.T, down):
        values, down, body = values[:-1], down[:-1], body[:-1]
        notes.append("the row of totals was left out")
    if transpose:
        values, across, down = values.T, down, across
    elif _OBSERVED_FIRST.match(corner) and not (counts or _are_shares(values)):
        cause = f"the heading {corner!r} suggests that rows are symbols, so the matrix looks "
        cause += "transposed: use --transpose-sensor, or --counts if rows are true states"
        raise table.error(records[0].line, cause)
    height, width = values.shape
    if height > MOST_STATES or width > MOST_SYMBOLS:
        cause = f"it has {height} states and {width} symbols"
        raise table.error(None, f"{cause}; the limits are {MOST_STATES} and {MOST_SYMBOLS}")
    kind, line = _kind(table, values, body, transpose, counts), "column" if transpose else "row"
    notes.append(f"{kind}, with a {line} for each of {height} true states, and {width} symbols")
    states, names = _names(table, down, across, symbols, values.shape, notes)
    return Sensor(values / values.sum(1, keepdims=True), states, names, notes)


def _are_shares(values: np.ndarray) -> bool:
    return sums_to(values, 1) or sums_to(values, 100)


def _ends_in_totals(values: np.ndarray, labels: list[str]) -> bool:
    named = bool(labels) and labels[-1].casefold() in _TOTALS
    return named and np.allclose(values[:, :-1].sum(1), values[:, -1], rtol=_TOTAL_ROUNDING)


def _entry(table: Table, record: Record, cell: str) -> float:
    value = number(cell)
    if value is None or not 0 <= value < np.inf:
        advice = "" if cell else "; write 0 in an empty cell"
        cause = f"{cell!r} is not a probability, percentage or count"
        raise table.error(record.line, cause + advice)
    return value


def _kind(
    table: Table, values: np.ndarray, body: list[Record], transpose: bool, counts: bool
) -> Literal["probabilities", "percentages", "counts"]:
    sums, whole = values.sum(1), not (values % 1).any()
    lines = [None] * len(values) if transpose else [record.line for record in body]
    if not sums.all():
        cause = "a state has only zeros, so its error rates are unknown"
        raise table.error(lines[int(sums.argmin())], cause)
    marked = any(cell.endswith("%") for record in body for cell in record.cells)
    if not counts:
        if sums_to(values, 1) and not marked:
            return "probabilities"
        if sums_to(values, 100):
            return "percentages"
        if _are_shares(values.T):
            remedy = "leave out --transpose-sensor" if transpose else "use --transpose-sensor"
            remedy += "; if these are counts, use --counts" * whole
            cause = "it sums to one, or 100, over the states instead of the symbols"
            raise table.error(None, f"the matrix looks transposed: {cause}. If so, {remedy}")
    _refuse_separators(table, body)
    if not counts and (marked or not whole):
        unit = 100 if sums.mean() > _PERCENT_SUM else 1
        worst = int(abs(sums - unit).argmax())
        cause = f"a state's entries sum to {sums[worst]:g}, not {unit}"
        raise table.error(lines[worst], f"{cause}; if they are weighted counts, use --counts")
    return "counts"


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
