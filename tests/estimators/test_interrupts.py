"""Ctrl-C reaches the program during the convex solve, a pass, a search or a compilation."""

import ctypes
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import NamedTuple

import diffcp.cone_program
import numpy as np
import pytest
from jaxtyping import Float64
from numba.core import event
from reference import close, doubts_allowed, simulate

import khmm_torch as khmm
from khmm_torch.inference.backends.numba import planning
from khmm_torch.inference.backends.numba.records import Job
from khmm_torch.optimize.compiled.records import Search
from khmm_torch.runtime import sharing
from khmm_torch.runtime.compiled import Routine, routine
from khmm_torch.runtime.records import Packed

pytestmark = pytest.mark.one_backend


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@contextmanager
def ends_by_interrupt():
    """And leaves no thread running. A suite in the background would ignore the signal."""
    before = set(threading.enumerate())
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    while helpers := [x for x in set(threading.enumerate()) - before if x.is_alive()]:
        helpers[0].join()


def installed_handler():
    """`signal.getsignal` would not see one that a C library installs."""
    action = (ctypes.c_void_p * 32)()
    ctypes.CDLL(None).sigaction(signal.SIGINT, None, action)
    return action[0]


@doubts_allowed
@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's handlers from libc")
def test_the_solver_never_takes_the_signal_from_the_program():
    (model, y), seen = simulate(8, 8, 300, batch=4), {installed_handler()}
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(khmm.method_of_moments, y, model.sensor)
        while not wait([call], timeout=1e-3).done:
            seen.add(installed_handler())
    assert (call.result().transition == 0).any()  # so the solver ran
    assert len(seen) == 1


@doubts_allowed
@pytest.mark.parametrize("count", [1, 2])
def test_an_interrupt_drops_the_rest_of_the_batch(count, threads, monkeypatch):
    model, y = simulate(5, 5, 100, batch=400)
    solved, solve, once = [], diffcp.cone_program.solve_only, threading.Lock()

    def interrupted(*args, **kwargs):
        solved.append(None)
        if len(solved) > 20 and once.acquire(blocking=False):
            press_ctrl_c()
        return solve(*args, **kwargs)

    monkeypatch.setattr(diffcp.cone_program, "solve_only", interrupted)
    threads(count)
    with ends_by_interrupt():
        khmm.method_of_moments(y, model.sensor)
    assert len(solved) < 200


def outputs(record):
    if isinstance(record, Search):
        return record.problems.iterations.tobytes()
    arrays = [*record.sums, record.data.record.rows]
    return b"".join(x.tobytes() for x in arrays if isinstance(x, np.ndarray))


def interrupt_kernels(monkeypatch, is_chosen):
    """Ctrl-C as the first chosen call begins. The list tells of each whether it halted idle."""
    idle, run, once = [], Routine.__call__, threading.Lock()

    def interrupted(self, packed, first, stop):
        if not is_chosen(record := packed.record):
            return run(self, packed, first, stop)
        assert threading.current_thread() is not threading.main_thread()
        halt, before = getattr(record, "objective", record).halt, outputs(record)
        if once.acquire(blocking=False):
            press_ctrl_c()
        for _ in range(60_000):  # only a failing test runs out of these
            if halt[0]:
                break
            time.sleep(1e-3)
        run(self, packed, first, stop)
        return idle.append(halt[0] and outputs(record) == before)

    monkeypatch.setattr(Routine, "__call__", interrupted)
    return idle


@doubts_allowed
@pytest.mark.parametrize("count", [1, 2])
def test_an_interrupt_halts_a_long_hessian(count, threads, monkeypatch):
    model, y = simulate(8, 8, 2_000_000)
    estimate = khmm.baum_welch(y, model.sensor, max_iterations=1)
    threads(count)
    idle = interrupt_kernels(monkeypatch, lambda x: x.task.hessian and x.task.value)
    with ends_by_interrupt():
        _ = estimate.stderr
    assert set(idle) == {True}


@pytest.mark.parametrize("count", [1, 2])
def test_an_interrupt_halts_the_searches_of_many_small_problems(count, threads, monkeypatch):
    model, y = simulate(3, 3, 100, batch=1000)
    threads(count)
    idle = interrupt_kernels(monkeypatch, lambda x: isinstance(x, Search))
    with ends_by_interrupt():
        khmm.fit(y, model.sensor)
    assert set(idle) == {True}


@pytest.mark.parametrize("name", ["log_likelihood", "filtered", "smoothed", "viterbi"])
def test_an_interrupt_halts_a_pass_that_counts_as_long(name, monkeypatch):
    model, y = simulate(3, 3, 1000)
    monkeypatch.setattr(sharing, "_QUICK_STEPS", 100)
    idle = interrupt_kernels(monkeypatch, lambda x: isinstance(x, Job))
    with ends_by_interrupt():
        getattr(khmm, name)(y, model)
    assert idle == [True]


def test_a_pass_for_the_value_alone_has_chunks_to_halt_between(monkeypatch):
    model, y = simulate(3, 3, 5000)
    whole, chunks, run = khmm.log_likelihood(y, model), [], Routine.__call__

    def counted(self, packed, first, stop):
        chunks.append(len(packed.record.data.record.steps))
        run(self, packed, first, stop)

    monkeypatch.setattr(Routine, "__call__", counted)
    monkeypatch.setattr(planning, "_HALTING_PRODUCTS", 1000)
    close(khmm.log_likelihood(y, model), whole, 1e-9)
    assert min(chunks) > 10


class Cell(NamedTuple):
    value: Float64[np.ndarray, " 1"]


class InterruptInCallback(event.Listener):
    """As LLVM's calls into Python are, a C callback is a place where exceptions get lost."""

    passes = 0

    def on_start(self, _):
        self.passes += 1

    def on_end(self, _):
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()


def test_an_interrupt_ends_a_compilation_which_can_then_be_repeated():
    def fill(cell, first, stop):
        cell.value[0] = stop

    fill.__code__ = fill.__code__.replace(co_filename="<no file>")  # so that no cache has it
    listener = InterruptInCallback()
    with ends_by_interrupt(), event.install_listener("numba:run_pass", listener):
        routine(fill, Cell)
    assert listener.passes <= 2
    routine(fill, Cell)(Packed(cell := Cell(np.zeros(1))), 0, 7)
    assert cell.value[0] == 7
