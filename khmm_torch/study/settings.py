"""A study's settings, checked before any work."""

import math
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import torch

from khmm_torch.data.arguments import has_full_rank, non_negative, probabilities, whole_number
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.inference.device_choice import named_device
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import GIGABYTE, memory_budget, require_physical
from khmm_torch.study import methods, metrics, systems
from khmm_torch.study.calls import SYSTEMS, Call, is_dotted, name_of, order_of, users_functions
from khmm_torch.study.fingerprints import fingerprint
from khmm_torch.study.functions import Function
from khmm_torch.study.identity import USUAL_OPTIONS, Identity
from khmm_torch.study.options import as_options, with_options
from khmm_torch.study.records import Study

_TIMING = ("device", "memory_gb", "batch")
_OTHER_KEYS = ("N", "method_options", "metric_options")
_NO_KEYS = ("identity", "sizes", "timing", "labelled_steps", "fingerprints")
_BYTES_PER_STEP = 12  # a trial's compact symbols, a method's copy in int64, and its compact one
_BYTES_PER_LABEL = 64  # a labelled step as it is drawn, and in its calibration
_CPU_BATCH_STEPS = 1e7  # a CPU gains nothing from more, and an interruption loses less
_MOST_TRIALS_PER_BATCH = 1000  # tiny trials are stored at least this often


@dataclass(frozen=True)
class Settings:
    """`labelled_steps` are those of each trial, or zero if no method uses them."""

    identity: Identity
    sizes: list[int]
    trials: int
    methods: list[Call]
    metrics: list[Call]
    reference: str
    fingerprints: dict[str, str]
    labelled_steps: int
    check_theory: bool
    device: torch.device
    memory_gb: float
    batch: int | None
    shards: int
    shard: int
    out: Path

    @property
    def shard_trials(self) -> range:
        return range(self.shard, self.trials, self.shards)

    @property
    def request(self) -> Study:
        cells = {(size, method): self.trials for size in self.sizes for method in self.methods}
        return Study(self.identity, cells, self.metrics, self.reference, self.fingerprints)

    def batch_size(self, size: int) -> int:
        each = _BYTES_PER_STEP * (size + 1) + _BYTES_PER_LABEL * self.labelled_steps
        room = self.memory_gb * GIGABYTE / 2 / each
        if self.device.type == "cpu":
            room = min(room, max(_CPU_BATCH_STEPS / size, torch.get_num_threads()))
        return max(1, int(min(room, self.batch or _MOST_TRIALS_PER_BATCH)))


def checked_settings(config: dict[str, Any], swept: Collection[str] = ()) -> Settings:
    """This imports the user's functions."""
    names = (*(field.name for field in (*fields(Identity), *fields(Settings))), *_OTHER_KEYS)
    keys = sorted(set(names) - set(_NO_KEYS))
    if strange := sorted(set(config) - set(keys)):
        raise ValueError(f"unknown setting {strange[0]!r}: settings are {', '.join(keys)}")
    shards = whole_number(config["shards"], "shards", 1)
    if (shard := whole_number(config["shard"], "shard", 0)) >= shards:
        raise ValueError(
            f"shard={shard} does not exist: with shards={shards} they run from 0 to {shards - 1}"
        )
    if not isinstance(config["check_theory"], bool):
        raise ValueError(f"check_theory must be true or false, not {config['check_theory']!r}")
    if not isinstance(config["out"], str | int) or config["out"] == "":
        raise ValueError(f"out must name a folder, not {config['out']!r}")
    identity = _identity(config, {key: config[key] for key in _TIMING if key in swept})
    compared, scores = _methods_and_metrics(config)
    are_labelled = ["labelled" in methods.load(method).extras for method in compared]
    named = users_functions(identity.system_call, *compared, *scores)
    settings = Settings(
        identity=identity,
        sizes=sorted({whole_number(size, "N", 1) for size in _listed(config["N"], "N")}),
        trials=whole_number(config["trials"], "trials", 1),
        methods=compared,
        metrics=scores,
        reference=str(config.get("reference") or ""),
        fingerprints={name: fingerprint(name) for name in named},
        labelled_steps=identity.labelled * any(are_labelled),
        check_theory=config["check_theory"],
        device=CPU,
        memory_gb=non_negative(config["memory_gb"], "memory_gb"),
        batch=None if config["batch"] is None else whole_number(config["batch"], "batch", 1),
        shards=shards,
        shard=shard,
        out=Path(str(config["out"])).expanduser(),
    )
    _require_room(settings)
    systems.require_repeatable(identity)
    # Last, since trying a GPU compiles its kernels.
    return replace(settings, device=named_device(config["device"], identity.X, shard))


def _methods_and_metrics(config: dict[str, Any]) -> tuple[list[Call], list[Call]]:
    names = _listed(config["methods"], "methods")
    compared = with_options(methods.ROLE, names, config.get("method_options"))
    names = _listed(config.get("metrics") or "rmse", "metrics")
    scores = with_options(metrics.ROLE, names, config.get("metric_options"))
    for metric in scores:
        Function(metrics.ROLE, metric)
    return sorted(compared, key=order_of), [x for x in scores if is_dotted(name_of(x))]


