"""What a folder holds of one study: what was asked for, and the rows so far."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from khmm_torch.study.calls import FIRST_METHODS, METHODS, SYSTEMS, Call, is_call, users_functions
from khmm_torch.study.identity import Identity
from khmm_torch.study.parts import FAILED, Part, Row, is_count

_FURTHER = ("metrics", "reference", "fingerprints", "choices")


@dataclass
class Study:
    """`requested` gives the number of trials asked for, by size and method.

    `fingerprints` are those of the user's functions as they last ran. `choices` has the config
    files that a sweep went through to get this study, by their group, such as `experiment`.
    """

    identity: Identity
    requested: dict[tuple[int, Call], int] = field(default_factory=dict)
    metrics: list[Call] = field(default_factory=list)
    reference: str = ""
    fingerprints: dict[str, str] = field(default_factory=dict)
    choices: dict[str, list[str]] = field(default_factory=dict)
    rows: dict[tuple[int, Call, int], Row] = field(default_factory=dict)

    @staticmethod
    def of(entry: dict[str, Any]) -> "Study":
        requested = {(size, method): n for size, method, n in entry["requested"]}
        further = {name: entry[name] for name in _FURTHER if name in entry}
        study = Study(Identity(**entry["identity"]), requested, **further)
        texts = [study.reference, *study.fingerprints.values()]
        texts += [name for names in study.choices.values() for name in names]
        if not (
            all(
                is_call(x, METHODS) and is_count(y) and is_count(n)
                for (y, x), n in requested.items()
            )
            and all(map(is_count, (study.identity.X, study.identity.Y)))
            and is_call(study.identity.system, SYSTEMS)
            and "{" not in study.identity.system
            and all(map(is_call, study.metrics))
            and all(isinstance(x, str) for x in texts)
        ):
            raise ValueError("not a study")
        return study

    def entry(self) -> dict[str, Any]:
        """What the manifest keeps."""
        requested = [[*cell, n] for cell, n in self.requested.items()]
        further = {name: value for name in _FURTHER if (value := getattr(self, name))}
        return {"identity": self.identity.stored, "requested": requested} | further

    @property
    def methods(self) -> list[Call]:
        return list(dict.fromkeys(method for _, method in self.requested))

    @property
    def version(self) -> int:
        """The earliest that can hold this study, so that earlier releases read what they can."""
        settings, methods = self.identity.stored.keys(), set(self.methods)
        if self.fingerprints or settings & {"system_options", "timing"} or methods - {*METHODS}:
            return 3
        return 2 if settings & {"persistence", "labelled"} or methods - {*FIRST_METHODS} else 1

    @property
    def settings(self) -> dict[str, Any]:
        return {group: "+".join(x) for group, x in self.choices.items()} | self.identity.settings

    def request(self, other: "Study") -> None:
        """Also ask for all that the other does."""
        for cell, trials in other.requested.items():
            self.requested[cell] = max(trials, self.requested.get(cell, 0))
        for group, names in other.choices.items():
            self.choices[group] = sorted({*self.choices.get(group, ()), *names})
        self.metrics = list(dict.fromkeys([*self.metrics, *other.metrics]))
        self.reference = other.reference or self.reference
        self.fingerprints |= other.fingerprints

    def add(self, part: Part) -> None:
        """What an earlier version of a user's function made is left out."""
        changed = {x for x, now in self.fingerprints.items() if part.fingerprints.get(x) != now}

        def is_current(*calls: Call) -> bool:
            return not changed or changed.isdisjoint(users_functions(*calls))

        for row in part.rows if is_current(self.identity.system_call) else ():
            if is_current(row["method"]):
                scores = {x: value for x, value in row.get("metrics", {}).items() if is_current(x)}
                key = row["N"], row["method"], row["trial"]
                self.rows[key] = _combined(self.rows.get(key), row | {"metrics": scores})

    def has(self, size: int, method: Call, trial: int, fields: Iterable[str]) -> bool:
        row = self.rows.get((size, method, trial), {})
        return row.get("status", FAILED) != FAILED and all(name in row for name in fields)

    def missing(self) -> dict[tuple[int, Call], list[int]]:
        absent = {
            cell: [trial for trial in range(trials) if (*cell, trial) not in self.rows]
            for cell, trials in self.requested.items()
        }
        return {cell: trials for cell, trials in absent.items() if trials}


def _combined(kept: Row | None, new: Row) -> Row:
    """A trial counts as its first result with matrices, or its first, or its latest failure.

    Further rows add what that lacks.
    """
    if kept is None or kept["status"] == FAILED:
        return new
    if new["status"] == FAILED:
        return kept
    if "estimate" in new and "estimate" not in kept:
        return kept | new
    if new.get("estimate") != kept.get("estimate"):
        return new | kept
    values = {metric: x for metric, x in kept["metrics"].items() if isinstance(x, float)}
    return new | kept | {"metrics": kept["metrics"] | new["metrics"] | values}
