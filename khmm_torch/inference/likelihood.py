"""The public log-likelihood."""

from __future__ import annotations  # help() then shows the short names of the types

from typing import Literal, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import common_batch, device_of, float_type, probabilities
from khmm_torch.data.observations import ArrayLike, Observations
from khmm_torch.data.orientation import doubt_column
from khmm_torch.data.packing import observe
from khmm_torch.data.sequences import Sequences
from khmm_torch.inference import scan
from khmm_torch.inference.autograd import DENSE_STATES, SharedPass, closed_form
from khmm_torch.inference.backends import BACKENDS, triton
from khmm_torch.markov.model import HMM, checked_distributions, checked_model, in_one_order
from khmm_torch.markov.parameters import Order, Parameters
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


def build_query(y: Observations, model: HMM, lengths: ArrayLike | None, pooled: bool) -> Query:
    device = device_of(y=y, **checked_model(model)._asdict())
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


@eager
def log_likelihood(
    y: Observations,
    model: HMM,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    backend: Literal["auto", "scan", "triton"] = "auto",
) -> Float[Tensor, "*batch"]:
    """The log-probability of each problem's observations, by the forward algorithm.

    It is differentiable in every parameter, to any order, also under `torch.func`. Rows of
    probabilities are used as they are, without being renormalised.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, or `Evidence`.
        model: The model, whose batch shape broadcasts with that of `y`.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            whose log-likelihoods are added.
        backend: `"auto"` takes derivatives from a forward-backward pass, in the fastest kernels
            for the data's device. `"triton"` insists on the GPU kernels for that pass. `"scan"`
            is the reference, which leaves derivatives to autograd at far greater cost.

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
    parameters, sequences, offset, longest, batch, dtype = build_query(y, model, lengths, pooled)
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
            order = Order.SCORE if with_emissions else Order.HESSIAN
        shared = SharedPass(order, with_emissions, backend=BACKENDS.get(backend))
        value = closed_form(shared, parameters, sequences)
    return (value + offset).reshape(batch).to(dtype)
