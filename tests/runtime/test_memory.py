"""The budget on a GPU: its free memory, running out of it, and autograd's thread."""

import itertools
import subprocess
import sys
import threading
from pathlib import Path

import kernels
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, doubts_allowed, simulate

import khmm_torch as khmm
from benchmarks.stand_in import DEVICE, stand_in
from khmm_torch.estimators.robust import estimator as robust
from khmm_torch.inference import forward_backward
from khmm_torch.runtime import memory
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks, halving_blocks, uneven_blocks


@kernels.needs_triton
@pytest.mark.parametrize(
    ("free", "chosen", "expected"), [(40, None, 20), (0.2, None, 0.1), (40, 3, 3), (0.2, 3, 0.1)]
)
def test_a_gpu_has_half_of_its_free_memory_or_what_was_chosen(free, chosen, expected):
    with stand_in(free=free * 1e9), khmm.memory_budget(chosen) if chosen else memory.fresh_budget():
        items = round(expected * 1000 / 2)  # of a megabyte, in half of the budget
        assert blocks(10**5, 1e6 / 8, DEVICE)[0].stop == items
        assert blocks(10**5, 1e6 / 8)[0].stop == 500 * (chosen or 1)


@given(sizes=st.lists(st.integers(1, 30), max_size=20), room=st.integers(1, 60))
def test_uneven_blocks_are_as_long_as_fits(sizes, room):
    with khmm.memory_budget((room + 0.5) * 16e-9):
        parts = uneven_blocks(np.cumsum([7, *sizes]), 1, CPU)
    assert [i for part in parts for i in range(len(sizes))[part]] == list(range(len(sizes)))
    assert all(sum(sizes[part]) <= room or len(sizes[part]) == 1 for part in parts)
    assert all(sum(sizes[a.start : b.start + 1]) > room for a, b in itertools.pairwise(parts))


def test_blocks_are_halved_until_they_fit_and_stay_so_within_the_call():
    tried = []

    @halving_blocks
    def work(most):
        tried.append(blocks(1000, 1)[0].stop)
        if tried[-1] > most:
            raise torch.OutOfMemoryError

    halving_blocks(lambda: [work(200), work(200)])()
    work(1000)
    assert tried == [1000, 500, 250, 125, 125, 1000]
    with pytest.raises(torch.OutOfMemoryError):
        work(0)
    assert tried[-2:] == [3, 1]


def gradient(y, model):
    sensor = model.sensor.clone().requires_grad_()
    return torch.autograd.grad(khmm.fit(y, sensor).transition[..., 0, 0].sum(), sensor)[0]


CALLS = {
    "two_step": lambda y, model: khmm.two_step(y, model.sensor).transition,
    "baum_welch": lambda y, model: khmm.baum_welch(y, model.sensor, max_iterations=2).stderr,
    "gradient": gradient,
    "scan": lambda y, model: khmm.log_likelihood(y, model, backend="scan"),
    "viterbi": khmm.viterbi,
    "counts": lambda y, model: khmm.WindowCounts(3, 2).update(y).words(2),
}


@pytest.mark.slow
@kernels.needs_triton
@doubts_allowed
@pytest.mark.parametrize("name", CALLS)
def test_a_gpu_that_runs_out_of_memory_gives_the_same_answer(name):
    model, y = simulate(3, 3, 4000, batch=2)
    expected = CALLS[name](y := y.to(torch.int8), model)
    with stand_in() as device:
        given = y.to(DEVICE), each(lambda x: x.to(DEVICE), model)
        CALLS[name](*given)
        roomy = device.counted(lambda: CALLS[name](*given))
        # Decoding holds a few numbers for each step and state, and the others less than one.
        device.largest = y.numel() * (30 if name == "viterbi" else 6)
        found = []
        tight = device.counted(lambda: found.append(CALLS[name](*given).cpu()))
    assert tight.calls > roomy.calls
    close(found[0], expected, 1e-6)


