"""Measuring one piece of work, in a process of its own."""

import multiprocessing
import statistics
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil
import torch

from khmm_torch.runtime.devices import CPU, clock
from khmm_torch.runtime.memory import GIGABYTE
from khmm_torch.status import EstimateWarning

Figures = dict[str, Any]
Turns = list[tuple[float, float]]
"""Our seconds and the peer's."""
_ENOUGH_SECONDS, _MOST_REPEATS = 8.0, 7
_LEAST_TURNS = 3  # so that the median leaves out the peer's warm-up


def isolated(function: Callable[..., Any], *arguments: Any, threads: int = 1) -> Any:
    """A fresh process has a peak of memory, and a number of threads, of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_limited, threads, function, *arguments).result()


def _limited(threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
    from threadpoolctl import threadpool_limits

    warnings.simplefilter("ignore", EstimateWarning)
    torch.set_num_threads(threads)
    with threadpool_limits(threads):
        return function(*arguments)


def measured(
    work: Callable[[], Any], device: torch.device, most: int = _MOST_REPEATS
) -> tuple[Any, Figures]:
    """The result, the median time of a few runs, and the process's memory at its peak."""
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]
    times: list[float] = []

    def watch() -> None:
        while not finished.wait(0.01):
            sizes.append(process.memory_info().rss)

    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    while not times or (sum(times) < _ENOUGH_SECONDS and len(times) < most):
        began = clock(device)
        result = work()
        times.append(clock(device) - began)
    finished.set()
    watcher.join()
    figures = {
        "seconds": statistics.median(times),
        "peak_gb": max(sizes) / GIGABYTE,
        "added_gb": (max(sizes) - sizes[0]) / GIGABYTE,
    }
    if device.type == "cuda":
        figures["gpu_gb"] = torch.cuda.max_memory_allocated(device) / GIGABYTE
    return result, figures


def in_turns(
    ours: Callable[[], Any], peer: Callable[[], Any], trials: int = 1
) -> tuple[list[Any], Figures]:
    """Both results, and the median times per trial. Taking turns evens out a busy host."""
    results, turns = take_turns(ours, peer, _LEAST_TURNS)
    return results, compared(turns, statistics.median, trials)


def take_turns(
    ours: Callable[[], Any], peer: Callable[[], Any], least: int
) -> tuple[list[Any], Turns]:
    results, turns = [ours(), None], Turns()
    while len(turns) < least or (
        sum(map(sum, turns)) < _ENOUGH_SECONDS and len(turns) < _MOST_REPEATS
    ):
        began, results[1], between = clock(CPU), peer(), clock(CPU)
        results[0] = ours()
        turns.append((clock(CPU) - between, between - began))
    return results, turns


def compared(turns: Turns, typical: Callable[[Any], float], trials: int) -> Figures:
    seconds, theirs = (typical(x) / trials for x in zip(*turns, strict=True))
    return {"seconds": seconds, "peer_seconds": theirs, "ratio": theirs / seconds}
