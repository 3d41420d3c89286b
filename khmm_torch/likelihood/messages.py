"""The recursion behind decoding, in log space, with a message kept at every step.

A step's message is the prior of its state: the one before it, times that step's emission, times the
transition matrix. Sums give probabilities, maxima give the best path, and a mirrored chain over the
reversed steps gives the futures.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.likelihood import scan
from khmm_torch.observations import Sequences
from khmm_torch.runtime import compiled
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.prefix import Combine, Elements, RunningProduct, choose, compose, join
from khmm_torch.runtime.transforms import is_tracked


class Steps(NamedTuple):
    """Every real step of every sequence, end to end."""

    emitted: Float[Tensor, "steps X"]
    problem: Int[Tensor, " steps"]
    opens: Bool[Tensor, " steps"]

    def reversed(self) -> "Steps":
        return Steps(self.emitted.flip(0), self.problem.flip(0), self.opens.roll(-1).flip(0))


def lay_out(table: Float[Tensor, "G rows X"], sequences: Sequences) -> Steps:
    starts, lengths = sequences.starts.flatten().numpy(), sequences.lengths.flatten().numpy()
    owner = np.repeat(np.arange(len(lengths)), lengths)
    time = np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]
    places, problem, opens = (
        torch.as_tensor(array, device=table.device)
        for array in (starts[owner] + time, owner // sequences.starts.shape[1], time == 0)
    )
    return Steps(table[problem, sequences.codes[places].long() + 1], problem, opens)


def sums(chain: Float[Tensor, "G origins X"], steps: Steps) -> Elements:
    """The messages as mantissas and log-scales."""
    if compiled.has_kernels(chain.device) and not is_tracked(chain, steps.emitted):
        logs = _compiled(chain, steps, False)
        return (logs > -torch.inf).double(), logs.nan_to_num(neginf=0.0)
    return _scanned(chain, steps, scan.lift, scan.times, _sum_product)


def maxima(chain: Float[Tensor, "G origins X"], steps: Steps) -> Float[Tensor, "steps X"]:
    """The log-probability of the best path into each state, up to a constant per step."""
    if compiled.has_kernels(chain.device):
        return _compiled(chain, steps, True)
    return _scanned(chain, steps, lambda x: (x.log(),), lambda a, b: (a[0] + b[0],), _max_product)[
        0
    ]


def backtrack(
    chain: Float[Tensor, "G origins X"], steps: Steps, scores: Float[Tensor, "steps X"]
) -> Int[Tensor, " steps"]:
    """The best path over reversed steps, by composing each step's map to the best predecessor."""
    logs, scanned, path = chain[:, :-1].log(), RunningProduct(compose), [steps.problem[:0]]
    for part in blocks(len(scores), 4 * chain.shape[2] ** 2, chain.device):
        moves = logs[steps.problem[part]].where(~steps.opens[part, None, None], 0)
        maps = (scores[part, :, None] + moves).argmax(1)
        path.append(scanned.feed((maps,), steps.opens[part])[0][:, 0])
    return torch.cat(path)


def _sum_product(first: Elements, second: Elements) -> Elements:
    mantissa, scale = scan.matmul(first, second)
    return mantissa, scale - scale.amax((-2, -1), keepdim=True)


def _max_product(first: Elements, second: Elements) -> Elements:
    best = (first[0][..., None] + second[0][..., None, :, :]).amax(-2)
    return (best - best.amax((-2, -1), keepdim=True).nan_to_num(neginf=0.0),)


def _scanned(
    chain: Tensor,
    steps: Steps,
    lift: Callable[[Tensor], Elements],
    times: Combine,
    product: Combine,
) -> Elements:
    states, before = chain.shape[2], steps.emitted.roll(1, 0)
    running, results = RunningProduct(product), [lift(before[:0])]
    for part in blocks(len(before), 8 * states**3, chain.device):
        own, opens = chain[steps.problem[part]], steps.opens[part]
        matrices = times(lift(before[part, :, None]), lift(own[:, :-1]))
        matrices = choose(opens, lift(own[:, -1:]), matrices)
        results.append(tuple(x[:, 0] for x in running.feed(matrices, opens)))
    return join(*results)


def _compiled(chain: Tensor, steps: Steps, best: bool) -> Float[Tensor, "steps X"]:
    matrices = chain.detach().contiguous()
    arrays = (steps.emitted.detach().log().contiguous(), steps.problem, steps.opens)
    logs = np.empty(steps.emitted.shape)
    edges = np.append(np.flatnonzero(steps.opens.numpy()), len(logs))

    def work(first: int, stop: int) -> None:
        own = slice(edges[first], edges[stop])
        inputs = (array[own].numpy() for array in arrays)
        _recur(matrices.numpy(), matrices.log().numpy(), *inputs, best, logs[own])

    compiled.in_threads(work, np.diff(edges))
    return torch.from_numpy(logs)


@compiled.kernel
def _recur(
    chains: Any, log_chains: Any, emitted: Any, problem: Any, opens: Any, best: bool, logs: Any
) -> None:
    states = logs.shape[1]
    joint, shares = np.empty(states), np.empty(states)
    for t in range(len(logs)):
        g, peak = problem[t], -1e300
        if opens[t]:
            for j in range(states):
                logs[t, j] = log_chains[g, states, j]
            continue
        for i in range(states):
            joint[i] = logs[t - 1, i] + emitted[t - 1, i]
            peak = max(peak, joint[i])
        for i in range(states):
            joint[i] -= peak
            shares[i] = 0.0 if best else math.exp(joint[i])
        for j in range(states):
            summed, top = 0.0, -math.inf
            for i in range(states):
                summed += shares[i] * chains[g, i, j]
                top = max(top, joint[i] + log_chains[g, i, j])
            if best or top == -math.inf:
                logs[t, j] = top
            elif summed > 1e-200:
                logs[t, j] = math.log(summed)
            else:
                # Too small for the shared scale, so this state gets its own.
                summed = 0.0
                for i in range(states):
                    summed += math.exp(joint[i] + log_chains[g, i, j] - top)
                logs[t, j] = top + math.log(summed)
