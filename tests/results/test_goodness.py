import re
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import close, doubts_allowed, large, noise, simulate, tensor
from scipy.stats import kstest

import khmm_torch as khmm
from khmm_torch.cli import answer
from khmm_torch.results import simulated_test
from khmm_torch.results.misfit import misfit


def repeating(y, probability):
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


@pytest.mark.slow
@pytest.mark.parametrize(("states", "length"), [(3, 5001), large(5, 100_001)])
@pytest.mark.filterwarnings("ignore:DEPENDENT_ERRORS")
def test_size_and_power_on_long_sequences(states, length):
    model, y = simulate(states, states, length, batch=100)
    right, wrong = outcome(y, model.sensor), outcome(repeating(y[:20], 0.2), model.sensor[:20])
    assert_uniform(right)
    assert rejected(wrong) >= 0.95
    assert wrong.effect_size.median() > 0.1 > 0.02 > right.effect_size.median()


@pytest.mark.one_backend
def test_the_null_of_short_simulations_stands_for_long_data(monkeypatch):
    """Rare triples weigh far more in the long data than in any one simulation."""
    model = khmm.random_hmm(3, 7, seed=0)
    copies = model._replace(initial=model.initial.expand(300, -1))
    counts = khmm.WindowCounts(7, window=3).update(khmm.sample(copies, 40_000, seed=2)).words(3)
    free = torch.ones(3, 3, dtype=torch.bool)
    full = misfit(counts.flatten(1).double(), model, free, 3).square().sum(1)
    monkeypatch.setattr(simulated_test, "_SIMULATED_STEPS", 1000)
    seen = simulated_test._unbroken(counts[0].flatten().double(), 3)
    mean, variance = simulated_test._null(seen, model, free, 3, 1000, 0)
    close(mean, full.mean(), 0.02)
    close(variance**0.5, full.std(), 0.12)


@pytest.mark.survey
@pytest.mark.one_backend
@doubts_allowed
@pytest.mark.parametrize(
    ("states", "symbols", "length"), [(2, 50, 1000), (3, 7, 50_000), (2, 12, 10**6), (10, 50, 1000)]
)
def test_size_over_shapes_and_lengths(states, symbols, length):
    model, y = simulate(states, symbols, length, batch=200)
    assert_uniform(khmm.goodness_of_fit(y, khmm.fit(y, model.sensor)))


def test_the_docs_and_the_command_draw_one_line_for_a_slight_misfit():
    manual = Path(__file__).parents[2] / "docs" / "results.md"
    for text in (manual.read_text("utf-8"), khmm.goodness_of_fit.__doc__):
        assert re.findall(r"(?:below|above) (0\.\d+)", text) == [str(answer._SLIGHT)]


@pytest.mark.slow
@doubts_allowed
@pytest.mark.parametrize(("states", "symbols"), [(2, 2), (3, 40)])
def test_size_and_power_on_short_sequences_with_gaps(states, symbols):
    model = khmm.random_hmm(states, symbols, batch=(100, 1), seed=0)
    start = tensor([0.9] + [0.1 / (states - 1)] * (states - 1)).expand(100, 300, -1)
    y, sensor = khmm.sample(model._replace(initial=start), 8, seed=0), model.sensor[:, 0]
    seen = noise(*y.shape) < 1
    assert_uniform(outcome(y.where(seen, khmm.MISSING), sensor, pooled=True))
    wrong = repeating(y, 0.5).where(seen, khmm.MISSING)[:20]
    assert rejected(outcome(wrong, sensor[:20], pooled=True)) >= 0.9


@pytest.mark.slow_on_tensor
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


@pytest.mark.one_backend
def test_threads_share_the_rounds_and_change_nothing(threads, monkeypatch):
    monkeypatch.setattr(simulated_test, "_SIMULATED_STEPS", 300)
    model, y = simulate(3, 3, 30_000)
    estimate = khmm.fit(y, model.sensor)
    alone = khmm.goodness_of_fit(y, estimate)
    threads(2)
    close(khmm.goodness_of_fit(y, estimate).p_value, alone.p_value, 1e-12)
