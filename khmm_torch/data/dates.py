"""Dates that are written as text, in seconds since 1970.

pandas would guess cell by cell whether the day or the month comes first. So it is given a format,
which the whole column decides, or else the user does.
"""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from khmm_torch.data.matching import number, tidy
from khmm_torch.data.wave_order import month_of

ORDERS = ("dmy", "mdy", "ymd")
# Hours east of Greenwich. Where a name has other meanings, as CST has, only differences count.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONES |= {"eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "pst": -8}
_ZONES |= {"pdt": -7, "mst": -7, "mdt": -6, "cst": -6, "cdt": -5, "est": -5, "edt": -4}
_CLOCK = re.compile(
    r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    rf"({'|'.join(_ZONES)})?(?:([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)?(?:\.0|t|,)?$")
_COMPACT_MOMENT = re.compile(r"((?:19|20)\d{6})[Tt _]?([0-2]\d)([0-5]\d)([0-5]\d)?[Zz]?")
_FILLER = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|de|at|t|m|er|[年月日년월일]t?"
)
# From a day's parts to the letters of its format. Y has four digits, n fewer, and M is a name.
_FORMATS = {"Ynn": "Ymd", "Yn": "Ym", "nY": "mY", "Ywn": "GVu", "YM": "Ym", "MY": "mY"}
_FORMATS |= {"nMY": "dmY", "MnY": "mdY", "YMn": "Ymd", "nMn": "dmy", "Mnn": "mdy"}


class Dates:
    """`orders` are those that the column has left possible."""

    def __init__(self, order: str | None) -> None:
        self._is_given, self.orders = bool(order), [order] if order else list(ORDERS)

    def narrow(self, texts: Sequence[str]) -> bool:
        """Rule out the orders that these contradict. Returns whether the rest still disagree."""
        days = sorted({split(text)[0] for text in texts})
        found = pd.DataFrame({x: _days(days, x, self._is_given) for x in self.orders})
        for fits in found.notna().drop_duplicates().to_dict("records"):
            self.orders = [order for order in self.orders if fits[order]] or self.orders
        readings = found.dropna(how="all")[self.orders]
        return bool(readings.ne(readings.iloc[:, 0], axis=0).to_numpy().any())

    def seconds(self, texts: Sequence[str], is_local: bool = False) -> Float[np.ndarray, " texts"]:
        """NaN where a text is no date, or is several. `is_local` leaves out the zones."""
        days, clocks = (
            pd.factorize(np.array(x, object)) for x in zip(*map(split, texts), strict=True)
        )
        readings = np.array([_days(days[1], order, self._is_given) for order in self.orders])
        first, last = np.fmin.reduce(readings), np.fmax.reduce(readings)
        times = np.array([_time_of_day(clock, is_local) for clock in clocks[1]])
        seconds = np.where(first == last, first, np.nan)[days[0]] + times[clocks[0]]
        return np.where((days[1] == "")[days[0]] & (clocks[1] == "")[clocks[0]], np.nan, seconds)


def in_each_order(texts: Sequence[str], orders: Sequence[str] = ORDERS) -> Float[np.ndarray, "o t"]:
    return np.array([Dates(order).seconds(texts) for order in orders])


def are_dates(texts: Sequence[str]) -> list[bool]:
    return np.isfinite(in_each_order(texts)).any(0).tolist() if len(texts) else []


def in_seconds(texts: list[str]) -> list[float] | None:
    """Of a few dates, in an order that makes them rise if there is one. Plain numbers are none."""
    if all(number(text) is not None for text in texts) or not all(are_dates(texts)):
        return None
    (dates := Dates(None)).narrow(texts)
    readings = [x.tolist() for x in in_each_order(texts, dates.orders) if np.isfinite(x).all()]
    return next((x for x in readings if x == sorted(x)), next(iter(readings), None))


def split(text: str) -> tuple[str, str]:
    """The day and the time of day, each of which is often repeated."""
    if (colon := text.find(":")) < 0:
        if not (match := _COMPACT_MOMENT.fullmatch(text := text.strip())):
            return text, ""
        return match[1], f"{match[2]}:{match[3]}:{match[4] or '00'}"
    day = text[:colon].rstrip("0123456789")
    return day.strip(), text[len(day) :]


def since_1970(moments: pd.Series) -> Float[np.ndarray, " rows"]:
    return (moments - pd.Timestamp(0).as_unit("s")).dt.total_seconds().to_numpy(float)


def _time_of_day(text: str, is_local: bool) -> float:
    """pandas knows neither the names of zones, nor hours that count on past 24."""
    if not (match := _CLOCK.fullmatch(tidy(text))):
        return np.nan if text else 0
    hours, minutes, seconds, half, name, sign, zone_hours, zone_minutes = match.groups("")
    hour = float(hours) % 12 + 12 * (half.lower() == "p") if half else float(hours)
    zone = (60 * int(zone_hours or 0) + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    zone = 0 if is_local else zone + 60 * _ZONES.get(name.lower(), 0)
    return 60 * (60 * hour + int(minutes) - zone) + float(seconds.replace(",", ".") or 0)


def _days(texts: Sequence[str], order: str, is_given: bool) -> Float[np.ndarray, " texts"]:
    seconds = np.array([np.nan if text else 0 for text in texts], float)
    by_format: dict[str, dict[int, str]] = {}
    for place, text in enumerate(texts):
        shape, parts = _parts(text)
        if letters := _format(shape, text, order, is_given):
            by_format.setdefault(letters, {})[place] = "|".join([*parts, "1"][: len(letters)])
    for letters, days in by_format.items():
        spelling = "|".join(f"%{letter}" for letter in letters)
        found = pd.to_datetime(pd.Series(days), format=spelling, errors="coerce")
        seconds[list(days)] = since_1970(found)
    return seconds


def _parts(text: str) -> tuple[str, list[str]]:
    """Its shape, and its numbers. A month's name or a quarter becomes the month's number."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", tidy(text).casefold()))
    plain = _COMPACT.sub(r"\1 \2 \3", unicodedata.normalize("NFC", plain))
    shape, parts = "", list[str]()
    for part in re.findall(r"q[1-4](?!\d)|\d+|[^\W\d_]+", plain):
        if month := 3 * int(part[1]) - 2 if re.fullmatch(r"q\d", part) else month_of(part):
            shape, parts = shape + "M", [*parts, str(month)]
        elif part.isdecimal():
            shape, parts = shape + {1: "n", 2: "n", 4: "Y"}.get(len(part), "?"), [*parts, part]
        elif not _FILLER.fullmatch(part):
            shape += "w" if part == "w" else "?"
    return shape, parts


def _format(shape: str, text: str, order: str, is_given: bool) -> str | None:
    """Unless it is given, the order is one that people write with that sign between the parts."""
    if shape not in ("nnY", "nnn"):
        return None if shape in ("Yn", "nY") and re.search("[.,]", text) else _FORMATS.get(shape)
    usual = ORDERS if is_given or "-" in text else ORDERS[: 1 if "." in text else 2]
    if order not in usual or (shape, order) == ("nnY", "ymd"):
        return None
    return order.replace("y", "Y") if shape == "nnY" else order
