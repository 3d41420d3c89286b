"""Whether fast moves leave some rate open far beyond its interval.

Visits cannot tell a stay that is short beside their gaps from none. So the likelihood levels off
toward fast rates, and a way through a fast state can stand in for a direct move. The curvature at
the maximum shows neither, since both need the other rates to give way.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.markov.parameterization import Theta, may_be_negative
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.solution import Solution, Stopping
from khmm_torch.runtime.batches import concatenate, take

_ERRORS_AWAY = 4  # in a rate's logarithm, where a parabola loses 8 in log-likelihood
# Losses that are too small there. Toward zero, a few counted moves alone lose less than the first.
_WHEN_FASTER, _WHEN_SLOWER = 4.0, 2.0
_UNCERTAIN = 0.1  # a smaller error, of a logarithm or in moves per gap, leaves no such doubt
_FAST, _INSTANT = 1.5, 20  # moves in a gap
_LONGEST_STEP = 5  # in a logarithm, which makes any rate within reach of one move instant
_ROUGH = Stopping(tolerance=0.05, max_iterations=15)


class _Probes(NamedTuple):
    """Points that differ from a problem's maximum in one entry of θ."""

    owner: Int[Tensor, " probes"]
    entry: Int[Tensor, "probes 1"]
    theta: Theta
    least_loss: Float[Tensor, " probes"]


def are_open(
    problem: Problem, solution: Solution, stderr: Theta, asked: Bool[Tensor, " problems"]
) -> Bool[np.ndarray, " problems"]:
    """By the profile likelihood, with each uncertain rate in turn held far from its estimate."""
    found = np.zeros(len(problem), bool)
    is_uncertain = asked[:, None] & (stderr > _UNCERTAIN) & ~problem.model.equalities.any(0)
    if not is_uncertain.any():
        return found
    probes = _probes(problem, solution.theta, stderr, is_uncertain)
    for part in problem.blocks(len(probes.owner)) if len(probes.owner) else ():
        owner, entry, theta, least_loss = take(probes, part)
        objective = problem.objective.take(owner)
        model = objective.parameterization
        model = replace(model, held=model.held.scatter(1, entry, theta.gather(1, entry)))
        end = by_newton(replace(objective, parameterization=model), theta, _ROUGH)
        found[owner[solution.value[owner] - end.value < least_loss].numpy()] = True
    return found


def _probes(
    problem: Problem, theta: Theta, stderr: Theta, is_uncertain: Bool[Tensor, "problems n"]
) -> _Probes:
    """Beside a fast rate, each entry goes four errors either way.

    One that brings a rate to a move in a gap by then is also tried where that move is instant.
    """
    model, reach = problem.model, _ERRORS_AWAY * stderr
    steps = torch.stack([reach, -reach])
    instant = (theta + reach).clamp(min=_INSTANT).expand_as(steps)
    of_rates = torch.stack([(theta * (steps / theta).exp()).fmin(instant), instant])
    longest = _LONGEST_STEP * steps.sign()
    of_logarithms = theta + torch.stack([steps.clamp(-_LONGEST_STEP, _LONGEST_STEP), longest])
    side, owner, entry = is_uncertain.expand_as(steps).nonzero().mT
    values = of_logarithms.where(may_be_negative(model), of_rates)[:, side, owner, entry, None]
    near, far = (theta[owner].scatter(1, entry[:, None], x) for x in values)
    before, after = (_per_gap(problem, owner, x) for x in (theta[owner], near))
    is_faster, fastest = (after > before).any(1), before.amax(1)
    is_beside = (is_faster & (fastest > _FAST)) | ((after < before).any(1) & (fastest > 1))
    bars = torch.where(is_faster, _WHEN_FASTER, _WHEN_SLOWER)
    nearer, further = (_Probes(owner, entry[:, None], x, bars) for x in (near, far))
    is_reached = ((after > before) & (after > 1)).any(1)
    return concatenate([take(nearer, is_beside), take(further, is_reached)])


def _per_gap(
    problem: Problem, owner: Int[Tensor, " probes"], theta: Theta
) -> Float[Tensor, "probes rates"]:
    """The rates per median gap. No coefficient bears on them, since another entry could undo it."""
    rates = problem.model.take(owner).parts(theta)["matrix"].clamp(min=0)
    return rates.flatten(1) * problem.panel.schedule.gap_quantiles([0.5])[owner]
