"""Whether the data contradicts independent errors: the fit test's statistic, with no simulation.

Its residuals are taken as multinomial. That is rough, so the level is far below the usual one.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.special import gammaincc
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.markov.stochastic import TINY
from khmm_torch.markov.unknown_sensor import UnknownSensor
from khmm_torch.optimize.solution import Solution
from khmm_torch.results import windows
from khmm_torch.results.predictions import predictions
from khmm_torch.results.projection import explicable
from khmm_torch.runtime.batches import Absent, each, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks
from khmm_torch.status import Status

_LEVEL = 5e-4
_LEAST_GROUPS, _MOST_GROUPS = 4, 10  # symbols are lumped to about one group for each state
_MOST_WORDS = 1100  # more would cost a noticeable share of a fit
_MOST_STATES = 12  # the entries of more could explain nearly any residuals
_LEAST_FREEDOM = 0.5  # residuals whose squares should sum to less leave nothing to test


class _Fitted(NamedTuple):
    transition: Float[np.ndarray, "problems X X"]
    free: Bool[np.ndarray, "problems X X"]
    visits: Float[np.ndarray, "problems X X"]
    sensor: Float[np.ndarray, "problems X Y"]
    cases: Float[np.ndarray, "problems X Y"] | Absent


def contradicts_independence(
    problem: Problem, solution: Solution, cases: Float[Tensor, "problems X Y"] | None
) -> Bool[Tensor, " problems"]:
    """With `cases`, the sensor was fitted to those counts too."""
    return p_values(problem, solution, cases) < _LEVEL


def p_values(
    problem: Problem, solution: Solution, cases: Float[Tensor, "problems X Y"] | None
) -> Float[Tensor, " problems"]:
    parameterization, result = problem.parameterization, np.ones(len(solution.value))
    if problem.sensor is None:
        return torch.from_numpy(result)
    sensor = problem.sensor.detach()
    if isinstance(parameterization, UnknownSensor):
        sensor = parameterization.sensor(solution.theta)
    parts = (solution.theta, parameterization.free, solution.visits)
    transition, free, visits = (parameterization.transition(x.numpy()) for x in parts)
    fitted = _Fitted(transition, free, visits, sensor.numpy(), each(Tensor.numpy, cases))
    # A sensor that never errs has no dependent errors, whatever memory the chain has.
    errs = (((fitted.sensor if cases is None else fitted.cases) > 0).sum(1) > 1).any(1)
    asked = (errs & ((solution.status.numpy() & int(Status.NOT_CONVERGED)) == 0)).nonzero()[0]
    states, symbols = sensor.shape[1:]
    groups = min(symbols, max(states, _LEAST_GROUPS), _MOST_GROUPS)
    window = windows.suited_window(states, groups)
    while groups**window > _MOST_WORDS:
        window -= 1
    for part in blocks(len(asked), 12 * groups**window * states * (states + groups), CPU):
        own, data, models = asked[part], problem.objective.sequences, fitted
        if len(own) < len(result):
            data, models = data.take(torch.from_numpy(own)), take(fitted, own)
        result[own] = _tested(data, models, groups, window)
    return torch.from_numpy(result)


@np.errstate(invalid="ignore", divide="ignore")
def _tested(
    sequences: Sequences, fitted: _Fitted, groups: int, window: int
) -> Float[np.ndarray, " problems"]:
    transition, free, visits, sensor, cases = fitted
    # Where the entries' share is not taken out of the residuals, the test is only more cautious.
    free = free & (transition > 0) & (sensor.shape[1] <= _MOST_STATES)
    names = None
    if groups < sensor.shape[2]:
        weights = np.maximum(visits[..., 0], 0) + TINY
        lumps = windows.lumped_symbols(sensor, weights / weights.sum(1, keepdims=True), groups)
        sensor, cases = (each(lambda x: x @ np.eye(groups)[lumps], x) for x in (sensor, cases))
        names = torch.from_numpy(lumps)
    counts = windows.whole_windows(sequences, groups, window, names)
    shares, score = predictions(transition, sensor, free, counts, window, cases is not None)
    if cases is not None:
        # Each state of the calibration is one more context.
        own = np.zeros((*score.shape[:2], sensor[0].size))
        own[:, -sensor[0].size :] = _sensor_score(sensor).mT
        pairs = (counts, cases.reshape(len(own), -1)), (shares, sensor.reshape(len(own), -1))
        counts, shares, score = (np.concatenate(pair, -1) for pair in (*pairs, (score, own)))
    expected = counts.reshape(len(counts), -1, groups).sum(2).repeat(groups, 1) * shares
    basis, usual = explicable(expected, score), expected + 1
    residuals = (counts - expected) / np.sqrt(usual)
    explained = np.vecdot(basis, residuals[:, None])
    statistic = np.vecdot(residuals, residuals) - np.vecdot(explained, explained)

    # Each residual's variance, and the share of it that is left. The last term is for rare words.
    variance, left = expected / usual, np.maximum(1 - shares - np.vecdot(basis.mT, basis.mT), 0)
    mean = np.vecdot(variance, left)
    scale = np.vecdot(variance * left, 2 * variance + left / usual) / mean
    tail = gammaincc(mean / scale, np.maximum(statistic, 0) / scale)
    return np.where(mean > _LEAST_FREEDOM, tail, 1)


def _sensor_score(
    sensor: Float[np.ndarray, "problems X Y"],
) -> Float[np.ndarray, "problems X*Y X*Y"]:
    """Of one case of each state and symbol, along directions that keep the rows' sums."""
    within = np.where(sensor > 0, 1 / sensor, 0)[..., None] * np.eye(sensor.shape[2]) - 1
    same_row = np.eye(sensor.shape[1])[:, None, :, None]
    return (same_row * within[:, :, :, None]).reshape(len(sensor), sensor[0].size, -1)
