"""The files that each hold one batch of a study's rows."""

import base64
import json
import math
import uuid
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from khmm_torch.runtime.storage import require_readable, write_text
from khmm_torch.study.calls import METHODS, Call, is_call

Row = dict[str, Any]
FAILED = -1
"""The status of a trial that raised an error."""
FORMAT_VERSION = 1
_LARGEST_COUNT = 2**63 - 1  # that a table's column holds


class UnusablePartError(Exception):
    """A part that is damaged or foreign. A study can do without it, by computing its rows again."""


class Part(NamedTuple):
    """`fingerprints` are those of the user's functions that made the rows."""

    study: str
    rows: list[Row]
    fingerprints: dict[str, str]


def failure(trial: int, size: int, method: Call, message: str) -> Row:
    return {"trial": trial, "N": size, "method": method, "status": FAILED, "error": message}


def packed(matrix: Float[np.ndarray, "X X"]) -> str:
    """Exact, and a fraction of the time and memory that lists of numbers would take."""
    return base64.b64encode(matrix.astype("<f8").tobytes()).decode()


def unpacked(text: str) -> Float[np.ndarray, "X X"]:
    entries = np.frombuffer(base64.b64decode(text, validate=True), "<f8").astype(float)
    return entries.reshape(math.isqrt(len(entries)), -1)


def is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value <= _LARGEST_COUNT


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or is_count(value)


def _is_size(value: Any) -> bool:
    return _is_number(value) and 0 <= value < math.inf


def _is_matrix(states: int, value: Any) -> bool:
    try:
        return unpacked(value).shape == (states, states)
    except (TypeError, ValueError):
        return False


def _are_scores(value: Any) -> bool:
    return isinstance(value, dict) and all(
        is_call(metric) and isinstance(x, float | str) for metric, x in value.items()
    )


_Rules = dict[str, Callable[[Any], bool]]
_KEY: _Rules = {"trial": is_count, "N": is_count, "method": partial(is_call, built_in=METHODS)}
_FAILURE: _Rules = {"error": lambda x: isinstance(x, str)}
_RESULT: _Rules = {
    "status": is_count,
    "rmse": _is_size,
    "seconds": _is_size,
    "log_likelihood": _is_number,
    "iterations": is_count,
}
_THEORY: _Rules = {"coverage": _is_number, "cramer_rao": _is_number}


def write(folder: Path, part: Part, environment: dict[str, Any]) -> None:
    (folder / "parts").mkdir(exist_ok=True)
    content = {"version": FORMAT_VERSION, "environment": environment} | part._asdict()
    # Names sort by age, and after those that are only hexadecimal.
    name = f"run-{datetime.now(UTC):%Y%m%d-%H%M%S-%f}-{uuid.uuid4().hex}.json"
    write_text(folder / "parts" / name, json.dumps(content))


def files(folder: Path) -> list[Path]:
    return sorted(folder.glob("parts/*.json"))


def read(file: Path, states: Mapping[str, int]) -> Part:
    """`states` has each study's X. A later format is a `ValueError`: its rows may be sound."""
    try:
        part = json.loads(file.read_bytes())
    except (ValueError, RecursionError):
        raise UnusablePartError(f"{file} is damaged: it is not JSON") from None
    if not isinstance(part, dict) or not is_count(version := part.get("version")) or not version:
        raise UnusablePartError(f"{file} is damaged or foreign: it has no valid format version")
    require_readable(file, version, FORMAT_VERSION)
    study, rows, fingerprints = part.get("study"), part.get("rows"), part.get("fingerprints", {})
    if not (isinstance(study, str) and isinstance(rows, list) and isinstance(fingerprints, dict)):
        raise UnusablePartError(f"{file} is damaged or foreign: it lacks its study or its rows")
    if study not in states:
        raise UnusablePartError(f"{file} belongs to the study {study}, which is not in this folder")
    for number, row in enumerate(rows, 1):
        if wrong := _wrong_fields(row if isinstance(row, dict) else {}, states[study]):
            raise UnusablePartError(f"{file} is damaged: row {number} has no valid {wrong[0]}")
    return Part(study, rows, fingerprints)


def _wrong_fields(row: Row, states: int) -> list[str]:
    needed = _KEY | (_FAILURE if row.get("status") == FAILED else _RESULT)
    if _THEORY.keys() & row.keys():
        needed |= _THEORY
    if row.keys() & {"estimate", "truth"}:
        needed |= dict.fromkeys(("estimate", "truth"), partial(_is_matrix, states))
    if "metrics" in row:
        needed["metrics"] = _are_scores
    present = {name: rule for name, rule in _RESULT.items() if name in row and name != "status"}
    return [name for name, holds in (needed | present).items() if not holds(row.get(name))]
