"""Turning a stream of random numbers into states and symbols, in the same way on every device.

Each step takes two uniform numbers, for its state and then its symbol. The problems of a batch
follow each other in the stream.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.runtime import compiled, gpu
from khmm_torch.runtime.batches import each, take
from khmm_torch.runtime.devices import CPU, is_gpu, on_host
from khmm_torch.runtime.memory import blocks, halving_blocks
from khmm_torch.runtime.prefix import compose, prefixes
from khmm_torch.runtime.sharing import in_threads

Walks = Int[Tensor, "problems steps"]
_CHECKED_STEPS = 7


class Thresholds(NamedTuple):
    """Cumulative probabilities. Row X of `transition` is the initial distribution."""

    transition: Float[Tensor, "problems X+1 X-1"]
    sensor: Float[Tensor, "problems X Y-1"]


def cumulative(rows: Float[Tensor, "*rows outcomes"]) -> Float[Tensor, "*rows outcomes-1"]:
    """Dividing by the last sum makes it exactly one, so that a trailing zero is never drawn."""
    sums = rows.clamp(min=0).cumsum(-1)
    return (sums[..., :-1] / sums[..., -1:]).contiguous()


def walk(
    thresholds: Thresholds,
    seeds: Sequence[np.random.SeedSequence],
    symbols: Walks,
    path: Walks | None = None,
) -> None:
    """Fill `symbols` and `path`. There is one seed for all problems, or one for each."""
    device = symbols.device
    if is_gpu(device):
        if not (reason := gpu.obstacle(device) or gpu.failure_of(_check, device, symbols.dtype)):
            return _in_triton(thresholds, seeds, symbols, path)
        gpu.note_fallback(reason)
    if len(seeds) == 1:
        return _with_numpy_draws(thresholds, seeds[0], symbols, path)
    for row, seed in enumerate(seeds):
        one = slice(row, row + 1)
        _with_numpy_draws(take(thresholds, one), seed, symbols[one], take(path, one))


@halving_blocks
def _with_numpy_draws(
    thresholds: Thresholds, seed: np.random.SeedSequence, symbols: Walks, path: Walks | None
) -> None:
    (count, length), device = symbols.shape, symbols.device
    generator, on_cpu = np.random.default_rng(seed), compiled.has_kernels(device)
    thresholds, states = each(lambda x: x.to(device), thresholds), thresholds.sensor.shape[1]
    floats = 16 if on_cpu else 12 * states + thresholds.sensor.shape[2] + 1
    tables = sum(x[0].numel() for x in thresholds)  # they may be one model's, expanded
    for part in blocks(count, floats * length + tables, device):
        limits = take(thresholds, part)
        state = torch.full((part.stop - part.start,), states, device=device)
        # Only one problem on its limits is ever cut in time, so the draws keep their order.
        for span in blocks(length, floats, device) if len(state) == 1 else [slice(0, length)]:
            draws = torch.from_numpy(generator.random((len(state), span.stop - span.start, 2)))
            step = _walk_compiled if on_cpu else _walk_scan
            seen, visited = step(limits, state, draws.to(device))
            symbols[part, span], state = seen, visited[:, -1].contiguous()
            if path is not None:
                path[part, span] = visited


def _in_triton(
    thresholds: Thresholds,
    seeds: Sequence[np.random.SeedSequence],
    symbols: Walks,
    path: Walks | None,
) -> None:
    """A stream is the halves of a generator's state and increment, and its first step."""
    from khmm_torch.markov import triton_walk

    states = [np.random.PCG64(seed).state["state"] for seed in seeds]
    streams = np.zeros((len(symbols), 5), np.uint64)
    streams[:, :4] = np.array(
        [divmod(x["state"], 2**64) + divmod(x["inc"], 2**64) for x in states], np.uint64
    )
    if len(seeds) == 1:
        streams[:, 4] = np.arange(len(symbols)) * symbols.shape[1]
    transition, sensor = (x.to(symbols.device) for x in thresholds)
    uploaded = torch.from_numpy(streams.view(np.int64)).to(symbols.device)
    triton_walk.walk(transition, sensor, uploaded, symbols, path)


def _check(device: torch.device, dtype: torch.dtype) -> None:
    weights, seed = np.random.default_rng(0).random((2, 7, 3)), np.random.SeedSequence(0)
    thresholds = Thresholds(*map(cumulative, torch.from_numpy(weights).split([4, 3], 1)))
    expected = [torch.zeros(2, _CHECKED_STEPS, dtype=dtype, device=CPU) for _ in range(2)]
    symbols, path = (x.to(device, copy=True) for x in expected)
    _with_numpy_draws(thresholds, seed, expected[0], expected[1])
    _in_triton(thresholds, [seed], symbols, path)
    if not all(map(torch.equal, on_host(symbols, path), expected)):
        raise gpu.MismatchError("they draw other symbols than the CPU")


def _walk_scan(
    thresholds: Thresholds,
    state: Int[Tensor, " problems"],
    draws: Float[Tensor, "problems steps 2"],
) -> tuple[Int[Tensor, "problems steps"], Int[Tensor, "problems steps"]]:
    """Each draw maps every state to a successor; composing the maps is a parallel scan."""
    count, steps = draws.shape[:2]
    spread = draws[:, None, :, 0].expand(-1, thresholds.transition.shape[1], -1).contiguous()
    limits = thresholds.transition.contiguous()
    maps = torch.searchsorted(limits, spread, right=True).permute(2, 0, 1)
    composed = prefixes(compose, maps, torch.arange(steps, device=draws.device) == 0)
    problems = torch.arange(count, device=draws.device)
    path = composed[:, problems, state].mT
    return (thresholds.sensor[problems[:, None], path] <= draws[..., 1:]).sum(-1), path


def _walk_compiled(thresholds: Thresholds, state: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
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
