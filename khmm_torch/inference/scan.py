"""The reference scan: a product of every step's matrix, with derivatives left to autograd.

It is exact over any range, and costs X³ operations a step. A tree of products gives the
likelihood, and running products give the messages.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.sequences import Sequences, Steps
from khmm_torch.inference.semiring import LogScaled, Semiring, lift, matmul, shares, times, total
from khmm_torch.markov.parameters import SAFE_ENTRY, Parameters
from khmm_torch.runtime.batches import choose, concatenate, each, take
from khmm_torch.runtime.memory import blocks, halving_blocks, uneven_blocks
from khmm_torch.runtime.prefix import RunningProduct, compose


@halving_blocks
def log_likelihood(
    parameters: Parameters, sequences: Sequences, longest: int
) -> Float[Tensor, " problems"]:
    """It reads no value back, so `vmap` may run over the data and its lengths too."""
    (count, states), device = parameters.initial.shape, parameters.initial.device
    if not longest:
        return 0 * parameters.distributions.sum((1, 2))
    codes, starts, lengths, weights, picks = sequences.arranged(lambda x: x.flatten().to(device))
    owners = torch.arange(count, device=device).repeat_interleave(len(starts) // count)
    stay = torch.eye(states, dtype=torch.float64, device=device)
    floats, values = 8 * states**3, []
    for part in blocks(len(starts), floats * longest, device):
        owner, start, length = owners[part], starts[part], lengths[part]
        forward = lift(parameters.initial[owner, None])
        for span in blocks(longest, floats * len(owner), device):
            time = torch.arange(span.start, span.stop, device=device)[:, None]
            places = (start + time).clamp(max=len(codes) - 1)
            emitted = parameters.emissions[owner, (codes[places].long() + 1) * (time < length)]
            transition = parameters.transitions[owner, 0 if picks is None else picks[places]]
            # No transition follows a sequence's last symbol.
            transition = transition.where((time + 1 < length)[..., None, None], stay)
            forward = matmul(forward, _product(_step_matrices(emitted, transition)))
        mantissa, scale = total(each(lambda x: x[:, 0], forward), -1)
        value = (mantissa.where(mantissa > 0, 1).log() + scale).where(mantissa > 0, -torch.inf)
        values.append(value.where(length > 0, 0))
    return (torch.cat(values) * weights).reshape(count, -1).sum(1)


@halving_blocks
def posteriors(
    parameters: Parameters, sequences: Sequences, semiring: Semiring, smooth: bool
) -> Float[Tensor, "steps X"]:
    """As `Backend.posteriors`, and differentiable."""
    groups = in_groups(sequences, 12 * parameters.states)
    return torch.cat([_posteriors(parameters, steps, semiring, smooth) for steps in groups])


def _posteriors(
    parameters: Parameters, steps: Steps, semiring: Semiring, smooth: bool
) -> Float[Tensor, "steps X"]:
    alpha = _messages(parameters, steps, semiring, False)
    if smooth:
        return shares(times(alpha, _messages(parameters, steps, semiring, True)))
    return shares(times(alpha, lift(steps.emitted(parameters.emissions))))


@halving_blocks
def best_path(
    parameters: Parameters, sequences: Sequences, least: float = SAFE_ENTRY
) -> Int[Tensor, " steps"]:
    """As `Backend.best_path`."""
    groups = in_groups(sequences, 12 * parameters.states)
    return torch.cat([_best_path(parameters, steps, least) for steps in groups])


def _best_path(parameters: Parameters, steps: Steps, least: float) -> Int[Tensor, " steps"]:
    """Each step maps the state after it to its own best one."""
    emitted = steps.emitted(parameters.emissions)
    scores = log_filters(parameters, steps, Semiring.MAX).flip(0)
    problem, picks, closes = (x.flip(0) for x in (steps.problem, steps.picks, steps.closes))
    logs, running, found = parameters.transitions.log(), RunningProduct(compose), [problem[:0]]
    for part in blocks(len(scores), 4 * parameters.states**2, scores.device):
        transition = logs[problem[part], picks[part]].where(~closes[part, None, None], 0)
        maps = (scores[part, :, None] + transition).argmax(1)
        found.append(running.feed(maps, closes[part])[:, 0])
    path = torch.cat(found).flip(0)
    rows = (steps.picks * parameters.states + path).roll(1).where(~steps.opens, -1)
    safe = parameters.distributions[steps.problem, rows, path] >= least
    return path.where(safe & (emitted.gather(1, path[:, None])[:, 0] > 0), -1)


def log_filters(
    parameters: Parameters, steps: Steps, semiring: Semiring
) -> Float[Tensor, "steps X"]:
    """Up to a constant at each step."""
    mantissa, scale = _messages(parameters, steps, semiring, False)
    return mantissa.log() + scale + steps.emitted(parameters.emissions).log()


def in_groups(sequences: Sequences, floats_each: int) -> Iterator[Steps]:
    """Whole sequences that fit the budget together, with so many doubles for each step."""
    before = np.concatenate([[0], sequences.lengths.numpy().cumsum()])
    return map(sequences.steps, uneven_blocks(before, floats_each, sequences.codes.device))


def _messages(
    parameters: Parameters, steps: Steps, semiring: Semiring, backward: bool
) -> LogScaled:
    """α leaves its step's emission out, and β includes it.

    A matrix whose rows are all one message starts a sequence.
    """
    emitted = steps.emitted(parameters.emissions)
    order, opens = torch.arange(len(emitted), device=emitted.device), steps.opens
    if backward:
        order, opens = order.flip(0), steps.closes.flip(0)
    running, results = RunningProduct(partial(_rescaled_matmul, semiring)), [lift(emitted[:0])]
    for part in blocks(len(order), 8 * parameters.states**3, emitted.device):
        problem, source = steps.problem[order[part]], order[part] - (0 if backward else 1)
        transition = parameters.transitions[problem, steps.picks[source]]
        matrices = _step_matrices(emitted[source], transition)
        first = emitted[source] if backward else parameters.initial[problem]
        matrices = each(lambda x: x.mT if backward else x, matrices)
        matrices = choose(opens[part], lift(first[:, None]), matrices)
        results.append(each(lambda x: x[:, 0], running.feed(matrices, opens[part])))
    return take(concatenate(results), order)


def _step_matrices(emitted: Tensor, transition: Float[Tensor, "*steps X X"]) -> LogScaled:
    return times(lift(emitted[..., None]), lift(transition))


def _rescaled_matmul(semiring: Semiring, first: LogScaled, second: LogScaled) -> LogScaled:
    """A scale that grew with the sequence would lose digits."""
    mantissa, scale = matmul(first, second, semiring)
    return LogScaled(mantissa, scale - scale.amax((-2, -1), keepdim=True))


def _product(matrices: LogScaled) -> LogScaled:
    while (count := len(matrices.mantissa)) > 1:
        paired = matmul(take(matrices, slice(0, count - 1, 2)), take(matrices, slice(1, count, 2)))
        matrices = concatenate([paired, take(matrices, slice(-1, None))]) if count % 2 else paired
    return each(lambda x: x[0], matrices)
