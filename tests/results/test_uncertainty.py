import math

import pytest
import torch
from reference import close, coverage, simulate, tensor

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
        chain = torch.stack([first, 1 - first], 1)
        return khmm.log_likelihood(
            y, khmm.HMM(chain[:2], model.sensor, chain[2]), pooled=True, backend="scan"
        )

    point = torch.cat([estimate.transition[:, 0], estimate.model.initial[:1]])
    information = -torch.func.hessian(value)(point)
    close(estimate.stderr[:, 0], information.inverse().diagonal()[:2].sqrt(), 1e-8)
    given = khmm.fit(y, model.sensor, estimate.model.initial, pooled=True)
    close(given.stderr[:, 0], information[:2, :2].inverse().diagonal().sqrt(), 1e-7)


def test_an_entry_at_zero_gets_the_rule_of_three():
    estimate = khmm.fit([0, 1] * 300 + [0, 0] * 150, torch.eye(2).double())
    lower, upper = estimate.interval(0.95)
    assert estimate.transition[1].tolist() == [1, 0]
    assert lower[1, 1] == 0
    assert upper[1, 1] == pytest.approx(-math.log(0.05) / 300, rel=0.01)
    assert lower[1, 0] == pytest.approx(1 - float(upper[1, 1]))


def test_intervals_cover_for_one_long_sequence():
    model, y = simulate(5, 5, 100_001, batch=200)
    assert 0.93 <= coverage(khmm.fit(y, model.sensor, model.initial), model) <= 0.97


def test_intervals_cover_for_many_short_sequences_with_an_unknown_start():
    model = khmm.random_hmm(3, 3, batch=200, seed=0)
    start = tensor([0.7, 0.2, 0.1]).expand(200, 20_000, 3)
    y = khmm.sample(khmm.HMM(model.transition[:, None], model.sensor[:, None], start), 6, seed=1)
    assert 0.93 <= coverage(khmm.fit(y, model.sensor, pooled=True), model) <= 0.97


@pytest.mark.parametrize("level", [0, 1, 95])
def test_a_level_outside_zero_to_one_is_refused(level):
    model, y = simulate(2, 2, 500)
    with pytest.raises(ValueError, match="level"):
        khmm.fit(y, model.sensor).interval(level)
