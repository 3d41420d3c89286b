"""Whole weights repeat sequences, and survey weights get errors clustered by sequence."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import torch
from reference import NAN, close, noise, tensor
from visits import INITIAL, KNOWN, RATES, SENSOR, by_forward, by_matrix_exp, visited

import khmm_torch as khmm

MODEL = khmm.HMM(tensor([[0.8, 0.2], [0.3, 0.7]]), tensor([[0.9, 0.1], [0.2, 0.8]]), [0.6, 0.4])
WEIGHTS = torch.arange(60) % 4
CALIBRATION = khmm.Calibration.from_counts([[90, 10], [20, 80]])


def panel(count=60, steps=12, **options):
    return khmm.sample(MODEL._replace(initial=[MODEL.initial] * count), steps, seed=0, **options)


def symmetric(theta):
    p = theta[0].sigmoid()
    return MODEL._replace(transition=[[1 - p, p], [p, 1 - p]])


ESTIMATORS = {
    "fit": khmm.fit,
    "two_step": khmm.two_step,
    "baum_welch": lambda *x, **k: khmm.baum_welch(*x, tolerance=1e-9, **k),
    "method_of_moments": khmm.method_of_moments,
}
OTHERS = {
    "tied": lambda y, **k: khmm.fit(y, MODEL.sensor, tied=[[0, 1], [1, 0]], **k),
    "calibrated": lambda y, **k: khmm.fit(y, CALIBRATION, **k),
    "fit_rates": lambda y, **k: khmm.fit_rates(y, torch.arange(12).sqrt(), MODEL.sensor, **k),
    "fit_model": lambda y, **k: khmm.fit_model(y, symmetric, [0], **k),
    "fit_robust": lambda y, **k: khmm.fit_robust(
        y, khmm.Calibration(*panel(200, return_states=True)[::-1]), **k
    ),
    "layer": lambda y, pooled, **k: khmm.TransitionEstimator(MODEL.sensor, pooled=pooled)(y, **k),
}


def assert_same(first, second):
    for name in ("log_likelihood", "stderr"):
        close(getattr(first, name), getattr(second, name), 1e-5)
    close(first.model[0], second.model[0], 1e-6)
    close(first.model.initial, second.model.initial, 1e-6)
    assert torch.equal(first.status, second.status)


@pytest.mark.slow_on_tensor
@pytest.mark.filterwarnings("ignore:DEPENDENT_ERRORS")  # copies are no sample, whichever way made
@pytest.mark.parametrize("as_evidence", [False, True])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_whole_weights_repeat_the_sequences(name, as_evidence):
    y = panel().where(noise(60, 12) < 1.3, khmm.MISSING)
    rows = [x[: 12 - k % 3] for k, x in enumerate(y)]
    densities = torch.cat([MODEL.sensor.mT.log() + 2, torch.zeros(1, 2)])

    def fitted(rows, **options):
        given = (khmm.Evidence([densities[x] for x in rows]), None) if as_evidence else None
        return ESTIMATORS[name](*(given or (rows, MODEL.sensor)), pooled=True, **options)

    copies = [row for row, n in zip(rows, WEIGHTS, strict=True) for _ in range(n)]
    assert_same(fitted(rows, weights=WEIGHTS), fitted(copies))


@pytest.mark.one_backend
@pytest.mark.filterwarnings("ignore:DEPENDENT_ERRORS")
@pytest.mark.parametrize("name", OTHERS)
def test_so_they_do_for_every_other_fit(name):
    y, fitted = panel(), OTHERS[name]
    copies = y.repeat_interleave(WEIGHTS, 0)
    assert_same(fitted(y, pooled=True, weights=WEIGHTS), fitted(copies, pooled=True))


@pytest.mark.filterwarnings("ignore:DEPENDENT_ERRORS")
def test_weights_may_make_a_batch_and_a_lone_sequence_has_one():
    y, weights = panel(), torch.stack([WEIGHTS, WEIGHTS.flip(0) / 2])
    for data in ((y, MODEL.sensor), (khmm.Evidence(MODEL.sensor.mT[y].log()),)):
        batch = khmm.fit(*data, pooled=True, weights=weights)
        assert_same(batch[1], khmm.fit(*data, pooled=True, weights=weights[1]))
    once, often = (khmm.fit(y.flatten(), MODEL.sensor, weights=x) for x in (None, 1e6))
    close(often.stderr * 1e3, once.stderr, 1e-5)


def test_a_sequence_without_weight_may_be_impossible():
    y, known = [[0, 1, 1], [0, 0, 1], [1, 0, 0]], [[NAN, NAN], [0, 1]]
    estimate = khmm.fit(y, torch.eye(2), pooled=True, known=known, weights=[2, 1, 0])
    close(estimate.transition[0].double(), tensor([0.25, 0.75]), 1e-6)


def sandwich(values, point, weights):
    scores = torch.autograd.functional.jacobian(values, point) * weights[:, None]
    bread = torch.autograd.functional.hessian(lambda x: values(x) @ weights, point).inverse()
    return (bread @ scores.mT.cov() @ bread * len(weights)).diagonal().sqrt()


@pytest.mark.parametrize("as_evidence", [False, True])
def test_clustered_errors_are_the_sandwich_over_sequences(as_evidence):
    y, weights = panel(), noise(60).exp()
    data = (khmm.Evidence(MODEL.sensor.mT[y].log()),) if as_evidence else (y, MODEL.sensor)
    estimate = khmm.fit(*data, pooled=True, weights=weights / 1000, clustered=True)

    def values(x):
        rows = torch.stack([1 - x, x], 1)
        return by_forward(y, rows[:2].expand(60, 11, 2, 2), MODEL.sensor, rows[2])

    point = torch.cat([estimate.transition[:, 1], estimate.model.initial[1:]])
    close(estimate.stderr[:, 1], sandwich(values, point, weights)[:2], 1e-5)
    with pytest.raises(ValueError, match="without pseudocount or clustered"):
        _ = estimate.aic


@pytest.mark.one_backend
def test_so_they_are_for_rates():
    (y, times), weights, free = visited(), noise(150).exp(), RATES > 0
    lengths = (y != 2).sum(1).clamp(max=4) + 1
    options = {"known": KNOWN, "exact_entry": [2], "weights": weights, "lengths": lengths}
    estimate = khmm.fit_rates(y, times, SENSOR, INITIAL, pooled=True, clustered=True, **options)

    def values(x):
        return by_matrix_exp(y, times, (0 * RATES).masked_scatter(free, x), SENSOR, INITIAL, 2)

    close(estimate.stderr[free], sandwich(values, estimate.rates[free], weights), 1e-5)


@pytest.mark.one_backend
@pytest.mark.parametrize(
    ("count", "heavy", "exposed", "is_few"),
    [
        (29, 0, 0, True),
        (30, 0, 0, False),
        (60, 2, 0, True),
        (60, 0, 3, True),
        (60, 0, 57, True),
        (60, 0, 20, False),
    ],
)
def test_errors_that_rest_on_few_clusters_are_flagged(count, heavy, exposed, is_few):
    model = khmm.HMM([[0.8, 0.2], [0.3, 0.7]], np.eye(2), np.full((count, 2), 0.5))
    order, y = np.arange(count), khmm.sample(model, 60, seed=0)
    options = {"weights": 1 + 99 * (order < heavy), "clustered": True}
    options["covariates"] = (order < exposed)[:, None, None] * 1.0 if exposed else None
    with pytest.warns(match="FEW_CLUSTERS") if is_few else contextlib.nullcontext():
        estimate = khmm.fit(y, model.sensor, pooled=True, **options)
    assert estimate.status == khmm.Status.FEW_CLUSTERS * is_few


@pytest.mark.one_backend
@pytest.mark.parametrize(
    ("estimator", "weights", "message"),
    [
        (khmm.two_step, [1, -1, 1], r"weights\[1\] is -1, for sequence 1.*or 0"),
        (khmm.fit, [1, 1, NAN], r"weights\[2\] is NaN, for sequence 2"),
        (khmm.fit, [1, 1], "one weight per sequence"),
        (khmm.fit, [[1], [1], [1]], "one weight per sequence"),
        (khmm.fit, [0, 0, 0], "all zero"),
        (khmm.fit, torch.ones(3, requires_grad=True), "not differentiable in weights"),
        (khmm.fit_robust, [1, 0.5, 1], "sequence 1 has the weight 0.5.*whole weights"),
    ],
)
def test_bad_weights_are_refused(estimator, weights, message):
    with pytest.raises(ValueError, match=message):
        estimator(panel(3), MODEL.sensor, pooled=True, weights=weights)


@pytest.mark.one_backend
def test_labelled_weights_follow_their_sequences_and_a_surveys_are_recognised():
    y = pd.Series({"a": [0, 0, 0, 1, 1, 0], "b": [0, 1, 0, 1, 1, 0]})
    options = {"sensor": np.eye(2), "initial": [1, 0], "pooled": True}
    found = khmm.fit(y, weights=pd.Series({"b": 10, "a": 30}), **options).transition[0, 1]
    assert found.item() == pytest.approx((30 + 2 * 10) / (3 * 30 + 2 * 10))
    with pytest.warns(khmm.EstimateWarning, match="survey weights.*clustered=True"):
        khmm.two_step(y, weights=[1200.5, 3100.2], **options)
    for weights in (1000 + np.arange(100), np.full(100, 0.01)):
        with pytest.warns(khmm.EstimateWarning, match="survey weights.*clustered=True"):
            khmm.fit(np.tile([0, 0, 1, 1], (100, 9)), weights=weights, **options)
