"""The periods between `cuts`, in each of which the rates are constant."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.errors import EmptyPeriodError
from khmm_torch.data.naming import AxisLabels
from khmm_torch.data.spacing import DAY
from khmm_torch.runtime.devices import CPU

AS_DATES: AxisLabels = {"dates": []}
"""The labels of `Ragged` times that are dates, as days since 1970."""


def as_times(given: Any, name: str) -> tuple[list[float], bool]:
    """With whether they are dates. Those and durations count in days, as a long frame's do."""
    values = np.ravel(given.numpy(force=True) if isinstance(given, Tensor) else given)
    are_dates = False
    if values.size and values.dtype.kind not in "iuf":
        import pandas as pd

        try:
            index = pd.Index(values.tolist() if values.dtype == object else values)
            if are_dates := index.dtype.kind != "m":
                index = pd.to_datetime(index, format="ISO8601", utc=True)
                index -= pd.Timestamp(0, tz="UTC")
        except (ValueError, TypeError):
            raise TypeError(f"{name} must hold numbers, or dates such as '2024-01-31'") from None
        values = index.total_seconds().to_numpy() / DAY
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite")
    return values.astype(float).tolist(), are_dates


def checked_cuts(cuts: Any) -> tuple[list[float], bool]:
    times, are_dates = as_times([] if cuts is None else cuts, "cuts")
    if any(a >= b for a, b in pairwise(times)):
        raise ValueError("cuts must be in ascending order, with each time once")
    return times, are_dates


def period_names(cuts: Any) -> list[str]:
    """From the cuts as the user wrote them."""
    values = cuts.numpy(force=True) if isinstance(cuts, Tensor) else cuts
    names = [
        f"{x:.10g}" if isinstance(x, float | np.floating) else str(x).removesuffix(" 00:00:00")
        for x in np.ravel(values)
    ]
    between = (f"{a} to {b}" for a, b in pairwise(names))
    return [f"before {names[0]}", *between, f"from {names[-1]}"]


def spans_of(
    begins: Float[Tensor, "*gaps"], gaps: Float[Tensor, "*gaps"], cuts: Sequence[float]
) -> Float[Tensor, "*gaps periods"]:
    """How much of each gap lies in each period. A gap that crosses no cut keeps its digits."""
    edges = gaps.new_tensor([-torch.inf, *cuts, torch.inf])
    return (edges - begins[..., None]).clamp(min=0).minimum(gaps[..., None]).diff()


def periods_ending(ends: Float[np.ndarray, " gaps"], cuts: list[float]) -> Int[np.ndarray, " gaps"]:
    """A move at the very time of a cut ends the period before it."""
    return np.searchsorted(cuts, ends)


def refuse_empty_periods(followed: Float[Tensor, "problems periods"], names: list[Any]) -> None:
    for problem, period in (followed <= 0).to(CPU).nonzero()[:1].tolist():
        where = f" of problem {problem}" * (len(followed) > 1)
        raise EmptyPeriodError(
            f"no sequence{where} is followed in the period {names[period]!r}, so it has no rates: "
            "put cuts between the first and the last of times, and in their unit",
            problem=problem,
            period=period,
        )
