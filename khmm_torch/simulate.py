"""Random models, and sequences drawn from them."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.arguments import (
    chain_of,
    checked_model,
    common_batch,
    device_of,
    normalised,
    probabilities,
    usable,
    whole_number,
)
from khmm_torch.model import HMM
from khmm_torch.observations import flat
from khmm_torch.runtime import compiled
from khmm_torch.runtime.memory import blocks, require_physical
from khmm_torch.runtime.prefix import compose, prefixes

Seed = int | Sequence[int] | None
_SENSOR_NOISE = {"paper": 1.0, "noisy": 4.0}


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
    """
    states, symbols = whole_number(states, "states", 1), whole_number(symbols, "symbols", 1)
    if symbols < states:
        raise ValueError(f"symbols (Y={symbols}) must be at least states (X={states})")
    if system not in _SENSOR_NOISE:
        raise ValueError(f"system must be 'paper' or 'noisy', not {system!r}")
    sizes = batch if isinstance(batch, Sequence) else [batch]
    shape = [whole_number(size, "batch", 1) for size in sizes]
    noise = np.random.default_rng(_seeds(seed, 0)).random((*shape, states, states + symbols))
    weights = (
        np.eye(states) + noise[..., :states] / states,
        np.eye(states, symbols) + _SENSOR_NOISE[system] * noise[..., states:] / symbols,
        np.ones((*shape, states)),
    )
    target = usable(torch.device(device))
    transition, sensor, initial = (normalised(torch.from_numpy(x)).to(target) for x in weights)
    return HMM(transition, sensor, initial)


def sample(model: HMM, length: int, *, seed: Seed = None, return_states: bool = False) -> Any:
    """One sequence of `length` symbols per problem; with `return_states`, (symbols, states).

    A seed gives the same symbols on every device, and a longer sequence extends a shorter one of
    the first problem. torch's own generator is left alone.
    """
    length = whole_number(length, "length", 1)
    device = device_of(**checked_model(model)._asdict())
    if model.sensor is None:
        raise TypeError("sampling needs a sensor; with the identity matrix it gives the states")
    sensor = probabilities(model.sensor, "sensor", 2, device).detach()
    chain = chain_of(model, sensor.shape[-2], device).detach()
    batch = common_batch(transition=chain.shape[:-2], sensor=sensor.shape[:-2])
    moves, emissions = (_thresholds(flat(x, batch, 2)) for x in (chain, sensor))
    count, states = emissions.shape[:2]
    require_physical(
        count * length * (1 + return_states), "the sample", "lower length or the batch"
    )
    symbols = torch.empty(count, length, dtype=torch.int64, device=device)
    path = torch.empty_like(symbols) if return_states else None
    generator = np.random.default_rng(_seeds(seed, 1))
    on_cpu = compiled.has_kernels(device)
    floats = 16 if on_cpu else 12 * states + sensor.shape[-1]
    for part in blocks(count, floats * length, device):
        state = torch.full((part.stop - part.start,), states, device=device)
        for span in blocks(length, floats * len(state), device):
            draws = torch.from_numpy(generator.random((len(state), span.stop - span.start, 2)))
            walk = _walk_compiled if on_cpu else _walk_scan
            seen, visited = walk(moves[part], emissions[part], state, draws.to(device))
            symbols[part, span], state = seen, visited[:, -1].contiguous()
            if path is not None:
                path[part, span] = visited
    symbols = symbols.reshape(*batch, length)
    return symbols if path is None else (symbols, path.reshape(*batch, length))


def _seeds(seed: Seed, purpose: int) -> np.random.SeedSequence:
    """One seed gives unrelated streams to a system and to its data."""
    try:
        return np.random.SeedSequence(seed, spawn_key=(purpose,))
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}") from None


def _thresholds(rows: Float[Tensor, "G rows outcomes"]) -> Float[Tensor, "G rows outcomes-1"]:
    """Dividing by the last sum makes it exactly one, so that a trailing zero is never drawn."""
    sums = rows.clamp(min=0).cumsum(-1)
    return (sums[..., :-1] / sums[..., -1:]).contiguous()


def _walk_scan(
    moves: Float[Tensor, "G X+1 X-1"],
    emissions: Float[Tensor, "G X Y-1"],
    state: Int[Tensor, " G"],
    draws: Float[Tensor, "G steps 2"],
) -> tuple[Int[Tensor, "G steps"], Int[Tensor, "G steps"]]:
    """Each draw maps every state to a successor; composing the maps is a parallel scan."""
    count, steps = draws.shape[:2]
    spread = draws[:, None, :, 0].expand(-1, moves.shape[1], -1).contiguous()
    maps = torch.searchsorted(moves, spread, right=True).permute(2, 0, 1)
    (composed,) = prefixes(compose, (maps,), torch.arange(steps, device=draws.device) == 0)
    problems = torch.arange(count, device=draws.device)
    path = composed[:, problems, state].mT
    return (emissions[problems[:, None], path] <= draws[..., 1:]).sum(-1), path


def _walk_compiled(
    moves: Tensor, emissions: Tensor, state: Tensor, draws: Tensor
) -> tuple[Int[Tensor, "G steps"], Int[Tensor, "G steps"]]:
    symbols, path = np.empty((2, *draws.shape[:2]), np.int64)
    arrays = (moves.numpy(), emissions.numpy(), state.numpy(), draws.numpy(), symbols, path)
    compiled.in_threads(
        lambda first, stop: _walk(*(array[first:stop] for array in arrays)),
        np.full(len(state), draws.shape[1]),
    )
    return torch.from_numpy(symbols), torch.from_numpy(path)


@compiled.kernel
def _walk(moves: Any, emissions: Any, first: Any, draws: Any, symbols: Any, path: Any) -> None:
    for g in range(len(draws)):
        state = first[g]
        for t in range(draws.shape[1]):
            successor = symbol = 0
            for j in range(moves.shape[2]):
                successor += moves[g, state, j] <= draws[g, t, 0]
            state = successor
            for k in range(emissions.shape[2]):
                symbol += emissions[g, state, k] <= draws[g, t, 1]
            path[g, t], symbols[g, t] = state, symbol
