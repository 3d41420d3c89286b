"""Arithmetic that is exact over any range, with sums or with maxima.

A number is a mantissa times the exponential of a log-scale. The scale carries the magnitude and is
never differentiated; the mantissa carries the derivatives. Unlike a bare logarithm, that keeps the
derivatives right at an exact zero.
"""

import enum
import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.runtime.batches import each

# The scale of a zero. Paths through many zeros must not drown the derivative along those with few.
_ZERO_SCALE = -50.0
_LARGEST_LOG_RATIO = 300.0  # a zero's scale may exceed the others', and must not overflow


class Semiring(enum.Enum):
    """How the paths into a state combine: sums give probabilities, and maxima the best path."""

    SUM = enum.auto()
    MAX = enum.auto()


class LogScaled(NamedTuple):
    mantissa: Float[Tensor, "*shape"]
    scale: Float[Tensor, "*shape"]


def lift(values: Float[Tensor, "*shape"]) -> LogScaled:
    size = values.detach().abs().where(values != 0, math.exp(_ZERO_SCALE))
    return LogScaled(values / size, size.log())


def times(first: LogScaled, second: LogScaled) -> LogScaled:
    return LogScaled(first.mantissa * second.mantissa, first.scale + second.scale)


def total(numbers: LogScaled, axis: int, semiring: Semiring = Semiring.SUM) -> LogScaled:
    terms, largest = _on_one_scale(numbers, axis)
    summed = terms.sum(axis) if semiring is Semiring.SUM else terms.amax(axis)
    size = summed.detach().abs().where(summed != 0, 1)
    return LogScaled(summed / size, largest.squeeze(axis) + size.log())


def matmul(first: LogScaled, second: LogScaled, semiring: Semiring = Semiring.SUM) -> LogScaled:
    rows, columns = each(lambda x: x[..., None], first), each(lambda x: x.unsqueeze(-3), second)
    return total(times(rows, columns), -2, semiring)


def shares(numbers: LogScaled) -> Float[Tensor, "*shape"]:
    """Plain numbers in the same proportions, which sum to one along the last axis."""
    terms, _ = _on_one_scale(numbers, -1)
    return terms / terms.sum(-1, keepdim=True)


def _on_one_scale(numbers: LogScaled, axis: int) -> LogScaled:
    mantissa, scale = numbers
    largest = scale.where(mantissa != 0, -torch.inf).amax(axis, keepdim=True)
    largest = largest.where(largest > -torch.inf, scale.amax(axis, keepdim=True))
    return LogScaled(mantissa * (scale - largest).clamp(max=_LARGEST_LOG_RATIO).exp(), largest)
