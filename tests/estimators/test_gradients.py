import pytest
import torch
from reference import (
    NAN,
    central_difference,
    close,
    doubts_allowed,
    noise,
    simulate,
    tensor,
    with_zeros,
)

import khmm_torch as khmm
from khmm_torch.estimators.core.likelihood import Likelihood

ESTIMATORS = [khmm.method_of_moments, khmm.two_step, khmm.fit]
pytestmark = doubts_allowed


def case(name):
    """Data, a model, and the estimator's options."""
    if name == "interior":
        return *simulate(3, 4, 20_000), {}
    if name == "batched at the boundary":
        return *simulate(4, 4, 400, batch=3), {}
    if name == "indefinite":
        return *simulate(4, 4, 150, seed=2, system="noisy"), {}
    if name == "many states":
        return *simulate(13, 13, 15_000), {}
    if name == "no Hessian":
        return *simulate(3, 3, 3000), {}
    if name == "zeros":
        return with_zeros(), khmm.sample(with_zeros(), 600, seed=0), {}
    model, y = simulate(3, 3, 1200)
    if name == "held":
        return model, y, {"known": tensor([[NAN, 0.1, NAN], [0, NAN, NAN], [NAN, NAN, NAN]])}
    if name == "pseudocount":
        return model, y[:200], {"pseudocount": 0.7}
    y = y.where(noise(1200) < 1, khmm.MISSING).reshape(100, 12)
    return model, y, {"pooled": True, "lengths": torch.arange(100) % 12 + 1}


def assert_gradients(loss, *points, stretch=1):
    leaves = [point.clone().requires_grad_() for point in points]
    value = loss(*leaves)
    assert torch.equal(value.detach(), loss(*points))
    slopes = torch.autograd.grad(value, leaves, allow_unused=True, materialize_grads=True)
    for i, (point, slope) in enumerate(zip(points, slopes, strict=True)):
        assert slope.isfinite().all()
        direction = noise(*point.shape, seed=i) * (point != 0)
        expected = central_difference(
            lambda x, i=i: loss(*points[:i], x, *points[i + 1 :]),
            point,
            direction,
            stretch * (1e-4 if i else 1e-6),
        )
        close((slope * direction).sum(), expected, 2e-5, 1e-7)


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "name",
    [
        "interior",
        "batched at the boundary",
        "indefinite",
        "no Hessian",
        pytest.param("many states", marks=pytest.mark.large),
        "zeros",
        "held",
        "pseudocount",
        "pooled",
    ],
)
def test_gradients_equal_central_differences(estimator, name, monkeypatch):
    model, y, options = case(name)
    if name == "no Hessian":  # as with many states
        monkeypatch.setattr(Likelihood, "has_cheap_hessian", False)
    weights = noise(*model.transition.shape, seed=7)

    def loss(sensor, initial):
        return (estimator(y, sensor, initial, **options).transition * weights).sum()

    # Conjugate gradients leave noise of 1e-11 in the loss, which a short difference would magnify.
    stretch = 5 if name in ("many states", "no Hessian") else 1
    assert_gradients(loss, model.sensor, model.initial, stretch=stretch)


@pytest.mark.slow_on_tensor
def test_the_cases_cover_what_they_claim():
    model, y, _ = case("batched at the boundary")
    assert all((f(y, model.sensor).transition == 0).any() for f in ESTIMATORS)
    model, y, _ = case("indefinite")
    assert khmm.two_step(y, model.sensor).status & khmm.Status.INDEFINITE_HESSIAN


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_stationary_likelihood_and_estimated_initial_carry_gradients(estimator):
    model, y, options = case("pooled")

    def loss(sensor):
        estimate = estimator(y, sensor, **options)
        return estimate.stationary[0] + estimate.model.initial[1] + estimate.log_likelihood / 100

    assert_gradients(loss, model.sensor)