@doubts_allowed
def test_fit_robust_keeps_each_problems_answer_when_it_begins_again(monkeypatch):
    model, y = simulate(2, 2, 2000, batch=3)
    expected, solved, calls = khmm.fit_robust(y, model.sensor), robust._solved, itertools.count()

    def running_out_once(*arguments):
        if next(calls) == 1:
            raise torch.OutOfMemoryError
        return solved(*arguments)

    monkeypatch.setattr(robust, "_solved", running_out_once)
    actual = khmm.fit_robust(y, model.sensor)
    close(actual.transition, expected.transition, 1e-12)
    close(actual.stderr, expected.stderr, 1e-12)


@pytest.mark.slow
@kernels.needs_triton
@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(("decode", "room"), [(khmm.viterbi, 9), (khmm.smoothed, 25)])
def test_decoding_needs_room_for_little_more_than_its_result(decode, room, pooled):
    model, y = simulate(3, 3, 1200, batch=2)
    y, lengths = y.reshape(2, 12, 100), torch.arange(24).reshape(2, 12) * 37 % 101
    model = model if pooled else each(lambda x: x[:, None], model)
    expected = decode(y, model, lengths=lengths, pooled=pooled)
    with stand_in() as device:
        given = y.to(DEVICE), each(lambda x: x.to(DEVICE), model)
        decode(*given, pooled=pooled)
        device.largest = y.numel() * room
        close(decode(*given, lengths=lengths, pooled=pooled).cpu(), expected, 1e-12)


def in_a_thread(work):
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()


def second_derivative(y, model):
    sensor = model.sensor.clone().requires_grad_()
    value = khmm.log_likelihood(y, model._replace(sensor=sensor))
    return torch.autograd.grad(value, sensor, create_graph=True)[0]


@pytest.mark.parametrize(
    "result",
    [second_derivative, lambda y, model: khmm.fit(y, model.sensor.requires_grad_()).transition],
)
def test_a_backward_pass_has_the_budget_around_it_or_else_its_forward_calls(result, monkeypatch):
    seen = []

    def recording(*arguments):
        seen.append(memory.current_budget().chosen)
        return blocks(*arguments)

    with khmm.memory_budget(0.5):
        loss = result(*simulate(2, 2, 2000)[::-1])[0, 0]
    monkeypatch.setattr(forward_backward, "blocks", recording)
    in_a_thread(lambda: loss.backward(retain_graph=True))
    assert set(seen) == {0.5e9}
    seen.clear()
    with khmm.memory_budget(2):
        loss.backward()
    assert set(seen) == {2e9}


ON_A_DEVICE_THREAD = """
import threading, time, torch, khmm_torch as khmm
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend as register
from benchmarks.stand_in import stand_in
from khmm_torch.inference import forward_backward
from khmm_torch.runtime import memory

def recording(*arguments):
    is_main = threading.current_thread() is threading.main_thread()
    seen.add((is_main, memory.current_budget().chosen))
    return memory.blocks(*arguments)

register("standin")
with stand_in(device := torch.device("standin", 0)):
    model = khmm.random_hmm(2, 2, seed=0, device=device)
    y, sensor = khmm.sample(model, 2000, seed=1), model.sensor.requires_grad_()
    loss = torch.autograd.grad(khmm.log_likelihood(y, model), sensor, create_graph=True)[0][0, 0]
    forward_backward.blocks, seen = recording, set()
    with khmm.memory_budget(0.25):
        loss.backward()
assert seen == {(False, 0.25e9)}, seen
time.sleep(0.5)  # autograd's thread aborts the process if it still wants the GIL at exit
"""


@pytest.mark.slow
@kernels.needs_triton
@pytest.mark.skipif(torch.__version__ < "2.13", reason="earlier ones cannot register a device")
def test_the_budget_reaches_autograds_own_thread():
    """A device that is registered gets that thread, and stays for the rest of its process."""
    subprocess.run(
        [sys.executable, "-c", ON_A_DEVICE_THREAD], cwd=Path(__file__).parents[2], check=True
    )
