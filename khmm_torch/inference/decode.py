"""What the states were: filtering, smoothing and the best path.

The backend serves wherever it can be shown to lose nothing. The rest, and gradients,
come from the reference scan.
"""

from __future__ import annotations  # help() then shows the short names of the types

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.observations import MISSING, ArrayLike, Observations
from khmm_torch.data.panel import Panel
from khmm_torch.inference import scan
from khmm_torch.inference.backends import backend_for
from khmm_torch.inference.forward_backward import forward_backward, leaking
from khmm_torch.inference.impossible import first_impossible
from khmm_torch.inference.likelihood import Query, build_query
from khmm_torch.inference.semiring import Semiring
from khmm_torch.markov.parameters import SAFE_ENTRY, Order
from khmm_torch.markov.rate_model import Model
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transforms import is_tracked


@eager
def filtered(
    y: Observations,
    model: Model,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Any:
    """Each state's probability at each step, given the observations up to that step.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, or `Evidence`.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
        model: An `HMM`, a `RateModel` or an estimate, whose batch shape broadcasts with `y`'s.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which then share that problem's model.
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a model with coefficients: shape (steps, K) for each sequence.

    Returns:
        Differentiable probabilities of shape (..., steps, X), with zeros for padding. A list of
            sequences gives a list.

    Raises:
        ValueError: If the observations are impossible. The message names the step.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[1, 0], [0, 1]], [[0.75, 0.25], [0.25, 0.75]], [0.5, 0.5])
        >>> khmm.filtered([0, 0], model)
        tensor([[0.7500, 0.2500],
                [0.9000, 0.1000]], dtype=torch.float64)
    """
    query = build_query(y, model, lengths, pooled, times, covariates)
    return _unpack(_posteriors(query, smooth=False), 0, query.panel)


@eager
def smoothed(
    y: Observations,
    model: Model,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Any:
    """Each state's probability at each step, given the whole sequence, by forward-backward.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, or `Evidence`.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
        model: An `HMM`, a `RateModel` or an estimate, whose batch shape broadcasts with `y`'s.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which then share that problem's model.
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a model with coefficients: shape (steps, K) for each sequence.

    Returns:
        Differentiable probabilities of shape (..., steps, X), with zeros for padding. A list of
            sequences gives a list.

    Raises:
        ValueError: If the observations are impossible. The message names the step.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[1, 0], [0, 1]], [[0.75, 0.25], [0.25, 0.75]], [0.5, 0.5])
        >>> khmm.smoothed([0, 0], model)
        tensor([[0.9000, 0.1000],
                [0.9000, 0.1000]], dtype=torch.float64)
    """
    query = build_query(y, model, lengths, pooled, times, covariates)
    return _unpack(_posteriors(query, smooth=True), 0, query.panel)


@eager
def viterbi(
    y: Observations,
    model: Model,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Any:
    """The most probable path of states. Where several are equally probable, it is one of them.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, or `Evidence`.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
        model: An `HMM`, a `RateModel` or an estimate, whose batch shape broadcasts with `y`'s.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which then share that problem's model.
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a model with coefficients: shape (steps, K) for each sequence.

    Returns:
        States of shape (..., steps), with `MISSING` for padding. A list of sequences gives a list.

    Raises:
        ValueError: If the observations are impossible. The message names the step.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[0.9, 0.1], [0.1, 0.9]], [[0.8, 0.2], [0.2, 0.8]], [0.5, 0.5])
        >>> khmm.viterbi([0, 0, 1, 0, 0, 1, 1, 1], model)
        tensor([0, 0, 0, 0, 0, 1, 1, 1])
    """
    with torch.no_grad():
        query = build_query(y, model, lengths, pooled, times, covariates)
        parameters, sequences = query.parameters, query.sequences
        # The leak loses no state, and a best path that does not use it is the best without it.
        path = backend_for(sequences.codes.device).best_path(leaking(parameters), sequences)
        if len(path) and path.min() < 0:
            _refuse_impossible(query)
            path = scan.best_path(parameters, sequences, least=0)
    return _unpack(path, MISSING, query.panel)


def _posteriors(query: Query, smooth: bool) -> Float[Tensor, "steps X"]:
    parameters, sequences = query.parameters, query.sequences
    # Where the leak does not matter, neither does underflow. Without it, zeros stay exact.
    in_range = parameters.distributions.min() >= SAFE_ENTRY and parameters.emissions.any(2).all()
    if not (in_range or forward_backward(parameters, sequences, Order.SCORE).reliable.all()):
        _refuse_impossible(query)
    elif not is_tracked(*parameters):
        backend = backend_for(sequences.codes.device)
        return backend.posteriors(parameters, sequences, Semiring.SUM, smooth)
    return scan.posteriors(parameters, sequences, Semiring.SUM, smooth)


def _refuse_impossible(query: Query) -> None:
    if found := first_impossible(query.parameters, query.sequences):
        ending = " under this model: check the zeros in its sensor, transition and initial"
        raise found.error(query.panel.extent, ending)


def _unpack(values: Tensor, padding: int, panel: Panel) -> Any:
    """Give one value per real step the layout of `y`."""
    lengths, longest = panel.sequences.lengths, panel.extent.longest
    values = values.to(panel.dtype) if values.is_floating_point() else values
    shape = panel.extent.shape
    if panel.is_listed and len(shape) == 1:
        return list(values.split(lengths.flatten().tolist()))
    if len(values) < lengths.numel() * longest:
        inside = torch.arange(longest, device=values.device) < lengths.to(values.device)[..., None]
        padded = values.new_full((inside.numel(), *values.shape[1:]), padding)
        values = padded.index_put((inside.flatten(),), values)
    return values.reshape(*shape, longest, *values.shape[1:])
