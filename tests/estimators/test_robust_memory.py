"""The sensor with memory that `fit_robust` counts, and the transitions expected under it."""

import itertools

import numpy as np
import pytest
import torch
from reference import (
    assert_stochastic,
    close,
    noise,
    tensor,
)

import khmm_torch as khmm
from khmm_torch.data.labelled import Labelled
from khmm_torch.estimators.robust.memory import counted_sensor, expected_transitions
from khmm_torch.estimators.robust.records import record_of
from khmm_torch.inference.mixture import occupancy


@pytest.mark.parametrize("ahead", [False, True])
def test_expected_transitions_equal_those_of_all_paths(ahead):
    """Four sequences, so that none is cut. One has a gap, and one a step without a state."""
    symbols = np.array([[0, 1, 1, 2, 0], [2, 0, -1, 1, 1], [1, 1, 0, 0, 2], [0, 2, 2, 1, 0]] * 2)
    known = np.zeros_like(symbols)
    known[2, 2] = khmm.MISSING
    model = counted_sensor(noise(1, 3, 3, 2, 2).exp() * 20, ahead)
    chain, expected = noise(1, 2, 2, seed=1).softmax(2), np.zeros((2, 2))
    sensor, factors = model.sensor[0].numpy(), model.factors[0].numpy()
    initial = occupancy(model.sensor.mT, tensor([np.bincount(symbols[:, 0])]))[0].numpy()
    for y, x in zip(symbols, known, strict=True):
        own, total = np.zeros((2, 2)), 0
        for path in itertools.product(range(2), repeat=5):
            weight, counts = initial[path[0]], np.zeros((2, 2))
            weight *= np.prod([sensor[i, k] for i, k in zip(path, y, strict=True) if k >= 0])
            for t, (i, j) in enumerate(itertools.pairwise(path)):
                a, b = np.append(y, -1)[[t - ahead, t + 1 - ahead]]
                weight *= float(chain[0, i, j]) * (
                    factors[3 * a + b, i, j] if min(a, b) >= 0 else 1
                )
                counts[i, j] += min(a, b, *x[t : t + 2], *y[t : t + 2]) >= 0
            own, total = own + weight * counts, total + weight
        expected += own / total
    data = Labelled(known.ravel(), symbols.ravel(), np.full(8, 5))
    record = record_of(data, 3, ahead, torch.device("cpu"))
    found = expected_transitions(model, chain, record, torch.ones(1, record.parts).bool())
    close(found[0], expected, 1e-12)


@pytest.mark.one_backend
def test_the_counted_sensor_is_a_distribution_that_follows_many_counts():
    counts = noise(1, 3, 3, 2, 2).exp()
    for scale in (0, 1, 1e9):
        model = counted_sensor(scale * counts, False)
        shares = model.factors.view_as(counts) * model.sensor.mT[:, None, :, None]
        assert_stochastic(shares.movedim(2, -1))
    close(shares, counts / counts.sum(2, keepdim=True), 1e-7)
