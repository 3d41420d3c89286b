"""Transition matrices to start a search from, other than the moment estimate."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.moments.pairs import Pairs, duals
from khmm_torch.runtime.devices import CPU

Matrices = Float[Tensor, "problems X X"]
_SLOWER = 4  # the factor between the rates of leaving that are tried near the identity
_ENOUGH_STEPS = 200_000  # a start gains nothing from more, and their features take memory
_STRAY = 0.05  # of each row is spread evenly, so that no zero of a rough estimate closes a path
_UNEVEN = 0.5  # the Dirichlet concentration of random rows: below one, they reach the corners


def near_identity(problem: Problem, initial: Float[Tensor, "problems initials X"]) -> Matrices:
    """The likeliest of the chains that all leave a state evenly, each slower than the last."""
    objective, identity = problem.objective, _identity(problem)
    best, highest = identity.clone(), torch.full_like(objective.steps, -torch.inf)
    for power in range(1, math.ceil(math.log(objective.steps.max() + _SLOWER, _SLOWER))):
        matrix = identity.lerp(normalised(torch.ones_like(identity)), _SLOWER**-power)
        value = objective.value(problem.parameterization.of(matrix, initial))
        better = (value > highest) & (objective.steps > _SLOWER**power) | (power == 1)
        best[better], highest[better] = matrix[better], value[better]
    return best


def fast(problem: Problem, pairs: Pairs) -> Matrices:
    """The neutral matrix. Where most steps lack a neighbour, one that leans to leaving instead.

    Seen at even lags, a chain that alternates looks like one that stays.
    """
    neutral = problem.parameterization.transition(problem.parameterization.neutral())
    restless = normalised(neutral.lerp(neutral * (1 - _identity(problem)), 1 - _STRAY))
    return restless.where((2 * pairs.number < problem.objective.steps)[:, None, None], neutral)


def across_gaps(problem: Problem, pairs: Pairs) -> Matrices:
    """From each seen step and the next one seen, whatever lies between.

    Those pairs estimate a power of P, whose root is taken to first order in its distance from the
    identity. That errs toward a slow chain, from which the likelihood rises to the maximum; beyond
    the maximum it can be level.
    """
    indicators, matrices = duals(pairs.features, pairs.response), _identity(problem).clone()
    for index, matrix in enumerate(matrices):
        own = problem.objective.sequences.take(slice(index, index + 1))
        room = _ENOUGH_STEPS - (own.lengths.cumsum(1) - own.lengths)
        steps = own._replace(lengths=own.lengths.minimum(room.clamp(min=0))).steps()
        emitted = steps.emitted(indicators[index, None])
        seen = emitted.any(1).nonzero()[:, 0]
        follows = steps.opens.cumsum(0)[seen].diff() == 0
        before, after = seen[:-1][follows], seen[1:][follows]
        counts = (emitted[before].mT @ emitted[after]).to(CPU).clamp(min=0) + 1
        power = normalised(counts).lerp(normalised(torch.ones_like(counts)), _STRAY)
        matrix.lerp_(power, (len(before) + 1) / (int((after - before).sum()) + 1))
    return matrices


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
