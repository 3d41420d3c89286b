"""Checking a user's model at its start, and preparing the data for it."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data.arguments import as_tensor, device_of, probabilities
from khmm_torch.data.arrays import is_pandas
from khmm_torch.data.design import PLAIN, Design
from khmm_torch.data.families import tabulated
from khmm_torch.data.frames import unframed
from khmm_torch.data.naming import with_labels
from khmm_torch.data.panel import Panel
from khmm_torch.data.preparation import prepare
from khmm_torch.data.translation import translated
from khmm_torch.markov.custom import Builder, Custom, parts_of
from khmm_torch.markov.custom_checks import SMOOTH, checked_units
from khmm_torch.markov.model import HMM
from khmm_torch.markov.rate_model import RateModel, checked_chain, match_covariates
from khmm_torch.runtime.batches import each, flat
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.transforms import is_tracked, recording

_NUDGE = 1e-5  # which single precision still shows
_IN_READINGS = "where the sensor depends on theta, estimates are not differentiable in y"


def custom_model(
    y: Any,
    build: Any,
    start: Any,
    *,
    times: Any,
    covariates: Any,
    weights: Any,
    design: Design = PLAIN,
    **layout: Any,
) -> tuple[Panel, Custom, tuple[Tensor, ...]]:
    """With the tracked parts of the model that no gradient reaches."""
    start = _checked_start(start)
    carries = design.checked(times is not None, covariates is not None).carry_forward
    y, times, covariates, weights, _ = unframed(
        y, times, covariates, weights, carry_forward=carries
    )
    first = start.reshape(-1, start.shape[-1])[0]
    model = build(first.clone())
    if is_pandas(given := getattr(model, "sensor", None)):
        # Symbols that are matched by label settle the order of its columns, once for all calls.
        _, numbered, labels, _ = translated(y, given, design.censored or ())
        build = partial(_with_columns, build, numbered.columns)
    else:
        labels = translated(None, given).labels
    parts = parts_of(model := build(first.clone()))
    if isinstance(model, RateModel) == (times is None) or (
        times is None and covariates is not None
    ):
        raise TypeError(
            "times and covariates go with a build that returns a RateModel, which needs times"
        )
    moving = _moving_parts(build, first)
    exact_entry = _checked_model(model, parts)
    sensor: Any = (
        each(Tensor.detach, parts["sensor"]) if "sensor" in moving else parts.get("sensor")
    )
    sensor = each(lambda x: x.to(device_of(y=y)) if x.is_cpu else x, sensor)
    sensor = each(lambda x: with_labels(x.view_as(x), labels), sensor)
    family = found.family if (found := tabulated(model.sensor)) else None
    if family is not None:
        sensor, family = family.member(sensor), family if "sensor" in moving else None
    names = {"matrix": model._fields[0]}
    chain = {names.get(name, name): x.detach() for name, x in parts.items() if name != "sensor"}
    beside = {"times": times, "covariates": covariates, "weights": weights, "design": design}
    panel = prepare(
        y, sensor, chain | {"parameters": start}, exact_entry=exact_entry, **beside, **layout
    )
    if family is not None:
        if is_tracked(panel.readings):
            raise ValueError(f"{_IN_READINGS}: pass y.detach()")
        panel = replace(panel, offset=torch.zeros_like(panel.offset))  # it then depends on θ
    if panel.has_rates:
        cuts = len(panel.design.cuts)
        match_covariates(parts.get("coefficients"), panel.schedule.covariates, cuts)
    origin = flat(start.to(CPU), panel.batch, 1)
    estimated = [
        name for name in parts if name != "matrix" and (name != "sensor" or name in moving)
    ]
    custom = Custom(
        torch.full_like(origin, torch.nan),
        panel.emissions,
        origin.new_zeros(0, origin.shape[1]),
        torch.ones_like(origin[0], dtype=torch.bool),
        panel.schedule,
        exact_entry,
        (*estimated, "parameters"),
        Builder(build, panel.batch, start.device, "sensor" in moving),
        torch.arange(len(origin), device=CPU),
        origin,
        torch.ones_like(origin),
        family,
        panel.readings if family else None,
    ).vectorised()
    built = (parts[name] for name in ("matrix", *estimated))
    return panel, replace(custom, unit=checked_units(custom)), tuple(filter(is_tracked, built))


def _with_columns(build: Any, columns: Any, theta: Tensor) -> Any:
    model = build(theta)
    return model._replace(sensor=model.sensor.set_axis(columns, axis=1))


def _checked_start(start: Any) -> Float[Tensor, "*batch n"]:
    values = as_tensor(start, "start").detach().double()
    if not values.ndim or not values.numel() or not values.isfinite().all():
        raise ValueError("start must be a vector of finite numbers, with one for each parameter")
    return values


def _checked_model(model: HMM | RateModel, parts: dict[str, Tensor]) -> list[int]:
    """Its states of exact entry."""
    detached: Any = {model._fields[0] if x == "matrix" else x: y.detach() for x, y in parts.items()}
    states = parts["matrix"].shape[-1] if parts["matrix"].ndim else 1
    try:
        if isinstance(model.sensor, Distribution):
            states = model.sensor.batch_shape[-1]
        elif "sensor" in parts:
            states = probabilities(detached["sensor"], "sensor", 2, CPU).shape[-2]
        return checked_chain(model._replace(**detached), states, CPU)[1]
    except ValueError as error:
        raise ValueError(f"in build(start), {error}") from None


def _moving_parts(build: Any, values: Float[Tensor, " n"]) -> set[str]:
    """Those that depend on the parameters."""
    with recording():
        try:
            parts, moving = parts_of(build(values := values.clone().requires_grad_())), set()
        except RuntimeError as error:  # it has just run without a gradient
            raise ValueError(f"build fails where theta needs a gradient: {SMOOTH}") from error
        for name, part in parts.items():
            options: dict[str, Any] = {"allow_unused": True, "retain_graph": True}
            if (
                not part.requires_grad
                or torch.autograd.grad(part.sum(), values, **options)[0] is None
            ):
                continue
            if part.dtype != torch.float64:
                raise ValueError(
                    f"build returns its {name} as {part.dtype}, which is too coarse for errors: "
                    "compute it in float64, as by theta.new_zeros(...) for torch.zeros(...)"
                )
            moving.add(name)
    if "sensor" in parts.keys() - moving and _changes_sensor(
        build, values.detach(), parts["sensor"]
    ):
        raise ValueError(f"the sensor changes with theta, but has lost its gradient: {SMOOTH}")
    return moving


def _changes_sensor(build: Any, values: Float[Tensor, " n"], sensor: Tensor) -> bool:
    try:
        nearby = parts_of(build(values + _NUDGE * (1 + values.abs())))
    except ValueError:  # the start is at the edge of what build takes
        return False
    return not torch.equal(nearby["sensor"], sensor)
