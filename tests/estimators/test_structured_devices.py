"""Structured models give the CPU's answers on a GPU, or its stand-in."""

import pytest
import torch
from reference import close, doubts_allowed, noise
from visits import EFFECTS, ILLNESS, KNOWN, planned

import khmm_torch as khmm
from khmm_torch.runtime.devices import CPU

pytestmark = [doubts_allowed, pytest.mark.one_backend]
MODEL, COVARIATES = ILLNESS._replace(coefficients=EFFECTS[:1]), noise(150, 1, 1).sign()
TIMES, WEIGHTS = planned(150, 5), noise(150).exp()
RATES = {"pooled": True, "known": KNOWN, "exact_entry": [2]}


def with_gradient(y, times, sensor, place):
    sensor = sensor.clone().requires_grad_()
    estimate = khmm.fit_rates(y, times, sensor, **RATES)
    return estimate.rates, *torch.autograd.grad(estimate.rates[0, 1], sensor), *estimate.interval()


def with_covariates(y, times, sensor, place):
    given = {"times": times, "covariates": COVARIATES.to(place)}
    weights = WEIGHTS.to(place)
    estimate = khmm.fit_rates(y, sensor=sensor, weights=weights, clustered=True, **given, **RATES)
    later = estimate.derive("probabilities", after=2, covariates=[1])
    assert "hazard ratio" in repr(estimate)
    assert estimate.plot().axes
    model = estimate.model
    decoded = khmm.viterbi(y, model, **given), khmm.log_likelihood(y, model, **given)
    return estimate.coefficient_stderr, later.value, later.stderr, estimate.transition(1), *decoded


def counted(y, times, sensor, place):
    calibration = khmm.Calibration.from_counts((100 * ILLNESS.sensor).round())
    estimate = khmm.fit_rates(y, times, calibration, **RATES)
    return estimate.model.sensor, estimate.stderr, estimate.aic


def in_steps(y, times, sensor, place):
    options = {"pooled": True, "tied": [[0, 1, 0], [1, 0, 0], [0, 0, 0]]}
    few = khmm.fit(y, sensor, **options)
    many = khmm.fit(y, sensor, covariates=COVARIATES.to(place), **options)
    return few.stderr, many.coefficients, khmm.likelihood_ratio_test(few, many).p_value


def custom(y, times, sensor, place):
    def build(theta):
        rates = ILLNESS.rates.to(theta.device) * theta.exp()
        return khmm.RateModel(rates, sensor, ILLNESS.initial, exact_entry=[2])

    estimate = khmm.fit_model(y, build, torch.zeros(1, device=place), times=times, pooled=True)
    return estimate.parameters, estimate.parameter_stderr, estimate.derive("dwell").stderr[:2]


CALLS = [with_gradient, with_covariates, counted, in_steps, custom]


def run(call, place):
    model = MODEL._replace(rates=MODEL.rates.to(place), sensor=MODEL.sensor.to(place))
    given = {"covariates": COVARIATES.to(place), "seed": 0}
    return call(*khmm.sample_visits(model, TIMES.to(place), **given), model.sensor, place)


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_results_are_beside_the_data_and_not_on_the_default_device(call, gpu):
    with torch.device("meta"):
        expected = run(call, CPU)
    for actual, wanted in zip(run(call, gpu), expected, strict=True):
        assert actual.device == gpu
        close(actual.detach().cpu(), wanted.detach(), 1e-5)
