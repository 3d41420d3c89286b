"""Random models, and sequences drawn from them."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from khmm_torch.data import arguments
from khmm_torch.data.arguments import normalised, whole_number
from khmm_torch.markov.model import HMM, checked_model
from khmm_torch.markov.rate_model import batch_of, checked_chain, flat_chain, in_one_order
from khmm_torch.markov.tables import distributions_of
from khmm_torch.markov.walks import Thresholds, cumulative, walk
from khmm_torch.runtime.batches import flat
from khmm_torch.runtime.devices import usable
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.memory import require_physical

Seed = int | Sequence[int] | None
_SENSOR_NOISE = {"paper": 1.0, "noisy": 4.0}
_SYSTEM_STREAM, DATA_STREAM, _RUNS_STREAM = 0, 1, 2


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
def sample(model: HMM, length: int, *, seed: Seed = None, return_states: bool = False) -> Any:
    """Draw one sequence of symbols for each problem of a model.

    A seed gives the same symbols on every device, and a longer sequence extends a shorter one of
    the first problem. torch's own generator is left alone.

    Args:
        model: The model, whose batch shape (...) counts the sequences. Expand `initial` to draw
            several from one system.
        length: The steps in each sequence.
        seed: A whole number or a list of them. None draws new symbols on every call.
        return_states: Whether to return the hidden states too.

    Returns:
        Symbols of shape (..., length), or with `return_states` the pair (symbols, states).

    Examples:
        >>> import khmm_torch as khmm
        >>> khmm.sample(khmm.HMM([[0, 1], [1, 0]], [[1, 0], [0, 1]], [1, 0]), 5, seed=0)
        tensor([0, 1, 0, 1, 0])
    """
    length = whole_number(length, "length", 1)
    device = arguments.device_of(**checked_model(model)._asdict())
    if model.sensor is None:
        raise TypeError("sampling needs a sensor; with the identity matrix it gives the states")
    sensor = arguments.probabilities(model.sensor, "sensor", 2, device).detach()
    chain, _ = checked_chain(in_one_order(model), sensor.shape[-2], device)
    batch = arguments.common_batch(
        transition=batch_of(chain, "transition"), sensor=sensor.shape[:-2]
    )
    rows = distributions_of(flat_chain(chain, batch), None, []).detach()
    thresholds = Thresholds(cumulative(rows), cumulative(flat(sensor, batch, 2)))
    count = len(thresholds.sensor)
    size = count * length * (1 + return_states)
    require_physical(size, "the sample", "lower length or the batch")
    symbols = torch.empty(count, length, dtype=torch.int64, device=device)
    path = torch.empty_like(symbols) if return_states else None
    walk(thresholds, [_stream(seed, DATA_STREAM)], symbols, path)
    symbols = symbols.reshape(*batch, length)
    return symbols if path is None else (symbols, path.reshape(*batch, length))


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
