"""Compiling CPU kernels and running them on torch's number of threads."""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from jaxtyping import Shaped

_STEPS_WORTH_A_THREAD = 50_000  # less work is over before a thread has started
# Compiled code counts no references to arrays, so it cannot allocate: its caller provides all room.
_OPTIONS: Any = {"error_model": "numpy", "_nrt": False}


@cache
def _digest(folder: Path) -> str:
    files = sorted({*folder.glob("*.py"), Path(__file__).with_name("simd.py")})
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache on disk wherever Numba finds a writable folder."""
    # Numba watches only the function's own file, and would miss a change in what it calls.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:
        return numba.njit(function, nogil=True, **_OPTIONS)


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
    # Plain threads, unlike Numba's own pool, survive a fork and calls from several threads.
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(work, edges[1:-1], edges[2:])
        work(edges[0], edges[1])
        list(others)
