"""Calls on another device than the CPU. Without a GPU, stand-ins show what they can."""

import warnings
from collections import Counter
from functools import partial

import kernels
import pytest
import torch
from packed import problem
from reference import NAN, close, doubts_allowed, noise, simulate
from torch.utils._python_dispatch import TorchDispatchMode

import khmm_torch as khmm
from khmm_torch.inference.backends import BACKENDS
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.markov.parameters import Order
from khmm_torch.markov.query import build_query
from khmm_torch.runtime.batches import each

pytestmark = doubts_allowed
TO_THE_TOP = 1e-5


def everything(y, model, logs, known):
    """One result of each public function."""
    sensor = model.sensor.clone().requires_grad_()
    estimates = [
        khmm.method_of_moments(y, sensor, bound=0.01),
        khmm.two_step(y, sensor, model.initial),
        khmm.fit(y, sensor, pooled=True, known=known, lengths=[150, 99]),
        khmm.two_step(khmm.Evidence(logs), pooled=True),
    ]
    results = [torch.autograd.grad(e.stationary[..., 0].sum(), sensor)[0] for e in estimates[:3]]
    results.append(khmm.two_step(y, model.sensor, start=model.transition, steps=2).transition)
    estimates.append(khmm.baum_welch(y, model.sensor, max_iterations=3))
    estimates.append(khmm.fit_counts(khmm.WindowCounts(3, 3).update(y).update(y), model.sensor))
    held, states = y[:, ::2].repeat_interleave(2, 1), y.roll(1, 1)
    estimates.append(khmm.fit_robust(held, khmm.Calibration(states, held), pooled=True))
    results += [x for e in estimates for x in (e.transition, e.stderr, e.log_likelihood, e.status)]
    results += [
        f(y, model, lengths=[150, 7]) for f in (khmm.log_likelihood, khmm.smoothed, khmm.viterbi)
    ]
    results += [khmm.log_likelihood(y, model, backend="scan"), khmm.sample(model, 50, seed=0)]
    return [*results, khmm.goodness_of_fit(y, estimates[1], simulations=20).statistic]


def inputs(device="cpu"):
    model, y = simulate(3, 3, 300)
    known = torch.tensor([[NAN, 0.1, NAN], [0, NAN, NAN], [NAN] * 3])
    model = khmm.HMM(*(part.to(device) for part in model))
    return y.reshape(2, 150).to(device), model, (2 * noise(2, 90, 3)).to(device), known.to(device)


@pytest.mark.slow_on_tensor
def test_every_tensor_follows_the_inputs_and_not_the_default_device():
    given = inputs()
    expected = everything(*given)
    with torch.device("meta"):
        actual = everything(*given)
    assert all(map(torch.equal, actual, expected))


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.count = Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.count[str(operator)] += 1
        return operator(*args, **(kwargs or {}))


def hessian_pass(length, device):
    model, y = simulate(3, 3, length, batch=2)
    parameters, sequences, *_ = build_query(y, model, None, False)
    return *kernels.moved(parameters, sequences, device), Order.HESSIAN, True


def operator_calls(length, gigabytes):
    """Meta tensors have no values, so a pass that read anything back would raise."""
    arguments = hessian_pass(length, "meta")
    with khmm.memory_budget(gigabytes), Calls() as calls:
        assert forward_backward(*arguments).hessian.shape == (2, 12, 12)
    return calls.count.total()


@pytest.mark.one_backend
def test_within_one_block_of_the_budget_calls_grow_only_with_log_n():
    few, many = (operator_calls(2**power + 1, 100) for power in (12, 20))
    assert few < 8000
    assert many - few < 8 * 200


@pytest.mark.slow
@pytest.mark.one_backend
def test_beyond_one_block_calls_grow_with_the_number_of_blocks():
    few, many = (operator_calls(2**power + 1, 0.01) for power in (13, 15))
    assert 2.5 * few < many < 4 * few


@pytest.mark.one_backend
def test_a_gpu_gives_the_answers_of_the_cpu(gpu):
    for there, here in zip(everything(*inputs(gpu)), everything(*inputs()), strict=True):
        assert there.device == gpu
        close(there.cpu(), here, TO_THE_TOP)


