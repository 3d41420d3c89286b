"""Functions of a fitted model, with errors by the delta method."""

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
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.text import aligned, printable, significant
from khmm_torch.runtime.transforms import not_differentiable, recording

Scale = Literal["linear", "log", "logit"]
NO_GRADIENT = "errors, covariances, intervals and tests are not differentiable: detach them"
_OUTPUTS_AT_ONCE = 256  # each takes a copy of every intermediate gradient
_ROUNDING = 1e-6  # by which a probability in float32 may leave its range
# A user's function is compared with differences, in which no entry moves by more than this share.
_PROBE, _MISMATCH, _NO_CHANGE = 1e-4, 1e-2, 1e-12
_BY_TORCH = (
    "computed from the model by torch operations: join values with torch.stack, and use no "
    ".item(), math, NumPy or torch.tensor"
)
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
        value, stderr = self.value.detach().double(), self.stderr.detach().double()
        lower, upper = limits(value, stderr, self.scale, level)
        if self._axes and self.scale == "logit":
            lower = _with_the_others(value, lower, upper, torch.finfo(self.value.dtype).eps)
        lower, upper = (
            not_differentiable(x.to(self.value.dtype), NO_GRADIENT, self.value)
            for x in (lower, upper)
        )
        return lower, upper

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
    if scale == "log":
        plain = (value * (both / value).exp()).where(value > 0, plain.clamp(min=0))
    elif scale == "logit":
        slope = value * (1 - value)
        curved = (value.logit() + both / slope).sigmoid()
        plain = curved.where((slope > 0) & (width > 0), plain.clamp(0, 1))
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


def delta_method(
    quantity: Quantity,
    parts: Parts,
    covered: tuple[str, ...],
    covariance: Float[Tensor, "entries entries"],
    uncovered: tuple[str, ...],
) -> tuple[Tensor, Tensor]:
    """The value and its error. The `uncovered` parts were estimated, but have no errors."""
    with recording():
        leaves = {name: x.detach().clone().requires_grad_() for name, x in parts.items()}
        value = quantity.function(leaves)
        if not (isinstance(value, Tensor) and value.requires_grad):
            raise TypeError(f"the function must return one tensor, {_BY_TORCH}")
        slopes = _jacobian(value.flatten(), leaves, quantity.is_ours)
    if used := [name for name in uncovered if slopes[name].any()]:
        raise ValueError(
            f"this function depends on the {' and '.join(used)}, whose errors this estimate does "
            "not hold: use the result of fit"
        )
    # An entry that is held has no effect on the error, even where the slope is infinite.
    jacobian = torch.cat([slopes[name] for name in covered], 1).where(covariance.diagonal() > 0, 0)
    if not quantity.is_ours and value.dtype == parts["matrix"].dtype == torch.float64:
        _check_slopes(quantity, parts, covered, covariance, jacobian)
    stderr = (jacobian @ covariance * jacobian).sum(1).clamp(min=0).sqrt().reshape(value.shape)
    return value.detach(), stderr.to(value).where(value.isfinite(), torch.nan)


@torch.no_grad()
def _check_slopes(
    quantity: Quantity,
    parts: Parts,
    covered: tuple[str, ...],
    covariance: Float[Tensor, "entries entries"],
    jacobian: Float[Tensor, "outputs entries"],
) -> None:
    """A gradient that is lost in part gives a wrong error. The covariance keeps the model valid."""
    entries = torch.cat([parts[name].flatten() for name in covered]).to(CPU)
    uneven = torch.arange(1, len(entries) + 1, device=CPU).double().square().sin()
    direction = covariance @ (uneven / covariance.diagonal().sqrt()).nan_to_num(0.0, 0.0, 0.0)
    if not (reach := (direction / entries).nan_to_num(0.0, 0.0, 0.0).abs().max()):
        return
    step = _PROBE * direction / reach * (entries != 0)

    def at(point: Tensor) -> Tensor:
        pieces = zip(covered, point.split([parts[x].numel() for x in covered]), strict=True)
        moved = {name: x.reshape(parts[name].shape).to(parts[name]) for name, x in pieces}
        return quantity.function(parts | moved).flatten().to(CPU)

    ahead, behind = at(entries + step), at(entries - step)
    slack = _MISMATCH * jacobian.abs() @ step.abs() + _NO_CHANGE * (1 + ahead.abs())
    if (((ahead - behind) / 2 - jacobian @ step).abs() > slack).any():
        raise ValueError(
            "the function's gradient does not match how it changes. It must be smooth, and "
            f"{_BY_TORCH}"
        )


def _jacobian(outputs: Float[Tensor, " outputs"], leaves: Parts, at_once: bool) -> Parts:
    inputs, rows = list(leaves.values()), []
    size = _OUTPUTS_AT_ONCE if at_once else 1
    for chosen in torch.arange(len(outputs), device=outputs.device).split(size):
        units = torch.nn.functional.one_hot(chosen, len(outputs)).to(outputs)
        options = {"retain_graph": True, "allow_unused": True, "is_grads_batched": at_once}
        found = torch.autograd.grad(outputs, inputs, units if at_once else units[0], **options)
        rows.append(
            [
                x.new_zeros(len(chosen), x.numel()) if y is None else y.reshape(len(chosen), -1)
                for x, y in zip(inputs, found, strict=True)
            ]
        )
    columns = (torch.cat(x).to(CPU, torch.float64) for x in zip(*rows, strict=True))
    return dict(zip(leaves, columns, strict=True))
