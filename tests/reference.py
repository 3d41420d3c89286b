"""Independent answers, written for clarity alone."""

import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM

import khmm_torch as khmm

NAN = float("nan")
doubts_allowed = pytest.mark.filterwarnings("ignore::khmm_torch.EstimateWarning")


def large(*values):
    return pytest.param(*values, marks=[pytest.mark.large, pytest.mark.slow])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def survey(*values):
    return pytest.param(*values, marks=pytest.mark.survey)


def sticky(states, stay):
    return np.where(np.eye(states), stay, (1 - stay) / (states - 1))


def tensor(values):
    return torch.as_tensor(np.array(values), dtype=torch.float64)


def simulate(states, symbols, length, seed=0, **options):
    model = khmm.random_hmm(states, symbols, seed=seed, **options)
    return model, khmm.sample(model, length, seed=seed + 1)


def with_zeros():
    return khmm.HMM(
        tensor([[0.7, 0.3, 0], [0, 0.6, 0.4], [0.5, 0, 0.5]]),
        tensor([[1, 0, 0], [0.2, 0.8, 0], [0, 0.3, 0.7]]),
        tensor([0.5, 0.5, 0]),
    )


def path_probabilities(y, model):
    """Every path of states, and its joint probability with y."""
    paths = torch.tensor(list(itertools.product(range(len(model.initial)), repeat=len(y))))
    joint = model.initial[paths[:, 0]]
    for t, symbol in enumerate(y):
        if t:
            joint = joint * model.transition[paths[:, t - 1], paths[:, t]]
        if symbol != khmm.MISSING:
            joint = joint * model.sensor[paths[:, t], symbol]
    return paths, joint


def enumerated(y, model):
    return path_probabilities(y, model)[1].sum().log()


def hmmlearn_model(model, **options):
    states, symbols = model.sensor.shape
    peer = CategoricalHMM(states, n_features=symbols, params="t", init_params="", **options)
    peer.transmat_, peer.emissionprob_, peer.startprob_ = (x.numpy().copy() for x in model)
    return peer


def central_difference(function, point, direction, step=1e-6):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def noise(*shape, seed=0):
    return tensor(np.random.default_rng(seed).standard_normal(shape))


def rmse(estimate, model):
    return (estimate.transition - model.transition).square().mean((-2, -1)).sqrt()


def coverage(estimate, model):
    lower, upper = estimate.interval(0.95)
    return float(((lower <= model.transition) & (model.transition <= upper)).double().mean())


def close(actual, expected, relative=1e-9, absolute=0.0):
    """Within `relative` of the largest expected entry."""
    actual, expected = (
        torch.as_tensor(x, dtype=torch.float64).detach() for x in (actual, expected)
    )
    tolerance = relative * float(expected.abs().max()) + absolute
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def assert_stochastic(matrix):
    assert (matrix >= 0).all()
    close(matrix.sum(-1), torch.ones(matrix.shape[:-1]), 1e-12)


def listed(vector):
    """In torch 2.7, `tolist` fails inside `torch.func.grad`."""
    return [x.item() for x in vector]


def composite_value(sequences, transition, sensor, initials):
    """The log-probability of each symbol given its window, and that of the windows' first symbols.

    `initials` has a distribution for each length of window, of which the longest is the limit.
    """
    words = Counter()
    for y in map(listed, sequences):
        for t in range(len(y)):
            seen = itertools.takewhile(lambda x: x != khmm.MISSING, y[t::-1][: max(initials)])
            words[tuple(seen)[::-1]] += 1
    conditional = firsts = 0
    for word, count in words.items():
        if len(word) > 1:
            model = khmm.HMM(transition, sensor, initials[len(word)])
            conditional += count * (enumerated(word, model) - enumerated(word[:-1], model))
            firsts += count * enumerated(word[:1], model)
    return conditional, firsts
