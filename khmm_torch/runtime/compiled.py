"""Compiling CPU kernels and running them on torch's number of threads."""

import itertools
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
import numpy as np
import torch
from jaxtyping import Shaped
from numba.core.bytecode import FunctionIdentity
from numba.core.compiler_lock import global_compiler_lock

from khmm_torch.runtime.kernel_cache import KernelCache
from khmm_torch.runtime.threads import exclusive, spread

_STEPS_WORTH_A_THREAD = 50_000  # less work is over before a thread has started
_SYMBOL_BITS = 62  # of the random number from which a compilation counts its functions
# Compiled code counts no references to arrays, so it cannot allocate: its caller provides all room.
_OPTIONS: Any = {"error_model": "numpy", "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache on disk wherever Numba finds a writable folder."""
    dispatcher: Any = numba.njit(function, nogil=True, **_OPTIONS)
    if dispatcher is not function:  # NUMBA_DISABLE_JIT leaves the function as it is
        dispatcher.compile = _compiling()(dispatcher.compile)
        with suppress(RuntimeError, OSError):
            dispatcher._cache = KernelCache(function)
    return dispatcher


@contextmanager
def _compiling() -> Iterator[None]:
    """Give the new code's symbols names that no other process gives.

    Numba tells apart functions of one name by a count that starts at 1 in each process. Cached code
    from two processes could then hold two functions under one symbol, and link to the wrong one.
    """
    with exclusive(), global_compiler_lock:
        usual = FunctionIdentity._unique_ids
        FunctionIdentity._unique_ids = itertools.count(secrets.randbits(_SYMBOL_BITS))
        try:
            yield
        finally:
            FunctionIdentity._unique_ids = usual


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel, inlined so that sizes known at compile time reach its loops."""
    bare: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, forceinline=True, **bare, **_OPTIONS)


def has_kernels(device: torch.device) -> bool:
    return device.type == "cpu"


def in_threads(work: Callable[[int, int], None], steps: Shaped[np.ndarray, " items"]) -> None:
    """Call `work(first, stop)` on runs of items that together take about equally many steps."""
    total = np.cumsum(steps)
    if not len(total):
        return
    threads = int(min(torch.get_num_threads(), len(total), total[-1] // _STEPS_WORTH_A_THREAD))
    if threads <= 1:
        work(0, len(total))
        return
    shares = total[-1] * np.arange(1, threads) / threads
    edges = [0, *np.searchsorted(total - steps / 2, shares).tolist(), len(total)]
    spread(work, list(itertools.pairwise(edges)), threads)
