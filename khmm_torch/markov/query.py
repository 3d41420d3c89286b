"""A given model beside its observations: what the likelihood, the decoders and sampling read."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from khmm_torch.data.design import PLAIN, Design
from khmm_torch.data.naming import labels_of
from khmm_torch.data.panel import Panel
from khmm_torch.data.preparation import prepare
from khmm_torch.data.sequences import Sequences
from khmm_torch.markov.model import checked_model
from khmm_torch.markov.parameters import Parameters
from khmm_torch.markov.rate_model import (
    NO_COVARIATES,
    RateModel,
    checked_chain,
    flat_chain,
    match_covariates,
)
from khmm_torch.markov.tables import parameters_of
from khmm_torch.status import warn

_ONE_MATRIX = (
    "times and covariates need a RateModel, or an estimate that was fitted with them: an HMM moves "
    "once at every step, by one matrix or by that which controls= picks"
)
_AT_ZERO = (
    "this model is a fit's at covariates of zero, and moves by that matrix at every step: pass the "
    "estimate itself, with covariates="
)
_NOT_WHOLE = (
    "this model is a part of a fit with cuts or initial_covariates, for which a model has no room: "
    "pass the estimate itself"
)
_NO_CONTROLS = "this model was fitted with controls, and has a matrix for each: pass controls="


class Query(NamedTuple):
    """A model and its observations, checked. The first two fields are the arguments of a pass."""

    parameters: Parameters
    sequences: Sequences
    panel: Panel

    def laid_out(self, values: Tensor, padding: int) -> Any:
        """Give one value per real step the layout of `y`."""
        panel = self.panel
        lengths, longest, shape = panel.sequences.lengths, panel.extent.longest, panel.extent.shape
        values = values.to(panel.dtype) if values.is_floating_point() else values
        if panel.is_listed and len(shape) == 1:
            return list(values.split(lengths.flatten().tolist()))
        if len(values) < lengths.numel() * longest:
            time = torch.arange(longest, device=values.device)
            inside = time < lengths.to(values.device)[..., None]
            padded = values.new_full((inside.numel(), *values.shape[1:]), padding)
            values = padded.index_put((inside.flatten(),), values)
        return values.reshape(*shape, longest, *values.shape[1:])


def model_of(given: Any, times: Any, covariates: Any, controls: Any) -> Any:
    """`given` is a model or an estimate. It must get what it needs at each step, and no more."""
    model = getattr(given, "model", given)
    coefficients, cuts = getattr(given, "coefficients", None), design_of(given).cuts
    has_effects = coefficients is not None and not (cuts and coefficients.shape[-3] == len(cuts))
    if isinstance(model, RateModel):
        if given is model and "whole" in labels_of(model.rates):
            raise TypeError(_NOT_WHOLE)
        if times is None:
            raise TypeError("a RateModel needs the time of each step: pass times=")
        takes_controls = False
    else:
        has_controls = "controls" in labels_of(checked_model(model).transition)
        if times is not None or (covariates is not None and not has_effects):
            raise TypeError(_ONE_MATRIX)
        if has_controls and controls is None:
            raise TypeError(_NO_CONTROLS)
        takes_controls = has_controls or given is model
    if controls is not None and not takes_controls:
        raise TypeError(
            "controls need an HMM whose transition has the shape (..., K, X, X), or an estimate "
            "that was fitted with them"
        )
    if has_effects and covariates is None:
        raise ValueError(NO_COVARIATES)
    if given is model and "covariates" in labels_of(model[0]):
        warn(_AT_ZERO)
    return model


def design_of(given: Any, **overruled: Any) -> Design:
    """That of an estimate, but for the fields that are not None here."""
    changes = {name: x for name, x in overruled.items() if x is not None}
    return replace(getattr(given, "_design", PLAIN), **changes)


def at_centre(given: Any) -> dict[str, Any]:
    """The arguments about the chain. An estimate's are at the centre of its covariates."""
    model, effects = getattr(given, "model", given), getattr(given, "_effects", None)
    parts = {"matrix": model[0], "initial": model.initial}
    parts |= {"coefficients": getattr(given, "coefficients", None)}
    parts |= {} if effects is None else effects.parts()
    return {model._fields[0]: parts.pop("matrix")} | parts


def build_query(
    y: Any,
    given: Any,
    lengths: Any,
    pooled: bool,
    times: Any = None,
    covariates: Any = None,
    controls: Any = None,
    censored: Any = None,
    exact_times: Any = None,
    **more: Any,
) -> Query:
    """An estimate's covariates count from their own centre."""
    model, effects = model_of(given, times, covariates, controls), getattr(given, "_effects", None)
    panel = prepare(
        y,
        model.sensor,
        at_centre(given),
        lengths=lengths,
        pooled=pooled,
        times=times,
        covariates=covariates,
        controls=controls,
        exact_entry=getattr(model, "exact_entry", None),
        design=design_of(given, censored=censored, exact_times=exact_times),
        fitted=getattr(given, "coefficients", None),
        to_fit=False,
        **more,
    )
    numbers = {name: x for name, x in panel.chain.items() if name in model._fields}
    checked, _ = checked_chain(model._replace(**numbers), panel.states, panel.device)
    if not panel.has_rates:
        rows = checked.matrix.flatten(-3, -2) if panel.controls else checked.matrix
        checked = checked._replace(matrix=rows, coefficients=panel.chain.get("coefficients"))
    checked = checked._replace(initial_coefficients=panel.chain.get("initial_coefficients"))
    checked, free = flat_chain(checked, panel.batch), None
    rows = panel.schedule and panel.schedule.covariates
    match_covariates(checked.coefficients, rows, len(panel.design.cuts))
    if effects is not None and rows is not None:
        centre = effects.centre[..., : rows.shape[2]]
        panel = panel.centred_at(panel.per_problem(centre, "estimate", 1))
        free = panel.per_problem(effects.free, "estimate", 2)
    parameters = parameters_of(checked, panel.emissions, panel.schedule, panel.exact_entry, free)
    return Query(parameters, panel.for_a_pass, panel)
