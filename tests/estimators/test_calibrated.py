"""`fit` with a sensor that was counted."""

import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM
from reference import NAN, central_difference, close, coverage, rmse, simulate, survey, tensor

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend


def counted(model, cases, seed=0):
    return khmm.Calibration.from_counts(
        np.random.default_rng(seed).multinomial(cases, model.sensor)
    )


@pytest.mark.parametrize("symbols", [4, 25])  # with a Hessian, and without
def test_the_maximum_is_that_of_hmmlearn_with_the_counts_as_its_prior(symbols):
    model, y = simulate(3, symbols, 1500)
    calibration = counted(model, 300)
    estimate = khmm.fit(y, calibration, model.initial)
    prior = calibration.counts.numpy() + 1
    options = {"params": "te", "init_params": "", "implementation": "scaling"}
    peer = CategoricalHMM(3, emissionprob_prior=prior, n_features=symbols, n_iter=1, **options)
    peer.transmat_, peer.emissionprob_, peer.startprob_ = (x.numpy().copy() for x in model)
    for _ in range(500):
        peer.fit(y[:, None].numpy())
    close(estimate.transition, peer.transmat_, 1e-5)
    close(estimate.model.sensor, peer.emissionprob_, 1e-4)
    close(estimate.log_likelihood, khmm.log_likelihood(y, estimate.model), 1e-12)


def test_the_errors_are_those_of_the_joint_curvature():
    model, y = simulate(2, 2, 2000)
    calibration = counted(model, 50)
    estimate = khmm.fit(y, calibration, model.initial)

    def value(firsts):
        rows = torch.stack([firsts, 1 - firsts], 1)
        chain = khmm.log_likelihood(y, khmm.HMM(rows[:2], rows[2:], model.initial), backend="scan")
        return chain + (calibration.counts * rows[2:].log()).sum()

    point = torch.cat(estimate.model[:2])[:, 0]
    covariance = torch.linalg.inv(-torch.autograd.functional.hessian(value, point))
    close(estimate.covariance[::2, ::2], covariance[:2, :2], 1e-4)


def test_very_many_cases_give_the_fit_with_a_known_sensor():
    model, y = simulate(3, 3, 3000)
    options = {"known": [[NAN, 0.1, NAN], [NAN] * 3, [NAN] * 3], "pseudocount": 0.5}
    joint = khmm.fit(y, khmm.Calibration.from_counts(1e9 * model.sensor), **options)
    plain = khmm.fit(y, model.sensor, **options)
    close(joint.transition, plain.transition, 1e-5)
    close(joint.stderr, plain.stderr, 1e-4)


def test_a_count_of_zero_rules_nothing_out():
    model = khmm.HMM([[0.9, 0.1], [0.1, 0.9]], [[0.98, 0.01, 0.01], [0.03, 0.96, 0.01]], [1, 0])
    y = khmm.sample(model, 30_000, seed=0)
    estimate = khmm.fit(y, khmm.Calibration.from_counts([[40, 0, 0], [0, 40, 0]]))
    close(estimate.transition, model.transition, 0, 0.01)
    close(estimate.model.sensor, model.sensor, 0, 0.01)


def test_it_is_differentiable_in_the_initial_distribution():
    model, y = simulate(2, 2, 1200)
    calibration, first = counted(model, 200), tensor([0.4, 0.6]).requires_grad_()

    def entry(initial):
        return khmm.fit(y.view(-1, 6), calibration, initial, pooled=True).transition[0, 0]

    slope, along = torch.autograd.grad(entry(first), first)[0], tensor([1, -1])
    close(slope @ along, central_difference(entry, first.detach(), along, 1e-4), 1e-4)


@pytest.mark.parametrize(
    ("states", "steps", "trials", "slack"), [(3, 10_000, 60, 0.02), survey(5, 100_000, 100, 0)]
)
@pytest.mark.filterwarnings("ignore:DEPENDENT_ERRORS")  # as counts that are taken as exact may get
def test_intervals_cover_with_100_cases_a_state(states, steps, trials, slack):
    model, y = simulate(states, states, steps, batch=trials)
    calibration = counted(model, 100)
    joint = khmm.fit(y, calibration)
    assert 0.93 - slack <= coverage(joint, model) <= 0.97 + slack
    assert rmse(joint, model).mean() < 1.5 * rmse(khmm.fit(y, model.sensor), model).mean()
    assert coverage(khmm.fit(y, calibration.matrix), model) < 0.8


@pytest.mark.parametrize(
    ("counts", "flag"),
    [
        ([[8, 1, 1], [10, 80, 10], [10, 10, 80]], "FEW_LABELS"),
        ([[33, 35, 32], [34, 33, 33], [31, 34, 35]], "CALIBRATION_MISMATCH"),
        ([[90, 10, 0], [10, 90, 0], [50, 50, 0]], "CALIBRATION_MISMATCH"),
    ],
)
def test_a_poor_calibration_is_flagged(counts, flag):
    with pytest.warns(khmm.EstimateWarning, match=flag):
        estimate = khmm.fit(simulate(3, 3, 2000)[1], khmm.Calibration.from_counts(counts))
    assert estimate.status & khmm.Status[flag]


def test_a_symbol_beyond_the_calibration_names_the_remedy():
    with pytest.raises(ValueError, match=r"symbol 2 at step 1.*shape=\(X, Y\)"):
        khmm.fit([0, 2, 1], khmm.Calibration([0, 1], [0, 1]))
