import math

import pytest
import torch
from reference import close, coverage, large, simulate, tensor
from scipy.optimize import brentq
from scipy.stats import norm

import khmm_torch as khmm


def test_an_identity_sensor_gives_multinomial_errors():
    model = khmm.random_hmm(3, 3, seed=0)._replace(sensor=torch.eye(3).double())
    y = khmm.sample(model, 3000, seed=0)
    estimate = khmm.fit(y, model.sensor)
    rows = zip(estimate.transition, torch.bincount(y[:-1]), strict=True)
    expected = torch.block_diag(*((p.diag() - p.outer(p)) / n for p, n in rows))
    close(estimate.covariance, expected, 1e-9)
    close(estimate.stderr, expected.diagonal().sqrt().reshape(3, 3), 1e-9)
    close(estimate.interval(0.9)[1] - estimate.transition, 1.6448536 * estimate.stderr, 1e-6)
    close(khmm.method_of_moments(y, model.sensor).stderr, estimate.stderr, 0.05)


def test_errors_allow_for_an_estimated_initial_distribution():
    model = khmm.random_hmm(2, 2, seed=0)._replace(initial=tensor([0.7, 0.3]).expand(3000, 2))
    y = khmm.sample(model, 3, seed=0)
    estimate = khmm.fit(y, model.sensor, pooled=True)

    def value(first):
        rows = torch.stack([first, 1 - first], 1)
        return khmm.log_likelihood(
            y, khmm.HMM(rows[:2], model.sensor, rows[2]), pooled=True, backend="scan"
        )

    point = torch.cat([estimate.transition[:, 0], estimate.model.initial[:1]])
    information = -torch.func.hessian(value)(point)
    close(estimate.stderr[:, 0], information.inverse().diagonal()[:2].sqrt(), 1e-8)
    given = khmm.fit(y, model.sensor, estimate.model.initial, pooled=True)
    close(given.stderr[:, 0], information[:2, :2].inverse().diagonal().sqrt(), 1e-7)


@pytest.mark.parametrize(("visits", "level"), [(300, 0.95), (5, 0.95), (20, 0.6)])
def test_an_entry_at_zero_gets_the_rule_of_three_with_its_curvature(visits, level):
    """Raising it to t costs -visits * log(1 - t), whose slope and curvature are both `visits`."""
    estimate = khmm.fit([0, 1] * visits + [0] * 300, torch.eye(2).double())
    assert estimate.transition[1].tolist() == [1, 0]

    def limit(level):
        z = norm.ppf((1 + level) / 2)
        return brentq(lambda t: visits * (t / -math.log(1 - level) + (t / z) ** 2) - 1, 0, 1)

    lower, upper = estimate.interval(level)
    close(upper[1], [1, limit(level)], 1e-10)
    close(estimate.stderr[1], [limit(2 * norm.cdf(1) - 1)] * 2, 1e-9)
    assert lower[1, 1] == 0
    close(lower[1, 0], 1 - max(limit(level), norm.ppf((1 + level) / 2) * estimate.stderr[1, 0]))


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize(("states", "length"), [(3, 5001), large(5, 100_001)])
def test_intervals_cover_for_one_long_sequence(states, length):
    model, y = simulate(states, states, length, batch=200)
    assert 0.93 <= coverage(khmm.fit(y, model.sensor, model.initial), model) <= 0.97


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize("count", [800, large(20_000)])
def test_intervals_cover_for_many_short_sequences_with_an_unknown_start(count):
    model = khmm.random_hmm(3, 3, batch=200, seed=0)
    start = tensor([0.7, 0.2, 0.1]).expand(200, count, 3)
    y = khmm.sample(khmm.HMM(model.transition[:, None], model.sensor[:, None], start), 6, seed=1)
    assert 0.93 <= coverage(khmm.fit(y, model.sensor, pooled=True), model) <= 0.97


@pytest.mark.one_backend
@pytest.mark.parametrize("level", [0, 1, 95])
def test_a_level_outside_zero_to_one_is_refused(level):
    model, y = simulate(2, 2, 500)
    with pytest.raises(ValueError, match="level"):
        khmm.fit(y, model.sensor).interval(level)
