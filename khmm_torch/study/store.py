"""A study's folder. docs/formats.md describes it.

Every file appears whole or not at all, and each batch gets a file of its own, so runs that share a
folder need the lock only for the manifest and the report.
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock

from khmm_torch.runtime.storage import require_readable, write_text
from khmm_torch.study import parts
from khmm_torch.study.settings import FIRST_METHODS, METHODS, Identity
from khmm_torch.study.trials import FAILED, Row

FORMAT_VERSION = 2
MANIFEST = "study.json"
_OUTPUTS = ("parts", "results.csv", "summary.csv", "config.yaml", "figures", "tensorboard")


@dataclass
class Study:
    """`requested` gives the number of trials asked for, by size and method."""

    identity: Identity
    requested: dict[tuple[int, str], int] = field(default_factory=dict)
    rows: dict[tuple[int, str, int], Row] = field(default_factory=dict)

    @staticmethod
    def of(entry: dict[str, Any]) -> "Study":
        requested = {(size, method): n for size, method, n in entry["requested"]}
        for (size, method), n in requested.items():
            if not (parts.is_count(size) and method in METHODS and parts.is_count(n)):
                raise ValueError("not a request for trials")
        return Study(Identity(**entry["identity"]), requested)

    def entry(self) -> dict[str, Any]:
        """What the manifest keeps."""
        requested = [[*cell, n] for cell, n in self.requested.items()]
        return {"identity": self.identity.stored, "requested": requested}

    @property
    def version(self) -> int:
        """The earliest that can hold this study, so that earlier releases read what they can."""
        settings = self.identity.stored.keys() & {"persistence", "labelled"}
        later = settings or any(method not in FIRST_METHODS for _, method in self.requested)
        return FORMAT_VERSION if later else 1

    def request(self, wanted: dict[tuple[int, str], int]) -> None:
        for cell, trials in wanted.items():
            self.requested[cell] = max(trials, self.requested.get(cell, 0))

    def add(self, rows: Iterable[Row]) -> None:
        """A trial counts once: as its latest failure, or its first result that holds the most."""
        for row in rows:
            kept = self.rows.get(key := (row["N"], row["method"], row["trial"]))
            if kept is None or kept["status"] == FAILED or _worth(row) > _worth(kept):
                self.rows[key] = row

    def has(self, size: int, method: str, trial: int, check_theory: bool) -> bool:
        row = self.rows.get((size, method, trial))
        return row is not None and _worth(row) > check_theory

    def missing(self) -> dict[tuple[int, str], list[int]]:
        absent = {
            cell: [trial for trial in range(trials) if (*cell, trial) not in self.rows]
            for cell, trials in self.requested.items()
        }
        return {cell: trials for cell, trials in absent.items() if trials}


def _worth(row: Row) -> int:
    return 0 if row["status"] == FAILED else 1 + ("coverage" in row)


def lock(folder: Path) -> FileLock:
    return FileLock(folder / ".lock")


def register(
    folder: Path, identity: Identity, wanted: dict[tuple[int, str], int], swept: Iterable[str]
) -> None:
    """Record what is asked for. A new study may join others only by the settings in `swept`."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and a study needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    with lock(folder):
        # The parts are read too, so that a later format is refused before anything is written.
        studies = read(folder) if (folder / MANIFEST).exists() else {}
        if not studies and (taken := [name for name in _OUTPUTS if (folder / name).exists()]):
            raise ValueError(f"{folder} holds {taken[0]} but is no study: choose another folder")
        if studies and identity.name not in studies:
            _require_kinship(folder, identity, [s.identity for s in studies.values()], set(swept))
        studies.setdefault(identity.name, Study(identity)).request(wanted)
        entries = {name: study.entry() for name, study in studies.items()}
        manifest = {"version": max(study.version for study in studies.values()), "studies": entries}
        write_text(folder / MANIFEST, json.dumps(manifest, indent=1))


def _require_kinship(folder: Path, new: Identity, others: list[Identity], swept: set[str]) -> None:
    nearest = min(others, key=lambda other: len(set(new.differences(other)) - swept))
    if keys := [key for key in new.differences(nearest) if key not in swept]:
        changes = ", ".join(
            f"{key}={getattr(nearest, key)} there and {getattr(new, key)} here" for key in keys
        )
        raise ValueError(f"{folder} holds a different study, with {changes}: choose another out=")


def read(folder: Path, left_out: Callable[[str], None] = lambda reason: None) -> dict[str, Study]:
    """A part that is damaged or foreign stays where it is, and `left_out` is told why."""
    # Listed first: a part's study is always in the manifest by the time the part exists.
    files = parts.files(folder)
    studies = _read_manifest(folder)
    for file in files:
        try:
            name, rows = parts.read(file, studies)
        except parts.UnusablePartError as error:
            left_out(str(error))
        else:
            studies[name].add(rows)
    return studies


def _read_manifest(folder: Path) -> dict[str, Study]:
    file, studies = folder / MANIFEST, {}
    damaged = f"{file} is damaged, or is not a study's manifest: restore it, or use another folder"
    try:
        manifest = json.loads(file.read_bytes())
        if (version := manifest["version"]) in range(1, FORMAT_VERSION + 1):
            studies = {name: Study.of(entry) for name, entry in manifest["studies"].items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(damaged) from None
    if parts.is_count(version):
        require_readable(file, version, FORMAT_VERSION)
    # A name is a digest of its settings, and so shows whether they were changed.
    if not studies or any(name != study.identity.name for name, study in studies.items()):
        raise ValueError(damaged)
    return studies
