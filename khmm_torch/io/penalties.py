"""Penalties for reading some cells as labels, and as a sensor's entries.

A penalty is minus the logarithm of a rough chance that someone would write just these cells.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from khmm_torch.data.matching import folded, is_absent, number
from khmm_torch.io.grid import are_shares, counts_up, sums_to

USUAL, COMMON, UNUSUAL, RARE, FAULT = 0.5, 1.0, 2.5, 5.0, 14.0  # from 6 in 10 to 1 in a million
_MOST_DECIMALS = 2  # further digits are as unlikely in a label as in an entry
_SPECIAL_CODES = (-9, -2, -1, 8, 9, 88, 98, 99, 999)  # as "unknown" and its like are numbered
_PERCENT = 100
_SPARSENESS = 0.5  # of a Dirichlet distribution: most of a sensor's errors are small
_SPREAD = 0.6  # of the logarithms of the states' numbers of cases


def of_labels(labels: Sequence[str], others: Sequence[str] = ()) -> float:
    """`others` are the labels of the other axis, which are often the same."""
    plain, known = list(map(folded, labels)), set(map(folded, others))
    codes = [x for x in map(number, labels) if x is not None]
    words = [x for x in labels if number(x) is None]
    penalty = FAULT * (len(labels) - len(set(labels) - {""}))
    penalty += COMMON * bool(known) + RARE * bool(codes and words)
    if codes and not words and len(known & set(plain)) < 2:
        penalty += COMMON if counts_up(labels) else UNUSUAL
    penalty += FAULT * sum(map(is_gap, labels[:-1])) * bool(codes)
    for i, code in enumerate(codes):
        is_known = folded(repr(code)) in known
        penalty += min(_of_code(code, codes[max(i - 2, 0) : i]), COMMON if is_known else math.inf)
    return penalty


def of_matrix(values: Float[np.ndarray, "X Y"]) -> float:
    """NaN stands for a cell that is no number."""
    is_faulty = ~((values >= 0) & (values < np.inf))
    values = np.where(is_faulty, 0, values)
    penalty = FAULT * (
        is_faulty.sum()
        + (values.shape[1] < 2)
        + (min(values.shape) < 2)
        + (not values.any(1).all())
    )
    penalty += UNUSUAL * math.log2(1 + abs(len(values) - len(values.T))) / 2
    turned = COMMON + _of_rows(values.T) if are_shares(values.T) else math.inf
    return penalty + min(_of_rows(values), turned)


def is_gap(cell: str) -> bool:
    """What a spreadsheet puts in the place of a number."""
    is_error = cell.startswith("#") and cell != "#"
    return is_error or (is_absent(cell) and cell.casefold() not in ("none", "-1"))


def _of_code(code: float, before: list[float]) -> float:
    """Codes mostly count up from 0 or 1, or else in equal steps."""
    step = code - (before[-1] if before else 0)
    if not before and code in (0, 1):
        return COMMON
    if before and step in (1, before[-1] - before[0] or before[0]):
        return USUAL / len(before) + COMMON * (step != 1 and len(before) == 1)
    is_falling = bool(before) and step < 0
    penalty = RARE + _of_number(code) if is_falling else UNUSUAL + _of_number(step)
    return min(penalty, RARE) if code in _SPECIAL_CODES else penalty


def _of_number(value: float) -> float:
    """Small numbers and round ones are the likeliest."""
    if value % 1:
        return RARE + math.log(10) * _decimals(np.array(value)) + 2 * math.log1p(abs(value))
    return (
        COMMON + _of_number(value / 10) if value and not value % 10 else 2 * math.log1p(abs(value))
    )


def _decimals(values: np.ndarray) -> int:
    return next(
        (n for n in range(_MOST_DECIMALS) if (values.round(n) == values).all()), _MOST_DECIMALS
    )


def _of_rows(values: Float[np.ndarray, "X Y"]) -> float:
    """Each row has a total, which it shares out among the symbols, and mostly to its own."""
    decimals = _decimals(values)
    units, (height, width) = (values * 10**decimals).round(), values.shape
    totals, weight = units.sum(1), _SPARSENESS * width
    ways = gammaln(totals + weight) - gammaln(totals + 1) - gammaln(weight)
    chosen = gammaln(units + _SPARSENESS) - gammaln(units + 1) - gammaln(_SPARSENESS)
    size = min(height, width)
    is_diagonal = (2 * units.diagonal() > totals[:size]).all()
    penalty = ways.sum() - chosen.sum() + (-size * math.log(2 * width) if is_diagonal else 0)
    if sums_to(values, 1) or (values.sum(1).round() == _PERCENT).all():
        return float(penalty)
    sizes = np.log1p(totals)
    of_totals = UNUSUAL + sizes.sum() + abs(sizes - np.median(sizes)).sum() / _SPREAD
    return float(penalty + of_totals + RARE * bool(decimals))
