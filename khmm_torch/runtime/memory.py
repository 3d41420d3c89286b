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


def checked_budget(gigabytes: float, name: str) -> float:
    if not 0 < gigabytes < math.inf:
        raise ValueError(f"{name} must be a positive number, not {gigabytes}")
    return gigabytes


@contextmanager
def memory_budget(gigabytes: float) -> Iterator[None]:
    """Bound the working memory of the calls made inside a `with` block.

    The budget is beyond the data, a compact copy of it, and the results. Work is split into blocks
    that fit, which changes no result beyond rounding. What cannot be split is refused at once with
    a `ValueError` that gives its size.

    Args:
        gigabytes: The budget. Outside any such block it is 1.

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
    token = _budget.set(checked_budget(gigabytes, "gigabytes") * GIGABYTE)
    try:
        yield
    finally:
        _budget.reset(token)


def blocks(count: int, floats_each: float, device: torch.device | None = None) -> list[slice]:
    """Split `count` items, each of which needs `floats_each` doubles, into blocks that fit.

    Name the `device` where small blocks cost nothing extra, so that they can suit its caches.
    """
    room = _budget.get() / 2  # a block's results live on while the next is computed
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
