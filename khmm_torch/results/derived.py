"""Functions of a fitted model, with their errors and intervals."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import confidence_level
from khmm_torch.markov.parameterization import Parts
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.text import aligned, printable, significant

Scale = Literal["linear", "log", "logit"]
_ROUNDING = 1e-6  # by which a probability in float32 may leave its range
_LARGEST_EXPONENT = 700  # whose exponential a float holds
_MOST_ROWS = 40  # that printing shows


class Quantity(NamedTuple):
    """Ours can be differentiated for many outputs at once; a user's may not run under `vmap`."""

    function: Callable[[Parts], Tensor]
    scale: Scale
    is_ours: bool = True


@dataclass(frozen=True, repr=False, eq=False)
class Derived:
    """What `derive` returns. Printing it lists each value with its error and 95% interval.

    Attributes:
        value: The function's value, with the estimate's batch shape (...) before its own.
        stderr: Its standard error, of that shape. It is NaN where the value is not finite.
        scale: That on which intervals are symmetric: `"linear"`, `"log"` or `"logit"`.

    Examples:
        >>> import khmm_torch as khmm
        >>> print(khmm.fit([0, 0, 1, 1] * 100, [[1, 0], [0, 1]]).derive("dwell"))
        index  value  stderr    95% interval
        0      2.000  0.1414  1.741 to 2.297
        1      2.010  0.1432  1.748 to 2.311
    """

    value: Float[Tensor, "*shape"]
    stderr: Float[Tensor, "*shape"]
    scale: Scale
    _axes: tuple[list, ...] = ()  # the labels of its last axes, or none for those that count

    @eager
    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Tensor, "*shape"], Float[Tensor, "*shape"]]:
        """Each value's confidence interval. It is one-sided for a value at the end of its scale.

        Args:
            level: The share of such intervals that should hold the truth.

        Returns:
            The lower and the upper limits, each of the shape (...) of `value`.

        Examples:
            >>> import khmm_torch as khmm
            >>> estimate = khmm.fit([0, 0, 1, 1] * 100, [[1, 0], [0, 1]])
            >>> lower, upper = estimate.derive(lambda model: model.transition[0, 1]).interval(0.9)
            >>> print(f"{lower:.2f} to {upper:.2f}")
            0.44 to 0.56
        """
        level = confidence_level(level, "level")
        value, stderr = self.value.double(), self.stderr.double()
        lower, upper = limits(value, stderr, self.scale, level)
        if self._axes and self.scale == "logit":
            lower = _with_the_others(value, lower, upper, torch.finfo(self.value.dtype).eps)
        return lower.to(self.value.dtype), upper.to(self.value.dtype)

    @eager
    def __repr__(self) -> str:
        columns = torch.stack([self.value.detach(), self.stderr, *self.interval()], -1)
        cells = columns.reshape(-1, 4)[:_MOST_ROWS].tolist()
        rows = [["index", "value", "stderr", "95% interval"]]
        for place, numbers in zip(np.ndindex(self.value.shape), cells, strict=False):
            axes: list[list] = [[]] * (len(place) - len(self._axes)) + list(self._axes)
            names = (axis[k] if axis else k for axis, k in zip(axes, place, strict=True))
            rows.append([printable(", ".join(map(str, names))), *with_interval(*numbers)])
        return aligned(rows) + "\n..." * (self.value.numel() > _MOST_ROWS)


def with_interval(value: float, stderr: float, lower: float, upper: float) -> list[str]:
    return [
        significant(value),
        significant(stderr),
        f"{significant(lower)} to {significant(upper)}",
    ]


def check_scale(value: Tensor, scale: Scale | None) -> None:
    outside = (value < -_ROUNDING) | ((value > 1 + _ROUNDING) & (scale == "logit"))
    if scale in ("log", "logit") and outside.any():
        raise ValueError(
            f"the value {value[outside][0].item():.4g} is off the {scale} scale: use 'logit' for a "
            "probability, 'log' for what is positive, and 'linear' otherwise"
        )


def limits(value: Tensor, stderr: Tensor, scale: Scale, level: float) -> tuple[Tensor, Tensor]:
    width = NormalDist().inv_cdf((1 + level) / 2) * stderr
    both = torch.stack([-width, width])
    plain = value + both
    # What a branch does not serve gets a harmless value there, or its gradient would be NaN.
    if scale == "log":
        inside = (value > 0) & (width / value < _LARGEST_EXPONENT)
        safe = value.where(inside, 1)
        curved = safe * (both.where(inside, 0) / safe).exp()
        beyond = (value * (both / value).exp()).detach().where(value > 0, plain.clamp(min=0))
        plain = curved.where(inside, beyond)
    elif scale == "logit":
        inside = (value * (1 - value) > 0) & (width > 0)
        safe = value.where(inside, 0.5)
        curved = (safe.logit() + both.where(inside, 0) / (safe * (1 - safe))).sigmoid()
        plain = curved.where(inside, plain.clamp(0, 1))
    return plain[0], plain[1]


def extrapolated_limits(
    shares: Float[Tensor, "*rows X"], stderr: Tensor, is_free: Tensor, level: float
) -> tuple[Tensor, Tensor]:
    """Of probabilities far from the data, where only their logits are about normal.

    One that has underflowed, or whose variance has, may be anything.
    """
    lower, upper = limits(shares, stderr, "logit", level)
    is_lost = is_free & (shares < 0.5) & ~((shares > 0) & (stderr > 0))
    upper = upper.masked_fill(is_lost, 1)
    return _with_the_others(shares, lower.masked_fill(is_lost, 0), upper, _ROUNDING), upper


def _with_the_others(shares: Tensor, lower: Tensor, upper: Tensor, rounding: float) -> Tensor:
    """A probability that rounds to one has no logit, but may lose what the others may gain."""
    is_one = shares > 1 - 4 * rounding
    others = (upper * ~is_one).sum(-1, keepdim=True)
    return lower.minimum((1 - others).clamp(min=0)).where(is_one, lower)
