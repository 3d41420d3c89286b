"""Computing what a study's folder still lacks."""

import platform
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import distributions, version
from itertools import filterfalse
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

from khmm_torch.runtime.memory import memory_budget
from khmm_torch.runtime.version import __version__
from khmm_torch.status import EstimateWarning
from khmm_torch.study import parts, store, trials
from khmm_torch.study.settings import Settings

_WARM_UP_STEPS = 1000


class Work(NamedTuple):
    """Some trials of one size, and the methods that they all lack."""

    size: int
    trials: list[int]
    methods: list[str]


def environment(device: torch.device) -> dict[str, Any]:
    on_gpu = device.type == "cuda"
    packages = ["torch", "numpy", "numba", "cvxpy", "cvxpylayers", "hydra-core"]
    packages += [x.name for x in distributions(name="triton") if on_gpu]
    return {
        "device": str(device),
        "hardware": torch.cuda.get_device_name(device) if on_gpu else platform.machine(),
        "threads": torch.get_num_threads(),
        "versions": {"python": platform.python_version(), "khmm_torch": __version__}
        | {name: version(name) for name in packages},
    }


def run(settings: Settings) -> Counter[str]:
    """Compute and store the rows that are missing or failed, and count the errors' messages."""
    identity, where = settings.identity, environment(settings.device)
    work = _plan(settings, store.read(settings.out)[identity.name])
    total = sum(size * len(batch) * len(methods) for size, batch, methods in work)
    errors: Counter[str] = Counter()
    if not total:
        return errors
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with (
        memory_budget(settings.memory_gb),
        # The results keep every trial's status.
        warnings.catch_warnings(action="ignore", category=EstimateWarning),
        tqdm(total=total, desc="warming up", bar_format=layout) as bar,
    ):
        # Whatever fails here fails again in the trials, which record it.
        with suppress(Exception):
            _warm_up(settings, work)
        for item in work:
            rows = _compute(settings, item, bar)
            parts.write(settings.out, identity.name, rows, where)
            errors.update(row["error"] for row in rows if row["status"] == trials.FAILED)
    return errors


def _compute(settings: Settings, work: Work, bar: tqdm) -> list[trials.Row]:
    """The batch lives only here, so it is gone before the next is simulated."""
    size, numbers, methods = work
    labelled, rows = settings.labelled_steps, []
    batch = trials.simulate(settings.identity, numbers, size, settings.device, labelled)
    for method in methods:
        bar.set_description_str(f"N={size} trials {numbers[0]}-{numbers[-1]} {method:7}")
        rows += trials.run_method(method, batch, settings.identity, settings.check_theory)
        bar.update(size * len(numbers))
    return rows


def _plan(settings: Settings, study: store.Study) -> list[Work]:
    work: list[Work] = []
    for size in settings.sizes:
        lacking: dict[tuple[str, ...], list[int]] = {}
        for trial in settings.shard_trials:
            has = partial(study.has, size, trial=trial, check_theory=settings.check_theory)
            lacking.setdefault(tuple(filterfalse(has, settings.methods)), []).append(trial)
        lacking.pop((), None)
        step = settings.batch_size(size)
        for names, numbers in lacking.items():
            for first in range(0, len(numbers), step):
                work.append(Work(size, numbers[first : first + step], list(names)))
    return work


def _warm_up(settings: Settings, work: list[Work]) -> None:
    """Load the solver and compile the kernels."""
    identity = replace(settings.identity, em_max_iterations=1)
    trials.estimate("MM", trials.simulate(identity, [0, 1, 2], 10, settings.device), identity)
    size = min(_WARM_UP_STEPS, *(x.size for x in work))
    batch = trials.simulate(identity, [0], size, settings.device, settings.labelled_steps)
    # The starts of EM need nothing of their own.
    for method in dict.fromkeys("EM" if x.startswith("EM") else x for x in settings.methods):
        trials.run_method(method, batch, identity, False)
