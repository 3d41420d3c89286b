"""Computing what a study's folder still lacks."""

import platform
import warnings
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import torch
from tqdm import tqdm

import khmm_torch as khmm
from khmm_torch.study import store, trials
from khmm_torch.study.settings import Settings

Work = tuple[int, list[int], list[str]]
"""A size, some trials, and the methods that they all lack."""


def environment(device: torch.device) -> dict[str, Any]:
    packages = ("torch", "numpy", "numba", "cvxpy", "cvxpylayers", "hydra-core")
    return {
        "device": str(device),
        "hardware": torch.cuda.get_device_name(device)
        if device.type == "cuda"
        else platform.machine(),
        "threads": torch.get_num_threads(),
        "versions": {"python": platform.python_version(), "khmm_torch": khmm.__version__}
        | {name: version(name) for name in packages},
    }


def run(settings: Settings) -> None:
    identity, where = settings.identity, environment(settings.device)
    work = _plan(settings, store.read(settings.out)[identity.name])
    total = sum(size * len(batch) * len(methods) for size, batch, methods in work)
    if not total:
        return
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with (
        khmm.memory_budget(settings.memory_gb),
        warnings.catch_warnings(),
        tqdm(total=total, desc="warming up", bar_format=layout) as bar,
    ):
        # The results keep every trial's status.
        warnings.simplefilter("ignore", khmm.EstimateWarning)
        _warm_up(settings, work)
        for size, numbers, methods in work:
            batch, rows = trials.simulate(identity, numbers, size, settings.device), []
            for method in methods:
                bar.set_description_str(f"N={size} trials {numbers[0]}-{numbers[-1]} {method:7}")
                rows += trials.run_method(method, batch, identity, settings.check_theory)
                bar.update(size * len(numbers))
            store.store(settings.out, identity, rows, where)


def _plan(settings: Settings, study: store.Study) -> list[Work]:
    work: list[Work] = []
    for size in settings.sizes:
        lacking: dict[tuple[str, ...], list[int]] = {}
        for trial in range(settings.shard, settings.trials, settings.shards):
            methods = (
                m for m in settings.methods if not study.has(size, m, trial, settings.check_theory)
            )
            lacking.setdefault(tuple(methods), []).append(trial)
        lacking.pop((), None)
        step = settings.batch_size(size)
        for names, numbers in lacking.items():
            work += [
                (size, numbers[i : i + step], list(names)) for i in range(0, len(numbers), step)
            ]
    return work


def _warm_up(settings: Settings, work: list[Work]) -> None:
    """Load the solver and compile the kernels, of which small and large work have their own."""
    identity = replace(settings.identity, em_max_iterations=1)
    sizes = {min(size, 5000) for size, _, _ in work if size < 50_000}
    sizes |= {140_000 for size, numbers, _ in work if size * len(numbers) >= 50_000}
    trials.estimate("MM", trials.simulate(identity, [0, 1, 2], 10, settings.device), identity)
    for size in sizes:
        batch = trials.simulate(identity, [0], size, settings.device)
        for method in settings.methods:
            trials.run_method(method, batch, identity, False)
