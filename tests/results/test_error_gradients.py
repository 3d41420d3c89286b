"""Errors and intervals carry their gradients."""

import copy

import pytest
import torch
from reference import NAN, central_difference, close, doubts_allowed, noise, simulate, slow, tensor
from visits import KNOWN, SENSOR, visited

import khmm_torch as khmm

pytestmark = [doubts_allowed, pytest.mark.slow_on_tensor]
MODEL, Y = simulate(3, 3, 3000, seed=2)
PANEL = {"y": Y.view(100, 30), "pooled": True}
CASES = {
    "interior": {},
    "at a zero": {"y": Y[:150]},
    "batch": {"y": Y.view(3, 1000)},
    "held": {"known": tensor([[NAN, 0.1, NAN], [0, NAN, NAN], [0.2, 0.2, 0.6]])},
    "pseudocount": {"y": Y[:200], "pseudocount": 0.7},
    "weights": PANEL | {"weights": torch.arange(100) % 3},
}
OF_FIT = {
    "clustered": PANEL | {"clustered": True},
    "tied": {"tied": [[0, 1, 1], [1, 0, 2], [2, 0, 0]]},
    "tied at a zero": {"y": Y[:100], "tied": [[0, 1, 1], [0, 0, 0], [0, 0, 0]]},
    "controls": {"y": Y[:600], "controls": torch.arange(600) % 2},
    "far covariates": PANEL | {"covariates": noise(100, 1, 1) + 4, "clustered": True},
}


def assert_right(errors, point, tolerance=1e-4, step=1e-5):
    """Each of the errors along one direction, which leaves zeros as they are."""
    along, tracked = noise(*point.shape) * (point != 0), point.clone().requires_grad_()
    found, plain = errors(tracked), errors(point)
    ahead, behind = errors(point + step * along), errors(point - step * along)
    for value, same, *sides in zip(found, plain, ahead, behind, strict=True):
        kept = same.isfinite()
        close(value[kept], same[kept], 1e-10)
        weights = noise(int(kept.sum()), seed=5)
        (slope,) = torch.autograd.grad(value[kept] @ weights, tracked, retain_graph=True)
        rise = (sides[0] - sides[1])[kept] / (2 * step)
        close((slope * along).sum(), rise @ weights, 0, tolerance * float(rise.norm()) + 1e-9)


def every_error(estimate):
    derived = [estimate.derive(name) for name in ("dwell", "stationary")]
    limits = [torch.stack(x.interval()) for x in (estimate, *derived)]
    return [estimate.stderr, estimate.covariance, *(x.stderr for x in derived), *limits]


@pytest.mark.one_backend
@pytest.mark.parametrize("case", [x if x == "at a zero" else slow(x) for x in CASES])
@pytest.mark.parametrize("estimator", [khmm.fit, khmm.two_step, khmm.method_of_moments])
def test_they_equal_differences(estimator, case):
    options = {"y": Y} | CASES[case]
    assert_right(lambda b: every_error(estimator(sensor=b, **options)), MODEL.sensor)


@pytest.mark.slow
@pytest.mark.one_backend
@pytest.mark.parametrize("case", OF_FIT)
def test_so_they_do_with_the_options_of_fit(case):
    options = {"y": Y} | OF_FIT[case]
    assert_right(lambda b: every_error(khmm.fit(sensor=b, **options)), MODEL.sensor, 1e-3)


def test_the_cases_cover_what_they_claim():
    for case in (CASES["at a zero"], OF_FIT["tied at a zero"]):
        assert (khmm.fit(sensor=MODEL.sensor, **case).transition < 1e-12).any()


@pytest.mark.slow
@pytest.mark.one_backend
def test_so_do_those_of_rates():
    y, times = visited()

    def errors(sensor):
        estimate = khmm.fit_rates(y, times, sensor, known=KNOWN, exact_entry=[2], pooled=True)
        later, dwell = estimate.derive("probabilities", after=2), estimate.derive("dwell")
        return [
            estimate.stderr,
            *estimate.interval(),
            later.stderr,
            *later.interval(),
            dwell.stderr,
        ]

    assert_right(errors, SENSOR, 1e-3)


@pytest.mark.parametrize("estimator", [khmm.fit, slow(khmm.method_of_moments)])
def test_they_reach_the_densities(estimator):
    logs = MODEL.sensor.mT[Y[:600]].log() + noise(600, 3) / 10
    assert_right(lambda x: [estimator(khmm.Evidence(x)).stderr], logs)


@pytest.mark.one_backend
def test_they_reach_the_initial_distribution_beside_a_calibration():
    counted = khmm.Calibration.from_counts((300 * MODEL.sensor).round())
    assert_right(
        lambda x: [khmm.fit(sensor=counted, initial=x, **PANEL).stderr], MODEL.initial, 1e-3, 1e-3
    )


@pytest.mark.one_backend
def test_an_unvisited_state_leaves_the_other_errors_right():
    sensor, (_, y) = tensor([[0.8, 0.2, 0], [0.3, 0.7, 0], [0, 0, 1]]), simulate(2, 2, 2000)
    assert_right(lambda b: [khmm.fit(y, b).stderr], sensor)


@pytest.mark.one_backend
def test_errors_that_were_first_printed_keep_their_gradients():
    sensor = MODEL.sensor.clone().requires_grad_()
    estimate = khmm.fit(Y, sensor)
    with torch.no_grad():
        str(estimate)
    estimate.stderr[0, 0].backward()
    along = noise(3, 3)
    expected = central_difference(lambda b: khmm.fit(Y, b).stderr[0, 0], MODEL.sensor, along)
    close((sensor.grad * along).sum(), expected, 1e-4)


def test_a_deep_copy_keeps_the_gradient():
    model = khmm.random_hmm(2, 2, seed=0)
    sensor = torch.tensor([[0.9, 0.1], [0.2, 0.8]], dtype=torch.float64, requires_grad=True)
    estimate = khmm.fit(khmm.sample(model._replace(sensor=sensor.detach()), 3000, seed=0), sensor)
    slopes = (
        torch.autograd.grad(x.stderr[0, 0] + x.transition[0, 0], sensor, retain_graph=True)
        for x in (estimate, copy.deepcopy(estimate))
    )
    torch.testing.assert_close(*slopes)


def test_a_tied_fit_is_continuous_at_a_covariate_of_zeros_and_ones():
    model = khmm.HMM([[0.8, 0.2], [0.2, 0.8]], [[0.9, 0.1], [0.1, 0.9]], [0.5, 0.5])
    y = khmm.sample(model, 1500, seed=1)
    noise = torch.rand(1500, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    exact, near = (
        khmm.fit(y, model.sensor, covariates=(noise < 0.25) + x * noise, tied=[[0, 1], [1, 0]])
        for x in (0, 1e-7)
    )
    torch.testing.assert_close(near.coefficients, exact.coefficients, atol=1e-5, rtol=0)
