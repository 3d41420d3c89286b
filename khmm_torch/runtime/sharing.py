"""Sharing work among torch's number of threads. Work is measured in steps of a small pass."""

import ctypes
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import Context, ContextVar, copy_context
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Shaped

from khmm_torch.runtime.memory import share_of_budget

Value = TypeVar("Value")
Steps = Shaped[np.ndarray, " items"]
Halt = Bool[np.ndarray, " 1"]
"""Another thread sets it to end a kernel, whose results then mean nothing."""
_QUICK_STEPS = 10_000_000  # a tenth of a second: nobody waits for less, and it pays for a thread
_LOOK_SECONDS = 0.1  # between looks at whether the work is still wanted
_STEPS_WORTH_A_THREAD = 50_000  # less work is over before a thread has started
# Below this share of a thread's work, or so many steps, a run costs more than it evens out.
_LAST_SHARE, _SHORT_RUN = 1 / 32, 1_000_000
_PYTHON_STEPS = 400_000  # what a part costs in Python, which runs on one thread at a time
_ITEMS_A_PART = 64  # parts of fewer differ too much in their time


class _Share(NamedTuple):
    """A thread's place in the `spread` calls around it: any of them may have been given up."""

    threads: int
    dropped: tuple[threading.Event, ...]


class _DroppedError(BaseException):
    """Unwinds work whose result nobody waits for. Like Ctrl-C, it passes `except Exception`."""


_share: ContextVar[_Share | None] = ContextVar("khmm_share", default=None)


def _current_share() -> _Share:
    return _share.get() or _Share(torch.get_num_threads(), ())


def threads_for(steps: float) -> int:
    worth = int(steps) // _STEPS_WORTH_A_THREAD
    return min(_current_share().threads, worth) if worth > 1 else 1


def in_threads(work: Callable[[int, int], Value], steps: Steps) -> list[Value]:
    """`work(first, stop)` for runs of items. It should spend its time in kernels."""
    if (threads := threads_for(steps.sum())) == 1 and len(steps):
        return [_unless_dropped(work, (0, len(steps)))]
    return spread(work, runs(steps, threads), threads)


def runs(steps: Steps, threads: int, most: float = math.inf) -> list[tuple[int, int]]:
    """Of about `most` steps at most. They grow shorter, so that the threads end together."""
    total = float(steps.sum())
    if threads == 1 and total <= most:
        return [(0, len(steps))] if len(steps) else []
    even = total / threads
    least, ends = min(max(even * _LAST_SHARE, _SHORT_RUN), even), [0.0]
    while (left := total - ends[-1]) > 0:
        size = left if threads == 1 else max(left / threads / 2, least)
        ends.append(ends[-1] + min(size, most))
    return _cut(steps, [end for end in ends[1:] if total - end > min(least, most) / 2])


def _cut(steps: Steps, ends: list[float]) -> list[tuple[int, int]]:
    edges = np.searchsorted(np.cumsum(steps) - steps / 2, ends).tolist()
    return list(itertools.pairwise(sorted({0, *edges, len(steps)})))


def in_parts(work: Callable[[slice], Value], steps: Steps) -> list[Value]:
    """For work with tensor calls between its kernels: a large batch gives each thread one part."""
    total, available = float(steps.sum()), _current_share().threads
    count = int(min(available, len(steps) / _ITEMS_A_PART, math.sqrt(total / _PYTHON_STEPS)))
    if count <= 1:
        return [work(slice(0, len(steps)))]

    def part(first: int, stop: int) -> Value:
        usual = torch.get_num_threads()
        try:
            _thread_limiter()(_current_share().threads)
            return work(slice(first, stop))
        finally:
            _thread_limiter()(usual)

    with share_of_budget(1 / count):
        return spread(part, _cut(steps, [total * n / count for n in range(1, count)]), count)


@cache
def _thread_limiter() -> Callable[[int], Any]:
    """For torch's calls on this thread. `torch.set_num_threads` would reach new threads too."""
    with suppress(OSError, AttributeError, TypeError):  # it only saves time, where there is one
        return ctypes.CDLL(None).omp_set_num_threads  # torch loads OpenMP for the whole process
    return lambda _: None


def interruptibly(work: Callable[[], None], halt: Halt, steps: float) -> None:
    """Call a kernel that takes at most about so many `steps`, and returns early once `halt` is set.

    No signal reaches compiled code. So a long call runs on another thread, while this one waits
    for Ctrl-C, or for a `spread` around it to be given up.
    """
    if steps < _QUICK_STEPS:
        return work()
    finished = threading.Event()

    def run() -> None:
        try:
            work()
        finally:
            finished.set()

    try:
        threading.Thread(target=run).start()
        while not finished.wait(_LOOK_SECONDS):
            leave_if_dropped()
    except BaseException:
        halt.fill(True)
        raise


def spread(work: Callable[..., Value], calls: Sequence[Sequence[Any]], threads: int) -> list[Value]:
    """`work(*call)` for each call, on this thread and others. An error or Ctrl-C drops the rest.

    This thread makes the first call, and a thread that is done takes the next. Plain threads work
    after a fork, unlike Numba's pool, and once the main thread has ended, unlike an executor.
    """
    if (threads := min(threads, len(calls))) <= 1:
        return [_unless_dropped(work, call) for call in calls]
    outer, dropped, errors = _current_share(), threading.Event(), []
    results: list[Any] = [None] * len(calls)
    turns = itertools.count(threads)

    def take_turns(index: int) -> None:
        _share.set(_Share(max(outer.threads // threads, 1), (*outer.dropped, dropped)))
        while index < len(calls):
            results[index] = _unless_dropped(work, calls[index])
            index = next(turns)

    def help_with(context: Context, first: int) -> None:
        try:
            context.run(take_turns, first)
        except BaseException as error:
            errors.append(error)
            dropped.set()

    others = [
        threading.Thread(target=help_with, args=[copy_context(), n]) for n in range(1, threads)
    ]
    try:
        for other in others:
            other.start()
        try:
            copy_context().run(take_turns, 0)
        except _DroppedError as error:
            errors.append(error)
        for other in others:
            other.join()
    finally:
        dropped.set()
    if errors:
        del errors[1:]
        raise errors.pop()
    return results


def _unless_dropped(work: Callable[..., Value], call: Sequence[Any]) -> Value:
    leave_if_dropped()
    return work(*call)


def leave_if_dropped() -> None:
    """Unwind this thread's work if a `spread` around it has been given up."""
    if (share := _share.get()) and any(event.is_set() for event in share.dropped):
        raise _DroppedError
