"""What the states were: filtering, smoothing, the best path, and paths drawn at random.

The backend serves wherever it can be shown to lose nothing. The rest, and derivatives beyond the
first, come from the reference scan.
"""

from __future__ import annotations  # help() then shows the short names of the types

from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import whole_number
from khmm_torch.data.observations import MISSING, ArrayLike, Censored, Observations
from khmm_torch.inference import scan
from khmm_torch.inference.backends import backend_for
from khmm_torch.inference.forward_backward import forward_backward, leaking
from khmm_torch.inference.impossible import first_impossible
from khmm_torch.inference.semiring import Semiring
from khmm_torch.markov.links import Links
from khmm_torch.markov.parameters import SAFE_ENTRY, Order, Parameters
from khmm_torch.markov.paths import draw_paths, draw_paths_by_logs
from khmm_torch.markov.query import Query, build_query
from khmm_torch.markov.rate_model import Model
from khmm_torch.markov.simulate import PATH_STREAM, Seed, random_numbers
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.gradients import implicit
from khmm_torch.runtime.memory import blocks, require_physical
from khmm_torch.runtime.transformable import transformable
from khmm_torch.runtime.trees import map_tensors


@eager
@transformable
def filtered(
    y: Observations,
    model: Model,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    controls: ArrayLike | None = None,
    censored: Censored | None = None,
    exact_times: bool | None = None,
) -> Any:
    """Each state's probability at each step, given the observations up to that step.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, or `Evidence`.
            Labels, in lists, Series or a long frame, are matched to those of the sensor. If that
            is a distribution, these are its readings, with NaN for a step that passed unseen.
        model: An `HMM`, a `RateModel` or an estimate, whose batch shape broadcasts with `y`'s.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which then share that problem's model.
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a model with coefficients: shape (steps, K) for each sequence.
        controls: For a model with K matrices: a whole number below K for each step, laid out as `y`
            is. It picks the matrix of the transition that follows that step.
        censored: Codes that say only which states are possible, as for `fit`.
        exact_times: Whether the rows are a log of moves, as for `fit_rates`. For both, the default
            is what an estimate was fitted with.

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
    query = build_query(
        y, model, lengths, pooled, times, covariates, controls, censored, exact_times
    )
    return query.laid_out(_posteriors(query, smooth=False), 0)


@eager
@transformable
def smoothed(
    y: Observations,
    model: Model,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    controls: ArrayLike | None = None,
    censored: Censored | None = None,
    exact_times: bool | None = None,
) -> Any:
    """Each state's probability at each step, given the whole sequence, by forward-backward.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, or `Evidence`.
            Labels, in lists, Series or a long frame, are matched to those of the sensor. If that
            is a distribution, these are its readings, with NaN for a step that passed unseen.
        model: An `HMM`, a `RateModel` or an estimate, whose batch shape broadcasts with `y`'s.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which then share that problem's model.
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a model with coefficients: shape (steps, K) for each sequence.
        controls: For a model with K matrices: a whole number below K for each step, laid out as `y`
            is. It picks the matrix of the transition that follows that step.
        censored: Codes that say only which states are possible, as for `fit`.
        exact_times: Whether the rows are a log of moves, as for `fit_rates`. For both, the default
            is what an estimate was fitted with.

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
    query = build_query(
        y, model, lengths, pooled, times, covariates, controls, censored, exact_times
    )
    return query.laid_out(_posteriors(query, smooth=True), 0)


