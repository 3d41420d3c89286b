"""Ctrl-C reaches the program during the convex solve."""

import ctypes
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import diffcp.cone_program
import pytest
from reference import doubts_allowed, simulate

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend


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
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return solve(*args, **kwargs)

    monkeypatch.setattr(diffcp.cone_program, "solve_only", interrupted)
    threads(count)
    before = set(threading.enumerate())
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            khmm.method_of_moments(y, model.sensor)
    finally:
        signal.signal(signal.SIGINT, usual)
    for helper in set(threading.enumerate()) - before:
        helper.join()
    assert len(solved) < 200
