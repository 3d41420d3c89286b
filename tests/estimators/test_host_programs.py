"""Every public call gives the same numbers in threads and under `torch.compile`."""

import inspect
import os
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from reference import close, doubts_allowed, simulate, slow
from torch.autograd import forward_ad

import khmm_torch as khmm
from khmm_torch.runtime.eager import eager

# torch's compiler warns about itself, and hides some of that only from the default filters.
compiler_noise = pytest.mark.filterwarnings("ignore:::torch")


def estimate_by(estimator, y, model):
    estimate = estimator(y, model.sensor * 1)
    lazy = [estimate.stderr, estimate.covariance, *estimate.interval()]
    tracked = [estimate.transition, estimate.stationary, estimate.log_likelihood]
    return [x * 2 for x in tracked] + [x.detach() for x in lazy]


def by_layer(y, sensor):
    return khmm.TransitionEstimator(method="two_step")(khmm.Evidence(sensor.T[y].log()))


def by_counts(y, sensor):
    counts = khmm.WindowCounts(3, 3).update(y[:100]) + khmm.WindowCounts(3, 3).update(y[100:])
    return khmm.fit_counts(counts, sensor.detach())


def by_baum_welch(y, sensor):
    return khmm.baum_welch(y, sensor.detach(), max_iterations=3)


def decoding(y, model):
    with khmm.memory_budget(0.5):
        return [f(y, model) * 2 for f in (khmm.filtered, khmm.smoothed, khmm.viterbi)]


def second_derivatives(y, model):
    value = khmm.log_likelihood(y, model)
    [slope] = torch.autograd.grad(value, model.sensor, create_graph=True)
    return [value * 2, slope]


def simulation(y, model):
    drawn = khmm.sample(khmm.random_hmm(3, 3, seed=5)._replace(sensor=model.sensor), 50, seed=2)
    test = khmm.goodness_of_fit(y, khmm.method_of_moments(y, model.sensor))
    return [drawn + 1, test.p_value * 2, khmm.stationary_distribution(model.sensor)]


ESTIMATORS = [khmm.fit, khmm.two_step, khmm.method_of_moments, by_layer, by_counts, by_baum_welch]
CALLS = {f.__name__: partial(estimate_by, f) for f in ESTIMATORS}
CALLS |= {f.__name__: f for f in (decoding, second_derivatives, simulation)}


def outcome(call, seed=0):
    """All that a call returns, and its gradient in the sensor. So few steps need the solver."""
    model, y = simulate(3, 3, 200, seed)
    results = call(y, model._replace(sensor=model.sensor.requires_grad_()))
    if tracked := [x.square().sum() for x in results if x.requires_grad]:
        results += torch.autograd.grad(sum(tracked), model.sensor)
    return torch.cat([x.detach().double().flatten() for x in results])


@pytest.fixture
def fresh_compiler():
    yield
    torch.compiler.reset()


@pytest.mark.slow_on_tensor
@doubts_allowed
@pytest.mark.parametrize("name", CALLS)
def test_threads_give_the_answers_of_a_loop(name):
    answer = partial(outcome, CALLS[name])
    expected, filters = [answer(seed) for seed in range(2)], list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        close(torch.stack(list(pool.map(answer, range(2)))), torch.stack(expected), 1e-12)
    assert warnings.filters == filters
    assert forward_ad._current_level == -1


@doubts_allowed
@pytest.mark.one_backend
@pytest.mark.parametrize("name", ["two_step", "second_derivatives"])
def test_another_threads_forward_mode_may_end_at_any_time(name, monkeypatch):
    expected, inside, leave = outcome(CALLS[name]), threading.Event(), threading.Event()

    def slow_square(x):
        inside.set()
        leave.wait()
        return x * x

    def make_dual_and_let_it_end(*args, make_dual=forward_ad.make_dual):
        dual = make_dual(*args)
        leave.set()
        theirs.result()
        return dual

    with ThreadPoolExecutor(1) as pool:
        theirs = pool.submit(torch.func.jvp, slow_square, (torch.tensor(3.0),), (torch.ones(()),))
        inside.wait()
        monkeypatch.setattr(forward_ad, "make_dual", make_dual_and_let_it_end)
        try:
            close(outcome(CALLS[name]), expected, 1e-9)
        finally:
            leave.set()
    assert theirs.result()[1] == 6


@pytest.mark.one_backend
def test_two_step_takes_its_hessian_from_torch_in_any_thread(monkeypatch):
    calls, hessian = [], torch.func.hessian
    monkeypatch.setattr(torch.func, "hessian", lambda f: calls.append(f) or hessian(f))
    model, y = simulate(3, 3, 5000, batch=4)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(khmm.two_step, y, model.sensor))
    assert len(calls) == 4


