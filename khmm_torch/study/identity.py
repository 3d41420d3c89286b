"""What tells one study from another."""

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from khmm_torch.study.calls import SYSTEMS, Call, as_text, call_of, digest

USUAL_OPTIONS = {"noise": 1.0, "pace": 1.0}
"""Of the built-in systems."""


@dataclass(frozen=True)
class Identity:
    """The settings on which a row of results depends, besides its trial, size and method.

    `timing` has those that change only the times. They count where a sweep compares them.
    """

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
    system_options: dict[str, Any] = field(default_factory=dict)
    timing: dict[str, Any] = field(default_factory=dict)

    @property
    def stored(self) -> dict[str, Any]:
        """Without the settings that are at their defaults, so that no study's name changes."""
        values = {x: getattr(self, x.name) for x in fields(self)}
        return {x.name: value for x, value in values.items() if value not in (x.default, {})}

    @property
    def digest(self) -> str:
        return digest(json.dumps(self.stored, sort_keys=True))

    @property
    def name(self) -> str:
        runs = f"-runs{self.persistence:g}" if self.persistence else ""
        return f"X{self.X}-Y{self.Y}-{self.system}{runs}-{self.digest}"

    @property
    def system_call(self) -> Call:
        return call_of(self.system, self.system_options)

    @property
    def settings(self) -> dict[str, Any]:
        """By their keys on the command line."""
        values = asdict(self)
        options = (USUAL_OPTIONS if self.system in SYSTEMS else {}) | values.pop("system_options")
        timing = values.pop("timing")
        return values | timing | {f"system_options.{key}": x for key, x in options.items()}


def differing(*settings: dict[str, Any]) -> list[str]:
    keys = dict.fromkeys(key for values in settings for key in values)
    return [key for key in keys if len({as_text(values.get(key)) for values in settings}) > 1]
