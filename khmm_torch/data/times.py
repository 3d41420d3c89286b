"""Whether the labels of a pandas axis are times, and whether those run in even steps."""

import re
import sys
from typing import Any

import numpy as np
from jaxtyping import Float

from khmm_torch.data.labels import numbered

_TIME_WORDS = re.compile(
    r"t|ts|(time|timestamp|timestep|timepoint|datetime|date|step|epoch|tick|frame|period|wave|visit"
    r"|year|quarter|month|week|day|hour|minute|sec|second)s?"
)
_TIME_TYPES = {"datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period"}
_WRITTEN_TIME = re.compile(r"\d{4}-\d\d(-\d\d.*)?|\d\d?[/.]\d\d?[/.]\d{4}.*|\d\d?:\d\d(:\d\d.*)?")
_UNEVEN = 1.5  # times the usual step: beyond a clock's jitter or a long month, short of a skip
_SORT = "sort them, as by sort_index()"


def time_labels(axis: Any) -> Any:
    """The axis, or its innermost level that is time; None if it has none."""
    return next(filter(_is_time, reversed(_levels(axis))), None) if len(axis) else None


def as_series(table: Any) -> Any:
    """A frame's only column, if time runs down it."""
    is_column = table.shape[1:] == (1,) and time_labels(table.columns) is None
    return table.iloc[:, 0] if is_column and time_labels(table.index) is not None else table


def irregularity(axis: Any) -> str | None:
    """What keeps an axis's times from being consecutive steps, with the remedy."""
    if (labels := time_labels(axis)) is None or len(labels) < 2:
        return None
    if axis.is_unique and sum(map(_is_time, _levels(axis))) > 1:  # as year and month
        return None if axis.is_monotonic_increasing else f"are out of order: {_SORT}"
    if labels.has_duplicates:
        return (
            f"repeat {labels[labels.duplicated()][0]}: pass several sequences as a list, such as "
            "the groups of a groupby, and drop repeated readings"
        )
    if (clock := _clock(labels)) is None:
        return None
    gaps = np.diff(clock)
    if not (gaps > 0).all():
        return f"are out of order after {labels[(gaps > 0).argmin()]}: {_SORT}"
    usual = np.quantile(gaps, 0.5, method="lower")
    uneven = (gaps > _UNEVEN * usual) | (gaps * _UNEVEN < usual)
    if not uneven.any() or _follows_a_calendar(labels):
        return None
    return (
        f"skip steps, or are unevenly spaced, after {labels[uneven.argmax()]}: add the unseen "
        "steps by asfreq() or reindex(), with fill_value=khmm.MISSING (0 in Evidence)"
    )


def _levels(axis: Any) -> list[Any]:
    return [axis.get_level_values(level) for level in range(axis.nlevels)]


def _is_time(labels: Any) -> bool:
    labels = _uncoded(labels)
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


def _clock(labels: Any) -> Float[np.ndarray, " steps"] | None:
    """The times as numbers, if they can be read."""
    labels, pandas = _uncoded(labels), sys.modules["pandas"]
    if labels.inferred_type == "period":
        return pandas.PeriodIndex(labels).asi8
    if labels.dtype.kind in "iuf":
        return labels.to_numpy(float, na_value=np.nan)
    if labels.inferred_type == "string" and (found := numbered(labels)):
        return np.array(found[1], float)
    if not labels.inferred_type.startswith("timedelta"):
        labels = pandas.to_datetime(labels, errors="coerce", format="ISO8601", utc=True)
    if labels.isna().all():
        return None
    return pandas.to_timedelta(labels - labels[0]).total_seconds().to_numpy()


def _follows_a_calendar(labels: Any) -> bool:
    """Business days and hours are uneven on the clock."""
    if labels.inferred_type not in ("datetime64", "datetime", "date", "string"):
        return False
    if getattr(labels, "freq", None):
        return True
    dates = sys.modules["pandas"].to_datetime(
        labels.astype(str).str[:10], errors="coerce", format="ISO8601"
    )
    days = dates.to_numpy().astype("datetime64[D]")
    return not dates.hasnans and bool((np.busday_count(days[:-1], days[1:]) == 1).all())
