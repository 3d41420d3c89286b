"""The budget that bounds every call's working memory."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import psutil
import torch

GIGABYTE = 1e9
_budget = ContextVar("khmm_memory_budget", default=GIGABYTE)
# A CPU gains nothing from blocks that outgrow its caches.
_CPU_BLOCK_BYTES = 64e6


@contextmanager
def memory_budget(gigabytes: float) -> Iterator[None]:
    """Bound the working memory of the calls made inside the block. The default is 1 GB."""
    if not 0 < gigabytes < math.inf:
        raise ValueError(f"gigabytes must be a positive number, not {gigabytes}")
    token = _budget.set(gigabytes * GIGABYTE)
    try:
        yield
    finally:
        _budget.reset(token)


def blocks(count: int, floats_each: float, device: torch.device | None = None) -> list[slice]:
    """Split `count` items, each of which needs `floats_each` doubles, into blocks that fit.

    Name the `device` where small blocks cost nothing extra, so that they can suit its caches.
    """
    room = _budget.get() / 2
    if device is not None and device.type == "cpu":
        room = min(room, _CPU_BLOCK_BYTES)
    size = max(1, int(room / (8 * max(floats_each, 1))))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def require(floats: float, purpose: str, remedy: str = "") -> None:
    """Refuse work whose smallest piece exceeds the budget."""
    needed = 8 * floats / GIGABYTE
    if needed * GIGABYTE > _budget.get():
        raise ValueError(
            f"{purpose} needs about {needed:.3g} GB, over the memory budget of "
            f"{_budget.get() / GIGABYTE:.3g} GB: {remedy}{', or ' if remedy else ''}"
            f"raise it with khmm.memory_budget({math.ceil(needed)})"
        )


def fits(floats: float) -> bool:
    """Whether this many doubles can be kept beside the blocks."""
    return 8 * floats <= _budget.get() / 4


def share_of_budget(share: float) -> AbstractContextManager[None]:
    """For work that holds several copies of everything it computes."""
    return memory_budget(share * _budget.get() / GIGABYTE)


def require_physical(floats: float, purpose: str, remedy: str) -> None:
    """Refuse data that is larger than the machine's memory."""
    needed, present = 8 * floats / GIGABYTE, psutil.virtual_memory().total / GIGABYTE
    if needed > present:
        raise ValueError(
            f"{purpose} needs about {needed:.3g} GB, and there are {present:.3g} GB: {remedy}"
        )
