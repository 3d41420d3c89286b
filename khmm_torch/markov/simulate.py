"""Random models, and sequences drawn from them."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data import arguments
from khmm_torch.data.arguments import normalised, whole_number
from khmm_torch.markov.model import HMM, checked_distributions, checked_model
from khmm_torch.runtime import compiled
from khmm_torch.runtime.batches import flat, take
from khmm_torch.runtime.devices import usable
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.memory import blocks, require_physical
from khmm_torch.runtime.prefix import compose, prefixes
from khmm_torch.runtime.sharing import in_threads

Seed = int | Sequence[int] | None
_SENSOR_NOISE = {"paper": 1.0, "noisy": 4.0}
_SYSTEM_STREAM, _DATA_STREAM, _RUNS_STREAM = 0, 1, 2


class _Thresholds(NamedTuple):
    """Cumulative probabilities. Row X of `transition` is the initial distribution."""

    transition: Float[Tensor, "problems X+1 X-1"]
    sensor: Float[Tensor, "problems X Y-1"]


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
    noise = _generator(seed, _SYSTEM_STREAM).random((*shape, states, states + symbols))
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
    rows = checked_distributions(model, sensor.shape[-2], device).detach()
    batch = arguments.common_batch(transition=rows.shape[:-2], sensor=sensor.shape[:-2])
    thresholds = _Thresholds(*(_cumulative(flat(x, batch, 2)) for x in (rows, sensor)))
    count, states = thresholds.sensor.shape[:2]
    size = count * length * (1 + return_states)
    require_physical(size, "the sample", "lower length or the batch")
    symbols = torch.empty(count, length, dtype=torch.int64, device=device)
    path = torch.empty_like(symbols) if return_states else None
    generator, on_cpu = _generator(seed, _DATA_STREAM), compiled.has_kernels(device)
    floats = 16 if on_cpu else 12 * states + sensor.shape[-1]
    for part in blocks(count, floats * length, device):
        state = torch.full((part.stop - part.start,), states, device=device)
        for span in blocks(length, floats * len(state), device):
            draws = torch.from_numpy(generator.random((len(state), span.stop - span.start, 2)))
            walk = _walk_compiled if on_cpu else _walk_scan
            seen, visited = walk(take(thresholds, part), state, draws.to(device))
            symbols[part, span], state = seen, visited[:, -1].contiguous()
            if path is not None:
                path[part, span] = visited
    symbols = symbols.reshape(*batch, length)
    return symbols if path is None else (symbols, path.reshape(*batch, length))


def sample_with_runs(
    model: HMM, length: int, persistence: float, seed: Seed
) -> Int[Tensor, "2 length"]:
    """One problem's states and symbols, on the CPU, from a sensor whose errors come in runs.

    With the probability `persistence`, a step keeps the random draw behind the symbol before it.
    So each step alone still has the model's error rates.
    """
    states = sample(model, length, seed=seed, return_states=True)[1].numpy()
    draws, keeps = _generator(seed, _RUNS_STREAM).random((length, 2)).T
    draws = draws[np.maximum.accumulate(np.arange(length) * (keeps >= persistence))]
    symbols = np.empty_like(states)
    for state, thresholds in enumerate(_cumulative(model.sensor).numpy()):
        symbols[states == state] = np.searchsorted(thresholds, draws[states == state], "right")
    return torch.from_numpy(np.stack([states, symbols]))


def _generator(seed: Seed, stream: int) -> np.random.Generator:
    """One seed gives unrelated streams to a system and to its data."""
    try:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream,)))
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}") from None


def _cumulative(rows: Float[Tensor, "*rows outcomes"]) -> Float[Tensor, "*rows outcomes-1"]:
    """Dividing by the last sum makes it exactly one, so that a trailing zero is never drawn."""
    sums = rows.clamp(min=0).cumsum(-1)
    return (sums[..., :-1] / sums[..., -1:]).contiguous()


def _walk_scan(
    thresholds: _Thresholds,
    state: Int[Tensor, " problems"],
    draws: Float[Tensor, "problems steps 2"],
) -> tuple[Int[Tensor, "problems steps"], Int[Tensor, "problems steps"]]:
    """Each draw maps every state to a successor; composing the maps is a parallel scan."""
    count, steps = draws.shape[:2]
    spread = draws[:, None, :, 0].expand(-1, thresholds.transition.shape[1], -1).contiguous()
    maps = torch.searchsorted(thresholds.transition, spread, right=True).permute(2, 0, 1)
    composed = prefixes(compose, maps, torch.arange(steps, device=draws.device) == 0)
    problems = torch.arange(count, device=draws.device)
    path = composed[:, problems, state].mT
    return (thresholds.sensor[problems[:, None], path] <= draws[..., 1:]).sum(-1), path


def _walk_compiled(thresholds: _Thresholds, state: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    symbols, path = np.empty((2, *draws.shape[:2]), np.int64)
    arrays = (*(x.numpy() for x in (*thresholds, state, draws)), symbols, path)
    in_threads(
        lambda first, stop: _walk(*(array[first:stop] for array in arrays)),
        np.full(len(state), draws.shape[1]),
    )
    return torch.from_numpy(symbols), torch.from_numpy(path)


@compiled.kernel
def _walk(transition: Any, sensor: Any, first: Any, draws: Any, symbols: Any, path: Any) -> None:
    for problem in range(len(draws)):
        state = first[problem]
        for t in range(draws.shape[1]):
            successor = symbol = 0
            for j in range(transition.shape[2]):
                successor += transition[problem, state, j] <= draws[problem, t, 0]
            state = successor
            for k in range(sensor.shape[2]):
                symbol += sensor[problem, state, k] <= draws[problem, t, 1]
            path[problem, t], symbols[problem, t] = state, symbol
