"""Whether the labels of a pandas axis are times, and whether those run forward."""

import re
from typing import Any

from khmm_torch.data.labels import numbered
from khmm_torch.data.wave_order import moments

_TIME_WORDS = re.compile(
    r"t|ts|(time|timestamp|timestep|timepoint|datetime|date|step|epoch|tick|frame|period|wave|visit"
    r"|year|quarter|month|week|day|hour|minute|sec|second)s?"
)
_MOST_WORDS = 12  # as many as there are months
_TIME_TYPES = {"datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period"}
_WRITTEN_TIME = re.compile(r"\d{4}-\d\d(-\d\d.*)?|\d\d?[/.]\d\d?[/.]\d{4}.*|\d\d?:\d\d(:\d\d.*)?")


def is_time(axis: Any) -> bool:
    return bool(_time_levels(axis))


def is_panel(axis: Any) -> bool:
    """Whether other levels of the index tell apart rows that have the same time."""
    times = [i for i in range(axis.nlevels) if _is_time(_uncoded(axis.get_level_values(i)))]
    if not 0 < len(times) < axis.nlevels:
        return False
    return axis.is_unique and not axis.droplevel(list({*range(axis.nlevels)} - {*times})).is_unique


def has_several(axis: Any) -> bool:
    """Whether an index without times begins again, or gives its labels to several rows each."""
    innermost = axis.get_level_values(-1)
    return not (innermost.is_unique or is_time(axis)) and len(axis.unique()) > 1


def are_waves_mixed(columns: Any) -> bool:
    """Whether words such as Apr, Feb, Jan, or to and from, are out of order."""
    headings = list(columns) if len(columns) <= _MOST_WORDS else []
    are_words = all(isinstance(x, str) and not re.search(r"\d", x) for x in headings)
    found = moments(headings) if are_words and len(headings) > 1 else None
    return found is not None and found != sorted(found)


def as_series(table: Any) -> Any:
    """A frame's only column, if time runs down it."""
    is_column = table.shape[1:] == (1,) and not is_time(table.columns)
    return table.iloc[:, 0] if is_column and is_time(table.index) else table


def goes_back(axis: Any) -> bool:
    """Uneven or equal times are no fault: a step may be an event, or a day of trading."""
    if len(levels := _time_levels(axis)) != 1:  # of several, one may be a cycle, as the month is
        return False
    labels = levels[0].dropna()
    if labels.inferred_type == "string":  # w1, w10, w2 were sorted as text; t-2, t-1 count down
        _, numbers = numbered(labels) or ("", [])
        return numbers not in (sorted(numbers), sorted(numbers, reverse=True))
    is_clock = labels.dtype.kind in "iuf" or labels.inferred_type in _TIME_TYPES - {"time"}
    return is_clock and not labels.is_monotonic_increasing


def _time_levels(axis: Any) -> list[Any]:
    levels = (_uncoded(axis.get_level_values(level)) for level in range(axis.nlevels))
    return list(filter(_is_time, levels)) if len(axis) else []


def _is_time(labels: Any) -> bool:
    if labels.inferred_type in _TIME_TYPES or _names_time(labels.name):
        return True
    if labels.inferred_type != "string":
        return False
    if all(_WRITTEN_TIME.fullmatch(str(label)) for label in labels):
        return True
    stem, _ = numbered(labels[:1]) or ("", [])
    return (stem == "w" or _names_time(stem)) and numbered(labels) is not None


def _names_time(name: Any) -> bool:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
    return "id" not in words and any(map(_TIME_WORDS.fullmatch, words))


def _uncoded(labels: Any) -> Any:
    is_coded = labels.inferred_type == "categorical" and not labels.hasnans
    return labels.astype(labels.categories.dtype) if is_coded else labels
