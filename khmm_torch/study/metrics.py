"""Measures of error: `(estimated, true)`, both (trials, X, X), gives one for each trial."""

from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.study.calls import Call
from khmm_torch.study.failures import FunctionError, for_each_trial
from khmm_torch.study.functions import Function, Role
from khmm_torch.study.parts import Row, unpacked


def rmse(
    estimated: Float[Tensor, "trials X X"], true: Float[Tensor, "trials X X"]
) -> Float[Tensor, " trials"]:
    return (estimated - true).square().mean((1, 2)).sqrt()


ROLE = Role("metric", ("estimated", "true"), {"rmse": rmse})


def scored(rows: list[Row], metrics: list[Call]) -> list[Row]:
    """From the stored matrices. Where a metric fails, its message stands in place of its value."""
    rows = [row.copy() for row in rows]
    groups: dict[tuple[int, Call], list[Row]] = {}
    for row in rows:
        if "estimate" in row:
            groups.setdefault((row["N"], row["method"]), []).append(row)
    for metric in metrics:
        function = Function(ROLE, metric)
        for group in groups.values():
            values = for_each_trial(len(group), partial(_values, function, group))
            for row, value in zip(group, values, strict=True):
                row["metrics"] = row.get("metrics", {}) | {metric: value}
    return rows


def _values(function: Function, rows: list[Row], part: slice) -> list[float]:
    estimated, true = (
        torch.from_numpy(np.stack([unpacked(row[name]) for row in rows[part]]))
        for name in ("estimate", "truth")
    )
    meaning = "a number for each trial"
    if len(true) == true.shape[1]:  # then a sum over the wrong axis has the right shape
        function.numbers(function(estimated[:1].clone(), true[:1].clone()), (1,), meaning)
    values = function.numbers(function(estimated, true), (len(true),), meaning)
    if values.isnan().any():
        raise FunctionError(f"{function.title} returned NaN")
    return values.tolist()
