"""Leaving out a table's margins: its totals, and statistics such as each class's recall."""

import re

import numpy as np

from khmm_torch.io.grid import Grid, are_shares, sums_to, values_of
from khmm_torch.io.table import Table

TOTAL = re.compile(
    r"((grand|row|col|column)[ _.]?)?(totals?|sums?)|all|support"
    r"|summe|gesamt(ergebnis)?|totale|totaal|somme|suma|итого|всего|[合总總][计計]|합계",
    re.IGNORECASE,
)
_STATISTIC = re.compile(
    r"(class\.|% ?|percent )?(error|correct|recall|precision|accuracy|sensitivity|tpr|hit)"
    r"([ _.]rate)?( ?\(?%\)?)?",
    re.IGNORECASE,
)
_ALSO_CLASSES = ("n", "all", "support")
_ROUNDING = 0.02  # relative: a total of rounded percentages is itself rounded
_RATE_ROUNDING = 0.0051  # of a rate with two decimals, or a whole percentage
_LEAST_UNNAMED = 10  # a smaller count is the sum of its neighbours by chance too often


def without_totals(table: Table, grid: Grid, notes: list[str], counts: bool) -> Grid:
    """With `counts`, a last line that may be sums by chance is kept without a question."""
    values = values_of([record.cells for record in grid.numbers])
    columns = _margins(table, values, grid.across, grid.down, counts, "column")
    rows = _margins(table, values.T, grid.down, grid.across, counts, "row")
    for line, places, labels in (("column", columns, grid.across), ("row", rows, grid.down)):
        names = (
            labels[i] if labels and _STATISTIC.fullmatch(labels[i]) else "totals" for i in places
        )
        notes += [f"the {line} of {name} was left out" for name in names]
    numbers = [x._replace(cells=_without(x.cells, columns)) for x in _without(grid.numbers, rows)]
    down, across = _without(grid.down, rows), _without(grid.across, columns)
    return grid._replace(numbers=numbers, down=down, across=across)


def _without(items: list, places: list[int]) -> list:
    return [item for place, item in enumerate(items) if place not in places]


def _margins(
    table: Table, values: np.ndarray, labels: list[str], others: list[str], counts: bool, line: str
) -> list[int]:
    """The columns that are margins. `others` are the labels of the rows."""
    found = [i for i, x in enumerate(labels) if _STATISTIC.fullmatch(x) and x not in others]
    if found and not (_are_statistics(values, found) or _restate(values, found, labels, others)):
        found = []
    classes = [i for i in range(len(values)) if not (others and TOTAL.fullmatch(others[i]))]
    for place, label in enumerate(labels):
        if (TOTAL.fullmatch(label) or label == "n") and len(labels) > len(found) + 1:
            total, parts = values[:, place], np.delete(values, [place, *found], 1)
            is_sum = np.allclose(parts.sum(1), total, rtol=_ROUNDING) and label != "n"
            is_extra = not are_shares(values) or (sums_to(parts, 1) and label not in others)
            is_size = are_shares(parts) and is_extra and total.min() > 1
            if (
                is_sum
                or is_size
                or (label.istitle() and _is_pooled(total[classes], parts[classes]))
            ):
                return [place, *found]
            if label.casefold() not in _ALSO_CLASSES and (total > parts.max(1)).all():
                cause = f"the entries of {label!r} are not the sums of the others"
                raise table.error(None, f"{cause}: correct or delete them, or rename that label")
    if found or are_shares(values) or not _ends_in_sums(values):
        return found
    is_spare = bool(labels) and (not labels[-1] or sorted(labels[:-1]) == sorted(others))
    if is_spare or _ends_in_sums(values.T):
        return [len(values.T) - 1]
    if counts or are_shares(values.T):
        return []
    cause = f"its last {line} is the sum of the others: if it holds totals, delete it"
    raise table.error(None, f"{cause}; if not, use --counts (in Python, counts=True)")


def _are_statistics(values: np.ndarray, places: list[int]) -> bool:
    """Rates stand out beside counts, and beside shares that are complete without them."""
    rates, rest = values[:, places], np.delete(values, places, 1)
    if not (rest % 1).any() and (rates % 1).any():
        return bool(rest.size)
    return are_shares(rest) and not are_shares(values)


def _restate(values: np.ndarray, places: list[int], labels: list[str], others: list[str]) -> bool:
    """Whether a column is the share of each row that is right, or wrong. That may be whole."""
    rows = [i for i, x in enumerate(others) if x in labels and not TOTAL.fullmatch(x)]
    classes = values[np.ix_(rows, [labels.index(others[i]) for i in rows])]
    if len(rows) < 2 or not classes.sum(1).all():
        return False
    right = classes.diagonal() / classes.sum(1)
    rates = (values[rows, place] / unit for place in places for unit in (1, 100))
    return any(min(abs(x - y).max() for y in (right, 1 - right)) < _RATE_ROUNDING for x in rates)


def _ends_in_sums(values: np.ndarray) -> bool:
    total, parts = values[:, -1], values[:, :-1]
    is_telling = min(parts.shape) > 1 and (total.mean() >= _LEAST_UNNAMED or are_shares(parts))
    return bool(is_telling) and np.allclose(parts.sum(1), total)


def _is_pooled(total: np.ndarray, parts: np.ndarray) -> bool:
    """Beside shares, the margin holds the shares of all cases, which lie between the others."""
    between = (parts.min(1) <= total) & (total <= parts.max(1))
    return bool(between.all()) and are_shares(parts.T) and are_shares(total[None])
