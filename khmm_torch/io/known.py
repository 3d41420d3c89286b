"""Reading held entries, a start and the initial distribution, by the states' labels."""

import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from khmm_torch.data.matching import Labels, is_absent, number, shortened
from khmm_torch.io.grid import all_records, small_table
from khmm_torch.io.table import Table
from khmm_torch.runtime.storage import PathLike

Entry = Callable[[str, str], float]  # from a cell, and where it stands


def read_matrix(
    path: PathLike, states: list[str], encoding: str | None, entry: Entry
) -> Float[np.ndarray, "X X"]:
    """With NaN for empty, NA or * cells. Its labels may come in any order."""
    with small_table(path, encoding, None, states) as table:
        return _matrix(table, states, entry)


def _matrix(table: Table, states: list[str], entry: Entry) -> Float[np.ndarray, "X X"]:
    labels, count = Labels(states), len(states)
    records = all_records(table)
    if table.delimiter is None:  # a sheet's rows end at their last entry
        records = [x._replace(cells=x.cells + [""] * (count + 1 - len(x.cells))) for x in records]
    records = [x for x in records if len(x.cells) >= count]
    filled = [x for x in records if any(x.cells)]
    sides = _places(labels, [record.cells[0] for record in filled[-count:]])
    labelled = len(filled) > count and -1 not in sides
    body = filled[-count:] if labelled else records
    rows = columns = list(range(count))
    if labelled:
        names = [cell for cell in filled[-count - 1].cells if cell][-count:]
        rows, columns = sides, _places(labels, names)
    if len(body) != count or sorted(rows) != sorted(columns) or sorted(rows) != list(range(count)):
        cause = f"it must have one row and one column for each state: {shortened(states)}"
        raise table.error(None, cause + table.mismatch(states))
    matrix = np.full((count, count), np.nan)
    for row, record in zip(rows, body, strict=True):
        cells = record.cells[labelled:]
        if len(cells) < count or any(cells[count:]):
            raise table.error(record.line, f"it must have {count} entries, one for each state")
        for column, cell in zip(columns, cells, strict=False):
            if cell != "*" and (number(cell) is not None or not is_absent(cell)):
                matrix[row, column] = entry(cell, f"{table.name}, {table.line(record.line)}")
    return matrix


def _places(labels: Labels, cells: list[str]) -> list[int]:
    """The tables that khmm-fit writes put an apostrophe before some labels."""
    unescaped = (cell.removeprefix("'") if labels.find(cell) is None else cell for cell in cells)
    return [-1 if (place := labels.find(cell)) is None else place for cell in unescaped]


def rate(cell: str, source: str) -> float:
    """It may be negative, as on a generator's diagonal."""
    if (value := number(cell)) is None or not np.isfinite(value):
        raise ValueError(f"{source}: {cell!r} is not a rate")
    return value


def probability(cell: str, source: str) -> float:
    value = number(cell)
    if value is None or not 0 <= (value := value / (100 if cell.endswith("%") else 1)) <= 1:
        raise ValueError(f"{source}: {cell!r} is not a probability")
    return value


def state_number(label: str, states: list[str], option: str) -> int:
    if (place := Labels(states).find(label)) is None:
        cause = f"there is no state {label!r}; the states are {shortened(states)}"
        raise ValueError(f"{option}: {cause}")
    return place


def parse_initial(text: str | None, states: list[str]) -> Float[np.ndarray, " X"] | None:
    """`uniform`, the one state in which all sequences start, or a probability per state."""
    if text is None:
        return None
    if (place := Labels(states).find(text)) is not None:
        return np.eye(len(states))[place]
    if text.casefold() == "uniform":
        return np.full(len(states), 1 / len(states))
    cells = re.split(r"\s*;\s*" if ";" in text else r"[,\s]+", text.strip(" []"))
    if len(cells) != len(states):
        raise ValueError(
            f"--initial must be uniform, a state, or {len(states)} probabilities in the order "
            f"{shortened(states)}; not {text!r}"
        )
    return np.array([probability(cell, "--initial") for cell in cells])
