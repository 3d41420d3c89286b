"""The regular grid on which steps, times or dates lie, if there is one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

DAY = 86_400  # dates are held as seconds since 1970
# Skipped steps take memory and time, and so many mean that the steps are really times.
LONGEST_GAP, MOST_SKIPPED = 1_000_000, 100_000_000
JITTER = 0.05  # of a step: it covers a clock's jitter, and a day that changes to summer time
_EXACT = 1e-6  # a double holds seconds since 1970 to a tenth of this
_SHORTEST_MONTH, _LONGEST_MONTH = 28, 31
_LEAST_USUAL = 0.25  # of gaps that are one step; fewer show a slip, or how times were rounded
_RARELY = 8
# The scale of the numbers, the base and the greatest of their last digits, and if a year leads.
_CALENDARS = [(1, 10, 4, True), (10, 10, 4, True), (100, 100, 12, True), (1, 100, 53, True)]
_CALENDARS += [(1, 1000, 366, True), (1, 100, 59, False)]
_YEARS, _SEVEN_DIGITS = range(1900, 2100), 10**6
_FEWEST_DATES, _FEWEST_TIMES = 4, 20  # distinct numbers; fewer have such digits by chance
_CENTURY, _LONGEST_INTERVAL = 100, 10  # years, the second between the waves of a census
_AT_ONCE = 1 << 20


class Spacing(NamedTuple):
    """The length of one step: in the steps' own unit, in seconds, or in months of the calendar."""

    size: float
    in_months: bool = False

    def gaps(
        self, steps: Float[np.ndarray, " rows"], opens: Bool[np.ndarray, " rows"]
    ) -> Iterator[tuple[slice, Float[np.ndarray, " some"]]]:
        """How many steps each row lies after the one before it; one where a sequence opens.

        They come for a slice of the rows at a time, from the second row on.
        """
        for first in range(1, len(steps), _AT_ONCE):
            rows = slice(first, first + _AT_ONCE)
            block = steps[first - 1 : rows.stop]
            gaps = np.diff(_months(block) if self.in_months else block) / self.size
            gaps[opens[rows]] = 1
            yield rows, gaps


def spacing_of(
    steps: Float[np.ndarray, " rows"], opens: Bool[np.ndarray, " rows"], are_dates: bool
) -> Spacing | None:
    """The longest step that divides all gaps, or None if the times are irregular."""
    gaps, counts = _distinct_gaps(Spacing(1), steps, opens)
    if not len(gaps):
        return Spacing(DAY if are_dates else 1)
    if are_dates and gaps[0] >= (_SHORTEST_MONTH - 1) * DAY:
        months = _distinct_gaps(Spacing(1, in_months=True), steps, opens)[0]
        if len(months) and not (months % 1).any():
            return Spacing(_common_divisor(months), in_months=True)
    near = gaps <= gaps[0] * (1 + 2 * JITTER)
    exact, shortest = _common_divisor(gaps), _median(gaps[near], counts[near])
    is_usual = counts[near].sum() >= _LEAST_USUAL * counts.sum()
    if is_usual and abs(gaps / shortest - np.rint(gaps / shortest)).max() <= JITTER:
        return Spacing(exact if exact > JITTER * shortest else shortest)
    return None if are_dates or exact % 1 else Spacing(exact)


def spells_a_calendar(steps: Float[np.ndarray, " rows"], opens: Bool[np.ndarray, " rows"]) -> bool:
    """Whether numbers such as 20234, 2359, 202452 or 2023.06 jump where a year or an hour ends."""
    steps, follows = steps[:_AT_ONCE], ~opens[1:_AT_ONCE]
    if len(values := np.unique(steps)) < _FEWEST_DATES or len(set(np.diff(values).round(9))) < 2:
        return False
    if values[0] > _SEVEN_DIGITS and _are_years(values % 10_000):
        return True
    if len(values) < _CENTURY and across_a_century(values.tolist()):
        return True
    for scale, base, last, is_yearly in _CALENDARS:
        high, low = np.divmod(whole := np.rint(values * scale), base)
        is_likely = (
            _are_years(high) and low.min() > 0 if is_yearly else len(values) >= _FEWEST_TIMES
        )
        if is_likely and low.max() <= last and abs(values * scale - whole).max() < _EXACT * base:
            jumps = np.diff(np.rint(steps * scale) // base)[follows].any()
            return bool(jumps and np.gcd.reduce(np.append(low, base).astype(int)) < base / 2)
    return False


def across_a_century(numbers: list[float]) -> list[float] | None:
    """As 98, 99, 100, 101, if they are years of two digits that then rise evenly."""
    years = [x + _CENTURY * (x < _CENTURY / 2) for x in numbers]
    gaps, do_wrap = (
        np.diff(sorted(years)),
        0 <= min(numbers) < _CENTURY / 2 < max(numbers) < _CENTURY,
    )
    is_even = len(gaps) > 1 and 0 < gaps.min() == gaps.max() <= _LONGEST_INTERVAL
    return years if do_wrap and is_even and max(years) - min(years) < _CENTURY / 2 else None


def _are_years(values: np.ndarray) -> bool:
    return bool(((values >= _YEARS.start) & (values < _YEARS.stop)).all())


def is_by_chance(spacing: Spacing, opens: Bool[np.ndarray, " rows"]) -> bool:
    """Whether so few gaps may share a stride by chance: n share the stride s once in sⁿ."""
    gaps = min(len(opens) - int(np.count_nonzero(opens)), _RARELY)
    return gaps < 2 or spacing.size**gaps < _RARELY


def _distinct_gaps(
    spacing: Spacing, steps: np.ndarray, opens: np.ndarray
) -> tuple[Float[np.ndarray, " distinct"], Int[np.ndarray, " distinct"]]:
    """Those within sequences that take any time, in ascending order, with how often each occurs."""
    found: np.ndarray = np.zeros(0)
    counts: np.ndarray = np.zeros(0)
    for rows, some in spacing.gaps(steps, opens):
        gaps, numbers = np.unique(some[~opens[rows]], return_counts=True)
        gaps = np.where(gaps % 1, np.rint(gaps / _EXACT) / round(1 / _EXACT), gaps)
        found, places = np.unique(np.concatenate([found, gaps]), return_inverse=True)
        counts = np.bincount(places, np.concatenate([counts, numbers]))
        if len(found) > _AT_ONCE:  # so many share no grid
            break
    return found[found > 0], counts[found > 0].astype(np.int64)


def _common_divisor(gaps: Float[np.ndarray, " distinct"]) -> float:
    scale = round(1 / _EXACT) if (gaps % 1).any() else 1
    units = np.rint(gaps * scale).clip(max=2**62).astype(np.int64)
    return float(np.gcd.reduce(units) / scale)


def _median(values: np.ndarray, counts: np.ndarray) -> float:
    return float(values[np.searchsorted(counts.cumsum(), counts.sum() / 2)])


def _months(seconds: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """The last days of a month count alike, so that the ends of months are whole months apart."""
    days = (seconds // DAY).astype(np.int64).astype("M8[D]")
    months = days.astype("M8[M]")
    within = np.minimum((days - months).astype(np.int64), _SHORTEST_MONTH - 1)
    return months.astype(np.int64) + within / _LONGEST_MONTH
