"""The tensor backend is the GPU path. Without a GPU, stand-ins show what they can."""

from collections import Counter

import pytest
import torch
from reference import NAN, close, doubts_allowed, noise, simulate
from torch.utils._python_dispatch import TorchDispatchMode

import khmm_torch as khmm
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.inference.likelihood import build_query
from khmm_torch.markov.parameters import Order
from khmm_torch.runtime.batches import each

pytestmark = doubts_allowed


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
    moved = sequences._replace(codes=sequences.codes.to(device))
    return each(lambda x: x.to(device), parameters), moved, Order.HESSIAN, True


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


@pytest.mark.one_backend
def test_beyond_one_block_calls_grow_with_the_number_of_blocks():
    few, many = (operator_calls(2**power + 1, 0.01) for power in (13, 15))
    assert 2.5 * few < many < 4 * few


@pytest.fixture(scope="module")
def lazy():
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()
    return torch.device("lazy")


@pytest.mark.one_backend
def test_a_second_device_gives_the_same_answers(lazy):
    model, y = simulate(3, 3, 40)
    there = khmm.HMM(*(part.to(lazy) for part in model))
    for call in (
        khmm.log_likelihood,
        lambda y, m: khmm.method_of_moments(y, m.sensor).transition,
        lambda y, m: khmm.baum_welch(y, m.sensor, max_iterations=1).transition,
    ):
        result = call(y.to(lazy), there)
        assert result.device.type == "lazy"
        close(result.cpu(), call(y, model))


@pytest.mark.cuda
def test_cuda_gives_the_answers_of_the_cpu():
    for there, here in zip(everything(*inputs("cuda")), everything(*inputs()), strict=True):
        assert there.device.type == "cuda"
        close(there.cpu(), here, 1e-5)


@pytest.mark.cuda
def test_a_long_pass_on_cuda_gives_the_derivatives_of_the_cpu():
    on_cuda, on_cpu = (
        forward_backward(*hessian_pass(1_000_000, device)) for device in ("cuda", "cpu")
    )
    for there, here in zip(on_cuda, on_cpu, strict=True):
        close(there.cpu(), here, 1e-9)
