"""Whether the symbols of a table show which way time runs in it."""

import numpy as np
from jaxtyping import Int, Real
from scipy.special import chdtri

_LEAST_ROWS = 30  # neighbours in a shorter column look dependent, by sharing its frequencies
_MOST_CELLS, _MOST_COLUMNS = 200_000, 100  # enough to see any dependence that counts as strong
_GROUPS = 8  # larger alphabets are lumped, so that pairs are not nearly all rare
_LEAST_EXPECTED = 5  # the usual floor under a cell of a chi-squared test
_CHANCE = 1e-6  # of finding dependence in a table that has none
_STRONG = 0.1  # Cramér's V; the paper's systems have about 0.3
_CONTRAST = 3  # slow, independent columns still agree with each other by chance


def runs_down(table: Real[np.ndarray, "rows columns"]) -> bool:
    """Strong dependence down the columns, next to none along the rows, and no sorting to blame."""
    down, along, aslant = _dependences(table)
    # Rows that are sorted by a summary resemble their neighbours in other columns too.
    return down > max(_STRONG, _CONTRAST * max(along, aslant)) and not _is_sorted(table)


def runs_across(table: Real[np.ndarray, "rows columns"]) -> bool:
    """Dependence along the rows only, whether those are long or many."""
    down, along, _ = _dependences(table)
    return (along > 0 and not down) or runs_down(table.T)


def between_pairs(first: Int[np.ndarray, " pairs"], second: Int[np.ndarray, " pairs"]) -> float:
    """How much the second symbol of each pair depends on the first; zero if chance explains it."""
    return _dependence(first[:, None] % _GROUPS, second[:, None] % _GROUPS)


def _dependences(table: Real[np.ndarray, "rows columns"]) -> tuple[float, float, float]:
    """Between neighbours down the columns, along the rows, and aslant."""
    if len(table) < _LEAST_ROWS or not table.size:
        return 0, 0, 0
    corner = table[: _MOST_CELLS // min(table.shape[1], _MOST_COLUMNS), :_MOST_COLUMNS]
    seen = np.isfinite(corner) & (corner >= 0)
    codes = np.where(seen, np.where(seen, corner, 0).astype(int) % _GROUPS, -1)
    down, along = _dependence(codes[:-1], codes[1:]), _dependence(codes[:, :-1], codes[:, 1:])
    return down, along, _dependence(codes[:-1, :-1], codes[1:, 1:])


def _dependence(
    first: Int[np.ndarray, "rows columns"], second: Int[np.ndarray, "rows columns"]
) -> float:
    """Cramér's V of the pairs, given each column's own frequencies; zero if chance explains it."""
    seen, columns = (first >= 0) & (second >= 0), first.shape[1]
    cells = ((np.arange(columns) * _GROUPS + first) * _GROUPS + second)[seen]
    counts = np.bincount(cells, minlength=columns * _GROUPS**2).reshape(columns, _GROUPS, _GROUPS)
    expected = counts.sum(2).T @ (counts.sum(1) / np.maximum(seen.sum(0), 1)[:, None])
    statistic = ((counts.sum(0) - expected) ** 2 / np.maximum(expected, _LEAST_EXPECTED)).sum()
    freedom = min(expected.any(0).sum(), expected.any(1).sum()) - 1
    if freedom < 1 or statistic < chdtri(freedom**2, _CHANCE):
        return 0
    return np.sqrt(statistic / freedom / len(cells))


def _is_sorted(table: Real[np.ndarray, "rows columns"]) -> bool:
    """So that equal rows are together, or a column's equal symbols; or by a row's summary."""
    table = np.nan_to_num(table.astype(float), nan=-1)
    runs = 1 + (table[1:] != table[:-1]).any(1).sum()
    if 2 * runs <= len(table) and runs == len(np.unique(table, axis=0)):
        return True
    for column in table.T:
        column = column[column >= 0]
        if 0 < np.count_nonzero(column[1:] != column[:-1]) < len(np.unique(column)):
            return True
    symbols = np.unique(table[table >= 0])  # padding grows steadily down sequences that end
    counts = ((table == symbol).sum(1) for symbol in symbols[:_MOST_COLUMNS])
    rises = (np.diff(key) for key in (table.sum(1), table.max(1), *counts))
    return any(x.any() and ((x >= 0).all() or (x <= 0).all()) for x in rises)
