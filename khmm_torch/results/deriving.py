"""What `derive` does: a quantity at some covariates, for each problem of an estimate."""

from functools import partial
from typing import Any, get_args

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.classes import as_fitted
from khmm_torch.data.naming import Label, coefficient_names
from khmm_torch.data.periods import as_times
from khmm_torch.markov.parameterization import Parts
from khmm_torch.markov.rate_model import checked_covariate_rows
from khmm_torch.results.delta_method import delta_method
from khmm_torch.results.derived import Derived, Quantity, Scale, check_scale
from khmm_torch.results.quantities import AXES, TIMED, Span, named
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.transforms import inspect_values


def derived(
    estimate: Any, f: Any, after: Any, since: Any, covariates: Any, scale: Scale | None
) -> Derived:
    if scale is not None and scale not in get_args(Scale):
        raise ValueError(f"scale must be 'linear', 'log' or 'logit', not {scale!r}")
    if (after is not None or since is not None) and f not in TIMED:
        raise ValueError(f"after and since go only with {', '.join(map(repr, TIMED))}")
    shape, begins = estimate.status.shape, origins(estimate, since)
    covariates, found = as_fitted(covariates, estimate._labels), []
    for place in np.ndindex(shape):
        if callable(f):
            quantity = Quantity(lambda parts: f(_model_of(estimate, parts)), "linear", False)
        else:
            span = Span(1 if after is None else after, begins[place], estimate._design.cuts)
            quantity = named(f, estimate._has_rates, span)
        found.append(_of_one(estimate, quantity, covariates, place))
    value, stderr = (torch.stack(x).reshape(shape + x[0].shape) for x in zip(*found, strict=True))
    value, stderr = value.to(estimate.model[2]), estimate._result(stderr)
    inspect_values(partial(check_scale, scale=scale), value)
    axes = () if callable(f) else _axes_of(estimate, f)[len(shape) - value.ndim :]
    return Derived(value, stderr, scale or quantity.scale, axes)


def origins(estimate: Any, since: Any) -> Float[Tensor, "*batch"]:
    """The time from which others count. It matters only where the rates change at cuts."""
    if since is None and estimate._design.cuts:
        return estimate._effects.earliest.to(CPU)
    times, are_dates = as_times(0 if since is None else since, "since")
    if len(times) != 1:
        raise ValueError("since must be one time")
    estimate._design.require_axis_of_cuts("since", are_dates)
    return torch.full(estimate.status.shape, *times, dtype=torch.float64, device=CPU)


def _axes_of(estimate: Any, name: str) -> tuple[list[Label], ...]:
    """The labels of the last axes of a ready-made value."""
    count = 0 if estimate.coefficients is None else estimate.coefficients.shape[-3]
    labels = estimate._labels | {"coefficients": coefficient_names(estimate._labels, count)}
    axes = (x for x in AXES[name] if x != "periods" or estimate._design.cuts)
    return tuple(labels.get(axis, []) for axis in axes) or ([],)


def _of_one(
    estimate: Any, quantity: Quantity, covariates: Any, place: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    effects = each(lambda x: x[place], estimate._effects)

    def function(parts: Parts) -> Tensor:
        if effects is not None:
            moved = effects.with_parts(parts)
            parts = parts | {"matrix": moved.at(rows, estimate._has_rates)}
            parts |= {} if moved.initial is None else {"initial": moved.initial_at(rows)}
        return quantity.function(parts)

    if covariates is not None or effects is not None:
        cuts = len(estimate._design.cuts)
        rows = checked_covariate_rows(covariates, effects and effects.coefficients, cuts)
    parts = {name: x[place] for name, x in estimate._parts.items()}
    others = tuple(name for name in estimate._estimated if name in parts)
    covered, uncovered = ((), others) if estimate._errors.joint is None else (others, ())
    covariance = estimate._covariance_of("matrix", *covered)[place]
    known = (("matrix", *covered), covariance, uncovered)
    return delta_method(quantity._replace(function=function), parts, *known)


def _model_of(estimate: Any, parts: Parts) -> Any:
    model = estimate.model
    fields = parts | {model._fields[0]: parts["matrix"]}
    views: dict[str, Any] = {}
    if found := estimate._tabulated_sensor:
        views["sensor"] = found.family.member(fields.pop("sensor").to(found.table))
    views |= {x: fields[x].to(getattr(model, x)) for x in model._fields if x in fields}
    return model._replace(**views)
