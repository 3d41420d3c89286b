"""Where the searches for the maximum start."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.data.sequences import Sequences
from khmm_torch.estimators.checks.doubts import are_faint, are_sparse
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.common.search import Start, after_moments, first_states, off_zeros
from khmm_torch.estimators.moments.bounds import checked_bound
from khmm_torch.estimators.moments.estimator import from_moments
from khmm_torch.estimators.moments.pairs import Pairs, duals
from khmm_torch.runtime.batches import put, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks

Matrices = Float[Tensor, "problems X X"]
_SLOWER = 4  # the factor between the rates of leaving that are tried near the identity
_ENOUGH_STEPS = 200_000  # a start gains nothing from more, and their features take memory
_STRAY = 0.05  # of each row is spread evenly, so that no zero of a rough estimate closes a path
_UNEVEN = 0.5  # the Dirichlet concentration of random rows: below one, they reach the corners


def from_pairs(problem: Problem, pairs: Pairs) -> Start:
    """The moment estimate. Unless the pairs are faint, cutting it off at zero does for a solver."""
    counts = pairs.transitions.clamp(min=0) + problem.objective.pseudocount
    theta = off_zeros(problem.objective, problem.parameterization.of(counts, first_states(problem)))
    start = Start(theta, torch.zeros(len(theta), dtype=torch.int64, device=CPU))
    if (faint := are_faint(pairs)).any():
        own, unbounded = (
            problem.take(faint),
            checked_bound(None, problem).take(slice(int(faint.sum()))),
        )
        moments = from_moments(own, take(pairs, faint), unbounded, by_layer=False)
        put(start, faint, after_moments(own, moments))
    return start


def near_identity(problem: Problem, initial: Float[Tensor, "problems initials X"]) -> Matrices:
    """The likeliest of the chains that all leave a state evenly, each slower than the last."""
    identity, steps = _identity(problem)[0], problem.objective.steps
    rungs = max(math.ceil(math.log(steps.max() + _SLOWER, _SLOWER)) - 1, 1)
    stays = _SLOWER ** torch.arange(1.0, rungs + 1, dtype=steps.dtype, device=CPU)
    ladder = identity + (1 / len(identity) - identity) / stays[:, None, None]
    owners, rung = ((steps[:, None] > stays) | (stays == _SLOWER)).nonzero().unbind(1)
    values = steps.new_full((len(steps), rungs), -torch.inf)
    for part in problem.blocks(len(owners)):
        own, objective = owners[part], problem.objective.take(owners[part])
        theta = objective.parameterization.of(ladder[rung[part]], initial[own])
        values[own, rung[part]] = objective.value(theta)
    return ladder[values.argmax(1)]


def fast(problem: Problem, pairs: Pairs) -> Matrices:
    """The neutral matrix. Where most steps lack a neighbour, one that leans to leaving instead.

    Seen at even lags, a chain that alternates looks like one that stays.
    """
    neutral = problem.parameterization.transition(problem.parameterization.neutral())
    restless = normalised(neutral.lerp(neutral * (1 - _identity(problem)), 1 - _STRAY))
    return restless.where(are_sparse(problem, pairs)[:, None, None], neutral)


def across_gaps(problem: Problem, pairs: Pairs) -> Matrices:
    """From each seen step and the next one seen, whatever lies between.

    Those pairs estimate a power of P, whose root is taken to first order in its distance from the
    identity. That errs toward a slow chain, from which the likelihood rises to the maximum; beyond
    the maximum it can be level.
    """
    sequences, counts = problem.objective.sequences, pairs.transitions.clone()
    lengths, lag = sequences.lengths, torch.ones_like(pairs.number)
    adjacent = ((lengths - 1).clamp(min=0) * sequences.weights).sum(1)
    has_gaps = ~pairs.full_rank | (pairs.number < adjacent)
    gappy, longest = has_gaps.nonzero()[:, 0], min(int(lengths.sum(1).max()), _ENOUGH_STEPS)
    for part in blocks(len(gappy), longest * (counts.shape[1] + 4) ** 2, CPU):
        own = gappy[part]
        indicators = duals(pairs.features[own], pairs.inverse[own])
        counts[own], lag[own] = _consecutive(sequences.take(own), indicators)
    power = normalised(counts.clamp(min=0) + 1).lerp(normalised(torch.ones_like(counts)), _STRAY)
    return _identity(problem).lerp(power, 1 / lag[:, None, None])


def _consecutive(
    sequences: Sequences, indicators: Float[Tensor, "problems codes X"]
) -> tuple[Matrices, Float[Tensor, " problems"]]:
    """The transitions between each seen step and the next, and the mean time between them."""
    room = _ENOUGH_STEPS - (sequences.lengths.cumsum(1) - sequences.lengths)
    sequences = sequences._replace(lengths=sequences.lengths.minimum(room.clamp(min=0)))
    steps = sequences.steps()
    seen = steps.emitted(indicators.any(2, keepdim=True))[:, 0].nonzero()[:, 0]
    follows = steps.opens.cumsum(0)[seen].diff() == 0
    before, after = seen[:-1][follows], seen[1:][follows]
    sizes = torch.bincount(steps.problem[before], minlength=len(indicators)).to(CPU)
    weights = sequences.weights_of_steps()[before, None]
    first, second = (take(steps, x).emitted(indicators) for x in (before, after))
    ends = (x.split(sizes.tolist()) for x in (first * weights, second))
    counts = torch.stack([first.mT @ second for first, second in zip(*ends, strict=True)]).to(CPU)
    terms = torch.cat([weights * (after - before)[:, None], weights], 1)
    time, number = (
        terms.new_ones(len(sizes), 2).index_add(0, steps.problem[before], terms).to(CPU).mT
    )
    return counts, time / number


def at_random(slow: Matrices, draw: int) -> Matrices:
    """The same in every call and batch. Every other draw is about as slow as `slow`."""
    states = slow.shape[1]
    rows = np.random.default_rng(draw).dirichlet(np.full(states, _UNEVEN), states)
    matrix = torch.from_numpy(rows).lerp(normalised(torch.ones_like(slow)), _STRAY)
    if draw % 2:
        return matrix
    staying = slow[:, :1, :1] - slow[:, :1, -1:]
    return matrix.lerp(torch.eye(states, dtype=slow.dtype, device=CPU), staying)


def _identity(problem: Problem) -> Matrices:
    identity = torch.eye(problem.parameterization.states, dtype=torch.float64, device=CPU)
    return identity.expand(len(problem.offset), -1, -1)
