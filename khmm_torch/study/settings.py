"""A study's settings, checked before any work."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import torch

from khmm_torch.data.arguments import has_full_rank, non_negative, probabilities, whole_number
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.inference.device_choice import named_device
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import GIGABYTE, memory_budget, require_physical

FIRST_METHODS = ("MM", "2S", "2S-bare", "Windows", "fit", "EM", "EM-MM", "EM-True")
METHODS = (*FIRST_METHODS, "fit_robust", "ignore")
_BYTES_PER_STEP = 12  # a trial's symbols as they are drawn, and their compact copies
_BYTES_PER_LABEL = 64  # a labelled step as it is drawn, and in its calibration
_CPU_BATCH_STEPS = 1e7  # a CPU gains nothing from more, and an interruption loses less
_MOST_TRIALS_PER_BATCH = 1000  # tiny trials are stored at least this often


@dataclass(frozen=True)
class Identity:
    """The settings on which a row of results depends, besides its trial, size and method."""

    X: int
    Y: int
    system: str
    seed: int
    transition: list[list[float]] | None
    sensor: list[list[float]] | None
    initial: list[float] | None
    em_tolerance: float
    em_max_iterations: int
    window: int | None
    persistence: float = 0.0
    labelled: int = 5000

    @property
    def stored(self) -> dict[str, Any]:
        """Without the settings that are at their defaults, so that no study's name changes."""
        values = {field: getattr(self, field.name) for field in fields(self)}
        return {field.name: value for field, value in values.items() if value != field.default}

    @property
    def name(self) -> str:
        digest = hashlib.sha256(json.dumps(self.stored, sort_keys=True).encode()).hexdigest()
        runs = f"-runs{self.persistence:g}" if self.persistence else ""
        return f"X{self.X}-Y{self.Y}-{self.system}{runs}-{digest[:6]}"

    def __hash__(self) -> int:
        return hash(self.name)

    def differences(self, other: "Identity") -> list[str]:
        return [key for key, value in asdict(self).items() if value != getattr(other, key)]


@dataclass(frozen=True)
class Settings:
    identity: Identity
    sizes: list[int]
    trials: int
    methods: list[str]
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
    def labelled_steps(self) -> int:
        """Of each trial. They are simulated only for a method that uses them."""
        return self.identity.labelled * ("fit_robust" in self.methods)

    def batch_size(self, size: int) -> int:
        each = _BYTES_PER_STEP * (size + 1) + _BYTES_PER_LABEL * self.labelled_steps
        room = self.memory_gb * GIGABYTE / 2 / each
        if self.device.type == "cpu":
            room = min(room, max(_CPU_BATCH_STEPS / size, torch.get_num_threads()))
        return max(1, int(min(room, self.batch or _MOST_TRIALS_PER_BATCH)))


def checked_settings(config: dict[str, Any]) -> Settings:
    keys = {field.name for field in (*fields(Identity), *fields(Settings))} - {"identity", "sizes"}
    if strange := sorted(set(config) - keys - {"N"}):
        raise ValueError(
            f"unknown setting {strange[0]!r}: settings are N, {', '.join(sorted(keys))}"
        )
    shards = whole_number(config["shards"], "shards", 1)
    if (shard := whole_number(config["shard"], "shard", 0)) >= shards:
        raise ValueError(
            f"shard={shard} does not exist: with shards={shards} they run from 0 to {shards - 1}"
        )
    methods = _listed(config["methods"], "methods")
    if unknown := [method for method in methods if method not in METHODS]:
        raise ValueError(f"unknown method {unknown[0]!r}: methods are {', '.join(METHODS)}")
    if not isinstance(config["check_theory"], bool):
        raise ValueError(f"check_theory must be true or false, not {config['check_theory']!r}")
    if not isinstance(config["out"], str | int) or config["out"] == "":
        raise ValueError(f"out must name a folder, not {config['out']!r}")
    settings = Settings(
        identity=_identity(config),
        sizes=sorted({whole_number(size, "N", 1) for size in _listed(config["N"], "N")}),
        trials=whole_number(config["trials"], "trials", 1),
        methods=[method for method in METHODS if method in methods],
        check_theory=config["check_theory"],
        device=named_device(config["device"], _identity(config).X, shard),
        memory_gb=non_negative(config["memory_gb"], "memory_gb"),
        batch=None if config["batch"] is None else whole_number(config["batch"], "batch", 1),
        shards=shards,
        shard=shard,
        out=Path(str(config["out"])).expanduser(),
    )
    _require_room(settings)
    return settings


def _listed(value: Any, name: str) -> list[Any]:
    if value == []:
        raise ValueError(f"{name} is empty")
    return value if isinstance(value, list) else [value]


def _identity(config: dict[str, Any]) -> Identity:
    matrices = {key: config[key] for key in ("transition", "sensor", "initial")}
    if (system := config["system"]) == "own":
        matrices = _given_system(**matrices)
        states, symbols = len(matrices["sensor"]), len(matrices["sensor"][0])
    elif system in ("paper", "noisy"):
        if given := [key for key, value in matrices.items() if value is not None]:
            raise ValueError(
                f"{given[0]} is given, but system={system} draws its own: set system=own"
            )
        states, symbols = whole_number(config["X"], "X", 2), whole_number(config["Y"], "Y", 2)
        if states > symbols:
            raise ValueError(
                f"X={states} exceeds Y={symbols}: the sensor needs at least as many symbols as "
                "states"
            )
    else:
        raise ValueError(f"system must be paper, noisy or own, not {system!r}")
    persistence = non_negative(config.get("persistence", Identity.persistence), "persistence")
    if persistence >= 1:
        raise ValueError(f"persistence is a probability below 1, such as 0.8, not {persistence:g}")
    return Identity(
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
    )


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
    dense = settings.check_theory or "2S-bare" in settings.methods
    floats = 16 * entries * (entries if dense else states) + 3 * (symbols + 1) ** 2
    shape = f"X={states} with Y={symbols}"
    needs = {f"N={size:g}": _BYTES_PER_STEP * (size + 1), shape: 8 * floats}
    if "fit_robust" in settings.methods:
        needs[f"labelled={settings.labelled_steps:g}"] = _BYTES_PER_LABEL * settings.labelled_steps
    for setting, size_in_bytes in needs.items():
        require_physical(size_in_bytes / 8, f"one trial at {setting}", "lower that setting")
        if (needed := size_in_bytes / GIGABYTE) > settings.memory_gb:
            raise ValueError(
                f"one trial at {setting} needs about {needed:.3g} GB, over memory_gb="
                f"{settings.memory_gb:g}: lower that setting, or set memory_gb={math.ceil(needed)}"
            )
    if "Windows" in settings.methods:
        with memory_budget(settings.memory_gb):
            WindowCounts(symbols, settings.identity.window)
