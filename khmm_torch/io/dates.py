"""Dates and timestamps, as seconds since 1970.

The libraries guess whether the day or the month comes first, cell by cell. Here the whole column
decides, or else the user does.
"""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import date

import numpy as np

from khmm_torch.data.matching import number, tidy
from khmm_torch.data.spacing import DAY
from khmm_torch.data.wave_order import month_of
from khmm_torch.io.source import Memo

ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = date(1970, 1, 1).toordinal()
_PIVOT = 69  # two digits from here on are of the 1900s, as in POSIX
# Hours east of Greenwich. Where a name has other meanings, as CST has, only differences count.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONES |= {"eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "pst": -8}
_ZONES |= {"pdt": -7, "mst": -7, "mdt": -6, "cst": -6, "cdt": -5, "est": -5, "edt": -4}
_CLOCK = re.compile(
    r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    rf"({'|'.join(_ZONES)})?(?:([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)?(?:\.0|t|,)?")
_COMPACT_MOMENT = re.compile(r"((?:19|20)\d{6})[Tt _]?([0-2]\d)([0-5]\d)([0-5]\d)?[Zz]?")
_QUARTER = re.compile(r"(?=.*?(\d{4}))(?:\d{4}[ -]?q([1-4])|q([1-4])[ /-]?\d{4})")
_WEEK = re.compile(r"\d{4}-?w\d\d")
_FILLER = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|de|at|t|m|er|[年月日년월일]t?"
)
_NO_DAY = dict.fromkeys(ORDERS, 0)


class Dates:
    """`orders` are those that the column has left possible."""

    def __init__(self, order: str | None) -> None:
        self._is_given, self.orders = bool(order), [order] if order else list(ORDERS)
        self._days, self._clocks = Memo(self._day), Memo(_time_of_day)

    def narrow(self, cells: Iterable[str]) -> bool:
        """Rule out the orders that these contradict. Returns whether the rest still disagree."""
        texts = sorted({_split(cell)[0] for cell in cells})
        found = [x for x in (_readings(text, self._is_given) for text in texts) if x]
        for readings in found:
            self.orders = [order for order in self.orders if order in readings] or self.orders
        return any(len({x.get(order) for order in self.orders}) > 1 for x in found)

    def seconds(self, cell: str) -> float:
        """NaN if the cell is no date, or is several."""
        day, clock = _split(cell)
        return self._days[day] * DAY + self._clocks[clock] if day or clock else np.nan

    def readings(self, cell: str) -> dict[str, date]:
        found = _readings(_split(cell)[0], self._is_given)
        return {x: date.fromordinal(_EPOCH + found[x]) for x in self.orders if x in found}

    def _day(self, text: str) -> float:
        found = _readings(text, self._is_given)
        days = {found[order] for order in self.orders if order in found}
        return days.pop() if len(days) == 1 else np.nan


def is_date(cell: str) -> bool:
    day, clock = _split(cell)
    return bool((day or clock) and _readings(day, True)) and not np.isnan(_time_of_day(clock))


def in_seconds(cells: list[str]) -> list[float] | None:
    """Of a few dates, in an order that makes them rise if there is one. Plain numbers are none."""
    if not all(map(is_date, cells)) or all(number(cell) is not None for cell in cells):
        return None
    (dates := Dates(None)).narrow(cells)
    readings = [list(map(Dates(order).seconds, cells)) for order in dates.orders]
    readings = [x for x in readings if not np.isnan(x).any()]
    return next((x for x in readings if x == sorted(x)), next(iter(readings), None))


def has_short_year(cell: str) -> bool:
    return has_day(cell) and not re.search(r"\d{4}", _split(cell)[0])


def has_day(cell: str) -> bool:
    return bool(_split(cell)[0])


def has_clock(cell: str) -> bool:
    return bool(_split(cell)[1])


def _split(cell: str) -> tuple[str, str]:
    """The day and the time of day, each of which is often repeated."""
    if (colon := cell.find(":")) < 0:
        if not (match := _COMPACT_MOMENT.fullmatch(cell := cell.strip())):
            return cell, ""
        return match[1], f"{match[2]}:{match[3]}:{match[4] or '00'}"
    day = cell[:colon].rstrip("0123456789")
    return day.strip(), cell[len(day) :]


def _time_of_day(text: str) -> float:
    if not (match := _CLOCK.fullmatch(tidy(text))):
        return np.nan if text else 0
    hours, minutes, seconds, half, name, sign, zone_hours, zone_minutes = match.groups("")
    hour = float(hours) % 12 + 12 * (half.lower() == "p") if half else float(hours)
    zone = (60 * int(zone_hours or 0) + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    zone += 60 * _ZONES.get(name.lower(), 0)
    return 60 * (60 * hour + int(minutes) - zone) + float(seconds.replace(",", ".") or 0)


def _readings(text: str, any_order: bool) -> dict[str, int]:
    """The day, in each order in which the text is a date. Without `any_order`, only usual ones."""
    found = {}
    for order, parts in _parts(tidy(text).casefold(), any_order).items():
        with suppress(ValueError, OverflowError):
            year, month, day = map(int, parts)
            year += (1900 if year >= _PIVOT else 2000) * (len(str(parts[0])) <= 2)
            found[order] = date(year, month, day).toordinal() - _EPOCH
    return found if text else _NO_DAY


def _parts(text: str, any_order: bool) -> dict[str, tuple[str | int, ...]]:
    """The year, the month and the day, in each order."""
    if compact := _COMPACT.fullmatch(text):
        return dict.fromkeys(ORDERS, compact.groups("1"))
    if quarter := _QUARTER.fullmatch(text):
        return dict.fromkeys(ORDERS, (quarter[1], 3 * int(quarter[2] or quarter[3]) - 2, 1))
    if _WEEK.fullmatch(text):
        with suppress(ValueError):
            return dict.fromkeys(ORDERS, date.fromisoformat(text.upper()).timetuple()[:3])
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
    words = re.findall(r"[^\W\d_]+", unicodedata.normalize("NFC", plain))
    numbers = sorted(written := re.findall(r"\d+", text), key=lambda x: len(x) != 4)
    has_year = bool(numbers) and len(numbers[0]) == 4
    if words := [word for word in words if not _FILLER.fullmatch(word)]:
        if not (month := month_of(" ".join(words))) or len(numbers) not in (
            (1, 2) if has_year else (2,)
        ):
            return {}
        year, day = [*numbers, "1"][:2] if has_year else numbers[::-1]
        return dict.fromkeys(ORDERS, (year, month, day))
    if len(numbers) == 2 and has_year and not re.search("[.,]", text):
        return dict.fromkeys(ORDERS, (*numbers, 1))
    if len(numbers) != 3 or any(len(x) == 3 for x in numbers):
        return {}
    if len(written[0]) == 4:
        return dict.fromkeys(ORDERS, tuple(written))
    usual = ORDERS if any_order or "-" in text else ORDERS[: 1 if "." in text else 2]
    orders = [order for order in usual if not (has_year and order == "ymd")]
    return {order: tuple(written[order.index(part)] for part in "ymd") for order in orders}
