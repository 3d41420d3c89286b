import numpy as np
import pytest
import torch
from reference import (
    NAN,
    close,
    composite_value,
    coverage,
    large,
    noise,
    rmse,
    simulate,
    tensor,
    with_zeros,
)

import khmm_torch as khmm
from khmm_torch import WindowCounts


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize("window", [2, 4])
def test_the_composite_likelihood_is_at_its_maximum(window):
    """Against a general optimiser, on the sum over windows by enumeration."""
    model, y = simulate(2, 3, 3000)
    y = y.where(noise(3000) < 1, khmm.MISSING).reshape(100, 30)
    estimate = khmm.fit_counts(WindowCounts(3, window).update(y, pooled=True), model.sensor)
    logits = torch.zeros(window + 1, 2, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [logits], max_iter=100, tolerance_change=1e-12, line_search_fn="strong_wolfe"
    )

    def terms():
        rows = (logits + torch.eye(window + 1, 2)).softmax(1)
        return rows, *composite_value(y, rows[:2], model.sensor, dict(enumerate(rows[2:], 2)))

    def loss():
        optimiser.zero_grad()
        (value := -sum(terms()[1:])).backward()
        return value

    optimiser.step(loss)
    rows, conditional, _ = terms()
    close(estimate.transition, rows[:2], 2e-5)
    close(estimate.model.initial, rows[-1], 2e-5)
    close(estimate.log_likelihood, conditional, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "length", "most"), [(3, 10_001, 0.975), large(5, 100_001, 0.965)]
)
def test_windows_of_five_come_close_to_the_maximum_with_valid_intervals(states, length, most):
    model, y = simulate(states, states, length, batch=100)
    estimate = khmm.fit_counts(WindowCounts(states, 5).update(y), model.sensor)
    assert rmse(estimate, model).median() < 1.08 * rmse(khmm.fit(y, model.sensor), model).median()
    assert 0.94 <= coverage(estimate, model) <= most


@pytest.mark.slow
@pytest.mark.parametrize("length", [3, 8])
def test_short_sequences_with_gaps_and_a_lopsided_start_are_unbiased(length):
    model = khmm.random_hmm(3, 3, batch=60, seed=0)
    start = tensor([0.8, 0.1, 0.1]).expand(60, 20_000, 3)
    y = khmm.sample(
        khmm.HMM(model.transition[:, None], model.sensor[:, None], start), length, seed=1
    )
    counts = WindowCounts(3, 4).update(y.where(noise(*y.shape) < 0.8, khmm.MISSING), pooled=True)
    assert 0.92 <= coverage(khmm.fit_counts(counts, model.sensor), model) <= 0.98


@pytest.mark.slow
def test_the_errors_of_a_slow_chain_equal_the_spread_over_trials():
    """Here overlapping windows are strongly correlated, so the sandwich decides the answer."""
    transition, sensor = tensor([[0.97, 0.03], [0.05, 0.95]]), tensor([[0.75, 0.25], [0.3, 0.7]])
    y = khmm.sample(
        khmm.HMM(transition, sensor, tensor([0.625, 0.375]).expand(250, 2)), 20_000, seed=0
    )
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
