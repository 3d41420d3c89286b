"""The fit test on words of symbols with no simulation, which is cheap enough for every fit.

Its residuals are taken as multinomial. That is rough, so it suits only a very low level.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.special import gammaincc

from khmm_torch.data.panel import Panel
from khmm_torch.markov.stochastic import TINY
from khmm_torch.results import windows
from khmm_torch.results.predictions import predictions
from khmm_torch.results.projection import fitted_directions
from khmm_torch.runtime.batches import Absent, each, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks

_LEAST_GROUPS, _MOST_GROUPS = 4, 10  # symbols are lumped to about one group for each state
_MOST_WORDS = 1100  # more would cost a noticeable share of a fit
_MOST_STATES = 12  # the entries of more could explain nearly any residuals
_LEAST_FREEDOM = 0.5  # residuals whose squares should sum to less leave nothing to test


class FittedChain(NamedTuple):
    """With `cases`, the sensor was fitted to those counts too."""

    transition: Float[np.ndarray, "problems X X"]
    free: Bool[np.ndarray, "problems X X"]
    visits: Float[np.ndarray, "problems X"]
    sensor: Float[np.ndarray, "problems X Y"]
    cases: Float[np.ndarray, "problems X Y"] | Absent


def word_test(panel: Panel, fitted: FittedChain) -> Float[np.ndarray, " problems"]:
    """The p-values. They are one for counts of pairs alone, which any chain can fit."""
    (count, states, symbols), result = fitted.sensor.shape, np.ones(len(panel))
    groups = min(symbols, max(states, _LEAST_GROUPS), _MOST_GROUPS)
    window = windows.suited_window(states, groups)
    while groups**window > _MOST_WORDS:
        window -= 1
    if (window := min(window, panel.window or window)) < windows.WINDOWS[0]:
        return result
    for part in blocks(count, 12 * groups**window * states * (states + groups), CPU):
        result[part] = _p_values(panel.take(part), take(fitted, part), groups, window)
    return result


@np.errstate(invalid="ignore", divide="ignore")
def _p_values(
    panel: Panel, fitted: FittedChain, groups: int, window: int
) -> Float[np.ndarray, " problems"]:
    transition, free, visits, sensor, cases = fitted
    # Where the entries' share is not taken out of the residuals, the test is only more cautious.
    free = free & (transition > 0) & (sensor.shape[1] <= _MOST_STATES)
    names = None
    if groups < sensor.shape[2]:
        weights = np.maximum(visits, 0) + TINY
        lumps = windows.lumped_symbols(sensor, weights / weights.sum(1, keepdims=True), groups)
        sensor, cases = (each(lambda x: x @ np.eye(groups)[lumps], x) for x in (sensor, cases))
        names = torch.from_numpy(lumps)
    counts = panel.word_counts(window, groups, names).numpy(force=True).astype(np.float64)
    shares, score = predictions(transition, sensor, free, counts, window, cases is not None)
    if cases is not None:
        # Each state of the calibration is one more context.
        of_cases = np.zeros((*score.shape[:2], sensor[0].size))
        of_cases[:, -sensor[0].size :] = _sensor_score(sensor).mT
        counts = np.concatenate([counts, cases.reshape(len(counts), -1)], 1)
        shares = np.concatenate([shares, sensor.reshape(len(counts), -1)], 1)
        score = np.concatenate([score, of_cases], 2)
    expected = counts.reshape(len(counts), -1, groups).sum(2).repeat(groups, 1) * shares
    basis, usual = fitted_directions(expected, score), expected + 1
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
