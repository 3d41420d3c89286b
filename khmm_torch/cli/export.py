"""The files that khmm-fit writes with --out."""

import csv
import io
import itertools
import json
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from khmm_torch.cli.answer import Answer
from khmm_torch.inference.decode import smoothed, viterbi
from khmm_torch.io.labels import number
from khmm_torch.io.observations import Recording
from khmm_torch.results.estimate import Estimate
from khmm_torch.runtime.storage import atomically, write_text

_TABLES = ("transition.csv", "intervals.csv", "stationary.csv")
_FILES = (*_TABLES, "transition.png", "estimate.json", "estimate.npz", "decoded.csv")
_ROWS_AT_ONCE = 10_000  # as Python numbers, a whole sequence would take far more memory


def require_free(folder: Path, overwrite: bool, inputs: list[str | None]) -> None:
    if any(place.is_file() for place in (folder, *folder.parents)):
        raise ValueError(f"--out needs a folder, but {folder} is a file or lies under one")
    for file in (folder / name for name in _FILES if (folder / name).exists()):
        if any(source and Path(source).resolve() == file.resolve() for source in inputs):
            raise ValueError(f"{file} is an input, and would be replaced: choose another --out")
        if not overwrite:
            raise ValueError(f"{file} already exists: choose another --out, or use --overwrite")


def write(folder: Path, answer: Answer, estimate: Estimate, decoded: Recording | None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    states = list(map(as_cell, answer["states"]))
    columns = ("transition", "stderr", "lower", "upper")
    matrix = ([state, *row] for state, row in zip(states, answer["transition"], strict=True))
    _write_csv(folder / "transition.csv", ["state", *states], matrix)
    cells = itertools.product(enumerate(states), repeat=2)
    entries = ([a, b, *(answer[name][i][j] for name in columns)] for (i, a), (j, b) in cells)
    _write_csv(folder / "intervals.csv", ["from", "to", "probability", *columns[1:]], entries)
    shares = zip(states, answer["stationary"], strict=True)
    _write_csv(folder / "stationary.csv", ["state", "probability"], shares)
    write_text(folder / "estimate.json", json.dumps(answer, indent=1))
    estimate.save(folder / "estimate.npz")
    with atomically(folder / "transition.png") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        estimate.plot(answer["states"]).savefig(file, format="png", dpi=150)
    if decoded is None:
        (folder / "decoded.csv").unlink(missing_ok=True)
    else:
        header = ["sequence", "step", "symbol", "state", *(f"P({x})" for x in answer["states"])]
        _write_csv(folder / "decoded.csv", header, _decoded_rows(decoded, estimate, answer))


def as_cell(label: str) -> str:
    """An apostrophe keeps a spreadsheet from running a label as a formula."""
    return f"'{label}" if label[:1] in tuple("=+-@\t\r") and number(label) is None else label


def _decoded_rows(data: Recording, estimate: Estimate, answer: Answer) -> Iterator[list[Any]]:
    states, symbols = (list(map(as_cell, answer[name])) for name in ("states", "symbols"))
    symbols.append("")  # where MISSING points
    paths, posteriors = (f(data.sequences, estimate.model) for f in (viterbi, smoothed))
    sequences = zip(data.names, data.first_steps, data.sequences, paths, posteriors, strict=True)
    for name, first, *columns in sequences:
        cell = as_cell(name)
        for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
            steps = zip(*(x[start : start + _ROWS_AT_ONCE].tolist() for x in columns), strict=True)
            for step, (symbol, state, shares) in enumerate(steps, first + start):
                yield [cell, step, symbols[symbol], states[state], *(f"{p:.6g}" for p in shares)]


def _write_csv(path: Path, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    with atomically(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
        text.detach()
