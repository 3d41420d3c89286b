"""Covariates in standard units, and the refusal of those whose effects cannot be told apart."""

from itertools import compress
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import first_place
from khmm_torch.data.arrays import items_of
from khmm_torch.data.errors import CollinearError
from khmm_torch.data.naming import AxisLabels, labels_along, present
from khmm_torch.data.per_step import Extent
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.schedule import Schedule
from khmm_torch.runtime.devices import CPU

OUTLYING = 20
"""A covariate so many typical distances from its median would dwarf the others' spread."""
_MOST = 0.9  # of the weight, which is never outlying
_CONSTANT = 1e-12  # a spread this far below the mean is rounding
_TIE = 1e-9  # of the weight: where one half ends at a value, the median is halfway to the next
_COLLINEAR = 1e-11  # an eigenvalue of the correlations that single precision leaves of a zero
_INVOLVED = 1e-3  # a covariate's share of the direction that has it


def covariate_labels(covariates: Any) -> AxisLabels:
    if isinstance(covariates, Ragged):
        return covariates.labels
    first = next(iter(items_of(covariates) or [covariates]))
    return present(covariates=labels_along(first.columns)) if hasattr(first, "columns") else {}


def centre_and_spread(
    schedule: Schedule, extent: Extent, labels: AxisLabels
) -> tuple[Float[Tensor, "problems K"], Float[Tensor, "problems K"]]:
    """The mean and standard deviation over each problem's transitions, with outliers drawn in."""
    if not schedule.covariates.shape[2]:
        raise ValueError("covariates has no columns: leave it out for a model without any")
    shares = torch.nn.functional.normalize(schedule.transitions[..., None], 1, 1)
    values = _winsorised(schedule.covariates.to(CPU), shares)
    names = list(labels.get("covariates", range(values.shape[2])))
    centre = (shares * values).sum(1)
    # The spread only scales θ, and so changes no result.
    centred = (values - centre[:, None]).detach() * shares.sqrt()
    spread = centred.norm(dim=1)
    if (constant := spread <= _CONSTANT * centre.abs()).any():
        problem, column = first_place(constant)
        raise CollinearError(
            f"covariate {names[column]!r} is {centre[problem, column].item():g} throughout "
            f"{_sequences(problem, extent)}, so it is collinear with the baseline: drop that "
            "column, since no intercept is needed, or fit sequences that differ in it together, "
            "with pooled=True",
            problem=problem,
            names=[names[column]],
        )
    scaled = centred / spread[:, None]
    sizes, directions = torch.linalg.eigh(scaled.mT @ scaled)
    if (collinear := sizes[:, 0] < _COLLINEAR).any():
        (problem,) = first_place(collinear)
        involved = list(compress(names, directions[problem, :, 0].abs() > _INVOLVED))
        raise CollinearError(
            f"covariates {', '.join(map(repr, involved))} are collinear throughout "
            f"{_sequences(problem, extent)}, so their effects cannot be told apart: drop one of "
            "them, such as one level of a class",
            problem=problem,
            names=involved,
        )
    return centre, spread


def _winsorised(
    values: Float[Tensor, "problems groups K"], shares: Float[Tensor, "problems groups 1"]
) -> Float[Tensor, "problems groups K"]:
    """The typical distance from the median leaves out the values at it, so a rare class is kept."""

    def quantile(of: Tensor, weights: Tensor, level: float = 0.5) -> Float[Tensor, "problems 1 K"]:
        ordered, order = of.sort(1)
        so_far = weights.expand_as(of).gather(1, order).cumsum(1)
        halves = (so_far < so_far[:, -1:] * (level + x) for x in (-_TIE, _TIE))
        lower, upper = (ordered.gather(1, x.sum(1, keepdim=True)) for x in halves)
        return (lower + upper) / 2

    middle = quantile(values, shares)
    distances = (values - middle).abs()
    typical = quantile(distances, shares * (values != middle))
    reach = (OUTLYING * typical).maximum(2 * quantile(distances, shares, _MOST))
    return values.clamp(middle - reach, middle + reach)


def _sequences(problem: int, extent: Extent) -> str:
    count = extent.lengths.shape[1]
    first, last = (extent.name(problem * count + k) for k in (0, count - 1))
    return first if count == 1 else f"{first} to {last}"
