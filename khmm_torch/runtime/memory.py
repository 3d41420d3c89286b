"""The budget that bounds every call's working memory."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np
import psutil
import torch
from jaxtyping import Int

from khmm_torch.runtime import devices
from khmm_torch.runtime.private_torch import backward_callers_context

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
GIGABYTE = 1e9
# A CPU gains nothing from blocks that outgrow its caches.
_CPU_BLOCK_BYTES = 64e6
_SHARE_OF_FREE = 0.5  # of a GPU's memory. The rest is for results, and for the program around us.


@dataclass
class _Blocking:
    """What a call has learnt about the blocks that fit. Sizes are in bytes."""

    free: dict[torch.device, float] = field(default_factory=dict)
    ceiling: float = math.inf
    largest: float = 0  # of the latest attempt's blocks that hold several items


class Budget(NamedTuple):
    chosen: float | None = None  # bytes
    share: float = 1


_DEFAULT = Budget()
_budget = ContextVar("khmm_memory_budget", default=_DEFAULT)
_blocking: ContextVar[_Blocking | None] = ContextVar("khmm_blocking", default=None)


def checked_budget(gigabytes: float, name: str) -> float:
    if not 0 < gigabytes < math.inf:
        raise ValueError(f"{name} must be a positive number, not {gigabytes}")
    return gigabytes


@contextmanager
def memory_budget(gigabytes: float) -> Iterator[None]:
    """Bound the working memory of the calls made inside a `with` block.

    The budget is beyond the data, a compact copy of it, and the results. Work is split into blocks
    that fit, which changes no result beyond rounding. What cannot be split is refused at once with
    a `ValueError` that gives its size. A backward pass takes the budget around it, or else that of
    its forward call. Blocks that a GPU runs out of memory for are halved, and the call goes on.

    Args:
        gigabytes: The budget. Outside any such block it is 1. Blocks on a GPU take at most half of
            the memory that is free there, and by default that much. What cannot be split ends up
            on the CPU, so its default stays 1.

    Yields:
        Nothing. The earlier budget returns when the block ends.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.random_hmm(3, 3, seed=0)
        >>> with khmm.memory_budget(0.01):
        ...     estimate = khmm.fit(khmm.sample(model, 5000, seed=1), model.sensor)
        >>> int(estimate.status)
        0
    """
    with _set(_budget, Budget(checked_budget(gigabytes, "gigabytes") * GIGABYTE)):
        yield


@contextmanager
def _set(variable: ContextVar[Result], value: Result) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def share_of_budget(share: float) -> AbstractContextManager[None]:
    """For work that holds several copies of everything it computes."""
    return _set(_budget, _budget.get()._replace(share=share * _budget.get().share))


@contextmanager
def fresh_budget() -> Iterator[None]:
    """For work of our own, which should not depend on the caller's."""
    with _set(_budget, _DEFAULT), _set(_blocking, None):
        yield


def current_budget() -> Budget:
    return _budget.get()


def budget_in_backward(of_forward: Budget) -> AbstractContextManager[None]:
    """Autograd runs a GPU's rules on a thread of its own, which has no context variables set."""
    around = _budget.get()
    if around.chosen is None:
        around = backward_callers_context().get(_budget, around)
    return _set(_budget, of_forward if around.chosen is None else around)


def _bytes(device: torch.device | None = None) -> float:
    chosen, share = _budget.get()
    if device is None or not devices.is_gpu(device):
        return share * (chosen or GIGABYTE)
    free = (_blocking.get() or _Blocking()).free  # asking takes as long as a pass
    if device not in free:
        free[device] = devices.free_bytes(device)
    return share * min(chosen or math.inf, _SHARE_OF_FREE * free[device])


def _room(device: torch.device | None) -> float:
    """The doubles in a block."""
    room = _bytes(device) / 2  # a block's results live on while the next is computed
    if device is not None and device.type == "cpu":
        room = min(room, _CPU_BLOCK_BYTES)
    return (min(room, blocking.ceiling) if (blocking := _blocking.get()) else room) / 8


def _handed_out(floats: float) -> None:
    if blocking := _blocking.get():
        blocking.largest = max(blocking.largest, 8 * floats)


def blocks(count: int, floats_each: float, device: torch.device | None = None) -> list[slice]:
    """Split `count` items, each of which needs `floats_each` doubles, into blocks that fit.

    Name the `device` that holds them. On a CPU, do so only where small blocks cost nothing extra,
    so that they can suit its caches.
    """
    size = max(1, int(_room(device) / max(floats_each, 1)))
    if (most := min(size, count)) > 1:
        _handed_out(most * max(floats_each, 1))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def uneven_blocks(
    before: Int[np.ndarray, " items+1"], floats_each: float, device: torch.device
) -> list[slice]:
    """As `blocks`, for items of `diff(before)` units, each of which needs `floats_each` doubles."""
    units, edges = _room(device) / floats_each if floats_each else math.inf, [0]
    while (first := edges[-1]) < len(before) - 1:
        last = int(min(before[first] + units, before[-1]))
        edges.append(max(int(np.searchsorted(before, last, "right")) - 1, first + 1))
        if edges[-1] > first + 1:
            _handed_out(int(before[edges[-1]] - before[first]) * floats_each)
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def halving_blocks(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Begin `work` again with blocks of half the size, whenever its device runs out of memory.

    It must change nothing but what it returns. The smaller size holds until the outermost such
    function ends, so that the passes of a search do not each run out again.
    """

    @wraps(work)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        blocking = _blocking.get() or _Blocking()
        token, outside = _blocking.set(blocking), blocking.largest
        try:
            while True:
                blocking.largest = 0
                try:
                    return work(*args, **kwargs)
                except torch.OutOfMemoryError:
                    # With nothing to halve here, a function further out may still have something.
                    if not blocking.largest:
                        raise
                    blocking.ceiling = blocking.largest / 2
        finally:
            blocking.largest = max(blocking.largest, outside)
            _blocking.reset(token)

    return call


def require(floats: float, purpose: str, remedy: str = "") -> None:
    """Refuse work whose smallest piece exceeds the budget."""
    needed = 8 * floats / GIGABYTE
    if needed * GIGABYTE > _bytes():
        raise ValueError(
            f"{purpose} needs about {needed:.3g} GB, over the memory budget of "
            f"{_bytes() / GIGABYTE:.3g} GB: {remedy}{', or ' if remedy else ''}"
            f"raise it with khmm.memory_budget({math.ceil(needed)})"
        )


def fits(floats: float, device: torch.device | None = None) -> bool:
    """Whether this many doubles can be kept beside the blocks."""
    ceiling = blocking.ceiling if (blocking := _blocking.get()) else math.inf
    return 8 * floats <= min(_bytes(device) / 2, ceiling) / 2


def require_physical(floats: float, purpose: str, remedy: str) -> None:
    """Refuse data that is larger than the machine's memory."""
    needed, present = 8 * floats / GIGABYTE, psutil.virtual_memory().total / GIGABYTE
    if needed > present:
        raise ValueError(
            f"{purpose} needs about {needed:.3g} GB, and there are {present:.3g} GB: {remedy}"
        )
