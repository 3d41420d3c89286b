"""The public log-likelihood."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import common_batch, device_of, float_type, probabilities
from khmm_torch.data.frames import unframed
from khmm_torch.data.observations import ArrayLike, Observations
from khmm_torch.data.orientation import doubt_column
from khmm_torch.data.packing import is_list_of_sequences, observe
from khmm_torch.data.per_step import Extent
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.schedule import scheduled
from khmm_torch.data.sequences import Sequences
from khmm_torch.data.translation import translated
from khmm_torch.inference import scan
from khmm_torch.inference.autograd import DENSE_STATES, SharedPass, closed_form
from khmm_torch.inference.backends import BACKENDS, triton
from khmm_torch.markov.model import HMM, checked_distributions, checked_model, in_one_order
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.markov.rate_model import (
    RateModel,
    batch_of,
    checked_chain,
    flat_chain,
    match_covariates,
    rates_in_one_order,
)
from khmm_torch.markov.tables import distributions_of
from khmm_torch.runtime.batches import flat
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transforms import active_transforms, is_tracked


class Query(NamedTuple):
    """A model and its observations, checked, with the batch merged into one axis."""

    parameters: Parameters
    sequences: Sequences
    offset: Float[Tensor, " problems"]
    longest: int
    batch: tuple[int, ...]
    dtype: torch.dtype
    is_listed: bool = False  # whether the sequences came as a list, or in a long frame
    names: Sequence[object] = ()  # of the sequences


def build_query(
    y: Observations,
    model: HMM | RateModel,
    lengths: ArrayLike | None,
    pooled: bool,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Query:
    model = model if isinstance(model, RateModel) else checked_model(model)
    y, times, covariates, _ = unframed(
        y, times, covariates, fitted=getattr(model, "coefficients", None)
    )
    y, sensor, labels = translated(y, model.sensor)
    build = _in_continuous_time if isinstance(model, RateModel) else _on_a_grid
    query = build(y, model._replace(sensor=sensor), lengths, pooled, times, covariates)
    is_listed = isinstance(y, Ragged) or is_list_of_sequences(y)
    return query._replace(is_listed=is_listed, names=labels.get("problems", ()))


def _on_a_grid(
    y: Observations, model: Any, lengths: Any, pooled: bool, times: Any, covariates: Any
) -> Query:
    device = device_of(y=y, **model._asdict())
    if times is not None or covariates is not None:
        raise TypeError("times and covariates need a RateModel: an HMM moves once at every step")
    y, model = in_one_order(y, model)
    sensor = None if model.sensor is None else probabilities(model.sensor, "sensor", 2, device)
    sequences, emissions, offset, longest, _ = observe(y, sensor, lengths, pooled, device)
    rows = checked_distributions(model, emissions.shape[-1], device)
    batch = common_batch(
        y=sequences.starts.shape[:-1], sensor=emissions.shape[:-2], transition=rows.shape[:-2]
    )
    if longest == 1 and lengths is None:
        sensors = () if sensor is None else sensor.shape[:-2]
        doubt_column(y, sequences, pooled, common_batch(sensor=sensors, transition=rows.shape[:-2]))
    parameters = Parameters(flat(rows, batch, 2), flat(emissions, batch, 2))
    dtype = float_type(y if sensor is None else model.sensor)
    sequences, offset = sequences.flatten(batch), flat(offset, batch, 0)
    return Query(parameters, sequences, offset, longest, batch, dtype)


def _in_continuous_time(
    y: Observations, model: Any, lengths: Any, pooled: bool, times: Any, covariates: Any
) -> Query:
    if times is None:
        raise TypeError("a RateModel needs the time of each step: pass times=")
    device = device_of(y=y, rates=model.rates, sensor=model.sensor, initial=model.initial)
    y, model = rates_in_one_order(y, model)
    sensor = None if model.sensor is None else probabilities(model.sensor, "sensor", 2, device)
    sequences, emissions, offset, longest, _ = observe(y, sensor, lengths, pooled, device)
    chain, exact_entry = checked_chain(model, emissions.shape[-1], device)
    batch = common_batch(
        y=sequences.starts.shape[:-1], sensor=emissions.shape[:-2], rates=batch_of(chain)
    )
    sequences, emissions = sequences.flatten(batch), flat(emissions, batch, 2)
    extent = Extent(sequences.lengths, longest, batch, bool(pooled))
    sequences, schedule = scheduled(sequences, emissions, extent, times, covariates, exact_entry)
    match_covariates(chain.coefficients, schedule.covariates)
    parameters = Parameters(
        distributions_of(flat_chain(chain, batch), schedule, exact_entry), emissions
    )
    dtype = float_type(y if sensor is None else model.sensor)
    return Query(parameters, sequences, flat(offset, batch, 0), longest, batch, dtype)


@eager
def log_likelihood(
    y: Observations,
    model: HMM | RateModel,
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
        model: The model, whose batch shape broadcasts with that of `y`.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            whose log-likelihoods are added.
        backend: `"auto"` takes derivatives from a forward-backward pass, in the fastest kernels
            for the data's device. `"triton"` insists on the GPU kernels for that pass. `"scan"`
            is the reference, which leaves derivatives to autograd at far greater cost.
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a `RateModel` with coefficients: shape (steps, K) for each sequence.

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
    query = build_query(y, model, lengths, pooled, times, covariates)
    parameters, sequences, offset, longest, batch, dtype, *_ = query
    if backend == "triton" and (reason := triton.obstacle(offset.device, parameters.states)):
        triton.refuse(reason)
    transforms = active_transforms()
    # torch does not differentiate a custom forward-mode rule in forward mode again.
    if backend == "scan" or transforms.count("Jvp") > 1:
        value = scan.log_likelihood(parameters, sequences, longest)
    else:
        with_emissions = is_tracked(parameters.emissions)
        order = Order.SCORE if is_tracked(*parameters) else Order.VALUE
        if {"Jvp", "Grad"} <= set(transforms) and parameters.states <= DENSE_STATES:
            order = Order.SCORE if with_emissions or times is not None else Order.HESSIAN
        shared = SharedPass(order, with_emissions, backend=BACKENDS.get(backend))
        value = closed_form(shared, parameters, sequences)
    return (value + offset).reshape(batch).to(dtype)
