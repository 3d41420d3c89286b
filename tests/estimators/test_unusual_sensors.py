"""Distributions that torch builds from others, and readings or controls that come with labels."""

import pandas as pd
import pytest
import torch
from torch import distributions

import khmm_torch as khmm

LEVELS = torch.tensor([0.0, 1.5], dtype=torch.float64)
CHAIN = torch.tensor([[0.9, 0.1], [0.2, 0.8]], dtype=torch.float64)
NORMAL = khmm.HMM(CHAIN, distributions.Normal(LEVELS, 0.5), [0.5, 0.5])


@pytest.mark.parametrize(
    "make",
    [
        lambda: distributions.Gumbel(LEVELS, 0.5),
        lambda: distributions.LogNormal(LEVELS, 0.5),
        lambda: distributions.OneHotCategorical(CHAIN),
        lambda: distributions.Multinomial(3, CHAIN),
    ],
)
def test_a_distribution_that_has_been_used_fits_as_its_evidence_and_is_saved(make, tmp_path):
    y = khmm.sample(NORMAL._replace(sensor=(sensor := make())), 500, seed=0)
    expected = khmm.fit(khmm.Evidence(sensor.log_prob(y[:, None]))).transition
    khmm.fit(y, sensor).save(tmp_path / "fit.npz")
    loaded = khmm.Estimate.load(tmp_path / "fit.npz")
    torch.testing.assert_close(loaded.transition, expected)
    torch.testing.assert_close(loaded.model.sensor.log_prob(y[0]), sensor.log_prob(y[0]))


def test_a_shifted_distribution_has_the_support_of_its_base():
    shift = distributions.AffineTransform(LEVELS, 1)
    sensor = distributions.TransformedDistribution(distributions.Exponential(1 + 0 * LEVELS), shift)
    y = khmm.sample(model := NORMAL._replace(sensor=sensor), 200, seed=0)
    evidence = khmm.Evidence((LEVELS - y[:, None]).where(y[:, None] >= LEVELS, -torch.inf))
    expected = khmm.log_likelihood(evidence, model._replace(sensor=None))
    torch.testing.assert_close(khmm.log_likelihood(y, model), expected)


def test_a_mixture_of_different_supports_is_refused():
    parts = distributions.Uniform(CHAIN, CHAIN + 1)
    sensor = distributions.MixtureSameFamily(distributions.Categorical(CHAIN), parts)
    with pytest.raises(ValueError, match="differ in their support"):
        khmm.fit([0.5, 1.5, 1.0], sensor)


def test_readings_have_pairs_where_the_states_look_alike():
    with pytest.warns(khmm.EstimateWarning):
        estimate = khmm.fit(khmm.sample(NORMAL, 100, seed=0), distributions.Normal(0 * LEVELS, 1))
    assert estimate.status
    assert not estimate.status & khmm.Status.NO_PAIRS


def test_a_sensor_that_has_lost_its_gradient_is_refused():
    def build(theta):
        return NORMAL._replace(sensor=distributions.Normal(theta.detach(), 0.5))

    with pytest.raises(ValueError, match="lost its gradient"):
        khmm.fit_model(khmm.sample(NORMAL, 50, seed=0), build, [0, 1])


def test_readings_with_time_down_the_index_are_doubted():
    y = pd.DataFrame(LEVELS.repeat(9, 1).numpy(), pd.date_range("2020-01-01", periods=9))
    with pytest.warns(khmm.EstimateWarning, match="time seems to run down y"):
        khmm.log_likelihood(y, NORMAL)


def test_controls_with_the_labels_of_y_in_another_order_are_doubted():
    y = pd.DataFrame([[0, 1, 1], [1, 0, 0]], ["a", "b"])
    model = khmm.HMM(torch.stack([CHAIN, CHAIN.flip(1)]), CHAIN, [0.5, 0.5])
    assert khmm.log_likelihood(y, model, controls=y).isfinite().all()
    with pytest.warns(khmm.EstimateWarning, match="controls has the labels of y in another order"):
        khmm.log_likelihood(y, model, controls=y[::-1])


def test_the_column_of_steps_may_be_the_controls():
    y = pd.DataFrame({"sequence": "a", "step": [2, 0, 1], "symbol": [1, 0, 1]})
    model = khmm.HMM(torch.stack([CHAIN, CHAIN.flip(1)]), CHAIN, [0.5, 0.5])
    expected = khmm.log_likelihood([[0, 1, 1]], model, controls=range(3))
    torch.testing.assert_close(khmm.log_likelihood(y, model, controls="step"), expected)
