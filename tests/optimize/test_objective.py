"""What every objective must do, and what the optimiser then does with it. Add one to `KINDS`."""

import pytest
import torch
from problems import posed
from reference import NAN, central_difference, close, composite_value, noise, simulate, tensor
from visits import STRUCTURED, structured_objective

import khmm_torch as khmm
from khmm_torch.data.preparation import prepare
from khmm_torch.estimators.two_step import _AutogradLikelihood
from khmm_torch.estimators.windows.objective import composite_likelihood
from khmm_torch.markov.parameters import Order
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.model import quadratic_model
from khmm_torch.optimize.newton import newton_step
from khmm_torch.optimize.solution import Stopping
from khmm_torch.runtime.batches import take

KNOWN = tensor([[[NAN] * 3] * 3, [[NAN, 0.1, NAN], [0, NAN, NAN], [NAN] * 3]])


def data():
    model, y = simulate(3, 3, 1200, batch=2)
    # Unseen steps at an end are dropped, which would shift each row of the gradient by a constant.
    seen = (noise(2, 60, 20) < 1) | (torch.arange(20) == 19)
    return y.reshape(2, 60, 20).where(seen, khmm.MISSING), model.sensor


def likelihood(pseudocount):
    y, sensor = data()
    objective = posed(y, sensor, pooled=True, known=KNOWN, pseudocount=pseudocount).objective

    def value(rows):
        model = khmm.HMM(rows[:, :3], sensor, rows[:, 3])
        return khmm.log_likelihood(y, model, pooled=True, backend="scan")

    return objective, value


def by_autograd(pseudocount):
    plain, value = likelihood(pseudocount)
    return _AutogradLikelihood(plain.parameterization, plain.sequences, pseudocount), value


def window_counts(pseudocount):
    y, sensor = data()
    counts = khmm.WindowCounts(3, 3).update(y, pooled=True)
    objective = composite_likelihood(
        prepare(None, sensor, {"known": KNOWN}, counts=counts), pseudocount
    )

    def value(rows):
        groups = (
            composite_value(y[g], rows[g, :3], sensor[g], {3: rows[g, 3], 2: rows[g, 4]})
            for g in range(2)
        )
        return torch.stack([conditional + firsts for conditional, firsts in groups])

    return objective, value


def counted_sensor(pseudocount):
    (y, _), cases = data(), tensor([[40, 5, 2], [6, 30, 1], [3, 4, 50]])
    calibration = khmm.Calibration.from_counts(cases)
    objective = posed(y, calibration, pooled=True, known=KNOWN, pseudocount=pseudocount).objective

    def value(rows):
        model = khmm.HMM(rows[:, :3], rows[:, 4:], rows[:, 3])
        # The sensor's entries have their cases in place of the pseudocount.
        counted = ((cases - pseudocount) * model.sensor.log()).sum((1, 2))
        return khmm.log_likelihood(y, model, pooled=True, backend="scan") + counted

    return objective, value


KINDS = [likelihood, by_autograd, window_counts]
# Its Hessian is in part from differences, which take the tensor backend too long.
COUNTED = pytest.param((counted_sensor, 0.5), marks=pytest.mark.large)


