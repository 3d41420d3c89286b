"""Reading a sensor: probabilities, percentages or counts, with or without labels."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from khmm_torch.files.grid import (
    MOST_STATES,
    MOST_SYMBOLS,
    find_grid,
    small_table,
    split_labels,
    sums_to,
)
from khmm_torch.files.labels import Labels, number
from khmm_torch.files.table import Record, Table
from khmm_torch.storage import PathLike

_TOTALS = {"total", "totals", "sum", "all", "grand total"}
_OBSERVED_FIRST = re.compile(r"(predict|observ|symbol|measured|output|reported)", re.IGNORECASE)


class Sensor(NamedTuple):
    """`matrix` has a row per state that sums to one. `notes` say how the file was understood."""

    matrix: Float[np.ndarray, "X Y"]
    states: list[str]
    symbols: list[str]
    notes: list[str]


def read_sensor(
    path: PathLike,
    *,
    transpose: bool = False,
    counts: bool = False,
    symbols: Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Sensor:
    """Read a table with a row per true state, or with `transpose` a column per true state.

    `counts` settles that whole numbers are counts. `symbols` names the symbols of a file without
    labels, which are otherwise 0, 1, and so on.
    """
    table = small_table(path, encoding, delimiter)
    notes = [table.describe()]
    records = find_grid(table, notes)
    corner, across, down, body = split_labels(records, transpose)
    values = np.array([[_entry(table, record, cell) for cell in record.cells] for record in body])
    if _ends_in_totals(values, across):
        values, across = values[:, :-1], across[:-1]
        notes.append("the column of totals was left out")
    if _ends_in_totals(values.T, down):
        values, down, body = values[:-1], down[:-1], body[:-1]
        notes.append("the row of totals was left out")
    if transpose:
        values, across, down = values.T, down, across
    elif _OBSERVED_FIRST.match(corner) and not (
        counts or sums_to(values, 1) or sums_to(values, 100)
    ):
        raise table.error(
            records[0].line,
            f"the heading {corner!r} suggests that rows are symbols, so the matrix looks "
            "transposed: use --transpose-sensor, or --counts if rows are true states",
        )
    if len(values) > MOST_STATES or values.shape[1] > MOST_SYMBOLS:
        raise table.error(
            None,
            f"it has {len(values)} states and {values.shape[1]} symbols; the limits are "
            f"{MOST_STATES} and {MOST_SYMBOLS}",
        )
    kind = _kind(table, values, body, transpose, counts)
    notes.append(
        f"{kind}, with a {'column' if transpose else 'row'} for each of {len(values)} true "
        f"states, and {values.shape[1]} symbols"
    )
    states, names = _names(table, down, across, symbols, values.shape, notes)
    return Sensor(values / values.sum(1, keepdims=True), states, names, notes)


def _ends_in_totals(values: np.ndarray, labels: list[str]) -> bool:
    named = bool(labels) and labels[-1].casefold() in _TOTALS
    return named and np.allclose(values[:, :-1].sum(1), values[:, -1], rtol=0.02)


def _entry(table: Table, record: Record, cell: str) -> float:
    value = number(cell)
    if value is None or not 0 <= value < np.inf:
        advice = "" if cell else "; write 0 in an empty cell"
        raise table.error(
            record.line, f"{cell!r} is not a probability, percentage or count{advice}"
        )
    return value


def _kind(
    table: Table, values: np.ndarray, body: list[Record], transpose: bool, counts: bool
) -> Literal["probabilities", "percentages", "counts"]:
    sums, whole = values.sum(1), not (values % 1).any()
    lines = [None] * len(values) if transpose else [record.line for record in body]
    if not sums.all():
        raise table.error(
            lines[int(sums.argmin())], "a state has only zeros, so its error rates are unknown"
        )
    marked = any(cell.endswith("%") for record in body for cell in record.cells)
    if not counts:
        if sums_to(values, 1) and not marked:
            return "probabilities"
        if sums_to(values, 100):
            return "percentages"
        if sums_to(values.T, 1) or sums_to(values.T, 100):
            remedy = "leave out --transpose-sensor" if transpose else "use --transpose-sensor"
            raise table.error(
                None,
                "the matrix looks transposed: it sums to one, or 100, over the states instead of "
                f"the symbols. If so, {remedy}{'; if these are counts, use --counts' * whole}",
            )
    _refuse_separators(table, body)
    if not counts and (marked or not whole):
        unit = 100 if sums.mean() > 10 else 1
        worst = int(abs(sums - unit).argmax())
        raise table.error(
            lines[worst],
            f"a state's entries sum to {sums[worst]:g}, not {unit}; if they are weighted "
            "counts, use --counts",
        )
    return "counts"


def _refuse_separators(table: Table, body: list[Record]) -> None:
    cells = [(row, cell) for row in body for cell in row.cells]
    if not all(re.fullmatch(r"\d+|[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in cells):
        return
    for record, cell in cells:
        if not cell.isdigit():
            raise table.error(
                record.line,
                f"{cell!r} may have a thousands separator or a decimal mark: write counts without "
                "separators",
            )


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
            raise table.error(
                None,
                "it names its symbols itself"
                if across
                else f"it has {shape[1]} symbols, but {len(given)} were named",
            )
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
