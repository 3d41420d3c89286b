"""The answer of khmm-fit: as data, as text, and as files."""

import csv
import io
import json
import math
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

import khmm_torch as khmm
from khmm_torch.estimators import display
from khmm_torch.estimators.goodness import GoodnessOfFit
from khmm_torch.files.labels import number
from khmm_torch.files.observations import Recording
from khmm_torch.files.sensor import Sensor
from khmm_torch.storage import atomically, write_text

Answer = dict[str, Any]
_JSON_VERSION = 1
_FILES = (
    "transition.csv",
    "intervals.csv",
    "stationary.csv",
    "transition.png",
    "estimate.json",
    "estimate.npz",
    "decoded.csv",
)
_WIDEST = 8  # states whose intervals fit across a terminal


def answer(
    estimate: khmm.Estimate,
    test: GoodnessOfFit,
    sensor: Sensor,
    level: float,
    inputs: dict[str, list[str]],
) -> Answer:
    lower, upper = estimate.interval(level)
    return {
        "version": _JSON_VERSION,
        "method": estimate.method,
        "states": sensor.states,
        "symbols": sensor.symbols,
        "transition": estimate.transition.tolist(),
        "stderr": estimate.stderr.tolist(),
        "level": level,
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "stationary": estimate.stationary.tolist(),
        "initial": estimate.model.initial.tolist(),
        "log_likelihood": _finite(estimate.log_likelihood),
        "iterations": int(estimate.iterations),
        "status": int(estimate.status),
        "flags": display.notes(estimate, sensor.states),
        "goodness_of_fit": {
            "p_value": _finite(test.p_value),
            "effect_size": _finite(test.effect_size),
            "verdict": _verdict(test),
        },
        "inputs": inputs,
    }


def _finite(value: Tensor) -> float | None:
    return float(value) if math.isfinite(value) else None


def _verdict(test: GoodnessOfFit) -> str:
    p_value, effect = float(test.p_value), float(test.effect_size)
    if math.isnan(p_value):
        return "Not tested: the data has too few adjacent symbols."
    figures = (
        f"({'p < 0.001' if p_value < 0.001 else f'p = {p_value:.3f}'}, effect size {effect:.2f})"
    )
    if p_value >= 0.05:
        return f"No sign of misfit {figures}: this sensor and a Markov chain can explain the data."
    if effect < 0.05:
        return (
            f"The model is rejected, but the misfit is slight {figures}. The intervals may be "
            "somewhat narrow."
        )
    return (
        f"The model does not fit {figures}. The sensor's errors may come in runs, its rates may be "
        "wrong, or the chain may have a longer memory. The intervals assume the model, so do not "
        "rely on them."
    )


def as_text(answer: Answer) -> str:
    states, lines = answer["states"], []
    for file, notes in answer["inputs"].items():
        lines += [
            f"Read {'standard input' if file == '-' else file}:",
            *(f"  {note}" for note in notes),
        ]
    limits = [
        [f"[{low:.4f}, {high:.4f}]" for low, high in zip(*pair, strict=True)]
        for pair in zip(answer["lower"], answer["upper"], strict=True)
    ]
    values = [[f"{p:.4f}" for p in row] for row in answer["transition"]]
    rows = [["from \\ to", *states]]
    for state, own, intervals in zip(states, values, limits, strict=True):
        rows += [[state, *own], ["", *intervals]]
    if len(states) > _WIDEST:
        rows = [["from", "to", "probability", "interval"]]
        rows += [
            [a, b, values[i][j], limits[i][j]]
            for i, a in enumerate(states)
            for j, b in enumerate(states)
        ]
    shares = [[name, *(f"{p:.4f}" for p in answer[name])] for name in ("stationary", "initial")]
    windows, value = answer["method"] == "fit_counts", answer["log_likelihood"]
    return "\n".join(
        [
            *lines,
            f"\nTransition matrix by {answer['method']}, with {100 * answer['level']:g}% "
            "intervals:",
            display.aligned(rows),
            "",
            display.aligned([["distribution", *states], *shares[: 2 - windows]]),
            f"\n{'Composite log' if windows else 'Log'}-likelihood: "
            f"{-math.inf if value is None else value:.5f}",
            *textwrap.wrap(f"Fit test: {answer['goodness_of_fit']['verdict']}", 100),
            *([f"Flag {flag}" for flag in answer["flags"]] or ["Flags: none"]),
        ]
    )


def require_free(folder: Path, overwrite: bool, inputs: list[str | None]) -> None:
    if any(place.is_file() for place in (folder, *folder.parents)):
        raise ValueError(f"--out needs a folder, but {folder} is a file or lies under one")
    for file in (folder / name for name in _FILES if (folder / name).exists()):
        if any(source and Path(source).resolve() == file.resolve() for source in inputs):
            raise ValueError(f"{file} is an input, and would be replaced: choose another --out")
        if not overwrite:
            raise ValueError(f"{file} already exists: choose another --out, or use --overwrite")


def write(folder: Path, answer: Answer, estimate: khmm.Estimate, decoded: Recording | None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    states = list(map(as_cell, answer["states"]))
    _write_csv(
        folder / "transition.csv",
        ["state", *states],
        ([x, *row] for x, row in zip(states, answer["transition"], strict=True)),
    )
    columns = ("transition", "stderr", "lower", "upper")
    entries = (
        [a, b, *(answer[name][i][j] for name in columns)]
        for i, a in enumerate(states)
        for j, b in enumerate(states)
    )
    _write_csv(folder / "intervals.csv", ["from", "to", "probability", *columns[1:]], entries)
    _write_csv(
        folder / "stationary.csv",
        ["state", "probability"],
        zip(states, answer["stationary"], strict=True),
    )
    write_text(folder / "estimate.json", json.dumps(answer, indent=1))
    estimate.save(folder / "estimate.npz")
    with atomically(folder / "transition.png") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        estimate.plot(answer["states"]).savefig(file, format="png", dpi=150)
    if decoded is None:
        (folder / "decoded.csv").unlink(missing_ok=True)
    else:
        header = [
            "sequence",
            "step",
            "symbol",
            "state",
            *(f"P({state})" for state in answer["states"]),
        ]
        _write_csv(folder / "decoded.csv", header, _decoded_rows(decoded, estimate, answer))


def as_cell(label: str) -> str:
    """An apostrophe keeps a spreadsheet from running a label as a formula."""
    return f"'{label}" if label[:1] in tuple("=+-@\t\r") and number(label) is None else label


def _decoded_rows(data: Recording, estimate: khmm.Estimate, answer: Answer) -> Iterator[list[Any]]:
    states, symbols = (list(map(as_cell, answer[name])) for name in ("states", "symbols"))
    symbols.append("")  # where MISSING points
    paths, posteriors = (f(data.sequences, estimate.model) for f in (khmm.viterbi, khmm.smoothed))
    for name, first, *columns in zip(
        data.names, data.first_steps, data.sequences, paths, posteriors, strict=True
    ):
        cell = as_cell(name)
        for start in range(0, len(columns[0]), 10_000):
            steps = zip(
                *(column[start : start + 10_000].tolist() for column in columns), strict=True
            )
            for step, (symbol, state, shares) in enumerate(steps, first + start):
                yield [cell, step, symbols[symbol], states[state], *(f"{p:.6g}" for p in shares)]


def _write_csv(path: Path, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    with atomically(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
        text.detach()