@pytest.fixture(
    params=[(kind, c) for kind in KINDS for c in (0, 0.5)] + [COUNTED, *STRUCTURED],
    ids=lambda p: p if p in STRUCTURED else f"{p[0].__name__}-{p[1]}",
)
def case(request):
    if request.param in STRUCTURED:
        objective, value = structured_objective(request.param)
        weights = noise(*objective.parameterization.held.shape).sigmoid()
        return objective, objective.parameterization.project(weights), value
    kind, pseudocount = request.param
    objective, data_term = kind(pseudocount)
    free = objective.parameterization.free

    def value(theta):
        prior = pseudocount * theta.where(free, 1).log().sum(1) if pseudocount else 0
        return data_term(theta.reshape(2, -1, 3)) + prior

    leaning = torch.eye(free.shape[1] // 3, 3).flatten() * 3 + noise(*free.shape).sigmoid()
    return objective, objective.parameterization.project(leaning), value


def test_the_expansion_equals_an_independent_value_and_its_derivatives(case):
    objective, theta, value = case
    free, here = objective.parameterization.free, objective.expand(theta, Order.HESSIAN)
    for actual in (here.value, objective.value(theta), objective.expand(theta, Order.VALUE).value):
        close(actual, value(theta), 1e-12)
    close(here.gradient, torch.func.grad(lambda x: value(x).sum())(theta).where(free, 0), 1e-11)
    direction = noise(*theta.shape, seed=1) * free
    slope = central_difference(
        lambda x: objective.expand(x, Order.SCORE).gradient, theta, direction
    )
    close(
        (here.hessian @ direction[..., None])[..., 0],
        slope,
        2e-5 if objective.indirect_entries else 1e-7,
    )
    assert torch.equal(here.fisher_diagonal > 0, free)


def test_the_prior_is_what_the_likelihood_leaves(case):
    objective, theta, _ = case
    free = objective.parameterization.free

    def prior_curvature(x):
        whole, part = objective.expand(x, Order.HESSIAN), objective.likelihood(x, Order.HESSIAN)
        return (whole.hessian - part.hessian).diagonal(dim1=1, dim2=2).where(free, 0)

    slope = central_difference(prior_curvature, theta, free.double(), 1e-5)
    close(objective.prior_derivative(theta, 3).where(free, 0), slope, 1e-6, 1e-9)


def test_slopes_are_those_of_the_likelihood_in_theta_and_in_each_input(case):
    objective, theta, _ = case
    points = [theta, *objective.parameterization.inputs]
    slopes = objective.with_inputs(*(x.clone().requires_grad_() for x in points[1:])).slopes(theta)
    close(slopes[0], objective.likelihood(theta, Order.SCORE).score, 1e-12)
    for k, point in enumerate(points[1:], 1):
        along = noise(*point.shape) * (point != 0) * (point != 1)

        def value(x, k=k):
            moved = objective.with_inputs(*points[1:k], x, *points[k + 1 :])
            return moved.likelihood(theta, Order.VALUE).value.sum()

        close((slopes[k] * along).sum(), central_difference(value, point, along), 1e-6, 1e-6)


def test_a_problem_can_be_taken_alone(case):
    objective, theta, _ = case
    whole = objective.expand(theta, Order.HESSIAN)
    rounding = 1e-8 if objective.indirect_entries else 1e-13  # differences magnify it
    for index in (slice(1, 2), torch.tensor([False, True]), torch.tensor([1, 1, 0])):
        own = objective.take(index)
        assert torch.equal(own.steps, objective.steps[index])
        for actual, expected in zip(
            own.expand(theta[index], Order.HESSIAN), take(whole, index), strict=True
        ):
            close(actual, expected, rounding)


def test_products_without_a_hessian_equal_those_with_it(case):
    objective, theta, _ = case
    vector = noise(*theta.shape) * (free := objective.parameterization.free)
    here = objective.expand(theta, Order.HESSIAN)
    matrix_free, dense = (
        quadratic_model(objective, theta, x).curvature.times(vector)
        for x in (here._replace(hessian=None), here)
    )
    close(matrix_free * free, dense, 1e-6 if objective.parameterization.direct_entries else 1e-5)


@pytest.mark.slow_on_tensor
def test_a_step_gains_and_iteration_ends_where_no_feasible_direction_does(case):
    objective, theta, value = case
    parameterization = objective.parameterization
    step = newton_step(objective, theta, objective.expand(theta, Order.HESSIAN))
    close(step.value, value(theta.lerp(step.target, step.length[:, None])), 1e-12)
    assert (step.value > value(theta)).all()
    solution = by_newton(objective, theta, Stopping(1e-9, 50))
    assert not solution.status.any()
    gradient = torch.func.grad(lambda x: value(x).sum())(solution.theta)
    slope = parameterization.reduced_gradient(
        solution.theta, gradient.where(parameterization.free, 0)
    )
    assert slope.max() < 1e-5
    assert slope[solution.theta > 0].min() > -1e-5
