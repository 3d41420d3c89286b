"""The conditional random field behind `fit_robust`, against all paths."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import close

import khmm_torch as khmm
from khmm_torch.data.labelled import Labelled
from khmm_torch.estimators.robust import crf, features
from khmm_torch.estimators.robust.breaks import broken_like
from khmm_torch.estimators.robust.predictions import Outputs

RANDOM = np.random.default_rng(0)
STATES = (RANDOM.random((12, 5)) < 0.3).cumsum(1) % 2
SYMBOLS = np.where(RANDOM.random((12, 5)) < 0.7, STATES, RANDOM.integers(-1, 3, (12, 5)))
DATA = Labelled(STATES.ravel(), SYMBOLS.ravel(), np.full(12, 5))
CLASSIFIER = features.Classifier.of(DATA, DATA.counts((2, 3)).sum(0))
PATHS = np.array(list(itertools.product(range(2), repeat=5)))


def features_of(data):
    guess = CLASSIFIER.probabilities(data, is_labelled=True)
    return features.features_of(data, guess, CLASSIFIER.prior)


def log_posteriors(model, first, data=DATA):
    """Of each path, in each sequence."""
    logs = model.log_potentials(features_of(data)).reshape(12, 5, 2)
    weights = logs[:, range(5), PATHS].sum(2) + np.log(first)[PATHS[:, 0]]
    weights += model.pairs[PATHS[:, :-1], PATHS[:, 1:]].sum(1)
    return weights - np.logaddexp.reduce(weights, 1, keepdims=True)


@pytest.mark.parametrize("budget", [1, 1e-6])
def test_expected_transitions_equal_those_of_all_paths(budget):
    """One step has no state, so its transitions do not count."""
    random, states = np.random.default_rng(1), STATES.copy()
    states[2, 2] = khmm.MISSING
    model = crf.CRF(*(random.normal(size=x) for x in ((2, 2), features.COUNT, 2)))
    outputs = Outputs(DATA._replace(states=states.ravel()), CLASSIFIER, True)
    counted = (states[:, 1:] >= 0) & (states[:, :-1] >= 0)
    weights = np.exp(log_posteriors(model, outputs.first, outputs.data))
    pairs = np.eye(4)[2 * PATHS[:, :-1] + PATHS[:, 1:]]
    expected = np.einsum("sp,st,ptc->sc", weights, counted, pairs)
    with khmm.memory_budget(budget):
        found = outputs.predicted(model).transitions()
    close(found.sum(1).reshape(12, 4), expected, 1e-10)


def test_training_maximises_the_penalised_likelihood(monkeypatch):
    monkeypatch.setattr(crf, "_TOLERANCE", 1e-6)
    outputs = Outputs(DATA, CLASSIFIER, True)
    model, _, converged = outputs.trained()
    counts = DATA.transitions(2) + 0.5
    centre = np.log(counts / counts.sum(1, keepdims=True))

    def value(step):
        pairs, weights, biases = np.split(step, [2, -2])
        pairs = model.pairs + np.fliplr(np.diag(pairs))
        moved = crf.CRF(pairs, model.weights + weights, model.biases + biases)
        logs = log_posteriors(moved, outputs.first)[range(12), STATES @ 2 ** np.arange(4, -1, -1)]
        penalty = np.square(pairs - centre).sum() + 0.2 * np.square(np.r_[moved[1], moved[2]]).sum()
        return logs.sum() - penalty / 2

    slopes = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * np.eye(features.COUNT + 4)]
    assert converged
    assert np.abs(slopes).max() < 1e-4 < np.abs(model.weights).min()


@pytest.mark.one_backend
def test_the_features_are_means_within_a_sequence():
    guess = CLASSIFIER.probabilities(DATA, is_labelled=True)
    found, centred = features_of(DATA), (guess - CLASSIFIER.prior).reshape(12, 5, 2)
    for sequence, step in np.ndindex(12, 5):
        for feature, window in ((4, slice(max(step - 3, 0), step)), (10, slice(step + 1, None))):
            seen = centred[sequence, window]
            close(found[feature, 5 * sequence + step], seen.sum(0) / max(len(seen), 1), 0, 1e-12)


@pytest.mark.one_backend
@given(*[st.lists(st.integers(2, 40), min_size=1, max_size=8)] * 2, st.sampled_from([0, 0.3]))
def test_breaks_lose_no_transition(lengths, others, gaps):
    random = np.random.default_rng(0)
    states = random.integers(3, size=sum(lengths))
    data = Labelled(states, states, np.array(lengths))
    unseen = -1 * (random.random(sum(others)) < gaps)
    broken = broken_like(data, Labelled(0 * unseen, unseen, np.array(others)))
    close(broken.transitions(3), data.transitions(3), 0)
    assert ((broken.symbols == broken.states) | (broken.symbols < 0) & bool(gaps)).all()


@pytest.mark.one_backend
def test_a_long_sequence_takes_a_panels_ends_and_its_gaps_in_step():
    panel = Labelled(np.zeros(40, int), np.tile([0, 0, -1, 0], 10), np.full(10, 4))
    long = Labelled(np.zeros(3001, int), np.zeros(3001, int), np.array([3001]))
    broken = broken_like(long, panel)
    assert np.mean(broken.lengths == 4) > 0.99
    assert np.mean(broken.symbols[broken.starts + 2] < 0) > 0.99
    close(broken_like(panel, long).symbols, panel.symbols, 0)
