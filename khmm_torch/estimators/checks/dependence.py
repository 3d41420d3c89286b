"""Whether the data contradicts independent errors: the fit test's statistic, with no simulation.

Its residuals are taken as multinomial. That is rough, so the level is far below the usual one.
"""

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.arguments import normalised
from khmm_torch.data.sequences import Sequences
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.markov.model import HMM
from khmm_torch.markov.stochastic import TINY
from khmm_torch.markov.unknown_sensor import UnknownSensor
from khmm_torch.optimize.iterate import Solution
from khmm_torch.results import windows
from khmm_torch.runtime.batches import take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks
from khmm_torch.status import Status

_LEVEL = 5e-4
_LEAST_GROUPS, _MOST_GROUPS = 4, 10  # symbols are lumped to about one group for each state
_MOST_WORDS = 1100  # more would cost a noticeable share of a fit
_MOST_STATES = 12  # the entries of more could explain nearly any residuals
_LEAST_FREEDOM = 0.5  # residuals whose squares should sum to less leave nothing to test


def contradicts_independence(
    problem: Problem, solution: Solution, cases: Float[Tensor, "problems X Y"] | None
) -> Bool[Tensor, " problems"]:
    """With `cases`, the sensor was fitted to those counts too."""
    return p_values(problem, solution, cases) < _LEVEL


def p_values(
    problem: Problem, solution: Solution, cases: Float[Tensor, "problems X Y"] | None
) -> Float[Tensor, " problems"]:
    parameterization, result = problem.parameterization, torch.ones_like(solution.value)
    if problem.sensor is None:
        return result
    sensor, theta = problem.sensor.detach().to(CPU), solution.theta
    # A sensor that never errs has no dependent errors, whatever memory the chain has.
    errs = (((sensor if cases is None else cases) > 0).sum(1) > 1).any(1)
    asked = (errs & ((solution.status & Status.NOT_CONVERGED) == 0)).nonzero()[:, 0]
    if isinstance(parameterization, UnknownSensor):
        sensor = parameterization.sensor(theta)
    transition, free, visits = map(
        parameterization.transition, (theta, parameterization.free, solution.visits)
    )
    states, symbols = sensor.shape[1:]
    groups = min(symbols, max(states, _LEAST_GROUPS), _MOST_GROUPS)
    window = windows.suited_window(states, groups)
    while groups**window > _MOST_WORDS:
        window -= 1
    # Where the entries' share is not taken out of the residuals, the test is only more cautious.
    free = free & (transition > 0) & (states <= _MOST_STATES)
    # A model's first state is taken from its windows, so these weights serve only for lumping.
    model = HMM(transition, sensor, normalised(visits[..., 0].clamp(min=0) + TINY))
    for part in blocks(len(asked), 12 * groups**window * states * (states + groups), CPU):
        own = asked[part]
        data = problem.objective.sequences.take(own)
        result[own] = _tested(data, take(model, own), free[own], take(cases, own), groups, window)
    return result


def _tested(
    sequences: Sequences,
    model: HMM,
    free: Bool[Tensor, "problems X X"],
    cases: Float[Tensor, "problems X Y"] | None,
    groups: int,
    window: int,
) -> Float[Tensor, " problems"]:
    lumping = windows.lumped_symbols(model.sensor, model.initial, groups)
    model = model._replace(sensor=model.sensor @ lumping)
    counts = windows.whole_windows(sequences, groups, window, lumping)
    shares, score = windows.predictions(model, free, counts, window, cases is not None)
    counts = counts.view_as(shares)
    if cases is not None:
        # Each state of the calibration is one more context.
        own = pad(_sensor_score(model.sensor), (score.shape[3] - model.sensor[0].numel(), 0))
        pairs = (counts, cases @ lumping), (shares, model.sensor), (score, own)
        counts, shares, score = (torch.cat(pair, 1) for pair in pairs)
    expected = counts.sum(2, keepdim=True) * shares
    basis = windows.span(windows.slopes(expected, score))
    counts, shares, expected = (x.flatten(1) for x in (counts, shares, expected))
    residuals = (counts - expected) / (expected + 1).sqrt()
    statistic = residuals.square().sum(1) - (residuals[:, None] @ basis).square().sum((1, 2))

    # Each residual's variance, and the share of it that is left. The last term is for rare words.
    variance, left = expected / (expected + 1), (1 - shares - basis.square().sum(2)).clamp(min=0)
    mean = (variance * left).sum(1)
    spread = (2 * variance.square() * left + variance / (expected + 1) * left.square()).sum(1)
    scale = spread / mean
    tail = torch.special.gammaincc(mean / scale, statistic.clamp(min=0) / scale)
    return tail.where(mean > _LEAST_FREEDOM, 1)


def _sensor_score(sensor: Float[Tensor, "problems X Y"]) -> Float[Tensor, "problems X Y X*Y"]:
    """Of one case of each state and symbol, along directions that keep the rows' sums."""
    same_row = torch.eye(sensor.shape[1], dtype=sensor.dtype, device=CPU)[:, None, :, None]
    within = torch.diag_embed((1 / sensor).where(sensor > 0, 0)) - 1
    return (same_row * within[:, :, :, None]).flatten(3)