@eager
@transformable
def viterbi(
    y: Observations,
    model: Model,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    controls: ArrayLike | None = None,
    censored: Censored | None = None,
    exact_times: bool | None = None,
) -> Any:
    """The most probable path of states. Where several are equally probable, it is one of them.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, or `Evidence`.
            Labels, in lists, Series or a long frame, are matched to those of the sensor. If that
            is a distribution, these are its readings, with NaN for a step that passed unseen.
        model: An `HMM`, a `RateModel` or an estimate, whose batch shape broadcasts with `y`'s.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which then share that problem's model.
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a model with coefficients: shape (steps, K) for each sequence.
        controls: For a model with K matrices: a whole number below K for each step, laid out as `y`
            is. It picks the matrix of the transition that follows that step.
        censored: Codes that say only which states are possible, as for `fit`.
        exact_times: Whether the rows are a log of moves, as for `fit_rates`. For both, the default
            is what an estimate was fitted with.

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
        query = build_query(
            y, model, lengths, pooled, times, covariates, controls, censored, exact_times
        )
        parameters, sequences = query.parameters, query.sequences
        # The leak loses no state, and a best path that does not use it is the best without it.
        path = backend_for(sequences.codes.device).best_path(leaking(parameters), sequences)
        if len(path) and path.min() < 0:
            _refuse_impossible(query)
            path = scan.best_path(parameters, sequences, least=0)
    return query.laid_out(path, MISSING)


@eager
@transformable
@torch.no_grad()
def sample_paths(
    y: Observations,
    model: Model,
    count: int,
    *,
    seed: Seed = None,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    controls: ArrayLike | None = None,
    censored: Censored | None = None,
    exact_times: bool | None = None,
) -> Any:
    """Independent paths of states, drawn from their posterior by sampling backward from the filter.

    Any function of a whole path, such as its longest stay, gets its distribution from them. A seed
    gives the same paths on every device, and more paths extend fewer.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, or `Evidence`.
            Labels, in lists, Series or a long frame, are matched to those of the sensor. If that
            is a distribution, these are its readings, with NaN for a step that passed unseen.
        model: An `HMM`, a `RateModel` or an estimate, whose batch shape broadcasts with `y`'s.
        count: How many paths to draw for each sequence.
        seed: A whole number or a list of them. None draws new paths on every call.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which then share that problem's model.
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a model with coefficients: shape (steps, K) for each sequence.
        controls: For a model with K matrices: a whole number below K for each step, laid out as `y`
            is. It picks the matrix of the transition that follows that step.
        censored: Codes that say only which states are possible, as for `fit`.
        exact_times: Whether the rows are a log of moves, as for `fit_rates`. For both, the default
            is what an estimate was fitted with.

    Returns:
        States of shape (count, ..., steps), with `MISSING` for padding. A list of sequences gives
            a list, of shapes (count, steps).

    Raises:
        ValueError: If the observations are impossible. The message names the step.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[1, 0], [0, 1]], [[0.75, 0.25], [0.25, 0.75]], [0.5, 0.5])
        >>> paths = khmm.sample_paths([0, 0], model, 10_000, seed=0)
        >>> paths.shape, round(paths.double().mean().item(), 1)
        (torch.Size([10000, 2]), 0.1)
    """
    count, generator = whole_number(count, "count", 1), random_numbers(seed, PATH_STREAM)
    query = build_query(
        y, model, lengths, pooled, times, covariates, controls, censored, exact_times
    )
    parameters, steps = query.parameters, query.sequences.steps()
    require_physical(2 * count * len(steps.codes), "drawing the paths", "lower count")
    draw: Any
    if _is_in_range(query):
        weights, draw = _posteriors(query, smooth=False), draw_paths
    else:
        weights, draw = scan.log_filters(parameters, steps, Semiring.SUM), draw_paths_by_logs
    links, weights = Links.of(parameters, steps).reversed(), weights.flip(0)
    paths = steps.problem.new_empty(count, len(weights))
    for part in blocks(count, 4 * len(weights), CPU):
        draws = torch.from_numpy(generator.random(paths[part].shape))
        paths[part] = draw(links, weights, draws).flip(1)
    return map_tensors(lambda x: x.movedim(-1, 0), query.laid_out(paths.mT, MISSING))


def _posteriors(query: Query, smooth: bool) -> Float[Tensor, "steps X"]:
    parameters, sequences = each(Tensor.detach, query.parameters), query.sequences

    def by_scan(_: int, *tensors: Tensor) -> Tensor:
        return scan.posteriors(Parameters(*tensors), sequences, Semiring.SUM, smooth)

    if not _is_in_range(query):
        return by_scan(0, *query.parameters)
    backend = backend_for(sequences.codes.device)
    found = backend.posteriors(parameters, sequences, Semiring.SUM, smooth)
    pullback = partial(backend.posterior_gradient, parameters, sequences, smooth)
    return implicit(found, pullback, *query.parameters, exact=by_scan)


def _is_in_range(query: Query) -> bool:
    """Where the leak does not matter, neither does underflow. Impossible data is refused."""
    parameters, sequences = query.parameters, query.sequences
    if parameters.distributions.min() >= SAFE_ENTRY and parameters.emissions.any(2).all():
        return True
    if not (is_reliable := forward_backward(parameters, sequences, Order.SCORE).reliable.all()):
        _refuse_impossible(query)
    return bool(is_reliable)


def _refuse_impossible(query: Query) -> None:
    if found := first_impossible(query.parameters, query.sequences):
        ending = " under this model: check the zeros in its sensor, transition and initial"
        raise found.error(query.panel.extent, ending)
