import numpy as np
import pytest
import torch
from reference import close, doubts_allowed, large, noise, simulate, tensor
from scipy.stats import kstest

import khmm_torch as khmm
from khmm_torch.results import goodness


def sticky(y, probability):
    """The sensor repeats its last output with this probability."""
    fresh = torch.from_numpy(np.random.default_rng(0).random(y.shape) >= probability)
    return y.gather(-1, (torch.arange(y.shape[-1]) * fresh).cummax(-1).values)


def outcome(y, sensor, **options):
    return khmm.goodness_of_fit(y, khmm.fit(y, sensor, **options), simulations=60)


def rejected(test):
    return float((test.p_value < 0.05).double().mean())


def assert_uniform(test):
    """Under the model, p-values that are too large are as wrong as those that are too small."""
    assert 0.02 <= rejected(test) <= 0.09
    assert kstest(test.p_value, "uniform").pvalue > 0.01


@pytest.mark.parametrize(("states", "length"), [(3, 5001), large(5, 100_001)])
def test_size_and_power_on_long_sequences(states, length):
    model, y = simulate(states, states, length, batch=100)
    right, wrong = outcome(y, model.sensor), outcome(sticky(y[:20], 0.2), model.sensor[:20])
    assert 0.02 <= rejected(right) <= 0.09
    # Longer data is compared with shorter simulations, which give its p-values only roughly.
    if length <= goodness._SIMULATED_STEPS:
        assert_uniform(right)
    assert rejected(wrong) >= 0.95
    assert wrong.effect_size.median() > 0.1 > 0.02 > right.effect_size.median()


@doubts_allowed
@pytest.mark.parametrize(("states", "symbols"), [(2, 2), (3, 40)])
def test_size_and_power_on_short_sequences_with_gaps(states, symbols):
    model = khmm.random_hmm(states, symbols, batch=(100, 1), seed=0)
    start = tensor([0.9] + [0.1 / (states - 1)] * (states - 1)).expand(100, 300, -1)
    y, sensor = khmm.sample(model._replace(initial=start), 8, seed=0), model.sensor[:, 0]
    seen = noise(*y.shape) < 1
    assert_uniform(outcome(y.where(seen, khmm.MISSING), sensor, pooled=True))
    wrong = sticky(y, 0.5).where(seen, khmm.MISSING)[:20]
    assert rejected(outcome(wrong, sensor[:20], pooled=True)) >= 0.9


def test_counts_give_the_statistic_of_their_sequence():
    model, y = simulate(4, 4, 30_000)
    estimate = khmm.fit(y, model.sensor)
    from_counts = khmm.goodness_of_fit(khmm.WindowCounts(4).update(y), estimate)
    from_sequence = khmm.goodness_of_fit(y, estimate)
    close(from_counts.statistic, from_sequence.statistic)
    close(from_counts.p_value, from_sequence.p_value, 0.1)  # each has its own simulations


def test_data_without_triples_cannot_be_tested():
    model, y = simulate(3, 3, 6000)
    y[::3] = khmm.MISSING
    with pytest.warns(khmm.EstimateWarning, match="adjacent symbols"):
        assert khmm.goodness_of_fit(y, khmm.fit(y, model.sensor)).p_value.isnan()
