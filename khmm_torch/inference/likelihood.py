"""The public log-likelihood."""

from __future__ import annotations  # help() then shows the short names of the types

from typing import Any, Literal, NamedTuple

from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.observations import ArrayLike, Observations
from khmm_torch.data.panel import Panel
from khmm_torch.data.preparation import prepare
from khmm_torch.data.sequences import Sequences
from khmm_torch.inference import scan
from khmm_torch.inference.autograd import DENSE_STATES, SharedPass, closed_form
from khmm_torch.inference.backends import BACKENDS, triton
from khmm_torch.markov.model import checked_model
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.markov.rate_model import (
    Model,
    RateModel,
    checked_chain,
    flat_chain,
    match_covariates,
)
from khmm_torch.markov.tables import distributions_of
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transforms import active_transforms, is_tracked

_ONE_MATRIX = (
    "times and covariates need a RateModel, or an estimate that was fitted with them: an HMM moves "
    "once at every step, by one matrix"
)


class Query(NamedTuple):
    """A model and its observations, checked. The first two fields are the arguments of a pass."""

    parameters: Parameters
    sequences: Sequences
    panel: Panel


def build_query(
    y: Any,
    given: Any,
    lengths: Any,
    pooled: bool,
    times: Any = None,
    covariates: Any = None,
    **more: Any,
) -> Query:
    """`given` is a model, or an estimate, whose covariates then count from their own centre."""
    model, effects = getattr(given, "model", given), getattr(given, "_effects", None)
    has_rates, coefficients = isinstance(model, RateModel), getattr(given, "coefficients", None)
    if has_rates and times is None:
        raise TypeError("a RateModel needs the time of each step: pass times=")
    if not has_rates:
        checked_model(model)
        if times is not None or (covariates is not None and coefficients is None):
            raise TypeError(_ONE_MATRIX)
    matrix = model[0] if effects is None else effects.matrix
    chain = {model._fields[0]: matrix, "initial": model.initial}
    panel = prepare(
        y,
        model.sensor,
        chain | {"coefficients": coefficients if effects is None else effects.coefficients},
        lengths=lengths,
        pooled=pooled,
        times=times,
        covariates=covariates,
        exact_entry=getattr(model, "exact_entry", None),
        fitted=coefficients,
        to_fit=False,
        **more,
    )
    numbers = {name: x for name, x in panel.chain.items() if name in model._fields}
    checked, _ = checked_chain(model._replace(**numbers), panel.states, panel.device)
    checked = (
        checked if has_rates else checked._replace(coefficients=panel.chain.get("coefficients"))
    )
    checked, free = flat_chain(checked, panel.batch), None
    match_covariates(checked.coefficients, panel.schedule and panel.schedule.covariates)
    if effects is not None:
        panel = panel.centred_at(panel.per_problem(effects.centre, "estimate", 1))
        free = panel.per_problem(effects.free, "estimate", 2)
    table = distributions_of(checked, panel.schedule, panel.exact_entry, free)
    return Query(Parameters(table, panel.emissions), panel.for_a_pass, panel)


@eager
def log_likelihood(
    y: Observations,
    model: Model,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    backend: Literal["auto", "scan", "triton"] = "auto",
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Float[Tensor, "*batch"]:
    """The log-probability of each problem's observations, by the forward algorithm.

    It is differentiable in every parameter, to any order, also under `torch.func`. Rows of
    probabilities are used as they are, without being renormalised.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, or `Evidence`.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
        model: An `HMM`, a `RateModel` or an estimate, whose batch shape broadcasts with `y`'s.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            whose log-likelihoods are added.
        backend: `"auto"` takes derivatives from a forward-backward pass, in the fastest kernels
            for the data's device. `"triton"` insists on the GPU kernels for that pass. `"scan"`
            is the reference, which leaves derivatives to autograd at far greater cost.
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a model with coefficients: shape (steps, K) for each sequence.

    Returns:
        One value per problem, of shape (...). It is -inf where the observations are impossible.

    Raises:
        ValueError: If the input is wrong, or the backend that was named cannot run.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[0.9, 0.1], [0.2, 0.8]], [[1, 0], [0, 1]], [0.5, 0.5])
        >>> khmm.log_likelihood([[0, 0, 1], [1, 1]], model).exp()
        tensor([0.0450, 0.4000], dtype=torch.float64)
    """
    if backend not in ("auto", "scan", "triton"):
        raise ValueError(f"backend must be 'auto', 'scan' or 'triton', not {backend!r}")
    parameters, sequences, panel = build_query(y, model, lengths, pooled, times, covariates)
    if backend == "triton" and (reason := triton.obstacle(panel.device, parameters.states)):
        triton.refuse(reason)
    transforms = active_transforms()
    # torch does not differentiate a custom forward-mode rule in forward mode again.
    if backend == "scan" or transforms.count("Jvp") > 1:
        value = scan.log_likelihood(parameters, sequences, panel.extent.longest)
    else:
        with_emissions = is_tracked(parameters.emissions)
        order = Order.SCORE if is_tracked(*parameters) else Order.VALUE
        if {"Jvp", "Grad"} <= set(transforms) and parameters.states <= DENSE_STATES:
            order = Order.SCORE if with_emissions or panel.schedule else Order.HESSIAN
        shared = SharedPass(order, with_emissions, backend=BACKENDS.get(backend))
        value = closed_form(shared, parameters, sequences)
    return panel.shaped(value + panel.offset)
