"""The public log-likelihood."""

from __future__ import annotations  # help() then shows the short names of the types

from typing import Any, Literal

from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data.observations import ArrayLike, Censored, Observations
from khmm_torch.inference import scan
from khmm_torch.inference.autograd import DENSE_STATES, SharedPass, closed_form
from khmm_torch.inference.backends import BACKENDS, triton
from khmm_torch.markov.parameters import Order
from khmm_torch.markov.query import build_query, design_of
from khmm_torch.markov.rate_model import (
    Model,
)
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transformable import transformable
from khmm_torch.runtime.transforms import active_transforms, is_tracked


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
    controls: ArrayLike | None = None,
    censored: Censored | None = None,
    exact_times: bool | None = None,
) -> Float[Tensor, "*batch"]:
    """The log-probability of each problem's observations, by the forward algorithm.

    It is differentiable in every parameter, to any order, also under `torch.func`. Rows of
    probabilities are used as they are, without being renormalised.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, or `Evidence`.
            Labels, in lists, Series or a long frame, are matched to those of the sensor. If that
            is a distribution, these are its readings, with NaN for a step that passed unseen.
        model: An `HMM`, a `RateModel` or an estimate, whose batch shape broadcasts with `y`'s.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            whose log-likelihoods are added.
        backend: `"auto"` takes derivatives from a forward-backward pass, in the fastest kernels
            for the data's device. `"triton"` insists on the GPU kernels for that pass. `"scan"`
            is the reference, which leaves derivatives to autograd at far greater cost.
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a model with coefficients: shape (steps, K) for each sequence.
        controls: For a model with K matrices: a whole number below K for each step, laid out as `y`
            is. It picks the matrix of the transition that follows that step.
        censored: Codes that say only which states are possible, as for `fit`.
        exact_times: Whether the rows are a log of moves, as for `fit_rates`. For both, the default
            is what an estimate was fitted with.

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
    beside = (times, covariates, controls, censored, exact_times)
    sensor = getattr(getattr(model, "model", model), "sensor", None)
    # Only symbols or `Evidence` under one matrix are checked and packed without a look at them.
    is_plain = all(x is None for x in beside) and not isinstance(sensor, Distribution)
    is_plain = is_plain and not design_of(model).censored
    function = _log_likelihood if is_plain else transformable(_log_likelihood)
    return function(backend, y, model, lengths, pooled, *beside)


def _log_likelihood(backend: str, *arguments: Any) -> Float[Tensor, "*batch"]:
    parameters, sequences, panel = build_query(*arguments)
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
            order = Order.SCORE if with_emissions or panel.scheduled else Order.HESSIAN
        shared = SharedPass(order, with_emissions, backend=BACKENDS.get(backend))
        value = closed_form(shared, parameters, sequences)
    return panel.shaped(value + panel.offset)
