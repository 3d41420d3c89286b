"""A study's folder. docs/formats.md describes it.

Every file appears whole or not at all, and each batch gets a file of its own, so runs that share a
folder need the lock only for the manifest and the report.
"""

import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from filelock import FileLock

from khmm_torch.runtime.storage import atomically, require_readable, write_text
from khmm_torch.study import parts
from khmm_torch.study.calls import brief, digest
from khmm_torch.study.identity import differing
from khmm_torch.study.records import Study

FORMAT_VERSION = 3
MANIFEST = "study.json"
_OUTPUTS = ("parts", "results.csv", "summary.csv", "config.yaml", "figures", "tensorboard")


def lock(folder: Path) -> FileLock:
    return FileLock(folder / ".lock")


def no_study(folder: object) -> ValueError:
    return ValueError(f"{folder} holds no study: there is no {MANIFEST} in it")


def register(folder: Path, new: Study, swept: Iterable[str]) -> list[str]:
    """Record what is asked for, and list the user's functions that have changed since they ran.

    A new study may join others only by the settings in `swept`, or in which those differ.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and a study needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    with lock(folder):
        # The parts are read too, so that a later format is refused before anything is written.
        studies = read(folder) if (folder / MANIFEST).exists() else {}
        if not studies and (taken := [name for name in _OUTPUTS if (folder / name).exists()]):
            raise ValueError(f"{folder} holds {taken[0]} but is no study: choose another folder")
        if studies and new.identity.name not in studies:
            _require_kinship(folder, new, list(studies.values()), set(swept))
        if changed := changed_functions(new, studies.values()):
            keep_results(folder, json.dumps([x.entry() for x in studies.values()]))
        # In all studies at once, or a figure would join the results of two versions.
        for study in studies.values():
            study.fingerprints |= {
                x: new.fingerprints[x] for x in changed if x in study.fingerprints
            }
        studies.setdefault(new.identity.name, Study(new.identity)).request(new)
        entries = {name: study.entry() for name, study in studies.items()}
        manifest = {"version": max(study.version for study in studies.values()), "studies": entries}
        write_text(folder / MANIFEST, json.dumps(manifest, indent=1))
    return changed


def changed_functions(new: Study, others: Iterable[Study]) -> list[str]:
    known = {name: x for study in others for name, x in study.fingerprints.items()}
    return [name for name, x in new.fingerprints.items() if known.get(name, x) != x]


def keep_results(folder: Path, cause: str) -> None:
    """Before rows drop out of the table, which may hold their last copy. One serves each cause."""
    table, copy = folder / "results.csv", folder / f"results-before-{digest(cause)}.csv"
    if table.exists() and not copy.exists():
        with atomically(copy) as file:
            file.write(table.read_bytes())
        print(f"the earlier results are kept in {copy}", file=sys.stderr)


def _require_kinship(folder: Path, new: Study, others: list[Study], swept: set[str]) -> None:
    here, theirs = new.identity.settings, [study.identity.settings for study in others]
    swept |= set(differing(*theirs))

    def conflicts(there: dict) -> list[str]:
        keys = differing(there, here)
        return [key for key in keys if swept.isdisjoint({key, key.partition(".")[0]})]

    if keys := conflicts(there := min(theirs, key=lambda x: len(conflicts(x)))):
        changes = ", ".join(
            f"{key}={brief(there.get(key))} there and {brief(here.get(key))} here" for key in keys
        )
        raise ValueError(
            f"{folder} holds a different study, with {changes}: choose another out=, or list "
            "both values under --multirun"
        )


def read(folder: Path, left_out: Callable[[str], None] = lambda reason: None) -> dict[str, Study]:
    """A part that is damaged or foreign stays where it is, and `left_out` is told why."""
    # Listed first: a part's study is always in the manifest by the time the part exists.
    files = parts.files(folder)
    studies = _read_manifest(folder)
    states = {name: study.identity.X for name, study in studies.items()}
    for file in files:
        try:
            part = parts.read(file, states)
        except parts.UnusablePartError as error:
            left_out(str(error))
        else:
            studies[part.study].add(part)
    return studies


def asked_for(folder: Path) -> list[Study]:
    """The studies without their rows. A new folder has none."""
    return list(_read_manifest(folder).values()) if (folder / MANIFEST).exists() else []


def _read_manifest(folder: Path) -> dict[str, Study]:
    file, studies = folder / MANIFEST, {}
    damaged = f"{file} is damaged, or is not a study's manifest: restore it, or use another folder"
    try:
        manifest = json.loads(file.read_bytes())
        if (version := manifest["version"]) in range(1, FORMAT_VERSION + 1):
            studies = {name: Study.of(entry) for name, entry in manifest["studies"].items()}
        # A name is a digest of its settings, and so shows whether they were changed.
        is_intact = all(name == x.identity.name and x.settings for name, x in studies.items())
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(damaged) from None
    if parts.is_count(version):
        require_readable(file, version, FORMAT_VERSION)
    if not (studies and is_intact):
        raise ValueError(damaged)
    return studies
