import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import (
    NAN,
    assert_stochastic,
    close,
    coverage,
    doubts_allowed,
    rmse,
    simulate,
    tensor,
)

import khmm_torch as khmm
from khmm_torch.estimators.moments import convex
from khmm_torch.estimators.moments import joint as joint_module


def plain_cvxpy(y, sensor, more=lambda joint: [], stationary=True):
    states, symbols = sensor.shape
    pairs = np.zeros((symbols, symbols))
    np.add.at(pairs, (y[:-1], y[1:]), 1 / (len(y) - 1))
    joint, b = cp.Variable((states, states), nonneg=True), sensor.numpy()
    balance = [cp.sum(joint, 1)[1:] == cp.sum(joint, 0)[1:]] * stationary
    misfit = cp.sum_squares(10 * (pairs - b.T @ joint @ b))
    problem = cp.Problem(cp.Minimize(misfit), [cp.sum(joint) == 1, *balance, *more(joint)])
    problem.solve(cp.OSQP, eps_abs=1e-11, eps_rel=1e-11, max_iter=10**6, polishing=True)
    return joint.value / joint.value.sum(1, keepdims=True)


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize("system", ["paper", "noisy"])
@pytest.mark.parametrize(
    ("states", "symbols", "length"), [(2, 2, 5000), (5, 5, 3000), (4, 9, 2000), (13, 14, 30_000)]
)
def test_equals_plain_cvxpy(system, states, symbols, length):
    model, y = simulate(states, symbols, length, batch=3, system=system)
    estimate = khmm.method_of_moments(y, model.sensor)
    assert_stochastic(estimate.transition)
    for g in range(3):
        close(estimate.transition[g], plain_cvxpy(y[g], model.sensor[g]), 1e-6)


def test_the_layer_itself_solves_the_problem(monkeypatch):
    model, y = simulate(4, 6, 300, batch=3)
    answers, solve = [], convex.solve
    monkeypatch.setattr(convex, "solve", lambda *x: answers.append(solve(*x)) or answers[-1])
    estimate = khmm.method_of_moments(y, model.sensor)
    joint = answers[0].reshape(3, 4, 4)
    close(joint / joint.sum(2, keepdim=True), estimate.transition, 1e-5)


@pytest.mark.parametrize("answer", [0.3, NAN])
def test_a_wrong_answer_of_the_solver_is_not_returned(monkeypatch, answer):
    model, y = simulate(4, 4, 500)
    monkeypatch.setattr(convex, "solve", lambda *x: torch.full((1, 16), answer).double())
    close(khmm.method_of_moments(y, model.sensor).transition, plain_cvxpy(y, model.sensor), 1e-6)


@pytest.mark.slow_on_tensor
def test_a_solution_that_fails_its_check_is_flagged_unless_a_search_goes_on(monkeypatch):
    model, y = simulate(4, 4, 500, batch=2)
    expected = [f(y, model.sensor) for f in (khmm.method_of_moments, khmm.fit)]
    assert not expected[0].status.any()
    # A solver that is wrong about the first problem, and no second round of pivoting to mend that.
    solve, wrong = convex.solve, torch.tensor([[True], [False]])
    monkeypatch.setattr(convex, "solve", lambda problem: solve(problem).where(~wrong, 1 / 16))
    monkeypatch.setattr(joint_module, "_ROUNDS", 1)
    for estimator in (khmm.two_step, khmm.method_of_moments):
        with pytest.warns(khmm.EstimateWarning, match="INEXACT_MOMENTS in 1 of 2 problems"):
            estimate = estimator(y, model.sensor)
        assert (estimate.status & khmm.Status.INEXACT_MOMENTS).tolist() == [256, 0]
        assert_stochastic(estimate.transition)
    close(estimate.transition[1], expected[0].transition[1])
    searched = khmm.fit(y, model.sensor)
    assert not searched.status.any()
    close(searched.transition, expected[1].transition, 1e-7)


FLOOR = np.array([[0.8, 0, 0], [0.05, 0, 0], [0.2, 0, 0]])


@pytest.mark.parametrize(
    ("bound", "constraint"),
    [
        (0.22, lambda pi: pi >= 0.22),
        ([0.3, 0, 0.1], lambda pi: pi >= np.array([0.3, 0, 0.1])),
        (khmm.Polytope(tensor([[2, -1, 0]]), tensor([0.0])), lambda pi: 2 * pi[0] >= pi[1]),
        (khmm.Polytope.from_transition_floor(FLOOR), lambda pi: pi >= FLOOR.T @ pi),
    ],
)
def test_bounds_that_bind(bound, constraint):
    model, y = simulate(3, 3, 5000)
    bounded = khmm.method_of_moments(y, model.sensor, bound=bound).transition
    close(bounded, plain_cvxpy(y, model.sensor, lambda joint: [constraint(cp.sum(joint, 1))]), 1e-6)
    assert (bounded - khmm.method_of_moments(y, model.sensor).transition).abs().max() > 1e-3


@pytest.mark.parametrize("bound", [0.5, khmm.Polytope(tensor([[1, 1, 0]]), tensor([1.5]))])
def test_an_infeasible_bound_is_refused(bound):
    model, y = simulate(3, 3, 500)
    with pytest.raises(ValueError, match="infeasible"):
        khmm.method_of_moments(y, model.sensor, bound=bound)


def test_held_entries_equal_plain_cvxpy():
    model, y = simulate(3, 3, 5000)
    known = tensor([[NAN, 0.3, NAN], [0, NAN, NAN], [NAN, NAN, NAN]])
    held = plain_cvxpy(
        y, model.sensor, lambda a: [a[0, 1] == 0.3 * cp.sum(a[0]), a[1, 0] == 0], False
    )
    close(khmm.method_of_moments(y, model.sensor, known=known).transition, held, 1e-6)


def test_short_sequences_are_not_forced_to_be_stationary():
    model = khmm.random_hmm(3, 3, seed=0)._replace(
        initial=tensor([0.8, 0.1, 0.1]).expand(60_000, 3)
    )
    y = khmm.sample(model, 3, seed=1)
    assert rmse(khmm.method_of_moments(y, model.sensor, pooled=True), model) < 0.015
    assert rmse(khmm.method_of_moments(y, model.sensor, pooled=True, stationary=True), model) > 0.04


@pytest.mark.slow_on_tensor
@doubts_allowed
def test_intervals_cover():
    model, y = simulate(3, 4, 30_000, batch=100)
    assert 0.92 < coverage(khmm.method_of_moments(y, model.sensor), model) < 0.98
