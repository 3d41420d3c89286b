"""From a sensor's symbols or scores to the features of each state at each step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from khmm_torch.data.labelled import Labelled
from khmm_torch.estimators.robust.crf import CRF, Blocks, Examples, Features, trained

Probabilities = Float[np.ndarray, "steps X"]
_WINDOWS = (1, 3, 9, 27)  # steps before a step, and after it, over which it takes the mean
COUNT, REACH = 3 + 2 * len(_WINDOWS), max(_WINDOWS)
_FLOOR = 1e-3  # added to a probability in a logarithm, since no real sensor is that sure
_LEAST_SPREAD = 1e-6  # of log scores: less is rounding
_LONGEST_DELAY = 10  # steps by which a sensor's outputs may trail or lead the states
_KEPT = 0.7  # of the labelled steps must still have a symbol once a delay is taken out
_CLEAR_GAIN = 10  # in log-likelihood, which a delay must bring to be more than chance


class Classifier(NamedTuple):
    """Each state's probability given one step's output, as the labelled steps show it.

    A gap is an output too, since a sensor may fail or abstain in some states more than in others.
    """

    cases: Float[np.ndarray, "X Y"]
    unseen: Float[np.ndarray, " X"]  # the labelled steps without a symbol
    of_scores: CRF | None = None  # without transitions: a multinomial logistic regression
    spread: float = 1  # of the labelled log scores, which takes any temperature out of them

    @classmethod
    def of(cls, labelled: Labelled, cases: Float[np.ndarray, "X Y"]) -> "Classifier":
        plain = cls(cases, labelled.unseen(len(cases)))
        if labelled.scores is None:
            return plain
        places, size = np.flatnonzero(labelled.complete), len(cases)
        alone = np.ones_like(places)
        plain = plain._replace(spread=spread_of_scores(labelled))

        def examples(part: slice) -> Examples:
            steps = labelled.stretches(places[part], alone[part])
            guess = plain._by_symbol(steps, leave_out=False)
            return Examples(plain._features(steps, guess), guess, steps.states, steps.lengths)

        blocks = Blocks(examples, alone, COUNT * size)
        return plain._replace(of_scores=trained(blocks, np.zeros((size, size)), plain.prior)[0])

    @property
    def prior(self) -> Float[np.ndarray, " X"]:
        counts = self.cases.sum(1) + self.unseen + 1
        return counts / counts.sum()

    def probabilities(self, data: Labelled, is_labelled: bool = False) -> Probabilities:
        guess = self._by_symbol(data, leave_out=is_labelled and self.of_scores is None)
        if self.of_scores is None:
            return guess
        logs = self.of_scores.log_potentials(self._features(data, guess))
        weights = np.exp(logs - logs.max(1, keepdims=True)) * self.prior
        return np.where(data.symbols[:, None] < 0, guess, weights / weights.sum(1, keepdims=True))

    def _by_symbol(self, data: Labelled, leave_out: bool) -> Probabilities:
        """A labelled step must `leave_out` itself, or a rare symbol would seem never to err."""
        table = np.vstack([self.cases.T, self.unseen]) + self.prior
        weights, totals = table[data.symbols], table.sum(1)[data.symbols]
        if leave_out:
            (own,) = (data.states >= 0).nonzero()
            weights[own, data.states[own]] -= 1
            totals[own] -= 1
        return weights / totals[:, None]

    def _features(self, data: Labelled, by_symbol: Probabilities) -> Features:
        assert data.scores is not None
        scores = np.nan_to_num(data.scores, nan=1 / len(self.cases))
        logs = _log_scores(scores) / self.spread
        return np.stack([logs, np.log(by_symbol / self.prior)])


def features_of(data: Labelled, guess: Probabilities, prior: Float[np.ndarray, " X"]) -> Features:
    """A step's own probabilities on three scales, and their means before it and after it.

    All are measured from the prior, so that zero says nothing.
    """
    features, steps = np.empty((COUNT, *guess.shape)), np.arange(len(guess))
    np.log((guess + _FLOOR) / (prior + _FLOOR), out=features[0])
    sums = np.zeros((len(guess) + 1, len(prior)))
    np.cumsum(np.subtract(guess, prior, out=features[1]), 0, out=sums[1:])
    np.divide(features[1], np.sqrt(prior * len(prior)), out=features[2])
    firsts = data.starts.repeat(data.lengths)
    stops = firsts + data.lengths.repeat(data.lengths)
    windows = [(np.maximum(steps - width, firsts), steps) for width in _WINDOWS]
    windows += [(steps + 1, np.minimum(steps + 1 + width, stops)) for width in _WINDOWS]
    for feature, (first, stop) in zip(features[3:], windows, strict=True):
        np.subtract(sums[stop], sums[first], out=feature)
        feature /= (stop - first).clip(min=1)[:, None]
    return features


def delay(labelled: Labelled, shape: tuple[int, int]) -> int:
    """How many steps after a state the symbols say most about it."""
    cases, best, highest = labelled.complete.sum(), 0, -np.inf
    for lag in sorted(range(-_LONGEST_DELAY, _LONGEST_DELAY + 1), key=abs):
        moved = labelled._replace(symbols=labelled.later(labelled.symbols, lag))
        if (counts := moved.counts(shape).sum(0)).sum() <= _KEPT * cases:
            continue
        expected = counts.sum(0) * counts.sum(1, keepdims=True) / counts.sum()
        counts, expected = counts[counts > 0], expected[counts > 0]
        information = cases * np.average(np.log(counts / expected), weights=counts)
        if information > highest + _CLEAR_GAIN:
            best, highest = lag, information
    return best


def advanced(data: Labelled, lag: int) -> Labelled:
    """Each step with the output that came `lag` steps after it."""
    if not lag:
        return data
    scores = None if data.scores is None else np.roll(data.scores, -lag, 0)
    return data._replace(symbols=data.later(data.symbols, lag), scores=scores)


def spread_of_scores(data: Labelled) -> float:
    """The standard deviation of their logarithms, which is one over their temperature."""
    assert data.scores is not None
    return max(float(_log_scores(data.scores[data.symbols >= 0]).std()), _LEAST_SPREAD)


def _log_scores(scores: Probabilities) -> Probabilities:
    """Centred on each step. A zero counts as the least that the step's others make plausible."""
    logs = np.log(np.where(scores > 0, scores, np.inf))
    logs = np.where(scores > 0, logs, np.minimum(logs.min(1, keepdims=True), np.log(_FLOOR)) - 1)
    return logs - logs.mean(1, keepdims=True)
