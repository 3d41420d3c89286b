import numpy as np
import pytest
import torch
from reference import NAN, close, coverage, enumerated, noise, rmse, simulate, tensor, with_zeros

import khmm_torch as khmm
from khmm_torch import WindowCounts


def test_the_composite_likelihood_is_at_its_maximum():
    model, y = simulate(2, 2, 3000)
    y = y.reshape(1, -1)[:, :3000]
    counts = WindowCounts(2, 2).update(y[0])
    estimate = khmm.fit_counts(counts, model.sensor)
    # Two states explain any pair frequencies of two symbols exactly.
    for a, b in np.ndindex(2, 2):
        close(enumerated([a, b], estimate.model).exp(), counts.words()[a, b] / 2999, 1e-3)
    pairs = counts.words().double()
    close(estimate.log_likelihood, (pairs * (pairs / pairs.sum(1, keepdim=True)).log()).sum(), 1e-8)


def test_windows_of_five_come_close_to_the_maximum_with_valid_intervals():
    model, y = simulate(5, 5, 100_001, batch=100)
    estimate = khmm.fit_counts(WindowCounts(5).update(y), model.sensor)
    assert rmse(estimate, model).median() < 1.08 * rmse(khmm.fit(y, model.sensor), model).median()
    assert 0.94 <= coverage(estimate, model) <= 0.965


@pytest.mark.parametrize("length", [3, 8])
def test_short_sequences_with_gaps_and_a_lopsided_start_are_unbiased(length):
    model = khmm.random_hmm(3, 3, batch=60, seed=0)
    start = tensor([0.8, 0.1, 0.1]).expand(60, 20_000, 3)
    y = khmm.sample(
        khmm.HMM(model.transition[:, None], model.sensor[:, None], start), length, seed=1
    )
    counts = WindowCounts(3, 4).update(y.where(noise(*y.shape) < 0.8, khmm.MISSING), pooled=True)
    assert 0.92 <= coverage(khmm.fit_counts(counts, model.sensor), model) <= 0.98


def test_the_errors_of_a_slow_chain_equal_the_spread_over_trials():
    """Here overlapping windows are strongly correlated, so the sandwich decides the answer."""
    moves, sensor = tensor([[0.97, 0.03], [0.05, 0.95]]), tensor([[0.75, 0.25], [0.3, 0.7]])
    y = khmm.sample(khmm.HMM(moves, sensor, tensor([0.625, 0.375]).expand(250, 2)), 20_000, seed=0)
    estimate = khmm.fit_counts(WindowCounts(2, 5).update(y), sensor)
    close(estimate.stderr.square().mean(0).sqrt(), estimate.transition.std(0), 0.1)


def test_held_entries_and_impossible_words():
    model = with_zeros()
    known = torch.where(model.transition > 0, NAN, 0)
    counts = WindowCounts(3, 4).update(khmm.sample(model, 50_000, seed=0))
    estimate = khmm.fit_counts(counts, model.sensor, known=known)
    assert torch.equal(estimate.stderr == 0, known == 0)
    assert ((estimate.transition - model.transition).abs() <= 4 * estimate.stderr).all()
    with pytest.raises(ValueError, match=r"\[0, 1\] in a row.*impossible"):
        khmm.fit_counts(WindowCounts(2).update([0, 1, 1]), np.eye(2), known=np.eye(2))
