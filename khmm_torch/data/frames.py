"""Frames in long form: a row for each step, with columns for its sequence, step and symbol."""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from khmm_torch.data.arrays import is_pandas
from khmm_torch.data.classes import beside_arrays, coded
from khmm_torch.data.columns import has_waves, likely_column, named_column, suggests
from khmm_torch.data.labels import numbered
from khmm_torch.data.matching import number
from khmm_torch.data.naming import labels_of, plain_label, present
from khmm_torch.data.ragged import Ragged, carried, followed, opening, with_gaps
from khmm_torch.data.sequences import sequence_name
from khmm_torch.data.spacing import (
    DAY,
    JITTER,
    LONGEST_GAP,
    MOST_SKIPPED,
    Spacing,
    is_by_chance,
    rounded,
    spacing_of,
    spells_a_calendar,
)
from khmm_torch.status import warn

_ISO_DATE = re.compile(r"\d{4}-\d\d")
_STRAY = 1 / 3  # of the gaps: half of them go backwards in a shuffled frame
_AS_TIMES = "for irregular times, use fit_rates"


class Unframed(NamedTuple):
    y: Any
    times: Any
    covariates: Any
    weights: Any


def unframed(
    y: Any, times: Any = None, covariates: Any = None, weights: Any = None, fitted: Any = None
) -> Unframed:
    """Beside a long frame, the other arguments may name its columns.

    Covariates are coded as they were for the `fitted` coefficients.
    """
    if type(y).__name__ == "SeriesGroupBy":
        y = y.agg(list)
    named = [x for x in (times, weights, *_as_list(covariates)) if isinstance(x, str)]
    if not (found := _long_form(y, named, times)):
        if named:
            raise ValueError(
                f"{named[0]!r} names a column, but y is no frame in long form: that has a row for "
                "each step, and the columns sequence, symbol, and step or a time"
            )
        return Unframed(y, times, beside_arrays(covariates, labels_of(fitted)), weights)
    frame, columns = found
    if not len(frame):
        raise ValueError("y has no rows")
    sequence, names = _sequences(frame, columns["sequence"])
    when = _column(frame, columns["step"] if times is None else times, "times")
    steps, are_dates = (None, False) if when is None else _as_numbers(when, times is None)
    order = np.lexsort([key for key in (steps, sequence) if key is not None])
    opens, strides = opening(sequence[order]), np.ones(len(order), np.int32)
    if steps is not None and not are_dates and spells_a_calendar(steps[order], opens):
        warn(
            f"{when.name!r} is read as plain numbers, but looks like the digits of dates or times "
            "of day: if so, convert it by pandas.to_datetime"
        )
    if steps is not None and times is None:
        strides = _strides(steps[order], opens, are_dates, frame.index[order])
    codes, labels = frame[columns["symbol"]].factorize()
    filled = with_gaps(codes[order], strides, opens)
    lengths = filled.lengths if names else filled.lengths[0, ...]
    if steps is not None and times is not None:
        _doubt_order(steps, sequence, names, frame.index)
        is_single = when.dtype == np.float32  # whose rounding is still to be judged
        in_order = steps[order] / (DAY if are_dates else 1)
        times = Ragged(in_order.astype(np.float32 if is_single else float), lengths)
    if covariates is not None:
        values, headings = coded(_covariates(frame, covariates), labels_of(fitted))
        needed = followed(codes[order] >= 0, opens)[:, None]
        for row, column in np.argwhere(np.isnan(values[order]) & needed)[:1]:
            name, where = headings["covariates"][column], plain_label(frame.index[order[row]])
            raise ValueError(f"the covariate {name!r} is empty in row {where!r} of y: fill it in")
        covariates = Ragged(carried(values[order], strides), lengths, headings)
    weights = _weights(frame, weights, order, opens, names)
    y = Ragged(
        filled.values, lengths, present(symbols=list(map(plain_label, labels)), problems=names)
    )
    return Unframed(y, times, covariates, weights)


def _doubt_order(
    times: Float[np.ndarray, " rows"], sequence: Int[np.ndarray, " rows"], names: Any, rows: Any
) -> None:
    """Rows may come in any order. But where nearly all are in order, the rest may be mistyped."""
    order = np.argsort(sequence, stable=True)
    follows = ~opening(sequence[order])[1:]
    (back,) = (follows & (np.diff(times[order]) < 0)).nonzero()
    if 0 < len(back) <= _STRAY * follows.sum():
        row = order[back[0] + 1]
        warn(
            f"times go backwards in row {plain_label(rows[row])!r} of y, in "
            f"{sequence_name([sequence[row]], names or ())}, and the rows were put in their order: "
            "correct that time if it is mistyped, or else sort the frame"
        )


