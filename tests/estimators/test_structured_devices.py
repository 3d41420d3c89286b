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


def of_a_panel(y, times, sensor, place):
    y, given = y.masked_fill((y < 2) & (times > 5), 9), {"covariates": COVARIATES.to(place)}
    options = {"censored": {9: [0, 1]}, "initial_covariates": True, "carry_forward": True}
    steps = khmm.fit(y, sensor, pooled=True, **options, **given)
    found = [khmm.prevalence(y, steps, **given).expected, steps.derive("time_in_state").value]
    given["times"] = times
    options |= RATES | {"known": ILLNESS.rates.where(ILLNESS.rates != 0.1, torch.nan)}
    rates = khmm.fit_rates(y, sensor=sensor, cuts=[2], **options, **given)
    table = khmm.prevalence(y, rates, **given)
    assert table.plot().axes
    found += [table.expected, rates.derive("time_in_state", after=3).value, rates.transition(3)]
    return *found, khmm.viterbi(y, rates, **given), khmm.sample_visits(rates, **given, seed=0)[0]


def of_a_log(y, times, sensor, place):
    exact = torch.eye(3, dtype=sensor.dtype, device=place)
    estimate = khmm.fit_rates(y, times, exact, pooled=True, exact_times=True)
    return estimate.rates, khmm.log_likelihood(y, estimate, times=times)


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


def with_controls(y, times, sensor, place):
    controls, sensor = (times.long() % 2), sensor.clone().requires_grad_()
    estimate = khmm.fit(y, sensor, controls=controls, pooled=True, clustered=True, pseudocount=0.1)
    shares = khmm.smoothed(y, estimate, controls=controls)
    (slope,) = torch.autograd.grad(shares[0, 1, 0] + estimate.stderr[0, 0, 1], sensor)
    paths = khmm.sample_paths(y, estimate, 3, seed=0, controls=controls)
    again = khmm.sample(estimate, controls=controls, seed=0)
    return (
        estimate.transition,
        slope,
        paths,
        again,
        khmm.baum_welch(y, sensor, controls=controls, pooled=True).transition,
    )


def with_a_distribution(y, times, sensor, place):
    readings = (y + (times * 100).sin() / 2).where(times < 5, torch.nan)

    def build(theta):
        rates = ILLNESS.rates.to(theta.device) * theta[3].exp()
        return khmm.RateModel(rates, torch.distributions.Normal(theta[:3], 0.4), ILLNESS.initial)

    start = torch.tensor([0, 1, 2, 0], device=place)
    estimate = khmm.fit_model(readings, build, start, times=times, pooled=True)
    plain = khmm.fit(readings, estimate.model.sensor, pooled=True)
    return estimate.parameter_stderr, plain.transition, khmm.viterbi(readings, plain)


def bound(y, times, sensor, place):
    sensor = sensor.clone().requires_grad_()
    errors = khmm.cramer_rao(khmm.HMM(sensor.detach().flip(0) / 2 + 1 / 6, sensor, [1, 0, 0]), 100)
    return errors, *torch.autograd.grad(errors[0, 1], sensor)


CALLS = [with_gradient, with_covariates, counted, in_steps, custom]
CALLS += [with_controls, with_a_distribution, bound, of_a_panel, of_a_log]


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
