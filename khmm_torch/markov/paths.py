"""Drawing paths of states, where each step has its own matrix and a weight for each state.

A state is drawn in proportion to its weight, times the entry that leads to it. So a walk forward
in time with weights of one follows the chain, and a walk backward with the filters its posterior.
"""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.markov.links import Links, Vectors, as_arrays
from khmm_torch.markov.walks import cumulative
from khmm_torch.runtime import compiled
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.prefix import RunningProduct, compose
from khmm_torch.runtime.sharing import in_threads

Draws = Float[Tensor, "paths steps"]
"""Uniform numbers, on the CPU."""


def draw_paths(links: Links, weights: Vectors, draws: Draws) -> Int[Tensor, "paths steps"]:
    if not compiled.has_kernels(weights.device):
        return draw_paths_by_logs(links, weights.log(), draws)
    arrays, (uniform,) = as_arrays(*links, weights), as_arrays(draws)
    paths = np.empty(draws.shape, np.int64)

    def draw(first: int, stop: int) -> None:
        _draw(*arrays, uniform[first:stop], paths[first:stop], np.empty(weights.shape[1]))

    in_threads(draw, np.full(len(draws), draws.shape[1]))
    return torch.from_numpy(paths)


def draw_paths_by_logs(links: Links, logs: Vectors, draws: Draws) -> Int[Tensor, "paths steps"]:
    """Exact over any range. A draw maps each state to a successor, and a scan composes those."""
    (count, steps), states, device = draws.shape, logs.shape[1], logs.device
    running, table = RunningProduct(compose), links.table.clamp(min=0).log()
    found = [links.picks.new_zeros(0, count)]
    for part in blocks(steps, 4 * states * (states + 2 * count), device):
        rows = table[links.picks[part]].where(~links.opens[part, None, None], 0) + logs[part, None]
        limits = cumulative(rows.softmax(2).nan_to_num(1.0))  # no path is in a state without any
        uniform = draws[:, part].to(device).mT[:, None].expand(-1, states, -1).contiguous()
        maps = torch.searchsorted(limits, uniform, right=True).mT
        found.append(running.feed(maps, links.opens[part])[..., 0])
    return torch.cat(found).mT


@compiled.kernel
def _draw(
    table: Any, picks: Any, opens: Any, weights: Any, draws: Any, paths: Any, sums: Any
) -> None:
    states = len(sums)
    for path in range(len(draws)):
        state = 0
        for t in range(draws.shape[1]):
            total = 0.0
            for j in range(states):
                total += weights[t, j] * (1.0 if opens[t] else max(table[picks[t], state, j], 0.0))
                sums[j] = total
            state = 0
            for j in range(states - 1):
                state += sums[j] <= draws[path, t] * total
            paths[path, t] = state
