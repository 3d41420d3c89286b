"""The files that each hold one batch of a study's rows."""

import json
import math
import uuid
from collections.abc import Callable, Container
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from khmm_torch.runtime.storage import require_readable, write_text
from khmm_torch.study.settings import METHODS
from khmm_torch.study.trials import FAILED, Row

FORMAT_VERSION = 1
_LARGEST_COUNT = 2**63 - 1  # that a table's column holds


class UnusablePartError(Exception):
    """A part that is damaged or foreign. A study can do without it, by computing its rows again."""


def is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value <= _LARGEST_COUNT


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or is_count(value)


def _is_size(value: Any) -> bool:
    return _is_number(value) and 0 <= value < math.inf


_Rules = dict[str, Callable[[Any], bool]]
_KEY: _Rules = {"trial": is_count, "N": is_count, "method": METHODS.__contains__}
_FAILURE: _Rules = {"error": lambda x: isinstance(x, str)}
_RESULT: _Rules = {
    "status": is_count,
    "rmse": _is_size,
    "seconds": _is_size,
    "log_likelihood": _is_number,
    "iterations": is_count,
}
_THEORY: _Rules = {"coverage": _is_number, "cramer_rao": _is_number}


def write(folder: Path, study: str, rows: list[Row], environment: dict[str, Any]) -> None:
    (folder / "parts").mkdir(exist_ok=True)
    part = {"version": FORMAT_VERSION, "study": study, "environment": environment, "rows": rows}
    # Names sort by age, and after those that are only hexadecimal.
    name = f"run-{datetime.now(UTC):%Y%m%d-%H%M%S-%f}-{uuid.uuid4().hex}.json"
    write_text(folder / "parts" / name, json.dumps(part))


def files(folder: Path) -> list[Path]:
    return sorted(folder.glob("parts/*.json"))


def read(file: Path, studies: Container[str]) -> tuple[str, list[Row]]:
    """A part's study and rows. A later format is a `ValueError`: its rows may well be sound."""
    try:
        part = json.loads(file.read_bytes())
    except (ValueError, RecursionError):
        raise UnusablePartError(f"{file} is damaged: it is not JSON") from None
    if not isinstance(part, dict) or not is_count(version := part.get("version")) or not version:
        raise UnusablePartError(f"{file} is damaged or foreign: it has no valid format version")
    require_readable(file, version, FORMAT_VERSION)
    study, rows = part.get("study"), part.get("rows")
    if not (isinstance(study, str) and isinstance(rows, list)):
        raise UnusablePartError(f"{file} is damaged or foreign: it lacks its study or its rows")
    if study not in studies:
        raise UnusablePartError(f"{file} belongs to the study {study}, which is not in this folder")
    for number, row in enumerate(rows, 1):
        if wrong := _wrong_fields(row if isinstance(row, dict) else {}):
            raise UnusablePartError(f"{file} is damaged: row {number} has no valid {wrong[0]}")
    return study, rows


def _wrong_fields(row: Row) -> list[str]:
    needed = _KEY | (_FAILURE if row.get("status") == FAILED else _RESULT)
    if _THEORY.keys() & row.keys():
        needed |= _THEORY
    present = {name: rule for name, rule in _RESULT.items() if name in row and name != "status"}
    return [name for name, holds in (needed | present).items() if not holds(row.get(name))]