@pytest.mark.slow
@pytest.mark.one_backend
def test_a_gpu_flags_a_step_that_ends_far_from_the_maximum(gpu):
    model = khmm.random_hmm(3, 3, batch=600, seed=3, system="noisy")
    y = khmm.sample(model, 5000, seed=4)
    stepped = khmm.two_step(y.to(gpu), model.sensor.to(gpu))
    short = khmm.fit(y, model.sensor).log_likelihood - stepped.log_likelihood.cpu()
    far = (stepped.status.cpu() & khmm.Status.FAR_FROM_MAXIMUM) > 0
    assert far.sum() > 65
    assert short[far].min() > 9
    assert short[stepped.status.cpu() == 0].max() < 9.5


@pytest.mark.one_backend
def test_a_gpu_draws_the_symbols_of_the_cpu(gpu):
    model, y = simulate(5, 7, 100_000, batch=3)
    assert khmm.sample(each(lambda x: x.to(gpu), model), 100_000, seed=1).cpu().equal(y)


@pytest.mark.one_backend
def test_tensors_on_a_gpu_select_problems(gpu):
    model, y = simulate(2, 2, 500, batch=(2, 3))
    estimate = khmm.method_of_moments(y.to(gpu), model.sensor.to(gpu))
    high = estimate.transition[..., 0, 0] > estimate.transition[..., 0, 0].median()
    places = torch.tensor([2, 0], device=gpu)
    for index in (estimate.status == 0, high, (slice(None), places), (places[1], slice(1, None))):
        assert estimate[index].transition.equal(estimate.transition[index])
        assert estimate[index].stderr.equal(estimate.stderr[index])


LISTS = {
    "sequences": lambda y, sensor: ([y[0], y[1, :99]], sensor),
    "sequences of two types": lambda y, sensor: ([y[0].int(), y[1]], sensor),
    "some on the host": lambda y, sensor: ([y[0].tolist(), y[1], y[1].numpy(force=True)], sensor),
    "a batch": lambda y, sensor: ([[y[0], y[1]], [y[1], y[0]]], sensor.tolist()),
    "symbols": lambda y, sensor: ([list(y[0]), list(y[1, :99])], sensor),
    "rows": lambda y, sensor: (y, list(sensor), list(sensor[0])),
    "entries": lambda y, sensor: (y, [list(row) for row in sensor], [0.5, sensor[0].mean()]),
    "rows of several kinds": lambda y, sensor: (y, [sensor[0].tolist(), sensor[1].float()]),
    "densities": lambda y, sensor: (
        khmm.Evidence([sensor.mT[x].log() for x in (y[0], y[1, :99])]),
    ),
}


@pytest.mark.one_backend
@pytest.mark.parametrize("kind", LISTS)
def test_lists_may_hold_tensors_on_a_gpu(gpu, kind):
    model, y = simulate(2, 2, 300)
    there, here = (
        khmm.method_of_moments(*LISTS[kind](y.reshape(2, -1).to(x), model.sensor.to(x))).transition
        for x in (gpu, "cpu")
    )
    assert there.device == gpu
    close(there.cpu(), here, 1e-6)


@pytest.mark.cuda
@pytest.mark.one_backend
@pytest.mark.parametrize(("states", "matrices"), [(2, 1), (5, 1), (6, 3), (8, 1)])
def test_many_programs_at_once_on_cuda_lose_no_term(states, matrices):
    """Races show only where thousands of lanes add to the same sums."""
    case = problem(states, matrices, [200_000, 0, 1, *range(2, 500)], zeros=True)
    expected = forward_backward(*case, Order.HESSIAN, True)
    for _ in range(3):
        actual = forward_backward(*kernels.moved(*case), Order.HESSIAN, True, BACKENDS["triton"])
        for name in ("value", "score", "hessian"):
            close(getattr(actual, name).cpu(), getattr(expected, name), 1e-9)
        close(actual.emission_score[:, 1:].cpu(), expected.emission_score[:, 1:], 1e-9)


@pytest.mark.cuda
@pytest.mark.one_backend
def test_a_pass_on_cuda_never_waits():
    work = partial(forward_backward, *hessian_pass(100_000, "cuda"))
    work()
    with warnings.catch_warnings(action="ignore"):  # that the mode is a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        result = work()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert result.reliable.all()
