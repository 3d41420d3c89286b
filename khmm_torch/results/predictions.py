"""What a fitted model predicts of short windows of symbols. Every `fit` asks, so it is compiled."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Float64

from khmm_torch.inference.backends.numba.repeated import WordScores, word_scores
from khmm_torch.inference.mixture import compiled_occupancy
from khmm_torch.markov.parameters import STEEPEST_SCORE
from khmm_torch.markov.stochastic import TINY
from khmm_torch.runtime.algebra import Vector, dot
from khmm_torch.runtime.compiled import call, routine
from khmm_torch.runtime.records import Packed
from khmm_torch.runtime.subroutines import inlined


class Predictions(NamedTuple):
    """Each symbol's probability after each context, and the gradient of its logarithm."""

    shares: Float[np.ndarray, "problems words"]
    score: Float[np.ndarray, "problems n words"]


class _Models(NamedTuple):
    states: int
    symbols: int
    words: int
    size: int
    passes: WordScores
    distributions: Float64[np.ndarray, "problems X+1 X"]
    sensor: Float64[np.ndarray, "problems X Y"]
    free: Bool[np.ndarray, "problems X X"]
    shares: Float64[np.ndarray, "problems words"]
    score: Float64[np.ndarray, "problems size words"]


def predictions(
    transition: Float[np.ndarray, "problems X X"],
    sensor: Float[np.ndarray, "problems X Y"],
    free: Bool[np.ndarray, "problems X X"],
    counts: Float[np.ndarray, "problems words"],
    window: int,
    with_sensor: bool = False,
) -> Predictions:
    """The score is in the transitions, the first state's law, and then perhaps the sensor.

    It is zero in those that are not `free`. That law is the one that the `counts` show, so the
    data need not be stationary.
    """
    (count, states, symbols), words = sensor.shape, counts.shape[1]
    firsts = compiled_occupancy(sensor.mT, counts.reshape(count, symbols, -1).sum(2))
    given = (np.concatenate([transition, firsts[:, None]], 1), sensor, free)
    size = states * (states + 1 + symbols * with_sensor)
    found = Predictions(np.empty((count, words)), np.zeros((count, size, words)))
    fields = (word_scores(states, symbols, window, with_sensor), *map(np.ascontiguousarray, given))
    routine(_predict, _Models)(
        Packed(_Models._make([states, symbols, words, size, *fields, *found])), 0, count
    )
    return found


def _predict(models: _Models, first: int, stop: int) -> None:
    states, symbols, words, passes = models.states, models.symbols, models.words, models.passes
    for problem in range(first, stop):
        entries, sensor = states * (states + 1), models.sensor + problem * states * symbols
        for k in range(entries):
            passes.distributions[k] = models.distributions[problem * entries + k]
        for k in range(states * symbols):
            passes.emissions[(k % symbols + 1) * passes.width + k // symbols] = sensor[k]
        call(passes.routine, passes.job, 0, words)
        shares = models.shares + problem * words
        score = models.score + problem * models.size * words
        for word in range(words):
            shares[word] = _write_word(models, problem, word, score + word)
        for context in range(0, words, symbols):
            _condition(shares + context, score + context, symbols, models.size, words)


@inlined
def _write_word(models: _Models, problem: int, word: int, score: Vector) -> float:
    """Its score along directions that keep each row's sum. Returns its probability."""
    states, symbols, passes = models.states, models.symbols, models.passes
    entries, free = states * (states + 1), models.free + problem * states * states
    raw, steepness = passes.score + word * entries, 0.0
    for k in range(entries):
        steepness += abs(raw[k])
    if not steepness < STEEPEST_SCORE:
        return 0.0
    for row in range(0, entries, states):
        mean = dot(raw + row, passes.distributions + row, states)
        for k in range(row, row + states):
            score[k * models.words] = raw[k] - mean if row == states * states or free[k] else 0.0
    for i in range((models.size - entries) // symbols):
        slopes = passes.emission_score + (word * (symbols + 1) + 1) * passes.width + i
        mean = 0.0
        for k in range(symbols):
            mean += slopes[k * passes.width] * passes.emissions[(k + 1) * passes.width + i]
        for k in range(symbols):
            score[(entries + i * symbols + k) * models.words] = slopes[k * passes.width] - mean
    return math.exp(passes.value[word])


@inlined
def _condition(shares: Vector, score: Vector, symbols: int, size: int, words: int) -> None:
    """From the words that begin with one context, to the symbols that follow it."""
    total = TINY
    for k in range(symbols):
        total += shares[k]
    for k in range(symbols):
        shares[k] /= total
    for row in range(size):
        mean = dot(shares, score + row * words, symbols)
        for k in range(row * words, row * words + symbols):
            score[k] -= mean
