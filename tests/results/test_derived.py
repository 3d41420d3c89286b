"""Functions of a fitted model, and the comparison of fits."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import NAN, close, noise, simulate, tensor
from scipy import stats
from visits import INITIAL, KNOWN, SENSOR, visited

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend


@pytest.fixture(scope="module")
def chain():
    model, y = simulate(3, 3, 5000)
    return khmm.fit(y, model.sensor)


@pytest.fixture(scope="module")
def illness():
    return khmm.fit_rates(*visited(), SENSOR, INITIAL, pooled=True, known=KNOWN, exact_entry=[2])


def by_differences(function, matrix, covariance):
    steps = 1e-6 * np.eye(matrix.numel()).reshape(-1, *matrix.shape)
    slopes = [(function(matrix.numpy() + h) - function(matrix.numpy() - h)) / 2e-6 for h in steps]
    variance = np.einsum("a...,ab,b...->...", slopes, covariance.numpy(), slopes)
    return tensor(function(matrix.numpy())), tensor(np.sqrt(variance))


def long_run(matrix):
    return np.linalg.matrix_power(matrix / matrix.sum(1, keepdims=True), 500)[0]


def passage_times(matrix):
    """By Kemeny and Snell's fundamental matrix."""
    shares = long_run(matrix)
    fundamental = np.linalg.inv(np.eye(3) - matrix + shares)
    return (fundamental.diagonal() - fundamental) / shares


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("stationary", long_run),
        ("transition", lambda p: p @ p @ p),
        ("probabilities", lambda p: (p @ p @ p).mean(0)),
        ("dwell", lambda p: 1 / (1 - p.diagonal())),
        ("first_passage", passage_times),
        (lambda model: model.transition.det(), np.linalg.det),
    ],
)
def test_values_and_errors_equal_those_by_differences(chain, name, function):
    value, stderr = by_differences(function, chain.transition, chain.covariance)
    found = chain.derive(name, after=3 if name in ("transition", "probabilities") else None)
    close(found.value, value, 1e-9)
    close(found.stderr, stderr, 1e-6)


def test_in_continuous_time_what_may_never_happen_takes_for_ever(illness):
    (_, a, b), (c, _, d), _ = illness.rates.tolist()
    found = illness.derive("first_passage")
    life = (1 / (a + b) + a / (a + b) / (c + d)) / (1 - a * c / (a + b) / (c + d))
    close(found.value[0, 2], tensor(life), 1e-12)
    assert found.value.isinf().tolist() == [[0, 1, 0], [1, 0, 0], [1, 1, 0]]
    assert torch.equal(found.stderr.isnan(), found.value.isinf())
    dwell = illness.derive("dwell")
    close(dwell.stderr[:2], (illness.stderr / illness.rates**2).diagonal()[:2], 1e-9)
    close(illness.derive("stationary").value, tensor([0, 0, 1]), 0, 1e-12)


@pytest.mark.parametrize(
    ("scale", "link"), [("linear", lambda x: x), ("log", torch.log), ("logit", torch.logit)]
)
def test_an_interval_is_symmetric_on_its_scale(chain, scale, link):
    own = chain.derive(lambda model: model.transition[0], scale=scale).interval(0.8)
    linked = chain.derive(lambda model: link(model.transition[0])).interval(0.8)
    close(link(torch.stack(own)), torch.stack(linked), 1e-12)


def test_a_batch_is_derived_problem_by_problem():
    model, y = simulate(2, 2, 2000, batch=(2, 3))
    batch = khmm.fit(y, model.sensor.float())
    found = batch.derive("transition", after=[0, 1, 5])
    assert (found.value.shape, found.value.dtype) == ((2, 3, 3, 2, 2), torch.float32)
    assert torch.equal(found.stderr[1, 2], batch[1, 2].derive("transition", after=[0, 1, 5]).stderr)
    close(found.stderr[:, :, 1], batch.stderr, 1e-6)
    assert str(found).endswith("...")


def test_an_estimated_initial_distribution_has_its_error_or_is_refused(tmp_path):
    y, first = [[0, 0, 1]] * 30 + [[1, 1, 0]] * 70, lambda model: model.initial[0]
    khmm.fit(y, np.eye(2), pooled=True).save(tmp_path / "saved.npz")
    found = khmm.Estimate.load(tmp_path / "saved.npz").derive(first)
    close(found.stderr, tensor(0.3 * 0.7 / 100).sqrt(), 1e-6)
    with pytest.raises(ValueError, match=r"depends on the initial.*use the result of fit"):
        khmm.method_of_moments(y, np.eye(2), pooled=True).derive(first)


