"""The least errors that a sensor allows."""

from __future__ import annotations  # help() then shows the short names of the types

import numbers
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data import arguments
from khmm_torch.data.arguments import ROUNDING, first_place, indexed, normalised
from khmm_torch.data.families import NO_FAMILY, tabulated
from khmm_torch.data.known import checked_known
from khmm_torch.data.labels import StateOrder
from khmm_torch.data.naming import labels_of
from khmm_torch.data.observations import ArrayLike
from khmm_torch.data.readings import checked_distribution, edges
from khmm_torch.data.translation import translated
from khmm_torch.inference.windows import System
from khmm_torch.markov.model import HMM
from khmm_torch.markov.rate_model import HasModel
from khmm_torch.markov.stationary import is_reducible, long_run
from khmm_torch.results.least_variances import Precision, least_variances
from khmm_torch.results.uncertainty import deviations
from khmm_torch.runtime.batches import flat
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.gradients import not_differentiable
from khmm_torch.runtime.transformable import transformable
from khmm_torch.runtime.transforms import with_ordinary_tensors
from khmm_torch.status import warn

_LEAST_ENTRY = 1e-10  # the bound at a free zero is its limit from inside
_PRECISION = Precision(change=1e-2, noise=5e-3)
_PROMISED = 4  # times that noise: no result is further off without a warning
_MOVING_SUPPORT = (
    "cramer_rao is not differentiable in the ends of a distribution's support: detach them, or "
    "make the sensor a matrix by taking its cdf at fixed thresholds"
)


@eager
@transformable
@with_ordinary_tensors
def cramer_rao(
    model: HMM | HasModel, steps: float, *, known: ArrayLike | None = None
) -> Float[Tensor, "*batch X X"]:
    """The least standard error of each entry of the transition matrix, which a long fit reaches.

    It needs no data, and is the same on every call. It falls as the square root of `steps`, and
    holds once the chain has made each of its moves many times. So `initial` does not matter.

    Args:
        model: An `HMM` with one matrix, or an estimate of one. Its sensor is a matrix or a
            `Distribution`, and is taken as known.
        steps: How many steps are observed.
        known: Shape (..., X, X): NaN where the transition matrix is to be estimated, and its own
            value where it is held. What an estimate held or tied is not carried over.

    Returns:
        Errors of shape (..., X, X), differentiable once in the transition matrix and the sensor.
            A held entry has zero, and one that no amount of data determines has infinity.

    Raises:
        ValueError: If the input is wrong, or some state cannot be reached from some other.

    Examples:
        >>> import khmm_torch as khmm
        >>> chain = [[0.9, 0.1], [0.1, 0.9]]
        >>> sensors = [[[1, 0], [0, 1]], [[0.8, 0.2], [0.2, 0.8]]]
        >>> khmm.cramer_rao(khmm.HMM(chain, sensors, [0.5, 0.5]), 10_000)[:, 0, 1]
        tensor([0.0042, 0.0066], dtype=torch.float64)
    """
    steps = steps.item() if isinstance(steps, Tensor) and _is_constant_number(steps) else steps
    if not (isinstance(steps, numbers.Real) and 0 < float(steps) < np.inf):
        raise ValueError(f"steps must be a positive number, not {steps!r}")
    return least_errors(model, known, _PRECISION) / float(steps) ** 0.5


def _is_constant_number(value: Tensor) -> bool:
    return not (value.ndim or value.requires_grad)


def least_errors(model: Any, known: Any, precision: Precision) -> Float[Tensor, "*batch X X"]:
    """For one step."""
    chain = _one_matrix(model)
    device = arguments.device_of(transition=chain.transition, sensor=chain.sensor)
    given = {"sensor": translated(None, chain.sensor).sensor, "transition": chain.transition}
    sensor, transition, known = StateOrder().align(**given, known=known)
    family, dtype, ends = None, arguments.float_type(sensor), list[Tensor]()
    if isinstance(sensor, Distribution):
        ends = edges(sensor)
        if (found := tabulated(checked_distribution(sensor))) is None:
            raise ValueError(NO_FAMILY)
        family, sensor = found.family, found.table.to(CPU, torch.float64)
    else:
        sensor = normalised(_at_least(arguments.probabilities(sensor, "sensor", 2, CPU), 0))
    transition = arguments.probabilities(transition, "transition", 2, CPU, sensor.shape[-2])
    held = checked_known(known, sensor.shape[-2])
    parts = {"transition": transition, "sensor": sensor, "known": held}
    batch = arguments.common_batch(**{name: x.shape[:-2] for name, x in parts.items()})
    rows, free = _distributions(*torch.broadcast_tensors(transition, held))
    problems = zip(*(flat(x, batch, 2) for x in (rows, sensor, free)), strict=True)
    values, doubts = zip(
        *(least_variances(System(x, y, family), z, precision) for x, y, z in problems), strict=True
    )
    if max(doubts) > _PROMISED * precision.noise:
        warn(f"the sensor shows so little of the chain that the bound may be {max(doubts):.0%} off")
    errors = not_differentiable(deviations(torch.stack(values)), _MOVING_SUPPORT, *ends)
    return errors.reshape(*batch, *errors.shape[1:]).to(device, dtype)


def _one_matrix(given: Any) -> HMM:
    model = getattr(given, "model", given)
    has_effects = getattr(given, "coefficients", None) is not None
    if not isinstance(model, HMM) or has_effects or "controls" in labels_of(model.transition):
        raise TypeError(
            "cramer_rao takes an HMM with one matrix, or an estimate of one. With rates, "
            "covariates or controls the errors depend on the whole design: fit a long sample of it"
        )
    if model.sensor is None:
        raise TypeError("cramer_rao needs a sensor: a matrix, or a distribution")
    return model


def _at_least(entries: Tensor, least: Tensor | float) -> Tensor:
    """An entry that is raised keeps its gradient."""
    return entries + (least - entries.detach()).clamp(min=0)


def _distributions(
    transition: Float[Tensor, "*batch X X"], held: Float[Tensor, "*batch X X"]
) -> tuple[Float[Tensor, "*batch X+1 X"], Bool[Tensor, "*batch X X"]]:
    """The rows of the matrix and its long run, and which entries are free."""
    if (wrong := (transition - held).abs() > ROUNDING).any():
        place = first_place(wrong)
        raise ValueError(
            f"known holds entry {list(place)} at {held[place].item():g}, but the model has "
            f"{transition[place].item():g} there: hold it at that, or write NaN"
        )
    if (split := is_reducible(transition)).any():
        raise ValueError(
            f"{indexed('transition', first_place(split))} is reducible, so what one long sequence "
            "shows depends on where it starts: take each closed class of states by itself, or fit "
            "a sample of many sequences and read its stderr"
        )
    matrix = normalised(_at_least(transition, _LEAST_ENTRY * held.isnan().double()))
    return torch.cat([matrix, _at_least(long_run(matrix), 0)[..., None, :]], -2), held.isnan()
