"""The compiled search beside the tensor one. `test_objective.py` holds both to the same checks."""

import signal
import threading

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import posed
from reference import NAN, close, doubts_allowed, noise, simulate, tensor

import khmm_torch as khmm
from khmm_torch.estimators.core.likelihood import Likelihood
from khmm_torch.markov.stochastic import neutral
from khmm_torch.optimize.compiled import driver
from khmm_torch.optimize.compiled.direction import find_direction
from khmm_torch.optimize.compiled.records import Model
from khmm_torch.optimize.curvature import Dense
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.qp import Constraints, Program, minimise
from khmm_torch.optimize.solution import Stopping, blank_memory
from khmm_torch.runtime.compiled import routine
from khmm_torch.runtime.records import Packed, room

pytestmark = pytest.mark.one_backend
STOPPING = Stopping(1e-8, 200)


def in_tensors(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(Likelihood, "is_compiled", False)
        return by_newton(*arguments, **options)


def direction_into_slope(model, first, stop):
    model.slope[0], model.slope[1], model.slope[2] = find_direction(model, 0.0)


@given(seed=st.integers(0, 999), rows=st.integers(1, 4), width=st.integers(3, 5))
def test_the_direction_is_that_of_the_tensor_program(seed, rows, width):
    generator, size = np.random.default_rng(seed), rows * width
    theta = generator.dirichlet(np.ones(width), rows) * (generator.random((rows, width)) < 0.7)
    theta[:, 0] = 1 - theta[:, 1:].sum(1)
    theta, free = theta.flatten(), generator.random(size) < 0.85
    free[::width] = True
    root = generator.standard_normal((size, size))
    curvature, gradient = root @ root.T + np.eye(size), 10 * generator.standard_normal(size) * free
    step, found = np.zeros(size), np.zeros(size)
    given = (free, theta, gradient, curvature, np.diag(curvature).copy(), step, found)
    record = Model(size, width, *given, *[room(size, size)] * (len(Model._fields) - 9))
    routine(direction_into_slope, Model)(Packed(record), 0, 1)

    sums, one = torch.eye(rows).double().repeat_interleave(width, 1)[None], torch.ones(1, rows)
    vectors = (tensor(x)[None] for x in (-gradient, theta, np.ones(size)))
    constraints = Constraints(sums, one.double(), ~one.bool())
    program = Program(
        Dense(tensor(curvature)[None]), *vectors, torch.tensor(free[None]), constraints
    )
    expected = minimise(program, program.active(), 100, 1e-12)
    close(theta + step, expected.x[0], 1e-8)
    close(found[:3], [expected.gain[0], True, False], 1e-8)


@pytest.mark.parametrize("warm_up", [0, 30])
@pytest.mark.parametrize(
    ("states", "steps", "pseudocount"), [(2, 300, 0), (3, 2000, 0.5), (5, 3000, 0), (3, 60_000, 0)]
)
def test_both_searches_end_on_the_same_point(monkeypatch, states, steps, pseudocount, warm_up):
    """The longest takes its Hessian from a sample. One problem holds entries, and one is short."""
    model, y = simulate(states, states, steps, batch=3)
    known, lengths = torch.full((3, states, states), NAN), [steps, steps, steps // 3]
    known[1, 0, 1] = 0.1
    problem = posed(y, model.sensor, lengths=lengths, known=known, pseudocount=pseudocount)
    start = problem.model.of(model.transition.sqrt(), model.initial[:, None])
    arguments = (problem.objective, start, STOPPING, warm_up)
    actual, expected = by_newton(*arguments), in_tensors(monkeypatch, *arguments)
    assert not actual.status.any()
    close(actual.theta, expected.theta, 1e-8)
    close(actual.value, expected.value, 1e-13)
    close(actual.visits, expected.visits, 1e-5)


def test_a_sample_that_is_unlike_the_rest_misleads_no_search(monkeypatch):
    model, y = simulate(3, 3, 100_000)
    y[:15_000] = 0
    objective = posed(y, model.sensor).objective
    start = objective.parameterization.of(neutral(3), torch.ones(1, 1, 3))
    actual = by_newton(objective, start, STOPPING)
    assert not actual.status.any()
    close(actual.theta, in_tensors(monkeypatch, objective, start, STOPPING).theta, 1e-8)


def test_a_cap_that_is_enough_for_exact_steps_is_enough(monkeypatch):
    model, y = simulate(5, 5, 40_000)
    objective = posed(y, model.sensor).objective
    start = objective.parameterization.of(model.transition[None], model.initial[None, None])
    needed = int(in_tensors(monkeypatch, objective, start, STOPPING).iterations)
    assert not by_newton(objective, start, Stopping(1e-8, needed)).status.any()


def test_a_start_whose_zeros_rule_the_data_out_is_moved_off_them():
    estimate = khmm.fit([0, 0, 1, 1, 1, 0, 0, 0], np.eye(2), start=np.eye(2))
    close(estimate.transition, [[3 / 4, 1 / 4], [1 / 3, 2 / 3]])


def test_a_search_with_a_memory_comes_back_to_the_known_maximum_sooner():
    model, y = simulate(3, 3, 2000, batch=4)
    objective = posed(y, model.sensor).objective
    start = objective.parameterization.project(noise(4, 12).exp())
    memory = blank_memory(*start.shape)
    first = by_newton(objective, start, STOPPING, 30, memory)
    assert torch.equal(memory.value, first.value)
    again = by_newton(objective, start, STOPPING, 30, memory)
    assert (again.iterations < first.iterations).all()
    close(again.value, first.value, 0, 1e-3)


@doubts_allowed
def test_threads_and_groups_change_nothing(threads, monkeypatch):
    model, y = simulate(3, 3, 500, batch=40)
    alone = khmm.fit(y, model.sensor)
    threads(2)
    monkeypatch.setattr(driver, "_GROUP_STEPS", 400)
    monkeypatch.setattr("khmm_torch.runtime.sharing._QUICK_STEPS", 0)
    shared = khmm.fit(y, model.sensor)
    close(shared.transition, alone.transition, 1e-12)
    assert torch.equal(shared.status, alone.status)


@doubts_allowed
@pytest.mark.parametrize("started", [False, True])
def test_a_batch_in_parts_has_the_same_fits_gradients_and_progress(threads, started, capsys):
    model, y = simulate(3, 3, 400, batch=200)
    options = {"lengths": 400 - torch.arange(200), "start": model.transition if started else None}

    def results(count):
        threads(count)
        sensor = model.sensor.clone().requires_grad_()
        estimate = khmm.fit(y, sensor, progress=True, **options)
        estimate.transition.square().sum().backward()
        assert "200/200" in capsys.readouterr().err
        return estimate.transition.detach(), estimate.status.double(), sensor.grad

    for shared, alone in zip(results(2), results(1), strict=True):
        close(shared, alone, 1e-6)


def test_an_interrupt_ends_a_search_that_would_not_end():
    model, y = simulate(3, 3, 300_000)
    objective = posed(y, model.sensor).objective
    start, main = (
        objective.parameterization.of(neutral(3), torch.ones(1, 1, 3)),
        threading.get_ident(),
    )
    by_newton(objective, start, Stopping(1, 1))  # compiles
    before, usual = (
        set(threading.enumerate()),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    (timer := threading.Timer(0.2, signal.pthread_kill, (main, signal.SIGINT))).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            # A tolerance of zero would not do, since rounding may promise a negative gain.
            by_newton(objective, start, Stopping(-np.inf, 10**9))
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, usual)
    for helper in set(threading.enumerate()) - before:
        helper.join(60)
        assert not helper.is_alive()
