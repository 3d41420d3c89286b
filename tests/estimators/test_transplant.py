"""Rates from the transplant visits, against msm's fits."""

import numpy as np
import pandas as pd
import pytest
import torch
from reference import NAN, close, slow, tensor

import khmm_torch as khmm
from khmm_torch import Status

one_backend = pytest.mark.one_backend
ONE_WAY = tensor([[0, NAN, 0, NAN], [0, 0, NAN, NAN], [0, 0, 0, NAN], [0, 0, 0, 0]])
TWO_WAYS = ONE_WAY + torch.diag(tensor([NAN, NAN, 0]), -1)
HELD = ONE_WAY.masked_scatter(ONE_WAY.isnan(), tensor([0.148, 0.0171, 0.202, 0.081, 0.126]))
FROM_FIRST = torch.arange(4)[:, None] == 0
ROUGH = [[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]]


@pytest.fixture
def transplant(real_data):
    patients = [x for _, x in pd.read_csv(real_data / "transplant/visits.csv").groupby("patient")]
    sensor = pd.read_csv(real_data / "transplant/sensor.csv", index_col=0).to_numpy()
    columns = [x.state - 1 for x in patients], [x.years for x in patients]
    return *columns, [x[["sex"]] for x in patients], sensor


@one_backend
@pytest.mark.filterwarnings("ignore:UNIDENTIFIED")  # no woman died in the second state
@pytest.mark.parametrize(
    ("known", "sensor", "is_exact", "by_sex", "deviance"),
    [
        (HELD, ROUGH, True, False, 4296.9156),
        (HELD, ROUGH, False, False, 4371.5725),
        (TWO_WAYS, np.eye(4), True, False, 3968.79789),
        slow(TWO_WAYS, np.eye(4), True, True, 3954.777),
        (ONE_WAY, None, True, False, 3967.65983),
        (ONE_WAY, None, False, False, 3988.75243),
    ],
)
def test_the_transplant_visits_have_msms_likelihoods(
    transplant, known, sensor, is_exact, by_sex, deviance
):
    y, times, sex, counted = transplant
    options = {"known": known, "exact_entry": [3] * is_exact, "covariates": sex if by_sex else None}
    sensor = counted if sensor is None else sensor
    estimate = khmm.fit_rates(y, times, sensor, [1, 0, 0, 0], pooled=True, **options)
    assert -2 * estimate.log_likelihood.item() == pytest.approx(deviance, abs=5e-4)
    assert estimate.status == Status.UNIDENTIFIED * by_sex
    if sensor is None and is_exact:
        free = known.isnan()
        close(estimate.rates[free], tensor([0.08963, 0.04136, 0.25869, 0.03326, 0.30763]), 0, 1e-5)
        close(estimate.stderr[free], tensor([0.00677, 0.00458, 0.03452, 0.02515, 0.03708]), 0, 1e-5)


@pytest.mark.slow
@one_backend
def test_the_transplant_visits_with_free_error_rates(transplant):
    def build(theta):
        errors = tensor(ROUGH) * (1 - torch.eye(4)) > 0
        odds = torch.eye(4).double().masked_scatter(errors, theta[5:].exp())
        rates = torch.zeros_like(ONE_WAY).masked_scatter(ONE_WAY.isnan(), theta[:5].exp())
        return khmm.RateModel(rates, odds / odds.sum(1, True), [1, 0, 0, 0], exact_entry=[3])

    estimate = khmm.fit_model(transplant[0], build, [-2] * 9, times=transplant[1], pooled=True)
    assert -2 * estimate.log_likelihood.item() == pytest.approx(3951.82920, abs=5e-4)


@pytest.fixture
def two_ways(real_data):
    visits, labels = pd.read_csv(real_data / "transplant/visits.csv"), [1, 2, 3, 4]
    options = {"pooled": True, "known": TWO_WAYS, "exact_entry": [4]}
    sensor = pd.DataFrame(np.eye(4), labels, labels)
    return visits, lambda y, **more: khmm.fit_rates(y, "years", sensor, 1, **options, **more)


@one_backend
@pytest.mark.parametrize(
    ("options", "deviance"),
    [
        ({"cuts": [5]}, 3919.99601),
        ({"covariates": "sex", "known_coefficients": [ONE_WAY.where(FROM_FIRST, 0)]}, 3960.13656),
        ({"censored": {99: [1, 2, 3]}}, 3737.62833),
    ],
)
def test_periods_held_coefficients_and_censoring_have_msms_likelihoods(two_ways, options, deviance):
    visits, fit = two_ways
    if "censored" in options:
        visits.loc[visits.index[visits.state == 4][:50], "state"] = 99
    estimate = fit(visits, **options)
    assert -2 * estimate.log_likelihood.item() == pytest.approx(deviance, abs=5e-4)
    assert estimate.status == Status.OK


@one_backend
def test_the_years_in_each_state_and_the_prevalence_are_msms(two_ways):
    visits, fit = two_ways
    estimate = fit(visits)
    years = estimate.derive("time_in_state", after=10).value[0]
    close(years, tensor([5.6025, 1.1722, 0.7178, 2.5074]), 0, 1e-4)
    table = khmm.prevalence(visits, estimate, times="years", at=5)
    assert table.observed.tolist() == [[235, 50, 30, 108]]
    close(table.expected, tensor([[219.82, 58.59, 38.58, 106.01]]), 0, 0.01)
