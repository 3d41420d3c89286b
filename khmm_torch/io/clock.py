"""The column that says when each row was seen: steps, seconds, dates or real times."""

import calendar
import re
from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np
from jaxtyping import Bool, Float, Int

from khmm_torch.data.matching import is_absent, number, tidy
from khmm_torch.data.spacing import (
    DAY,
    JITTER,
    LONGEST_GAP,
    Spacing,
    is_by_chance,
    rounded,
    spacing_of,
    spells_a_calendar,
)
from khmm_torch.io.dates import Dates, has_clock, has_day, has_short_year, is_date
from khmm_torch.io.hints import option
from khmm_torch.io.numbers import Numbers, plain_number
from khmm_torch.io.source import Source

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
_SPELLINGS = ", or a date such as 2024-01-31, 2024-01 or 23:59"
_IN_ORDER = "; if the rows are in order and skip no step, use --step-column none"
_MOST_COMPACT = 0.75  # of numbers such as 20240131: if so many are dates, the rest are faulty ones
_HALF_A_CENTURY = 50
_NAMED_ORDERS = {"dmy": "day", "mdy": "month", "ymd": "year"}


class Clock:
    """`blocks` gives the column's cells from the top. It is read only as far as dates need it.

    `advice` follows the message about a repeated step.
    """

    def __init__(self, source: Source, heading: str, blocks: Iterable[list[str]]) -> None:
        self._source, self._heading, self.advice = source, heading, ""
        self.are_times = bool(source.hints.time_column)
        self._what = "the time" if self.are_times else "the step"
        self._numbers = Numbers(source, self._what, count=not self.are_times)
        self._numbers.advice = _SPELLINGS + _IN_ORDER * (not self.are_times)
        self._dates: Dates | None = None
        self.has_days = self._has_clock = self._has_short_years = False
        self.spacing, self._notes, self._rounded = Spacing(1), list[str](), 0
        self._find_dates(blocks)

    @property
    def are_dates(self) -> bool:
        return self._dates is not None

    def of(self, cells: list[str], places: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        if self._dates is None:
            return self._numbers.of(cells, places)
        seconds = np.fromiter(map(self._dates.seconds, cells), float)
        if np.isnan(seconds).any():
            at = int(np.isnan(seconds).argmax())
            raise self._source.error(places[at], self._no_date(self._dates, tidy(cells[at])))
        return seconds

    def settle(self, steps: Float[np.ndarray, " rows"], opens: Bool[np.ndarray, " rows"]) -> None:
        """Find the length of a step, or with real times their unit."""
        self._notes, self._rounded = [], 0
        self._refuse_misspelt(steps, opens)
        if self._source.hints.step_size is not None:
            self.spacing = self._given(self._source.hints.step_size)
        elif self.are_times:
            self.spacing = Spacing(DAY if self.has_days else 1)
        else:
            self.spacing = self._found(spacing_of(steps, opens, self.are_dates), opens)

    def strides(
        self,
        steps: Float[np.ndarray, " rows"],
        opens: Bool[np.ndarray, " rows"],
        places: Int[np.ndarray, " rows"],
    ) -> Int[np.ndarray, " rows"]:
        """How many steps each row lies after the one before it; one where a sequence opens."""
        strides = rounded(off := self.spacing.gaps(steps, opens))
        source, is_counted = self._source, self.spacing == Spacing(1) and not self.are_dates
        if strides[at := int(strides.argmax())] > LONGEST_GAP + 1:
            cause = f"follows a gap of more than {LONGEST_GAP} steps, which is the limit"
            remedy = f"give the length of a step with --step-size, or {self._as_times}"
            raise source.error(places[at], f"step {self._text(steps[at])} {cause}: {remedy}")
        is_loose = source.hints.step_size is not None or not is_counted
        is_off = (off > (JITTER if is_loose else _ROUNDING)) | ((strides == 0) & (off > 0))
        if is_off[at := int(is_off.argmax())]:
            cause = f"the step {self._text(steps[at])!r} is no whole number of steps of "
            cause += f"{self._spelled(self.spacing)} after {self._text(steps[at - 1])!r}"
            raise source.error(places[at], f"{cause}: {self._as_times}; or correct it")
        if not strides[at := int(strides.argmin())]:
            earlier = source.table.line(source.table.line_of(int(places[at - 1])))
            cause = (
                f"step {self._text(steps[at])} is repeated: its sequence has it on {earlier} too"
            )
            raise source.error(places[at], cause + self.advice)
        self._rounded += int((off > _ROUNDING).sum())
        return strides

    @property
    def unit(self) -> float:
        """Of real times, in which months are equally long."""
        return self.spacing.size * (_MONTH if self.spacing.in_months else 1)

    def later(self, origin: float, steps: Iterable[int]) -> list[str]:
        """The steps so many after `origin`, as the file would have them."""
        if not self.spacing.in_months:
            return self.texts(origin + step * self.spacing.size for step in steps)
        return [self._written(_months_on(origin, round(k * self.spacing.size))) for k in steps]

    def texts(self, values: Iterable[float]) -> list[str]:
        return list(map(self._text, values))

    def notes(self) -> list[str]:
        notes, orders = list(self._notes), self._dates.orders if self._dates else ()
        if 0 < len(orders) < len(_NAMED_ORDERS):
            notes.append(f"the dates were read with the {_NAMED_ORDERS[orders[0]]} first")
        if self.are_dates or self.spacing != Spacing(1):
            what = "the unit of time" if self.are_times else "one step"
            notes.append(f"{what} is {self._spelled(self.spacing, ' ')}")
        return notes + [f"{self._rounded:,} gaps were rounded to whole steps"] * (self._rounded > 0)

    def _find_dates(self, blocks: Iterable[list[str]]) -> None:
        is_open = False
        for block in blocks:
            cells = [cell for cell in map(tidy, dict.fromkeys(block)) if not is_absent(cell)]
            if self._dates is None:
                dates = list(filter(is_date, cells))
                written = sum(plain_number(cell) is None for cell in dates)
                if 2 * written <= len(cells) and len(dates) < max(_MOST_COMPACT * len(cells), 1):
                    return
                self._dates = Dates(self._source.hints.date_order)
                self.has_days, self._has_clock = (any(map(f, dates)) for f in (has_day, has_clock))
                self._has_short_years = any(map(has_short_year, dates))
            is_open = (self._dates.narrow(cells) or is_open) and len(self._dates.orders) > 1
            if not is_open:
                return

    def _refuse_misspelt(self, steps: np.ndarray, opens: np.ndarray) -> None:
        error, is_told = self._source.table.error, self._source.hints.step_size is not None
        if self._has_short_years and Spacing(12, True).gaps(steps, opens).max() > _HALF_A_CENTURY:
            raise error(None, "its years pass from 68 to 69, which is a century: write four digits")
        if not (self.are_dates or is_told) and spells_a_calendar(steps, opens):
            raise error(
                None,
                f"the numbers in {self._heading!r} look like the digits of a calendar or a clock, "
                "which jump at each year or hour: write them as 2024-01-31, 2024-01, 2024Q1, "
                "2024-W05 or 23:59; if they are plain numbers, use --step-size 1",
            )

    def _no_date(self, dates: Dates, cell: str) -> str:
        if len(set((readings := dates.readings(cell)).values())) > 1:
            ways = (f"--date-order {order} if it is {day}" for order, day in readings.items())
            return f"the date {cell!r} can be read in several ways: use {', or '.join(ways)}"
        if not cell:
            return f"{self._what} is empty"
        return f"{self._what} {cell!r} is not a date as the others are: write it as 2024-01-31"

    def _given(self, text: str) -> Spacing:
        match = _SIZE.fullmatch(tidy(text).casefold())
        size, name = (number(match[1] or "1"), match[2]) if match and match[0] else (None, "")
        units = [x for y, (x, more) in _UNITS.items() if re.fullmatch(f"({y}|{more})s?", name)]
        if not size or size == np.inf or (name and not units):
            cause = "must be a positive number, with a unit for dates, as in 30s, 7d or 1month"
            raise ValueError(f"--step-size {cause}; not {text!r}")
        if units and not self.are_dates:
            cause = f"the column {self._heading!r} holds plain numbers, whose unit is unknown"
            raise self._source.table.error(None, f"{cause}: give --step-size as a number too")
        unit = units[0] if units else Spacing(DAY if self.has_days and not self._has_clock else 1)
        return unit._replace(size=unit.size * size)

    def _found(self, spacing: Spacing | None, opens: Bool[np.ndarray, " rows"]) -> Spacing:
        error, heading = self._source.table.error, repr(self._heading)
        if spacing is None and not self.are_dates:
            return Spacing(1)  # `strides` names the first step that is not whole
        if spacing is None:
            daily = "; or to count days, use --step-size 1day" * (not self._has_clock)
            cause = f"the steps in {heading} lie on no regular grid"
            raise error(None, f"{cause}: {self._as_times}{daily}")
        if spacing in (_PLAIN_UNITS if self.are_dates else [Spacing(1)]):
            return spacing
        apart = f"all steps in {heading} lie {self._spelled(spacing, ' ')} apart"
        remedy = f"if that is one step, use {option('step-size', self._spelled(spacing))}"
        is_counted = not self.are_dates and not spacing.size % 1
        if is_counted and is_by_chance(spacing, opens):
            self._notes.append(f"{apart} or a multiple of that; {remedy}")
            return Spacing(1)
        other = "if the steps between passed unseen, use --step-size 1" * is_counted
        raise error(None, f"{apart}, or a multiple of that: {remedy}; {other or self._as_times}")

    @property
    def _as_times(self) -> str:
        return f"to fit rates at real times, use {option('time-column', self._heading)}"

    def _spelled(self, spacing: Spacing, between: str = "") -> str:
        units = {x: unit for x, (unit, _) in _UNITS.items() if unit.in_months == spacing.in_months}
        if not self.are_dates:
            return f"{spacing.size:.12g}"
        whole = (x for x, unit in units.items() if not spacing.size % unit.size)
        name = next(whole, "month" if spacing.in_months else "second")
        count = spacing.size / units[name].size
        return f"{count:.12g}{between}{name}{'s' * (count != 1)}"

    def _text(self, value: float) -> str:
        return self._written(_moment(value)) if self.are_dates else f"{value:.15g}"

    def _written(self, moment: datetime) -> str:
        if not self.has_days:
            return str(moment.time())
        return str(moment if self._has_clock else moment.date())


def _moment(seconds: float) -> datetime:
    least, most = ((x - datetime(1970, 1, 1)).days * DAY for x in (datetime.min, datetime.max))
    return datetime(1970, 1, 1) + timedelta(seconds=min(max(float(seconds), least), most))


def _months_on(seconds: float, months: int) -> datetime:
    moment = _moment(seconds)
    year, month = divmod(12 * moment.year + moment.month - 1 + months, 12)
    is_last = moment.day == calendar.monthrange(moment.year, moment.month)[1]
    last = calendar.monthrange(year, month + 1)[1]
    return moment.replace(year, month + 1, last if is_last else min(moment.day, last))
