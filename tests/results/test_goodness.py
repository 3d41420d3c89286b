import numpy as np
import pytest
import torch
from reference import close, doubts_allowed, noise, simulate, tensor

import khmm_torch as khmm


def sticky(y, probability):
    """The sensor repeats its last output with this probability."""
    fresh = torch.from_numpy(np.random.default_rng(0).random(y.shape) >= probability)
    return y.gather(-1, (torch.arange(y.shape[-1]) * fresh).cummax(-1).values)


def rejected(y, sensor, **options):
    test = khmm.goodness_of_fit(y, khmm.fit(y, sensor, **options), simulations=60)
    return float((test.p_value < 0.05).double().mean()), test.effect_size.median()


def test_size_and_power_on_long_sequences():
    model, y = simulate(5, 5, 100_001, batch=100)
    size, chance = rejected(y, model.sensor)
    assert 0.02 <= size <= 0.09
    power, effect = rejected(sticky(y[:20], 0.2), model.sensor[:20])
    assert power >= 0.95
    assert effect > 0.1 > 0.02 > chance


@doubts_allowed
@pytest.mark.parametrize(("states", "symbols"), [(2, 2), (3, 40)])
def test_size_on_short_sequences_with_gaps(states, symbols):
    model = khmm.random_hmm(states, symbols, batch=(60, 1), seed=0)
    start = tensor([0.9] + [0.1 / (states - 1)] * (states - 1)).expand(60, 300, -1)
    y = khmm.sample(model._replace(initial=start), 8, seed=0)
    y = y.where(noise(*y.shape) < 1, khmm.MISSING)
    assert rejected(y, model.sensor[:, 0], pooled=True)[0] <= 0.12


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