def _as_list(covariates: Any) -> list:
    """Its names, if it has names."""
    is_listed = isinstance(covariates, list | tuple) and covariates
    return list(covariates) if is_listed and isinstance(covariates[0], str) else [covariates]


def _long_form(y: Any, named: list[str], times: Any) -> tuple[Any, dict[str, Any]] | None:
    """The frame with any named levels of its index as columns, and the column of each role."""
    if is_pandas(y) and y.shape[1:] in ((), (1,)):
        if not _is_indexed_by_sequence(y.index):
            return None
        y = y.to_frame("symbol") if y.ndim == 1 else y.set_axis(["symbol"], axis=1)
    if not (is_pandas(y) and y.columns.is_unique):
        return None
    levels = [x for x in y.index.names if isinstance(x, str) and x not in y.columns]
    headings = [x if isinstance(x, str) else "" for x in (*y.columns, *levels)]
    time = getattr(times, "name", times)
    time = time if isinstance(time, str) and time in headings else None
    free = ["" if x in (*named, time) else x for x in headings]
    places: dict[str, int | None] = {}
    for find in (named_column, lambda x, role: likely_column(x, role, range(len(x)))):
        for role in ("symbol", "sequence", "step"):
            if places.get(role) is None and (place := find(free, role)) is not None:
                places[role], free[place] = place, ""
    columns = {role: headings[place] for role, place in places.items() if place is not None}
    if "symbol" not in columns or not (len(columns) > 1 or time) or has_waves(free):
        return None
    spare = [x for x in free if x and x != "truth"]
    for role in ("sequence", "step"):
        if spare and role not in columns and not (role == "step" and times is not None):
            raise ValueError(
                f"y is in long form, but has no column {role!r}: if one of {spare} holds that, "
                "rename it; if not, leave those columns out"
            )
    if "step" not in columns and not time and y.index.nlevels > len(levels) > 0:
        return None  # a level without a name may hold the steps
    frame = y.assign(**{x: y.index.get_level_values(x) for x in levels})
    return frame, {"sequence": None, "step": None} | columns


def _is_indexed_by_sequence(index: Any) -> bool:
    """Whether a level has several names, and some of them on several rows."""
    levels = [
        i for i, x in enumerate(index.names) if isinstance(x, str) and suggests(x, "sequence")
    ]
    return any(1 < index.get_level_values(i).nunique() < len(index) for i in levels)


def _column(frame: Any, given: Any, argument: str) -> Any:
    """A column by its name, or values that stand beside the rows."""
    if given is None or (isinstance(given, str) and given in frame.columns):
        return None if given is None else frame[given]
    if isinstance(given, str):
        raise ValueError(f"{argument} names the column {given!r}, but y has {list(frame.columns)}")
    if is_pandas(given) and not given.index.equals(frame.index):
        is_same = frame.index.is_unique and frame.index.isin(given.index).all()
        given = given.loc[frame.index] if is_same else ()
    if len(given) != len(frame):
        raise ValueError(f"y is in long form, so {argument} must name a column or match its rows")
    if is_pandas(given):
        return given
    table = type(frame)(np.asarray(given), frame.index)
    return table if argument == "covariates" else table[0].rename(argument)


def _sequences(frame: Any, heading: str | None) -> tuple[Int[np.ndarray, " rows"], list | None]:
    if heading is None:
        return np.zeros(len(frame), np.int64), None
    _refuse_empty(frame[heading])
    numbers, names = frame[heading].factorize()
    return numbers, list(map(plain_label, names))


def _refuse_empty(column: Any) -> None:
    if (empty := column.isna().to_numpy()).any():
        where = f"row {plain_label(column.index[empty.argmax()])!r}"
        raise ValueError(f"{column.name!r} is empty in {where} of y: fill it in, or drop that row")


