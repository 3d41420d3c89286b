"""Checking a user's model at its start, and making a problem of it."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import as_tensor, common_batch, device_of, probabilities
from khmm_torch.data.arrays import is_pandas
from khmm_torch.data.covariates import covariate_labels
from khmm_torch.data.frames import unframed
from khmm_torch.data.naming import with_labels
from khmm_torch.data.schedule import scheduled
from khmm_torch.data.translation import translated
from khmm_torch.estimators.common.problem import Problem, build_problem
from khmm_torch.estimators.structured.custom_checks import SMOOTH, checked_units
from khmm_torch.estimators.structured.impossible import refuse_impossible
from khmm_torch.estimators.structured.objective import StructuredLikelihood
from khmm_torch.markov.custom import Builder, Custom, parts_of
from khmm_torch.markov.model import HMM, checked_distributions
from khmm_torch.markov.rate_model import RateModel, checked_chain, match_covariates
from khmm_torch.markov.tables import AXES
from khmm_torch.runtime.batches import each, flat
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.transforms import is_tracked, recording

_REMEDY = "Check the zeros in the model that build returns, or mark that step khmm.MISSING"


def build_custom(
    y: Any,
    build: Any,
    start: Any,
    times: Any,
    covariates: Any,
    lengths: Any,
    pooled: bool,
    weights: Any,
    clustered: bool,
) -> tuple[Problem, Problem, tuple[Tensor, ...]]:
    """The problem of a plain matrix, the user's, and the tracked parts that no gradient reaches."""
    start = _checked_start(start)
    y, times, covariates, weights = unframed(y, times, covariates, weights)
    first = start.reshape(-1, start.shape[-1])[0]
    model = build(first.clone())
    if is_pandas(given := getattr(model, "sensor", None)):
        # Symbols that are matched by label settle the order of its columns, once for all calls.
        _, numbered, labels = translated(y, given)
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
    states, exact_entry = _checked_model(model, parts)
    shapes = {name: x.shape[: x.ndim - AXES[name]] for name, x in parts.items()}
    batch = common_batch(start=start.shape[:-1], **shapes)
    sensor = each(Tensor.detach, parts["sensor"]) if "sensor" in moving else parts.get("sensor")
    sensor = each(lambda x: x.to(device_of(y=y)) if x.is_cpu else x, sensor)
    sensor = each(lambda x: with_labels(x.view_as(x), labels), sensor)
    uniform = torch.full((*batch, states), 1 / states, dtype=torch.float64, device=CPU)
    plain = build_problem(y, sensor, uniform, lengths, pooled, None, 0, weights, clustered)

    sequences, emissions, schedule = (
        plain.objective.sequences,
        plain.parameterization.emissions,
        None,
    )
    if times is not None:
        sequences, schedule = scheduled(
            sequences, emissions, plain.extent, times, covariates, exact_entry
        )
        match_covariates(parts.get("coefficients"), schedule.covariates)
    origin = flat(start.to(CPU), plain.batch, 1)
    custom = Custom(
        torch.full_like(origin, torch.nan),
        emissions,
        origin.new_zeros(0, origin.shape[1]),
        torch.ones_like(origin[0], dtype=torch.bool),
        schedule,
        exact_entry,
        "sensor" in moving,
        Builder(build, plain.batch, start.device, "sensor" in moving),
        torch.arange(len(origin), device=CPU),
        origin,
        torch.ones_like(origin),
    ).vectorised()
    custom = replace(custom, unit=checked_units(custom))
    objective, labels = (
        StructuredLikelihood(custom, sequences, 0, None),
        covariate_labels(covariates),
    )
    problem = replace(plain, objective=objective, labels=plain.labels | labels)
    refuse_impossible(problem, _REMEDY, torch.zeros_like(origin))
    built = (x for name, x in parts.items() if name != "sensor" or name in moving)
    return plain, problem, tuple(filter(is_tracked, built))


def _with_columns(build: Any, columns: Any, theta: Tensor) -> Any:
    model = build(theta)
    return model._replace(sensor=model.sensor.set_axis(columns, axis=1))


def _checked_start(start: Any) -> Float[Tensor, "*batch n"]:
    values = as_tensor(start, "start").detach().double()
    if not values.ndim or not values.numel() or not values.isfinite().all():
        raise ValueError("start must be a vector of finite numbers, with one for each parameter")
    return values


def _checked_model(model: HMM | RateModel, parts: dict[str, Tensor]) -> tuple[int, list[int]]:
    """Its number of states, and those of exact entry."""
    matrix, initial = parts["matrix"].detach(), parts["initial"].detach()
    states = matrix.shape[-1] if matrix.ndim else 1
    try:
        if "sensor" in parts:
            states = probabilities(parts["sensor"].detach(), "sensor", 2, CPU).shape[-2]
        if isinstance(model, HMM):
            checked_distributions(HMM(matrix, None, initial), states, CPU)
            return states, []
        own = RateModel(matrix, None, initial, parts.get("coefficients"), model.exact_entry)
        return states, checked_chain(own, states, CPU)[1]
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
    return moving
