"""Frames in long form: a row for each step, with columns for its sequence, step and symbol."""

from typing import Any, NamedTuple

from khmm_torch.data.arrays import is_pandas
from khmm_torch.data.classes import beside_arrays
from khmm_torch.data.columns import is_named
from khmm_torch.data.naming import labels_of
from khmm_torch.data.orientation import doubt_order


class Unframed(NamedTuple):
    y: Any
    times: Any
    covariates: Any
    weights: Any
    controls: Any


def unframed(
    y: Any,
    times: Any = None,
    covariates: Any = None,
    weights: Any = None,
    controls: Any = None,
    fitted: Any = None,
    carry_forward: bool = False,
) -> Unframed:
    """Beside a long frame, the other arguments may name its columns.

    Covariates are coded as they were for the `fitted` coefficients.
    """
    if type(y).__name__ == "SeriesGroupBy":
        y = y.agg(list)
    is_listed = (
        isinstance(covariates, list | tuple) and covariates and isinstance(covariates[0], str)
    )
    named = [
        x
        for x in (times, weights, controls, *(covariates if is_listed else [covariates]))
        if isinstance(x, str)
    ]
    is_by_wave = isinstance(controls, str) and is_named(controls, "step")  # one column, two roles
    taken = [x for x in named if not (is_by_wave and x == controls)]
    if is_pandas(y):
        from khmm_torch.data.long_frame import LongFrame  # which would import pandas for any call

        if frame := LongFrame.of(y, taken, times):
            beside = (times, covariates, weights, controls)
            return Unframed(*frame.read(*beside, labels_of(fitted), carry_forward))
    if named:
        raise ValueError(
            f"{named[0]!r} names a column, but y is no frame in long form: that has a row for "
            "each step, and the columns sequence, symbol, and step or a time"
        )
    doubt_order(y, times=times, covariates=covariates, controls=controls)
    return Unframed(y, times, beside_arrays(covariates, labels_of(fitted)), weights, controls)