def _as_numbers(column: Any, are_steps: bool) -> tuple[Float[np.ndarray, " rows"], bool]:
    """With whether they are seconds."""
    import pandas as pd

    _refuse_empty(column)
    ranks = column.cat.codes if hasattr(column, "cat") and column.cat.ordered else None
    if hasattr(column, "cat"):
        column = column.astype(column.cat.categories.dtype)
    if pd.api.types.infer_dtype(column) == "string":
        column = _from_text(column, ranks if are_steps else None, are_steps)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    elif pd.api.types.infer_dtype(column) in ("date", "datetime"):
        column = pd.to_datetime(column, utc=True)
    if column.dtype.kind == "M":
        # Midnights stay whole days apart on the local clock, and other times on the true one.
        is_daily = (column == column.dt.normalize()).all() or column.dt.tz is None
        column = column.dt.tz_localize(None) if is_daily else column.dt.tz_convert(None)
        column = column - pd.Timestamp(0).as_unit("s")
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(float), True
    if (column := column.infer_objects()).dtype.kind not in "iuf" or np.isinf(column).any():
        raise ValueError(
            f"the column {column.name!r} must hold finite numbers or dates: convert it, as by "
            "pandas.to_datetime or .map"
        )
    return column.to_numpy(float), False


def _from_text(column: Any, ranks: Any, are_steps: bool) -> Any:
    """Numbers, dates as 2024-01-31, steps as w1, or else the `ranks` of ordered categories."""
    import pandas as pd

    codes, texts = column.factorize()
    numbers: Any = list(map(number, texts))
    if None in numbers and all(map(_ISO_DATE.match, texts)):
        return pd.to_datetime(column, format="ISO8601", utc=True)
    if None in numbers:
        _, numbers = (are_steps and numbered(texts)) or ("", None)
    if numbers is not None:
        return pd.Series(np.array(numbers)[codes], column.index, name=column.name)
    return column if ranks is None else ranks


def _strides(
    steps: Float[np.ndarray, " rows"], opens: Bool[np.ndarray, " rows"], are_dates: bool, rows: Any
) -> Int[np.ndarray, " rows"]:
    """Dates count in the longest step that divides their gaps, and numbers in ones."""
    spacing = spacing_of(steps, opens, are_dates)
    if spacing is None or (not are_dates and spacing.size % 1):
        remedy = "number the steps" if spacing is None else f"divide them by {spacing.size:g}"
        raise ValueError(f"the steps of y are not whole steps apart: {remedy}; {_AS_TIMES}")
    if not are_dates:
        if spacing.size > 1 and not is_by_chance(spacing, opens):
            warn(
                f"all steps of y lie {spacing.size:g} apart, or a multiple of that, and those "
                f"between are taken as unseen: if that is one step, divide them by {spacing.size:g}"
            )
        spacing = Spacing(1)
    strides = rounded(off := spacing.gaps(steps, opens))
    faults = {
        "repeats a step of its sequence, which one column must name": strides == 0,
        f"follows a gap of more than {LONGEST_GAP} steps": strides > LONGEST_GAP + 1,
        "lies between two steps": off > JITTER,
        f"lies beyond {MOST_SKIPPED} unseen steps": (strides - 1).cumsum() > MOST_SKIPPED,
    }
    for cause, found in faults.items():
        if found.any():
            row = plain_label(rows[found.argmax()])
            raise ValueError(f"row {row!r} of y {cause}: correct the steps; {_AS_TIMES}")
    return strides


def _covariates(frame: Any, given: Any) -> list:
    if isinstance(_as_list(given)[0], str):
        return [_column(frame, name, "covariates") for name in _as_list(given)]
    table = _column(frame, given, "covariates")
    return [table] if table.ndim == 1 else [column for _, column in table.items()]


def _weights(frame: Any, given: Any, order: np.ndarray, opens: np.ndarray, names: Any) -> Any:
    """One for each sequence: from a column, or from a Series with the sequences' names."""
    if not (isinstance(given, str) or is_pandas(given)):
        return given
    if not isinstance(given, str) and not (given.index.equals(frame.index) and not opens.all()):
        if names and given.index.is_unique and set(names) <= set(given.index):
            return given.loc[names].to_numpy(float)
        if len(given) != len(frame):
            raise ValueError("weights must have the sequences' names as its index, or be a column")
    _refuse_empty(column := _column(frame, given, "weights"))
    values = column.to_numpy(float)[order]
    if (values < 0).any():
        at = int((values < 0).argmax())
        raise ValueError(
            f"the weight of {sequence_name([opens[: at + 1].sum() - 1], names or ())} is "
            f"{values[at]:g}: give one that is not negative, or 0 to leave the sequence out"
        )
    if (changes := opening(values) & ~opens).any():
        row = plain_label(frame.index[order[changes.argmax()]])
        raise ValueError(
            f"the weight changes within a sequence, in row {row!r} of y: give each one"
        )
    return values[opens] if names else values[0]
