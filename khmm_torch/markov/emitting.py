"""Drawing what a sensor shows along given paths of states."""

from typing import Any, cast

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data.readings import drawn
from khmm_torch.markov.walks import cumulative
from khmm_torch.runtime.batches import flat

_NUMBERS_AT_ONCE = 2**20  # fixed, so that no memory budget changes the draws
_SEEDS = 2**53  # as many as a uniform number tells apart


def emitted(
    sensor: Float[Tensor, "*#batch X Y"] | Distribution,
    batch: tuple[int, ...],
    lengths: Int[Tensor, " problems"],
    path: Int[Tensor, " steps"],
    draws: Float[Tensor, " steps"],
) -> Tensor:
    """The problems' steps lie end to end. A distribution takes its seeds from the uniform draws."""
    problem = torch.repeat_interleave(lengths).to(path.device)
    if not isinstance(sensor, Distribution):
        thresholds = cumulative(flat(sensor.detach(), batch, 2))[problem, path]
        return (thresholds <= draws[:, None].to(path.device)).sum(1)
    return _readings(sensor, batch, lengths, (problem, path), draws)


def _readings(
    sensor: Distribution,
    batch: tuple[int, ...],
    lengths: Int[Tensor, " problems"],
    where: tuple[Tensor, Tensor],
    draws: Float[Tensor, " steps"],
) -> Tensor:
    """Every state gives a reading at each step, and that of the path's state is kept."""
    problem, path = where
    step = torch.arange(len(path), device=path.device)
    step -= (lengths.cumsum(0) - lengths).to(path.device)[problem]
    shape: Any = (*batch, sensor.batch_shape[-1])
    spare = len(shape) - len(sensor.batch_shape)
    if sensor.batch_shape != shape[spare:]:
        sensor = cast(Distribution, sensor.expand(shape[spare:]))
    span = max(_NUMBERS_AT_ONCE // int(np.prod([*shape, *sensor.event_shape])), 1)
    longest, parts = int(lengths.max()), []
    for first in range(0, longest, span):
        size, seed = min(span, longest - first), int(draws[first] * _SEEDS)
        every = drawn(sensor, (size, *shape[:spare]), seed, path.device)
        every = every.reshape(size, len(lengths), shape[-1], *sensor.event_shape)
        inside = (step >= first) & (step < first + size)
        parts.append(every[step[inside] - first, problem[inside], path[inside]])
    return torch.cat(parts)[(step // span).argsort(stable=True).argsort()]