@pytest.mark.slow
@pytest.mark.one_backend
def test_the_first_calls_of_a_process_may_come_at_once():
    script = """
import warnings
from concurrent.futures import ThreadPoolExecutor
import khmm_torch as khmm

def answer(name):
    model = khmm.random_hmm(3, 3, seed=0)
    y = khmm.sample(model, 200, seed=1)
    estimate = getattr(khmm, name)(y, model.sensor)
    return estimate.stderr.tolist(), float(khmm.goodness_of_fit(y, estimate).p_value)

def at_once(*names):
    with ThreadPoolExecutor(len(names)) as pool:
        assert list(pool.map(answer, names)) == list(map(answer, names))

show = warnings._showwarnmsg_impl
at_once("fit", "fit", "method_of_moments", "method_of_moments")
at_once("two_step", "two_step")
assert warnings._showwarnmsg_impl is show
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.one_backend
def test_fits_load_no_compiler():
    """`torch.func.hessian` imports it for `two_step`, and cvxpylayers where a constraint binds."""
    script = """
import sys
import khmm_torch as khmm

model = khmm.random_hmm(3, 3, seed=0)
for estimator, steps in (khmm.fit, 200), (khmm.method_of_moments, 200_000):
    y = khmm.sample(model, steps, seed=1)
    estimate = estimator(y, model.sensor)
    estimate.stderr, khmm.goodness_of_fit(y, estimate)
assert "torch._dynamo" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@doubts_allowed
@compiler_noise
@pytest.mark.one_backend
@pytest.mark.parametrize("name", [x if x == "fit" else slow(x) for x in CALLS])
def test_compiling_changes_no_value_or_gradient(name, fresh_compiler):
    compiled = torch.compile(CALLS[name], backend="aot_eager")
    close(outcome(compiled), outcome(CALLS[name]), 1e-12)


@compiler_noise
@pytest.mark.one_backend
@pytest.mark.parametrize("compiled_autograd", [False, slow(True)])
def test_a_compiled_training_step_leaves_the_package_untraced(compiled_autograd, fresh_compiler):
    model, y = simulate(3, 3, 3000)
    layer, traced = khmm.TransitionEstimator(model.sensor, learn_sensor=True), []

    def backend(graph, _):
        traced.extend(node.meta.get("stack_trace") or "" for node in graph.graph.nodes)
        return graph

    def step(module, y):
        layer.zero_grad()
        estimate = module(y.flip(0))
        (estimate.transition[0, 0] * 2 + estimate.log_likelihood / len(y)).backward()
        return layer.sensor_logits.grad

    expected = step(layer, y)
    close(step(torch.compile(layer, backend=backend), y), expected, 1e-12)
    with torch._dynamo.config.patch(compiled_autograd=compiled_autograd):
        close(torch.compile(step, backend=backend)(layer, y), expected, 1e-12)
    assert traced
    assert not [x for x in traced if os.path.dirname(khmm.__file__) in x]


@compiler_noise
@pytest.mark.one_backend
def test_a_warning_names_the_callers_line_and_a_whole_graph_is_refused(fresh_compiler):
    def doubtful():
        return khmm.fit([0, 0, 0, 1], [[1, 0], [0, 1]])

    for call in (doubtful, torch.compile(doubtful, backend="eager")):
        with pytest.warns(khmm.EstimateWarning) as said:
            call()
        places = [(x.filename, x.lineno) for x in said if x.category is khmm.EstimateWarning]
        assert places == [(__file__, doubtful.__code__.co_firstlineno + 1)]
    torch.compiler.reset()
    with pytest.raises(torch._dynamo.exc.Unsupported, match="disable"):
        torch.compile(doubtful, backend="eager", fullgraph=True)()


@compiler_noise
@pytest.mark.one_backend
def test_compiled_code_may_be_the_first_to_use_a_name(tmp_path, monkeypatch, fresh_compiler):
    source = "import torch\ndef double(x): return 2 * x\nlate = double(torch.ones(2))"
    (tmp_path / "late.py").write_text(source)
    monkeypatch.setattr(khmm, "__path__", [*khmm.__path__, str(tmp_path)])
    monkeypatch.setitem(khmm._HOMES, "late", "late")
    graphs = []

    def program():  # a graph cannot end inside a loop, so this frame runs as it is
        for _ in range(1):
            khmm.stationary_distribution([[1.0]])
            return khmm.late

    assert (
        torch.compile(program, backend=lambda graph, _: graphs.append(graph) or graph)().sum() == 4
    )
    del khmm.late, sys.modules["khmm_torch.late"]
    assert not graphs


@pytest.mark.one_backend
def test_every_public_function_is_kept_from_the_compiler():
    public = [getattr(khmm, name) for name in khmm.__all__ if name != "memory_budget"]
    members = [(x, name) for x in public if inspect.isclass(x) for name in vars(x)]
    public += [getattr(x, name, None) for x, name in members if not name.startswith("_")]
    functions = [
        x for x in public if inspect.isfunction(x) and x.__name__ not in ("extra_repr", "take")
    ]
    assert [x for x in functions if x.__code__ is not eager(len).__code__] == []
    assert all(pickle.loads(pickle.dumps(x)) is x for x in functions)
