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
from khmm_torch.study import metrics, parts, store, systems, trials
from khmm_torch.study.calls import Call, name_of
from khmm_torch.study.parts import Part, Row
from khmm_torch.study.records import Study
from khmm_torch.study.settings import Settings

_WARM_UP_STEPS, _WARM_UP_TRIALS = 1000, 3


class Work(NamedTuple):
    """Some trials of one size, and the methods that they all lack."""

    size: int
    trials: list[int]
    methods: list[Call]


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
    name, where = settings.identity.name, environment(settings.device)
    study = store.read(settings.out)[name]

    def keep(rows: list[Row]) -> None:
        part = Part(name, metrics.scored(rows, settings.metrics), settings.fingerprints)
        parts.write(settings.out, part, where)

    if unscored := _unscored(settings, study):
        keep(unscored)
    work = _plan(settings, study)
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
            keep(rows := _compute(settings, item, bar))
            errors.update(row["error"] for row in rows if row["status"] == parts.FAILED)
    return errors


def _compute(settings: Settings, work: Work, bar: tqdm) -> list[Row]:
    """The batch lives only here, so it is gone before the next is simulated."""
    (size, numbers, methods), identity = work, settings.identity
    drawn, errors = systems.draw(identity, numbers)
    rows = [parts.failure(trial, size, x, errors[trial]) for trial in errors for x in methods]
    bar.update(size * len(rows))
    if not drawn:
        return rows
    batch = trials.simulate(identity, drawn, size, settings.device, settings.labelled_steps)
    for method in methods:
        bar.set_description_str(f"N={size} trials {numbers[0]}-{numbers[-1]} {name_of(method):7}")
        rows += trials.run_method(method, batch, identity, settings.check_theory)
        bar.update(size * len(drawn))
    return rows


def _unscored(settings: Settings, study: Study) -> list[Row]:
    """Stored rows whose matrices give a metric that they lack, with no new run."""
    return [
        row | {"metrics": {}}
        for (*_, trial), row in study.rows.items()
        if "estimate" in row
        and trial % settings.shards == settings.shard
        and not all(isinstance(row["metrics"].get(x), float) for x in settings.metrics)
    ]


def _plan(settings: Settings, study: Study) -> list[Work]:
    fields = ["coverage"] * settings.check_theory + ["estimate"] * bool(settings.metrics)
    work: list[Work] = []
    for size in settings.sizes:
        lacking: dict[tuple[str, ...], list[int]] = {}
        for trial in settings.shard_trials:
            has = partial(study.has, size, trial=trial, fields=fields)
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
    drawn, _ = systems.draw(identity, list(range(_WARM_UP_TRIALS)))
    trials.run_method("MM", trials.simulate(identity, drawn, 10, settings.device), identity, False)
    size, first = min(_WARM_UP_STEPS, *(x.size for x in work)), dict([*drawn.items()][:1])
    batch = trials.simulate(identity, first, size, settings.device, settings.labelled_steps)
    # The starts of EM need nothing of their own.
    methods = ("EM" if x.startswith("EM-") else x for item in work for x in item.methods)
    for method in dict.fromkeys(methods):
        trials.run_method(method, batch, identity, False)
