import math
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from khmm_torch.runtime.memory import blocks, memory_budget
from khmm_torch.runtime.sharing import in_parts, in_threads, runs, spread, threads_for

PATIENCE = 60  # seconds, after which a wait is a deadlock


@pytest.mark.parametrize("count", [1, 2, 3])
def test_spread_keeps_the_order_and_raises_any_threads_error(count):
    assert spread(pow, [(n, 2) for n in range(7)], count) == [0, 1, 4, 9, 16, 25, 36]
    with pytest.raises(ZeroDivisionError):
        spread(divmod, [(1, 1), (1, 0), (1, 1)], count)


def test_spread_works_once_the_main_thread_has_ended():
    script = """
from threading import Thread, main_thread
from khmm_torch.runtime.sharing import spread
Thread(target=lambda: main_thread().join() or print(spread(abs, [[-1], [-2]], 2))).start()
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[1, 2]"


@pytest.mark.parametrize("count", [1, 2])
def test_work_follows_torchs_threads(threads, count):
    threads(count)
    seen = in_threads(lambda *span: (span, threading.get_ident()), np.full(10, 1e6))
    assert [i for span, _ in seen for i in range(*span)] == list(range(10))
    assert len({thread for _, thread in seen}) == count


@given(
    steps=st.lists(st.sampled_from([0, 1, 1e3, 1e6, 1e8]), max_size=40),
    count=st.integers(1, 5),
    most=st.sampled_from([2e7, math.inf]),
)
def test_runs_hold_every_item_once(steps, count, most):
    found = runs(np.array(steps), count, most)
    assert [i for run in found for i in range(*run)] == list(range(len(steps)))
    assert all(first < stop for first, stop in found)


def test_a_thread_that_is_held_up_leaves_the_rest_to_others():
    last_is_done = threading.Event()

    def work(n):
        return last_is_done.wait(PATIENCE) if n == 0 else n == 5 and last_is_done.set()

    assert spread(work, [[n] for n in range(6)], 2)[0]


def test_parts_divide_the_threads_and_the_budget(threads):
    def allowances(part):
        return part, threads_for(1e9), blocks(10**6, 1)[0].stop, torch.get_num_threads()

    threads(4)
    with memory_budget(0.0016):
        found = in_parts(allowances, np.full(128, 1e6))
    assert [x[:3] for x in found] == [(slice(0, 64), 2, 50_000), (slice(64, 128), 2, 50_000)]
    assert [x[3] for x in found] == [2, 2] or sys.platform != "linux"
    assert spread(torch.get_num_threads, [[], []], 2) == [4, 4]


def test_an_error_ends_the_work_inside_other_calls():
    begun, rounds = threading.Event(), []

    def work(fails):
        if fails:
            begun.wait(PATIENCE)
            raise KeyError
        begun.set()
        spread(lambda: rounds.append(threading.Event().wait(0.01)), [[]] * 100 * PATIENCE, 1)

    with pytest.raises(KeyError):
        spread(work, [[False], [True]], 2)
    assert len(rounds) < 100 * PATIENCE
