import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import torch
from torch.autograd import forward_ad

from khmm_torch.runtime.forward_mode import forward_mode
from khmm_torch.runtime.threads import exclusive, ignoring_warnings

PATIENCE = 60  # seconds, after which a wait is a deadlock


def slope_of_square(pause=lambda: None):
    def square(x):
        pause()
        return x * x

    return torch.func.jvp(square, (torch.tensor(3.0),), (torch.ones(()),))[1]


def level_is_free():
    with forward_ad.dual_level():
        pass
    return slope_of_square() == 6


def test_blocks_that_ignore_warnings_may_overlap_and_hide_no_others():
    filters, first, second = list(warnings.filters), ExitStack(), ExitStack()
    for block in (first, second):
        block.enter_context(ignoring_warnings("noisy"))
    first.close()
    with second:
        warnings.warn_explicit("hidden", UserWarning, "noisy.py", 1)
        with pytest.raises(UserWarning):
            warnings.warn_explicit("an error in tests", UserWarning, "other.py", 1)
    assert warnings.filters == filters


@pytest.mark.parametrize("is_ours", [True, False])
def test_a_jvp_that_began_later_on_another_thread_keeps_its_tangents(is_ours):
    meet = threading.Barrier(2, timeout=PATIENCE)

    def later():
        return slope_of_square(lambda: (meet.wait(), meet.wait()))

    def later_and_ours():
        with forward_mode():
            return later()

    with ThreadPoolExecutor(1) as pool:
        with forward_mode() as available, forward_mode():
            slope = pool.submit(later_and_ours if is_ours else later)
            meet.wait()
            assert available
            assert slope_of_square() == 6
        meet.wait()
    assert slope.result() == 6
    while timers := [x for x in threading.enumerate() if isinstance(x, threading.Timer)]:
        timers[0].join()
    assert level_is_free()


def test_a_level_that_the_program_opened_is_left_alone():
    with forward_ad.dual_level(), forward_mode() as available:
        assert not available
    assert level_is_free()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_waits_for_an_exclusive_block_and_inherits_no_level():
    inside, forked, finished = threading.Event(), threading.Event(), []

    def busy():
        with forward_mode():
            with exclusive():
                inside.set()
                forked.wait(0.05)
                finished.append(True)
            forked.wait(PATIENCE)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(busy)
        inside.wait(PATIENCE)
        if not (child := os.fork()):
            sound = False
            try:
                with exclusive():
                    sound = finished and level_is_free()
            finally:
                os._exit(not sound)
        forked.set()
    assert os.waitpid(child, 0)[1] == 0