def _listed(value: Any, name: str) -> list[Any]:
    if value == []:
        raise ValueError(f"{name} is empty")
    return value if isinstance(value, list) else [value]


def _identity(config: dict[str, Any], timing: dict[str, Any]) -> Identity:
    matrices = {key: config[key] for key in ("transition", "sensor", "initial")}
    if not ((system := config["system"]) in SYSTEMS or is_dotted(system)):
        raise ValueError(
            f"system must be paper, noisy, own or a dotted name, such as mine.ring, not {system!r}"
        )
    if system == "own":
        matrices = _given_system(**matrices)
        states, symbols = len(matrices["sensor"]), len(matrices["sensor"][0])
    elif given := [key for key, value in matrices.items() if value is not None]:
        raise ValueError(f"{given[0]} is given, but system={system} draws its own: set system=own")
    else:
        states, symbols = whole_number(config["X"], "X", 2), whole_number(config["Y"], "Y", 2)
    if states > symbols and system in SYSTEMS:
        raise ValueError(
            f"X={states} exceeds Y={symbols}: the sensor needs at least as many symbols as states"
        )
    options = as_options(config.get("system_options"), "system_options")
    persistence = non_negative(config.get("persistence", Identity.persistence), "persistence")
    if persistence >= 1:
        raise ValueError(f"persistence is a probability below 1, such as 0.8, not {persistence:g}")
    identity = Identity(
        X=states,
        Y=symbols,
        system=system,
        seed=whole_number(config["seed"], "seed", 0),
        **matrices,
        em_tolerance=non_negative(config["em_tolerance"], "em_tolerance"),
        em_max_iterations=whole_number(config["em_max_iterations"], "em_max_iterations", 1),
        window=None if config["window"] is None else whole_number(config["window"], "window", 2),
        persistence=persistence,
        labelled=whole_number(config.get("labelled", Identity.labelled), "labelled", 0),
        system_options=_built_in_options(system, options) if system in SYSTEMS else options,
        timing=timing,
    )
    Function(systems.ROLE, identity.system_call)
    return identity


def _built_in_options(system: str, options: dict[str, Any]) -> dict[str, float]:
    """Without those at their defaults, which give the very study that has no options."""
    if strange := [key for key in options if key not in USUAL_OPTIONS]:
        raise ValueError(f"the system {system} has no option {strange[0]!r}: it has noise, pace")
    values = {key: non_negative(x, f"system_options.{key}") for key, x in options.items()}
    if values.get("pace") == 0:
        raise ValueError("system_options.pace must be above zero, or the chain never moves")
    return {key: x for key, x in values.items() if x != USUAL_OPTIONS[key]}


def _given_system(transition: Any, sensor: Any, initial: Any) -> dict[str, Any]:
    if transition is None or sensor is None:
        raise ValueError(
            "system=own needs transition and sensor, as in conf/experiment/own_system.yaml"
        )
    try:
        system = {"sensor": probabilities(sensor, "sensor", 2, CPU)}
        system["transition"] = probabilities(transition, "transition", 2, CPU, len(sensor))
        if initial is not None:
            system["initial"] = probabilities(initial, "initial", 1, CPU, len(sensor))
    except TypeError as error:
        raise ValueError(str(error)) from None
    if any(x.ndim > (1 if name == "initial" else 2) for name, x in system.items()):
        raise ValueError(
            "system=own takes one transition matrix, one sensor and one initial vector"
        )
    if not has_full_rank(system["sensor"][None]):
        raise ValueError("sensor is rank-deficient: its symbols cannot tell all states apart")
    return {"initial": None} | {name: x.tolist() for name, x in system.items()}


def _require_room(settings: Settings) -> None:
    states, symbols, size = settings.identity.X, settings.identity.Y, settings.sizes[-1]
    entries = states * (states + 1)
    names = set(map(name_of, settings.methods))
    dense = settings.check_theory or "2S-bare" in names
    floats = 16 * entries * (entries if dense else states) + 3 * (symbols + 1) ** 2
    shape = f"X={states} with Y={symbols}"
    needs = {f"N={size:g}": _BYTES_PER_STEP * (size + 1), shape: 8 * floats}
    if settings.labelled_steps:
        needs[f"labelled={settings.labelled_steps:g}"] = _BYTES_PER_LABEL * settings.labelled_steps
    for setting, size_in_bytes in needs.items():
        require_physical(size_in_bytes / 8, f"one trial at {setting}", "lower that setting")
        if (needed := size_in_bytes / GIGABYTE) > settings.memory_gb:
            raise ValueError(
                f"one trial at {setting} needs about {needed:.3g} GB, over memory_gb="
                f"{settings.memory_gb:g}: lower that setting, or set memory_gb={math.ceil(needed)}"
            )
    if "Windows" in names:
        with memory_budget(settings.memory_gb):
            WindowCounts(symbols, settings.identity.window)
