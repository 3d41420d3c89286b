"""The length of one step, and how many of those lie between a table's rows."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from khmm_torch.data.faults import Choice, Reporter, TableError
from khmm_torch.data.matching import number, tidy
from khmm_torch.data.spacing import (
    DAY,
    JITTER,
    LONGEST_GAP,
    Spacing,
    is_by_chance,
    spacing_of,
    spells_a_calendar,
)
from khmm_torch.data.steps import IN_ORDER, Steps

_MILLISECOND, _MONTH = 0.001, 365.25 / 12 * DAY
_UNITS = {  # the name to show, and its other spellings
    "year": (Spacing(12, True), "y|yr"),
    "quarter": (Spacing(3, True), "q"),
    "month": (Spacing(1, True), "mo"),
    "week": (Spacing(7 * DAY), "w|wk"),
    "day": (Spacing(DAY), "d"),
    "hour": (Spacing(3600), "h|hr"),
    "minute": (Spacing(60), "min"),
    "second": (Spacing(1), "s|sec"),
    "millisecond": (Spacing(_MILLISECOND), "ms"),
}
_PLAIN_UNITS = [_UNITS[x][0] for x in ("year", "month", "day", "hour", "minute", "second")]
_SIZE = re.compile(r"([\d.,]+(?:e[+-]?\d+)?)? ?([a-z]*)")
_ROUNDING = 1e-4  # of a step: less is the arithmetic's doing, and needs no note
_STRAY = 0.1  # of the rows: if fewer lie off the grid, they are mistyped and no real times
_HALF_A_CENTURY = 50
_NAMED_ORDERS = {"dmy": "day", "mdy": "month", "ymd": "year"}
_FIT_RATES = "for irregular times, use fit_rates"


class Clock:
    """Of the column `heading`, which holds steps, or with `are_times` real times.

    `blocks` gives that column from the top. `size` and `order` are what the user said of it.
    """

    def __init__(
        self,
        blocks: Iterable[pd.Series],
        heading: str,
        reporter: Reporter,
        are_times: bool,
        size: str | None = None,
        order: str | None = None,
    ) -> None:
        self.steps = Steps(blocks, reporter, are_times, order)
        self.are_times, self.are_dates = are_times, self.steps.are_dates
        self._heading, self._reporter, self._size = heading, reporter, size
        self._as_times = Choice("to fit rates at real times", {"time_column": heading})
        self.spacing, self._rounded = Spacing(1), 0

    @property
    def unit(self) -> float:
        """Of real times, in which months are equally long."""
        return _in_seconds(self.spacing)

    def settle(self, steps: Float[np.ndarray, " rows"], opens: Bool[np.ndarray, " rows"]) -> None:
        """Find the length of a step, or with real times their unit."""
        self._check_spelling(steps, opens)
        if self._size is not None:
            self.spacing = self._given(self._size)
        elif self.are_times:
            self.spacing = Spacing(DAY if self.are_dates and not self.steps.are_times_of_day else 1)
        else:
            self.spacing = self._found(spacing_of(steps, opens, self.are_dates), opens)

    def strides(
        self,
        steps: Float[np.ndarray, " rows"],
        opens: Bool[np.ndarray, " rows"],
        places: Int[np.ndarray, " rows"],
    ) -> Int[np.ndarray, " rows"]:
        """How many steps each row lies after the one before it; one where a sequence opens."""
        strides, text = np.ones(len(steps), np.int32), self.steps.text
        is_rounded, is_off = np.zeros((2, len(steps)), bool)
        for rows, gaps in self.spacing.gaps(steps, opens):
            strides[rows] = whole = np.rint(gaps.clip(0, LONGEST_GAP + 2, out=gaps))
            off = abs(gaps - whole)
            is_rounded[rows] = off > _ROUNDING
            is_off[rows] = (off > JITTER) | ((whole == 0) & (off > 0))

        def fault(at: int, cause: str) -> TableError:
            cause = f"the step {text(steps[at])!r} {cause}: correct it if it is mistyped"
            is_stray = bool(is_rounded.mean() < _STRAY)
            return TableError(cause, places[at], [self._as_times], _FIT_RATES, is_fault=is_stray)

        def between(at: int) -> TableError:
            size = self._spelled(self.spacing)
            return fault(at, f"is no whole number of steps of {size} after {text(steps[at - 1])!r}")

        if strides[at := int(strides.argmax())] > LONGEST_GAP + 1:
            limit = f"more than {LONGEST_GAP} steps, which is the limit"
            raise fault(at, f"follows a gap of {limit}")
        if is_off.any():
            raise between(int(is_off.argmax()))
        if not strides[at := int(strides.argmin())]:
            cause = f"step {text(steps[at])} is repeated"
            raise TableError(cause, places[at], earlier=places[at - 1])
        if is_rounded.any() and self._size is None and not self.are_dates:
            self._reporter.doubt(between(int(is_rounded.argmax())))
        self._rounded += int(np.count_nonzero(is_rounded))
        return strides

    def later(self, origin: float, steps: Iterable[int]) -> list[str]:
        """The steps so many after `origin`, as the table would have them."""
        if not self.spacing.in_months:
            return [self.steps.text(origin + step * self.spacing.size) for step in steps]
        moment = pd.Timestamp(origin, unit="s")
        months = [round(step * self.spacing.size) for step in steps]
        moves = (
            pd.offsets.MonthEnd(n) if moment.is_month_end else pd.DateOffset(months=n)
            for n in months
        )
        return [self.steps.text((moment + move).timestamp()) for move in moves]

    def notes(self) -> list[str]:
        notes = []
        if self.are_dates and self.steps.order:
            notes.append(f"the dates were read with the {_NAMED_ORDERS[self.steps.order]} first")
        if self.are_dates or self.spacing != Spacing(1):
            what = "the unit of time" if self.are_times else "one step"
            notes.append(f"{what} is {self._spelled(self.spacing, ' ')}")
        return notes + [f"{self._rounded:,} gaps were rounded to whole steps"] * bool(self._rounded)

    def _check_spelling(self, steps: np.ndarray, opens: np.ndarray) -> None:
        years = (gaps.max() for _, gaps in Spacing(12, True).gaps(steps, opens))
        if self.steps.has_short_years and max(years, default=0) > _HALF_A_CENTURY:
            raise TableError("its years pass from 68 to 69, which is a century: write four digits")
        if not self.are_dates and self._size is None and spells_a_calendar(steps, opens):
            cause = (
                f"the numbers in {self._heading!r} look like the digits of a calendar or a clock, "
                "which jump at each year or hour: write them as 2024-01-31, 2024-01, 2024Q1, "
                "2024-W05 or 23:59"
            )
            plain = Choice("if they are plain numbers", {"step_size": "1"})
            remedy = "they were read as plain numbers"
            self._reporter.doubt(TableError(cause, None, [IN_ORDER, plain], remedy, is_fault=True))

    def _given(self, text: str) -> Spacing:
        match = _SIZE.fullmatch(tidy(text).casefold())
        size, name = (number(match[1] or "1"), match[2]) if match and match[0] else (None, "")
        units = [x for y, (x, more) in _UNITS.items() if re.fullmatch(f"({y}|{more})s?", name)]
        if not size or size == np.inf or (name and not units):
            cause = "must be a positive number, with a unit for dates, as in 30s, 7d or 1month"
            raise ValueError(f"--step-size {cause}; not {text!r}")
        if units and not self.are_dates:
            cause = f"the column {self._heading!r} holds plain numbers, whose unit is unknown"
            raise TableError(f"{cause}: give --step-size as a number too")
        are_days = self.steps.has_days and not self.steps.has_clock
        unit = units[0] if units else Spacing(DAY if are_days else 1)
        return unit._replace(size=unit.size * size)

    def _found(self, spacing: Spacing | None, opens: Bool[np.ndarray, " rows"]) -> Spacing:
        """Dates count in the longest step that divides their gaps, and numbers in ones."""
        if spacing is None and self.are_dates:
            daily = [Choice("to count days", {"step_size": "1day"})] * (not self.steps.has_clock)
            cause = f"the steps in {self._heading!r} lie on no regular grid"
            raise TableError(cause, None, [self._as_times, *daily], f"number them; {_FIT_RATES}")
        if spacing is None:
            return Spacing(1)  # `strides` names the first step that is not whole
        is_period = _in_seconds(spacing) < (1 + 2 * JITTER) * self.steps.period
        if is_period or spacing in (_PLAIN_UNITS if self.are_dates else [Spacing(1)]):
            return spacing
        cause = f"all steps in {self._heading!r} lie {self._spelled(spacing, ' ')} apart"
        one = Choice("if that is one step", {"step_size": self._spelled(spacing)})
        doubt = TableError(f"{cause}, or a multiple of that", None, [one, self._as_times])
        if self.are_dates:
            self._reporter.doubt(doubt)
            return spacing
        doubt.remedy = f"if that is one step, divide them by {spacing.size:g}"
        if spacing.size % 1:
            raise doubt
        if is_by_chance(spacing, opens):
            self._reporter.note(TableError(doubt.cause, None, [one]))
        else:
            doubt.choices[1] = Choice("if the steps between passed unseen", {"step_size": "1"})
            doubt.remedy = f"those between were taken as unseen; {doubt.remedy}"
            self._reporter.doubt(doubt)
        return Spacing(1)

    def _spelled(self, spacing: Spacing, between: str = "") -> str:
        units = {x: unit for x, (unit, _) in _UNITS.items() if unit.in_months == spacing.in_months}
        if not self.are_dates:
            return f"{spacing.size:.12g}"
        whole = (x for x, unit in units.items() if not spacing.size % unit.size)
        name = next(whole, "month" if spacing.in_months else "second")
        count = spacing.size / units[name].size
        return f"{count:.12g}{between}{name}{'s' * (count != 1)}"


def _in_seconds(spacing: Spacing) -> float:
    return spacing.size * (_MONTH if spacing.in_months else 1)
