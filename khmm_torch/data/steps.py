"""Reading the column that says when each row was seen: numbers, dates, durations or names."""

import itertools
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
from jaxtyping import Float

from khmm_torch.data import dates
from khmm_torch.data.cells import factorized, interpreted, text_of
from khmm_torch.data.faults import Choice, Reporter, TableError
from khmm_torch.data.labels import numbered
from khmm_torch.data.matching import is_absent, tidy
from khmm_torch.data.numbers import Numbers, plain_number
from khmm_torch.data.spacing import DAY

IN_ORDER = Choice("if the rows are in order and skip no step", {"step_column": "none"})
_FIRST_ROWS, _FIRST_TEXTS = 100_000, 200  # distinct ones, which show what the column holds
_MOST_COMPACT = 0.75  # of numbers such as 20240131: if so many are dates, the rest are faulty ones
_LEAST_COMPACT = 190001
_ISO_DAY, _DURATION = re.compile(r"\d{4}-\d\d-\d\d"), re.compile(r"-?\d+ days\b.*")
_SPELLINGS = ", or a date such as 2024-01-31, 2024-01 or 23:59"


class Steps:
    """`blocks` gives the column from the top, and is read only as far as dates leave open.

    Dates and durations become seconds. Unless they are real `times`, steps may be named, as w1 is.
    """

    def __init__(
        self, blocks: Iterable[pd.Series], reporter: Reporter, times: bool, order: str | None = None
    ) -> None:
        self._what, self._choices = ("the time", []) if times else ("the step", [IN_ORDER])
        self._numbers = Numbers(self._what, reporter, counts=not times)
        self._dates, self._stem = dates.Dates(order), ""
        self._ranks: pd.Index | None = None
        self.are_dates = self.are_durations = self.has_days = self.has_clock = False
        self.has_short_years = self._is_local = self._is_iso = False
        first = next(blocks := iter(blocks), pd.Series([], dtype=float))
        self.period = 0.0  # in seconds, if the column's type says how long a step is
        if isinstance(first.dtype, pd.PeriodDtype):
            self.period = (first.dt.end_time - first.dt.start_time).max().total_seconds()
        if (column := _typed(first)).dtype.kind in "mM":
            self._know_moments(column)
        elif texts := _texts(column.iloc[:_FIRST_ROWS]):
            self._know_texts(texts, first, reporter, times)
        if self.has_days and not self._is_iso:
            self._find_order(itertools.chain([first], blocks))

    @property
    def order(self) -> str | None:
        """Of the day, the month and the year, if the column had a say in it."""
        return self._dates.orders[0] if len(self._dates.orders) < len(dates.ORDERS) else None

    @property
    def are_times_of_day(self) -> bool:
        return self.are_dates and not (self.has_days or self.are_durations)

    def of(self, column: pd.Series) -> Float[np.ndarray, " rows"]:
        if self._ranks is not None:
            return interpreted(column, self._rank, float)
        column = _typed(column)
        if self._stem:
            return interpreted(column, self._numbered, float)
        if not self.are_dates:
            return self._plain(column)
        if np.isnan(seconds := self._seconds(column)).any():
            raise self._no_date(column, int(np.isnan(seconds).argmax()))
        return seconds

    def text(self, value: float) -> str:
        """As the table would have it."""
        if self._ranks is not None:
            return self._ranks[round(value)]
        if not self.are_dates:
            return f"{self._stem}{value:.15g}"
        if self.are_durations:
            return str(timedelta(seconds=float(value)))
        least, most = ((x - datetime(1970, 1, 1)).days * DAY for x in (datetime.min, datetime.max))
        moment = datetime(1970, 1, 1) + timedelta(seconds=min(max(float(value), least), most))
        return str(
            moment.time() if not self.has_days else moment if self.has_clock else moment.date()
        )

    def _know_moments(self, column: pd.Series) -> None:
        """Midnights stay whole days apart on the local clock, and other times on the true one."""
        self.are_dates, self.are_durations = True, column.dtype.kind == "m"
        self.has_days = self._is_iso = not self.are_durations
        self._is_local = self.has_days and bool((column.dt.normalize() == column).all())
        self.has_clock = not self._is_local

    def _know_texts(
        self, texts: list[str], first: pd.Series, reporter: Reporter, times: bool
    ) -> None:
        written = list(itertools.compress(texts, dates.are_dates(texts)))
        are_dates = 2 * sum(plain_number(x) is None for x in written) > len(texts)
        are_dates |= len(written) >= _MOST_COMPACT * len(texts)
        self._is_iso = all(map(_ISO_DAY.match, texts))
        stem, _ = (not times and not are_dates and numbered(texts)) or ("", [])
        is_ranked = isinstance(first.dtype, pd.CategoricalDtype) and first.cat.ordered and not times
        if stem and plain_number(texts[0]) is None:
            self._stem = re.sub(r"\d", "", texts[0])
            if stem.endswith("-"):
                cause = f"the step {texts[0]!r} may count up or down: write it as a plain number"
                reporter.doubt(TableError(cause, choices=self._choices))
        elif is_ranked and not self._is_iso and None in map(plain_number, texts):
            self._ranks = pd.Index(map(text_of, first.cat.categories))
        elif all(map(_DURATION.fullmatch, texts)):
            self.are_dates = self.are_durations = self.has_clock = True
        elif are_dates:
            days, clocks = zip(*map(dates.split, written), strict=True)
            self.are_dates, self.has_days, self.has_clock = True, any(days), any(clocks)
            self.has_short_years = any(x and not re.search(r"\d{4}", x) for x in days)
            local = dates.Dates(dates.ORDERS[0]).seconds([x or "0:00" for x in clocks], True)
            self._is_local = self.has_days and len(texts) > 1 and not local.any()

    def _find_order(self, blocks: Iterable[pd.Series]) -> None:
        is_open = False
        for block in blocks:
            is_open = self._dates.narrow(factorized(_typed(block))[1]) or is_open
            if not is_open or len(self._dates.orders) == 1:
                return

    def _plain(self, column: pd.Series) -> Float[np.ndarray, " rows"]:
        try:
            return self._numbers.of(column)
        except TableError as fault:
            if fault.cause.endswith("not a number"):
                fault.cause, fault.choices = fault.cause + _SPELLINGS, self._choices
                fault.is_fault = fault.place != column.index[0]
                fault.remedy = "convert the column, as by pandas.to_datetime or .map"
            raise

    def _numbered(self, text: str) -> float:
        if found := numbered([self._stem + "0", text]):
            return found[1][1]
        raise TableError(f"the step {text!r} is not named as the others are")

    def _rank(self, text: str) -> float:
        if self._ranks is None or text not in self._ranks:
            raise TableError(f"the step {text!r} is not among the column's ordered categories")
        return self._ranks.get_loc(text)

    def _seconds(self, column: pd.Series) -> Float[np.ndarray, " rows"]:
        if column.dtype.kind == "M":
            is_local = self._is_local or column.dt.tz is None
            local = column.dt.tz_localize(None) if is_local else column.dt.tz_convert(None)
            return dates.since_1970(local)
        if self.are_durations or column.dtype.kind == "m":
            spans = column if column.dtype.kind == "m" else column.astype(object)
            return pd.to_timedelta(spans, errors="coerce").dt.total_seconds().to_numpy(float)
        codes, texts = factorized(column)
        if self._is_iso and not self._is_local and min(map(len, texts)) >= len("2024-01-31"):
            with suppress(ValueError):  # a million distinct ones are many times faster so
                moments = pd.to_datetime(pd.Series(texts), format="ISO8601", utc=True, cache=False)
                return dates.since_1970(moments.dt.tz_convert(None))[codes]
        return self._dates.seconds(texts, self._is_local)[codes]

    def _no_date(self, column: pd.Series, at: int) -> TableError:
        cell, place, orders = tidy(text_of(column.iloc[at])), column.index[at], self._dates.orders
        readings = dates.in_each_order([cell, *_texts(column)], orders)
        likeliest = sorted(zip(orders, readings, strict=True), key=lambda x: _unevenness(x[1]))
        days = {order: self.text(x[0]) for order, x in likeliest if np.isfinite(x[0])}
        if len(set(days.values())) > 1:
            choices = [Choice(f"if it is {day}", {"date_order": x}) for x, day in days.items()]
            remedy = "convert the column by pandas.to_datetime, with its format"
            return TableError(
                f"the date {cell!r} can be read in several ways", place, choices, remedy
            )
        cause = f"{cell!r} is not a date as the others are: write it as 2024-01-31"
        return TableError(f"{self._what} {cause if cell else 'is empty'}", place)


def _unevenness(seconds: Float[np.ndarray, " dates"]) -> float:
    """The first days of the months, read the wrong way round, are runs of days a year apart."""
    gaps = np.diff(np.unique(seconds[np.isfinite(seconds)]))
    return round(gaps.max() / gaps.min()) if len(gaps) else 1


def _typed(column: pd.Series) -> pd.Series:
    """With the type that its values have, and periods as their first moments."""
    if (
        isinstance(column.dtype, pd.CategoricalDtype)
        and column.cat.categories.inferred_type != "string"
    ):
        column = column.astype(object)
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    return column


def _texts(column: pd.Series) -> list[str]:
    """None at all for numbers that cannot spell a date."""
    if column.dtype.kind in "biuf" and not (column >= _LEAST_COMPACT).any():
        return []
    texts = factorized(column.drop_duplicates().iloc[:_FIRST_TEXTS])[1]
    return [text for text in map(tidy, texts) if not is_absent(text)]
