"""Random models, and sequences drawn from them."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data import arguments
from khmm_torch.data.arguments import normalised, whole_number
from khmm_torch.data.classes import beside_arrays
from khmm_torch.data.naming import labels_of
from khmm_torch.data.observations import MISSING, ArrayLike
from khmm_torch.data.per_step import end_to_end
from khmm_torch.markov.emitting import emitted
from khmm_torch.markov.links import Links
from khmm_torch.markov.model import HMM
from khmm_torch.markov.paths import draw_paths
from khmm_torch.markov.query import build_query, model_of
from khmm_torch.markov.rate_model import Model, batch_of, checked_chain, flat_chain, in_one_order
from khmm_torch.markov.tables import distributions_of
from khmm_torch.markov.walks import Thresholds, cumulative, walk
from khmm_torch.runtime.batches import each, flat
from khmm_torch.runtime.devices import usable
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.memory import require_physical
from khmm_torch.runtime.transformable import transformable

Seed: TypeAlias = int | Sequence[int] | None
_SENSOR_NOISE = {"paper": 1.0, "noisy": 4.0}
_SYSTEM_STREAM, DATA_STREAM, _RUNS_STREAM, PATH_STREAM = 0, 1, 2, 3
_WHILE_DRAWING = 20  # numbers for each step, at the least, where each has a matrix
_LESS = "lower length or the batch"


@eager
def random_hmm(
    states: int,
    symbols: int,
    *,
    batch: int | Sequence[int] = (),
    seed: Seed = None,
    system: Literal["paper", "noisy"] = "paper",
    device: torch.device | str = "cpu",
) -> HMM:
    """Random systems in float64, with a uniform initial distribution.

    With U uniform on [0, 1], the rows of I + U/X give P, and those of [I 0] + U/Y give the sensor,
    which for Y = 5 is right 74% of the time. The `"noisy"` sensor has 4U/Y, and is right 47%.

    Args:
        states: X.
        symbols: Y, which must be at least X.
        batch: The shape (...) of a batch of independent systems.
        seed: A whole number or a list of them. None draws new systems on every call.
        system: The family, `"paper"` or `"noisy"`.
        device: Where the tensors go.

    Returns:
        A model with shapes (..., X, X), (..., X, Y) and (..., X).

    Examples:
        >>> import khmm_torch as khmm
        >>> khmm.random_hmm(3, 4, batch=10, seed=0).sensor.shape
        torch.Size([10, 3, 4])
    """
    states, symbols = whole_number(states, "states", 1), whole_number(symbols, "symbols", 1)
    if symbols < states:
        raise ValueError(f"symbols (Y={symbols}) must be at least states (X={states})")
    if system not in _SENSOR_NOISE:
        raise ValueError(f"system must be 'paper' or 'noisy', not {system!r}")
    sizes = batch if isinstance(batch, Sequence) else [batch]
    shape = [whole_number(size, "batch", 1) for size in sizes]
    noise = random_numbers(seed, _SYSTEM_STREAM).random((*shape, states, states + symbols))
    weights = (
        np.eye(states) + noise[..., :states] / states,
        np.eye(states, symbols) + _SENSOR_NOISE[system] * noise[..., states:] / symbols,
        np.ones((*shape, states)),
    )
    return HMM(*(normalised(torch.from_numpy(x)).to(usable(device)) for x in weights))


@eager
@transformable
@torch.no_grad()
def sample(
    model: Model,
    length: int | None = None,
    *,
    seed: Seed = None,
    return_states: bool = False,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    controls: ArrayLike | None = None,
) -> Any:
    """Draw one sequence of symbols for each problem of a model.

    A seed gives the same symbols on every device, and a longer sequence extends a shorter one of
    the first problem. A distribution's readings are only the same for the same call on one device.
    torch's own generator is left as it was.

    Args:
        model: An `HMM`, a `RateModel` or an estimate, whose batch shape (...) counts the sequences.
            Expand `initial`, or any of the last three arguments, to draw several from one system.
        length: The steps in each sequence. The default is as many as those three have.
        seed: A whole number or a list of them. None draws new symbols on every call.
        return_states: Whether to return the hidden states too.
        times: For a `RateModel`: when each step is observed, of shape (..., length).
        covariates: For a model with coefficients: shape (..., length, K) or (..., 1, K).
        controls: For a model with K matrices: whole numbers below K, of shape (..., length). Each
            picks the matrix of the transition that follows its step.

    Returns:
        Symbols or readings of shape (..., length), or with `return_states` the pair (symbols,
            states). A list of times, covariates or controls gives lists.

    Examples:
        >>> import khmm_torch as khmm
        >>> stay, flip, exact = [[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, 1]]
        >>> khmm.sample(khmm.HMM(flip, exact, [1, 0]), 5, seed=0)
        tensor([0, 1, 0, 1, 0])
        >>> khmm.sample(khmm.HMM([stay, flip], exact, [1, 0]), controls=[0, 1, 0, 0, 1])
        tensor([0, 0, 1, 1, 1])
    """
    beside = {"times": times, "covariates": covariates, "controls": controls}
    given, model = model, model_of(model, **beside)
    beside = {name: x for name, x in beside.items() if x is not None}
    if length is not None or not beside:
        length = whole_number(length, "length", 1)
    if model.sensor is None:
        raise TypeError("sampling needs a sensor; with the identity matrix it gives the states")
    if beside or isinstance(model.sensor, Distribution):
        both = _step_by_step(given, model, length, beside, seed)
    else:
        both = _by_one_matrix(model, int(length or 0), seed, bool(return_states))
    return both if return_states else both[0]


def _by_one_matrix(model: HMM, length: int, seed: Seed, with_states: bool) -> tuple[Any, Any]:
    device = arguments.device_of(**model._asdict())
    sensor = arguments.probabilities(model.sensor, "sensor", 2, device)
    chain, _ = checked_chain(in_one_order(model), sensor.shape[-2], device)
    batch = arguments.common_batch(
        transition=batch_of(chain, "transition"), sensor=sensor.shape[:-2]
    )
    rows = distributions_of(flat_chain(chain, batch), None, [])
    thresholds = Thresholds(cumulative(rows), cumulative(flat(sensor, batch, 2)))
    count = len(thresholds.sensor)
    require_physical(count * length * (1 + with_states), "the sample", _LESS)
    symbols = torch.empty(count, length, dtype=torch.int64, device=device)
    path = torch.empty_like(symbols) if with_states else None
    walk(thresholds, [_stream(seed, DATA_STREAM)], symbols, path)
    return symbols.reshape(*batch, length), each(lambda x: x.reshape(*batch, length), path)


def _step_by_step(
    given: Any, model: Any, length: int | None, beside: dict[str, Any], seed: Seed
) -> tuple[Any, Any]:
    """Through the table that decodes unseen steps. Equal matrices give the draws of one."""
    if getattr(model, "exact_entry", None):
        raise TypeError("an exact entry changes the times of the visits: use sample_visits")
    unseen = _unseen(given, model.sensor, length, beside)
    query = build_query(unseen, given, None, False, censored={}, exact_times=False, **beside)
    steps, panel = query.sequences.steps(), query.panel
    draws = torch.from_numpy(random_numbers(seed, DATA_STREAM).random((len(steps.codes), 2)))
    weights = query.parameters.initial[steps.problem].where(steps.opens[:, None], 1)
    weights = weights * steps.emitted(query.parameters.emissions)
    (path,) = draw_paths(Links.of(query.parameters, steps), weights, draws[None, :, 0])
    sensor = panel.distribution or panel.shaped(panel.sensor, torch.float64)
    seen = emitted(sensor, panel.batch, panel.sequences.lengths[:, 0], path, draws[:, 1])
    return query.laid_out(seen, MISSING), query.laid_out(path, MISSING)


def _unseen(given: Any, sensor: Any, length: int | None, beside: dict[str, Any]) -> Any:
    """Observations that are all missing, in the layout of the other arguments."""
    sizes, is_listed = np.zeros((), np.int64), False
    for name, value in beside.items():
        if name == "covariates":
            value = beside_arrays(value, labels_of(getattr(given, "coefficients", None)))
        _, lengths, listed = end_to_end(value, name, 1 + (name == "covariates"))
        arguments.common_batch(times=sizes.shape, **{f"the {name}": lengths.shape})
        sizes, is_listed = np.maximum(sizes, lengths.numpy()), is_listed or listed
    sizes = np.full_like(sizes, length) if length else sizes
    event, value = (
        (sensor.event_shape, np.nan) if isinstance(sensor, Distribution) else ((), MISSING)
    )
    require_physical(_WHILE_DRAWING * sizes.sum(), "the sample", _LESS)
    if is_listed and sizes.ndim == 1:
        return [np.full((size, *event), value) for size in sizes]
    return np.full((*sizes.shape, sizes.max(), *event), value)


def sample_each(models: HMM, seeds: Sequence[Seed], symbols: Int[Tensor, "problems steps"]) -> None:
    """Fill each row with what `sample` would draw from that problem alone, with its own seed."""
    rows = torch.cat([models.transition, models.initial[:, None]], 1)
    thresholds = Thresholds(cumulative(rows), cumulative(models.sensor))
    walk(thresholds, [_stream(seed, DATA_STREAM) for seed in seeds], symbols)


def sample_copies(model: HMM, seed: Seed, symbols: Int[Tensor, "copies steps"]) -> None:
    """Fill the rows as `sample` would from a batch of one model, which is never copied whole."""
    rows = torch.cat([model.transition, model.initial[None]])
    tables = (cumulative(x).expand(len(symbols), -1, -1) for x in (rows, model.sensor))
    walk(Thresholds(*tables), [_stream(seed, DATA_STREAM)], symbols)


def sample_with_runs(
    model: HMM, length: int, persistence: float, seed: Seed
) -> Int[Tensor, "2 length"]:
    """One problem's states and symbols, on the CPU, from a sensor whose errors come in runs.

    With the probability `persistence`, a step keeps the random draw behind the symbol before it.
    So each step alone still has the model's error rates.
    """
    states = sample(model, length, seed=seed, return_states=True)[1].numpy()
    draws, keeps = random_numbers(seed, _RUNS_STREAM).random((length, 2)).T
    draws = draws[np.maximum.accumulate(np.arange(length) * (keeps >= persistence))]
    symbols = np.empty_like(states)
    for state, thresholds in enumerate(cumulative(model.sensor).numpy()):
        symbols[states == state] = np.searchsorted(thresholds, draws[states == state], "right")
    return torch.from_numpy(np.stack([states, symbols]))


def random_numbers(seed: Seed, stream: int) -> np.random.Generator:
    return np.random.default_rng(_stream(seed, stream))


def _stream(seed: Seed, stream: int) -> np.random.SeedSequence:
    """One seed gives unrelated streams to a system and to its data."""
    try:
        return np.random.SeedSequence(seed, spawn_key=(stream,))
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}") from None