def test_a_step_from_a_start_that_the_data_all_but_rules_out_has_its_gradient():
    model, y = simulate(3, 3, 5000)
    known = tensor([[NAN, 0, NAN], [NAN, 0.5, NAN], [NAN] * 3])
    assert khmm.method_of_moments(y, model.sensor, known=known).transition[0, 0] == 1
    sensor, along = model.sensor.clone().requires_grad_(), noise(3, 3)

    def loss(sensor):
        return (khmm.two_step(y, sensor, known=known).transition * noise(3, 3, seed=1)).sum()

    (slope,) = torch.autograd.grad(loss(sensor), sensor)
    close((slope * along).sum(), central_difference(loss, model.sensor, along), 1e-3)


def test_gradients_with_a_binding_floor_and_the_bare_step():
    model, y = simulate(3, 3, 3000)
    floor = tensor([0.5, 0, 0])
    assert_gradients(
        lambda b: khmm.method_of_moments(y, b, bound=floor).transition[0, 1], model.sensor
    )
    assert_gradients(
        lambda b: khmm.two_step(y, b, constrained=False).transition[0, 1], model.sensor
    )


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_gradients_reach_the_densities(estimator):
    model = khmm.random_hmm(3, 3, seed=0)
    _, states = khmm.sample(model, 900, seed=0, return_states=True)
    signal = (states + 0.5 * noise(900)).reshape(3, 300)
    logs = -2 * (signal[..., None] - torch.arange(3)) ** 2

    def loss(logs):
        estimate = estimator(khmm.Evidence(logs), pooled=True, lengths=[300, 200, 290])
        return (estimate.transition * noise(3, 3)).sum()

    assert_gradients(loss, logs)


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_unvisited_state_leaves_the_other_gradients_right(estimator):
    sensor = tensor([[0.8, 0.2, 0], [0.3, 0.7, 0], [0, 0, 1]])
    _, y = simulate(2, 2, 2000)
    assert_gradients(lambda b: (estimator(y, b).transition * noise(3, 3)).sum(), sensor)


@pytest.mark.slow_on_tensor
def test_what_is_not_differentiable_says_so():
    model, y = simulate(3, 3, 2000)
    sensor = model.sensor.clone().requires_grad_()
    outputs = [
        khmm.baum_welch(y, sensor).transition,
        khmm.baum_welch(y, sensor).log_likelihood,
        khmm.fit_counts(khmm.WindowCounts(3).update(y), sensor).transition,
        khmm.baum_welch(y, sensor).stderr,
        khmm.baum_welch(y, sensor).derive("dwell").interval()[0],
        khmm.fit(y, sensor).aic,
    ]
    for output in outputs:
        with pytest.raises(RuntimeError, match="not differentiable"):
            output.sum().backward()
    for once in (khmm.two_step(y, sensor).transition, khmm.fit(y, sensor).stderr):
        (slope,) = torch.autograd.grad(once[0, 0], sensor, create_graph=True)
        with pytest.raises(RuntimeError, match="once only"):
            slope.square().sum().backward()
    with pytest.raises(ValueError, match="not differentiable in known"):
        khmm.fit(y, sensor, known=torch.full((3, 3), NAN, requires_grad=True))
    with pytest.raises(RuntimeError, match=r"use torch\.func\.jacrev"):
        torch.autograd.functional.jacobian(
            lambda b: khmm.fit(y, b).transition, sensor, vectorize=True
        )


def test_module_follows_to_and_state_dict():
    model = with_zeros()
    y = khmm.sample(model, 2000, seed=0)
    layer = khmm.TransitionEstimator(
        model.sensor, model.initial, method="two_step", learn_sensor=True
    )
    close(layer(y).transition, khmm.two_step(y, model.sensor, model.initial).transition)
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.1)
    layer(y).transition[0, 0].backward()
    optimiser.step()
    assert not torch.allclose(layer.sensor, model.sensor)
    assert torch.equal(layer.sensor == 0, model.sensor == 0)
    other = khmm.TransitionEstimator(
        torch.eye(3).double(), [1, 0, 0], method="two_step", learn_sensor=True
    )
    other.load_state_dict(layer.state_dict())
    close(other(y).transition, layer(y).transition)
    assert other.to(torch.float32)(y).transition.dtype == torch.float32
