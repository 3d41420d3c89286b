"""Ctrl-C reaches the program during the convex solve."""

import signal
import subprocess
import sys
import threading

import diffcp.cone_program
import pytest
from reference import doubts_allowed, simulate

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's handlers from libc")
def test_the_solver_never_takes_the_signal_from_the_program():
    script = """
import ctypes, signal, warnings
from concurrent.futures import ThreadPoolExecutor
import khmm_torch as khmm

def handler():
    action = (ctypes.c_void_p * 32)()
    ctypes.CDLL(None).sigaction(signal.SIGINT, None, action)
    return action[0]

warnings.simplefilter("ignore")
model = khmm.random_hmm(8, 8, batch=8, seed=0)
y, seen = khmm.sample(model, 300, seed=1), {handler()}
khmm.method_of_moments(y, model.sensor)
with ThreadPoolExecutor(1) as pool:
    call = pool.submit(khmm.method_of_moments, y, model.sensor)
    while not call.done():
        seen.add(handler())
assert call.result() and len(seen) == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)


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
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            khmm.method_of_moments(y, model.sensor)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert len(solved) < 200
