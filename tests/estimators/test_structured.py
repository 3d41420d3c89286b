"""Ties and covariates in discrete time, and models that users write."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import NAN, assert_stochastic, central_difference, close, noise, simulate, tensor
from visits import (
    EFFECTS,
    ILLNESS,
    INITIAL,
    KNOWN,
    RATES,
    SENSOR,
    by_forward,
    newton_check,
    visited,
)

import khmm_torch as khmm
from khmm_torch import Status

one_backend = pytest.mark.one_backend
NOISY = tensor([[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.1, 0.85]])
EVEN = torch.ones(3).double() / 3
BANDED, STEPS = [[NAN, NAN, 0], [NAN] * 3, [0, NAN, NAN]], [[0, 1, 0], [2, 0, 1], [0, 2, 0]]


def birth_death(theta, sensor=NOISY):
    up, down, _ = torch.cat([theta[:2], theta.new_zeros(1)]).softmax(0)
    rows = [[1 - up, up, 0], [down, 1 - up - down, up], [0, down, 1 - down]]
    return khmm.HMM(rows, sensor, EVEN)


def walked(length=3000, batch=()):
    model = birth_death(tensor([-1.5, -1]))
    return khmm.sample(model._replace(initial=EVEN.expand(*batch, 3)), length, seed=0)


@one_backend
@pytest.mark.filterwarnings("ignore::khmm_torch.EstimateWarning")
@settings(max_examples=15)
@given(st.lists(st.integers(0, 3), min_size=9, max_size=9), st.sampled_from([0, 0.5]))
def test_any_ties_give_the_convex_maximum_or_are_refused(labels, pseudocount):
    y, labels = walked(400).numpy(), np.reshape(labels, (3, 3))
    counts, matrix = np.zeros((3, 3)), cp.Variable((3, 3), nonneg=True)
    np.add.at(counts, (y[:-1], y[1:]), 1)
    ties = [matrix[labels == k] == cp.Variable() for k in set(labels.flat) - {0}]
    value = cp.sum(cp.multiply(counts + pseudocount, cp.log(matrix)))
    room = cp.Problem(cp.Maximize(cp.min(matrix)), [cp.sum(matrix, 1) == 1, *ties])
    room.solve(cp.CLARABEL)
    options = {"tied": labels, "pseudocount": pseudocount}
    if not room.value > 1e-6:
        with pytest.raises(ValueError, match=r"could not sum to one|impossible"):
            khmm.fit(y, np.eye(3), **options)
        return
    cp.Problem(cp.Maximize(value), room.constraints).solve(cp.CLARABEL)
    estimate = khmm.fit(y, np.eye(3), **options)
    assert_stochastic(estimate.transition)
    close(estimate.transition, tensor(matrix.value), 0, 1e-4)


@pytest.mark.slow_on_tensor
def test_ties_and_a_custom_model_of_the_same_chain_agree():
    y = walked()
    tied, custom = (
        khmm.fit(y, NOISY, known=BANDED, tied=STEPS),
        khmm.fit_model(y, birth_death, [0, 0]),
    )
    close(tied.transition, custom.transition, 1e-7)
    close(tied.covariance, custom.covariance, 1e-5)
    close(tied.aic, custom.aic, 1e-12)
    left, covariance = newton_check(lambda x: value_of(y, birth_death(x)), custom.parameters)
    assert left < 1e-5
    close(custom.parameter_stderr, covariance.diagonal().sqrt(), 1e-6)


def value_of(y, model):
    rows = torch.stack([torch.stack(list(map(torch.as_tensor, x))) for x in model.transition])
    return khmm.log_likelihood(y, model._replace(transition=rows), pooled=True, backend="scan")


@one_backend
@pytest.mark.parametrize("calibrated", [False, True])
def test_without_a_tie_it_is_the_plain_fit(calibrated):
    y = walked(30, (40,))
    sensor = khmm.Calibration.from_counts(NOISY * 200) if calibrated else NOISY
    plain, other = (khmm.fit(y, sensor, pooled=True, tied=x) for x in (None, np.zeros((3, 3))))
    close(other.transition, plain.transition, 0, 1e-6)
    close(other.stderr, plain.stderr, 1e-3)
    close(other.aic, plain.aic, 1e-10)
    for a, b in zip(other.interval(), plain.interval(), strict=True):
        close(a, b, 0, 1e-4)
    close(*(x.derive("probabilities").stderr for x in (other, plain)), 1e-3)


@one_backend
def test_holding_one_tied_entry_holds_them_all():
    known = tensor(BANDED)
    known[0, 1] = 0.125
    assert khmm.fit(walked(), NOISY, known=known, tied=STEPS).transition[1, 2] == 0.125
    known[1, 2] = 0.25
    with pytest.raises(ValueError, match=r"entry \[0, 1\] is held at 0.125, but is tied"):
        khmm.fit(walked(), NOISY, known=known, tied=STEPS)


def driven(count, steps, seed=0):
    """Two states, whose log-odds of leaving are -1.5 + z and -1 - z/2."""
    covariates = noise(count, steps, 1, seed=seed) + 0.5
    rng, states = np.random.default_rng(seed), torch.zeros(count, steps, dtype=torch.int64)
    for k in range(1, steps):
        z, state = covariates[:, k - 1, 0], states[:, k - 1]
        leaves = tensor(rng.random(count)) < torch.where(state == 0, z - 1.5, -1 - z / 2).sigmoid()
        states[:, k] = state ^ leaves
    return states ^ torch.from_numpy(rng.random((count, steps)) < 0.1), covariates


FLIPS = tensor([[0.9, 0.1], [0.1, 0.9]])


def test_covariates_are_a_logit_on_the_following_transition():
    y, covariates = driven(200, 8)
    estimate = khmm.fit(y, FLIPS, [1, 0], pooled=True, covariates=covariates)
    off = ~torch.eye(2, dtype=torch.bool)

    def value(x):
        leaves = (x[:2].logit() + x[2:] * covariates[:, :-1]).sigmoid()[..., None]
        return by_forward(y, leaves.where(off, 1 - leaves), FLIPS, tensor([1, 0])).sum()

    point = torch.cat([estimate.transition[off], estimate.coefficients[0, off]])
    left, covariance = newton_check(value, point)
    assert left < 1e-4
    errors = torch.cat([estimate.stderr[off], estimate.coefficient_stderr[0, off]])
    close(errors, covariance.diagonal().sqrt(), 1e-5)
    close(estimate.log_likelihood, value(point), 1e-12)
    at_two = estimate.derive("transition", covariates=[2]).value
    close(at_two[off], (point[:2].logit() + 2 * point[2:]).sigmoid(), 1e-12)
    assert "odds ratio" in str(estimate)
    with pytest.raises(ValueError, match="has covariates"):
        khmm.goodness_of_fit(y, estimate)


@one_backend
def test_a_binary_covariate_gives_each_group_its_own_fit_and_spares_held_entries():
    y, groups, known = walked(40, (100,)), torch.arange(100) % 2, tensor(BANDED)
    known[1, 1] = 0.6
    options = {"initial": EVEN, "pooled": True, "known": known}
    estimate = khmm.fit(y, NOISY, covariates=groups[:, None, None] * 5 + 20, **options)
    both = estimate.derive("transition", covariates=[[20], [25]])
    for group in range(2):
        alone = khmm.fit(y[groups == group], NOISY, **options)
        close(both.value[group], alone.transition, 1e-6)
        close(both.stderr[group], alone.stderr, 1e-4, 1e-7)


@one_backend
def test_tied_entries_share_their_coefficient():
    y, covariates = driven(200, 8)
    estimate = khmm.fit(y, FLIPS, pooled=True, covariates=covariates, tied=[[0, 1], [1, 0]])
    matrices = estimate.derive("transition", covariates=[[0], [3]]).value
    close(matrices[:, 0, 1], matrices[:, 1, 0], 1e-12)
    assert estimate.coefficients[0, 0, 1] != 0


@one_backend
@pytest.mark.parametrize(
    "estimator",
    [
        lambda y, sensor: khmm.fit(y, sensor, known=BANDED, tied=STEPS, tolerance=1e-12),
        lambda y, sensor: khmm.fit_model(y, lambda x: birth_death(x, sensor), [0, 0]),
    ],
)
def test_gradients_in_the_sensor_pass_finite_differences(estimator):
    def loss(sensor):
        return estimator(walked(), sensor).transition[1, 0]

    sensor, direction = NOISY.clone().requires_grad_(), noise(3, 3) - noise(3, 3).mean(1, True)
    slope = (torch.autograd.grad(loss(sensor), sensor)[0] * direction).sum()
    close(slope, central_difference(loss, NOISY, direction, 1e-4), 2e-5)


@one_backend
def test_a_gradient_that_it_cannot_give_is_refused():
    shift = torch.zeros(2, requires_grad=True)
    estimate = khmm.fit_model(walked(), lambda x: birth_death(x + shift), [0, 0])
    with pytest.raises(RuntimeError, match="not in other tensors that build uses"):
        estimate.transition[0, 0].backward()


def learner(theta):
    learn, guess, slip, before = theta.sigmoid()
    sensor = [[1 - guess, guess], [slip, 1 - slip]]
    return khmm.HMM([[1 - learn, learn], [0, 1]], sensor, [1 - before, before])


@pytest.mark.large
def test_a_learner_who_never_forgets_with_an_unknown_sensor():
    model = learner(tensor([0.2, 0.25, 0.1, 0.3]).logit())
    y = khmm.sample(model._replace(initial=tensor([0.7, 0.3]).expand(800, 2)), 10, seed=0)
    estimate = khmm.fit_model(y, learner, [-1] * 4, pooled=True)

    def value(theta):
        learn, guess, slip, before = theta.sigmoid()
        rows = torch.stack([learn, 1 + 0 * learn, guess, 1 - slip, before])
        rows = torch.stack([1 - rows, rows], 1)
        return by_forward(y, rows[:2].expand(800, 9, 2, 2), rows[2:4], rows[4]).sum()

    left, covariance = newton_check(value, estimate.parameters)
    assert left < 1e-5
    close(estimate.parameter_stderr, covariance.diagonal().sqrt(), 1e-6)
    assert estimate.status == 0


@one_backend
@pytest.mark.parametrize("scale", [1e-7, 1, 1e6])
def test_parameters_may_be_probabilities_in_any_unit(scale):
    def build(theta):
        matrix = theta.new_zeros(2, 2)
        matrix[0, 1], matrix[1, 0] = theta / scale
        return khmm.HMM(matrix + torch.diag(1 - matrix.sum(1)), FLIPS, [0.5, 0.5])

    y = khmm.sample(khmm.HMM([[0.99, 0.01], [0.03, 0.97]], FLIPS, [0.5, 0.5]), 5000, seed=0)
    estimate, plain = khmm.fit_model(y, build, [0.3 * scale] * 2), khmm.fit(y, FLIPS)
    close(estimate.transition, plain.transition, 1e-7)
    close(estimate.parameter_stderr / scale, plain.stderr[:, 0], 1e-4)


@pytest.mark.slow
@one_backend
def test_a_custom_model_of_rates_is_fit_rates():
    covariates = noise(200, 1, 2)
    y, times = visited(200, model=ILLNESS._replace(coefficients=EFFECTS), covariates=covariates)

    def build(theta):
        logs, *slopes = ((0 * RATES).masked_scatter(RATES > 0, x) for x in theta.split(4))
        return ILLNESS._replace(rates=logs.exp() * (RATES > 0), coefficients=torch.stack(slopes))

    options = {"times": times, "covariates": covariates, "pooled": True}
    custom = khmm.fit_model(y, build, torch.zeros(12), **options)
    plain = khmm.fit_rates(
        y, sensor=SENSOR, initial=INITIAL, known=KNOWN, exact_entry=[2], **options
    )
    close(custom.rates, plain.rates, 1e-6)
    close(custom.coefficient_stderr, plain.coefficient_stderr, 1e-5)
    assert str(custom).count("→") == str(plain).count("→")


@one_backend
@pytest.mark.parametrize("branches", [False, True])
def test_a_batch_may_have_its_own_starts_and_sensors(branches):
    y, sensors = walked(1000, (2,)), torch.stack([NOISY, NOISY.lerp(EVEN, 0.05)])

    def build(theta):  # vmap cannot take a branch
        return birth_death(theta if not branches or theta[0] < 50 else -theta, sensors)

    batch = khmm.fit_model(y, build, [[0, 0], [-3, 1]])
    alone = khmm.fit_model(y[1], lambda x: birth_death(x, sensors[1]), [0, 0])
    close(batch[1].parameters, alone.parameters, 1e-6)
    close(batch[1].parameter_stderr, alone.parameter_stderr, 1e-5)


@one_backend
@pytest.mark.parametrize(
    ("build", "start", "length"),
    [
        (birth_death, [0, 0, 0], 1000),  # one is not used
        (lambda x: birth_death(x[:2] - x[2]), [0, 0, 0], 1000),
        (lambda x: birth_death(x[:2] - x[2]), [0, 0, 0], 300_000),
    ],
)
def test_a_parameter_that_nothing_determines_is_flagged(build, start, length):
    y = walked(length)
    with pytest.warns(khmm.EstimateWarning, match="UNIDENTIFIED"):
        estimate = khmm.fit_model(y, build, start)
    close(estimate.stderr, khmm.fit(y, NOISY, known=BANDED, tied=STEPS).stderr, 1e-2)


@one_backend
def test_a_saddle_at_the_start_is_left():
    def build(theta):
        p, q = theta.sigmoid()
        return khmm.HMM([[0.9, 0.1], [0.1, 0.9]], [[p, 1 - p], [q, 1 - q]], [0.5, 0.5])

    y = khmm.sample(build(tensor([2, -2])), 3000, seed=0)
    with pytest.warns(khmm.EstimateWarning, match="SEVERAL_MAXIMA"):  # the states may be swapped
        estimate = khmm.fit_model(y, build, [0, 0])
    close(estimate.parameters.abs(), tensor([2, 2]), 0.15)


@one_backend
def test_errors_in_runs_are_flagged_as_they_are_by_fit():
    model, y = simulate(3, 3, 4000)
    y, ties = y.repeat_interleave(2), 1 - np.eye(3)

    def build(theta):
        return model._replace(transition=(theta * torch.eye(3)).softmax(1))

    with pytest.warns(khmm.EstimateWarning):
        both = khmm.fit(y, model.sensor, tied=ties), khmm.fit_model(y, build, [1])
    assert all(x.status & Status.DEPENDENT_ERRORS for x in both)


def two_states(rows):
    return khmm.HMM(rows, FLIPS, [0.5, 0.5])


@one_backend
@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda x: x, {}, "must return an HMM"),
        (lambda x: two_states(torch.tensor([[1 - x[0], x[0]]] * 2)), {}, r"gradient.*theta\[0\]"),
        (lambda x: two_states([[0.5, 0.5]] * 2)._replace(initial=None), {}, "softmax of some"),
        (lambda x: two_states([[np.cos(x.numpy()[0]) ** 2, 0.0612]] * 2), {}, "no torch.tensor"),
        (lambda x: two_states([[0.75, x[0]]] * 2), {}, "changes the sum of a row"),
        (lambda x: two_states([[0.5, x[0]]] * 2), {}, r"in build\(start\), row 0"),
        (lambda x: two_states(torch.stack([1 - x, x], 1).float()[[0, 0]]), {}, "float64"),
        (lambda x: khmm.HMM([[1 - x[0], x[0]], [0, 1]], np.eye(2), [1, 0]), {}, "step 2 is imposs"),
        (lambda x: two_states([[1 - x[0], x[0]]] * 2), {"times": [0, 1, 2]}, "RateModel"),
        (lambda x: two_states([[1 - x[0], x[0]]] * 2), {"start": 0.25}, "start must be a vector"),
    ],
)
def test_a_faulty_build_is_refused(build, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        khmm.fit_model([0, 1, 0], build, **({"start": [0.25]} | options))


def flipping(first, second):
    return two_states([[1 - first, first], [second, 1 - second]])


@one_backend
@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
def test_a_lost_gradient_that_is_zero_at_the_start_is_found_at_the_maximum():
    def build(theta):
        return flipping(theta[0].sigmoid(), (theta[1] * theta[0].exp().item()).sigmoid())

    with pytest.raises(ValueError, match=r"gradient.*theta\[0\]"):
        khmm.fit_model(khmm.sample(flipping(0.1, 0.3), 3000, seed=0), build, [0, 0])


@one_backend
@pytest.mark.filterwarnings("ignore:SEVERAL_MAXIMA")  # either sign serves
def test_a_start_without_slope_is_left_and_parameters_have_their_covariance():
    y = khmm.sample(flipping(0.1, 0.3), 3000, seed=0)
    estimate = khmm.fit_model(y, lambda x: flipping(*(0.01 + x**2)), [0, 0])
    plain, slopes = khmm.fit(y, FLIPS), torch.diag(2 * estimate.parameters)
    close(estimate.transition, plain.transition, 1e-7)
    close(slopes @ estimate.parameter_covariance @ slopes, plain.covariance[1:3, 1:3], 1e-5)


@pytest.mark.one_backend
@pytest.mark.filterwarnings("ignore:UNIDENTIFIED")
@pytest.mark.parametrize(("start", "scale"), [([0, 15], 1), ([1.4, 23], 1), ([0, 0], 1e6)])
def test_a_sound_build_is_taken_near_an_edge_and_on_any_scale(start, scale):
    def build(theta):
        a, b = (scale * theta).sigmoid()
        return khmm.HMM([[a, 1 - a], [1 - b, b]], np.eye(2), [1, 0])

    y = [[0, 0, 1, 1, 1], [0, 0, 0, 0, 1], [0, 0, 0, 0, 0]] * 20
    close(khmm.fit_model(y, build, start, pooled=True).transition, [[0.8, 0.2], [0, 1]], 1e-6)