def test_an_estimate_of_an_earlier_release_is_derived_from_but_not_compared():
    old = khmm.Estimate.load(Path(__file__).parents[1] / "stored/estimate_v1.npz")
    close(old.derive("transition").stderr, old.stderr, 1e-6)
    with pytest.raises(ValueError, match="saved without its count of parameters"):
        _ = pickle.loads(pickle.dumps(old)).aic


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": "mean"}, "one of stationary"),
        ({"f": "transition", "after": 0.5}, "must be whole"),
        ({"f": "dwell", "after": 3}, "after and since go only with"),
        ({"f": "dwell", "scale": "logit"}, "off the logit scale"),
        ({"f": lambda model: -model.transition, "scale": "log"}, "off the log scale"),
        ({"f": lambda model: model[0][0, 1] / model[0][1, 0].detach()}, "does not match"),
        ({"f": "odds_ratios"}, "no coefficients"),
        ({"f": "dwell", "covariates": [1]}, "takes no covariates"),
        ({"f": "dwell", "scale": "probit"}, "scale must be"),
        ({"f": lambda model: tensor(model.transition.tolist())}, "by torch operations"),
    ],
)
def test_what_cannot_be_derived_is_refused(chain, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        chain.derive(**arguments)


Y = (noise(600).cumsum(0).sin() > 0).long() + (noise(600, seed=1) > 0.5)


def test_the_test_of_independence_is_the_g_test():
    counts = np.zeros((3, 3))
    np.add.at(counts, (Y[:-1], Y[1:]), 1)
    expected = stats.chi2_contingency(counts, lambda_="log-likelihood")
    smaller, larger = (khmm.fit(Y, np.eye(3), tied=x) for x in ([[1, 2, 3]] * 3, None))
    test = khmm.likelihood_ratio_test(smaller, larger)
    assert test.degrees_of_freedom == expected.dof
    close(test.statistic, tensor(expected.statistic), 1e-9)
    close(test.p_value, tensor(expected.pvalue), 1e-6)
    close(larger.aic, 2 * 6 - 2 * larger.log_likelihood, 1e-12)
    close(smaller.aic - larger.aic, test.statistic - 2 * 4, 1e-9)


@pytest.mark.filterwarnings("ignore::khmm_torch.EstimateWarning")
@pytest.mark.parametrize(
    ("larger", "message"),
    [
        (lambda: khmm.fit(Y[1:], np.eye(3)), "different data"),
        (lambda: khmm.fit(Y.index_fill(0, torch.tensor(9), -1), np.eye(3)), "different data"),
        (lambda: khmm.fit(2 - Y, np.eye(3)), "different data"),
        (lambda: khmm.fit(Y, khmm.Calibration.from_counts(50 * np.eye(3))), "different data"),
        (lambda: khmm.fit(Y, np.eye(3), tied=np.ones((3, 3))), "swap them"),
        (lambda: khmm.fit(Y, np.eye(3), known=[[0.01, NAN, NAN], *[[NAN] * 3] * 2]), "fits worse"),
        (lambda: khmm.method_of_moments(Y, np.eye(3)), "needs a maximum"),
        (lambda: khmm.fit(Y, np.eye(3), pseudocount=1), "needs a maximum"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(larger, message):
    with pytest.raises(ValueError, match=message):
        khmm.likelihood_ratio_test(khmm.fit(Y, np.eye(3), tied=[[1, 2, 3]] * 3), larger())


@pytest.mark.parametrize("exact_entry", [None, [2]])
def test_the_order_of_sequences_never_matters_and_the_unit_only_with_exact_entries(exact_entry):
    y, times = visited()
    options = {"pooled": True, "known": KNOWN, "exact_entry": exact_entry}
    smaller = khmm.fit_rates(y, times, SENSOR, tied=[[0, 1, 0], [1, 0, 0], [0, 0, 0]], **options)
    same, monthly = (
        khmm.fit_rates(y.flip(0), k * times.flip(0), SENSOR, **options) for k in (1, 12)
    )
    test = khmm.likelihood_ratio_test(smaller, same)
    close(test.statistic, 2 * (same.log_likelihood - smaller.log_likelihood), 1e-9)
    if exact_entry:
        with pytest.raises(ValueError, match="same unit of time"):
            khmm.likelihood_ratio_test(smaller, monthly)
    else:
        close(khmm.likelihood_ratio_test(smaller, monthly).statistic, test.statistic, 1e-7)


@pytest.mark.one_backend
@pytest.mark.filterwarnings("ignore::khmm_torch.EstimateWarning")
def test_a_larger_model_that_forbids_a_move_of_the_smaller_is_refused():
    model, y = simulate(3, 3, 500)
    few = khmm.fit(y, model.sensor, known=[[NAN] * 3, [0.3, 0.3, 0.4], [0.3, 0.3, 0.4]])
    many = khmm.fit(y, model.sensor, known=[[NAN, NAN, 0], [NAN] * 3, [NAN] * 3])
    with pytest.raises(ValueError, match="forbids a transition"):
        khmm.likelihood_ratio_test(few, many)
