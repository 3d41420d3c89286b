"""Leaving out a table's row and column of totals."""

import numpy as np

from khmm_torch.io.grid import Grid, are_shares, values_of
from khmm_torch.io.table import Table

_SURE_NAMES = {"total", "totals", "sum", "grand total", "row total", "column total"}
NAMES = _SURE_NAMES | {"all"}  # pandas' word, which is also a disease
_ROUNDING = 0.02  # relative: a total of rounded percentages is itself rounded
_LEAST_UNNAMED = 30  # a smaller count is the sum of its neighbours by chance too often


def without_totals(table: Table, grid: Grid, notes: list[str], unnamed: bool) -> Grid:
    """With `unnamed`, exact sums at the end are totals whatever their label."""
    values = values_of([record.cells for record in grid.numbers])
    column = _place(table, values, grid.across, grid.down, unnamed)
    row = _place(table, values.T, grid.down, grid.across, unnamed)
    if column is not None:
        numbers = [x._replace(cells=_without(x.cells, column)) for x in grid.numbers]
        grid = grid._replace(numbers=numbers, across=_without(grid.across, column))
        notes.append("the column of totals was left out")
    if row is not None:
        grid = grid._replace(numbers=_without(grid.numbers, row), down=_without(grid.down, row))
        notes.append("the row of totals was left out")
    return grid


def _without(items: list, place: int) -> list:
    return items[:place] + items[place + 1 :]


def _place(
    table: Table, values: np.ndarray, labels: list[str], others: list[str], unnamed: bool
) -> int | None:
    """Of the column of totals. `others` are the labels of the rows."""
    for place, label in enumerate(labels):
        if label.casefold() in NAMES and len(labels) > 1:
            total, parts = values[:, place], np.delete(values, place, 1)
            if np.allclose(parts.sum(1), total, rtol=_ROUNDING) or (
                label.istitle() and _is_pooled(total, parts, others)
            ):
                return place
            if label.casefold() in _SURE_NAMES:
                cause = f"the entries of {label!r} are not the sums of the others"
                raise table.error(None, f"{cause}: correct or delete them, or rename that label")
    total, parts = values[:, -1], values[:, :-1]
    if not unnamed or min(parts.shape) < 2 or are_shares(values):
        return None
    is_telling = total.sum() >= _LEAST_UNNAMED * len(total) or are_shares(parts)
    return parts.shape[1] if is_telling and np.allclose(parts.sum(1), total) else None


def _is_pooled(total: np.ndarray, parts: np.ndarray, others: list[str]) -> bool:
    """Beside shares, the margin holds the shares of all cases, which lie between the others."""
    kept = [label.casefold() not in NAMES for label in others] or slice(None)
    total, parts = total[kept], parts[kept]
    between = (parts.min(1) <= total) & (total <= parts.max(1))
    return bool(between.all()) and are_shares(parts.T) and are_shares(total[None])
