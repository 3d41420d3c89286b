"""`fit_robust` on real sensors from several fields, beside the two estimates that need no model."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import khmm_torch as khmm
from benchmarks.accuracy import SCORED, pair_counts
from benchmarks.meter import Figures

_SCORES = r"^p\d+$"
_ROUNDING = 1e-9


def on_fields(folder: Path, scale: float) -> list[Figures]:
    """A row for each sensor, after those for all. `ratio` is the RMSE over the better plain one."""
    splits = pd.DataFrame(_of_splits(folder, scale))
    rows: list[Figures] = []
    for (given, kind), own in splits.groupby(["given", "kind"], sort=False):
        each = own.groupby("sensor").mean(numeric_only=True)
        each["ratio"] = each["rmse"] / each[["ignoring", "labelled"]].min(axis=1)
        unflagged = own[~own["flagged"]].groupby("sensor")["coverage"].mean()
        summary = {
            "ratio": np.exp(np.log(each["ratio"]).mean()),
            "worst": each["ratio"].max(),
            **each[["coverage", "width", "flagged"]].mean(),
            "least_unflagged": unflagged.min(),
        }
        named = {f"all {len(each)}": summary} | each.to_dict("index")
        rows += [{"work": f"{given}, {kind} splits: {x}", **y} for x, y in named.items()]
    return rows


def _of_splits(folder: Path, scale: float) -> Iterator[Figures]:
    for name, splits in json.loads((folder / "splits.json").read_text()).items():
        table = pd.read_csv(folder / f"{name}.csv.gz")
        sequences = [rows for _, rows in table.groupby("sequence")]
        kinds = {x: "random" if x[1:].isdigit() else "shifted" for x in splits}
        for kind in ("random", "shifted"):
            chosen = [x for x in splits if kinds[x] == kind]
            for split in chosen[: max(1, round(scale * len(chosen)))]:
                sets = [[sequences[i] for i in splits[split][x]] for x in ("labelled", "target")]
                has_scores = not table.filter(regex=_SCORES).empty
                for given in ["symbols", *["scores"] * has_scores, "a matrix"]:
                    figures = _scored(given, sets[0], sets[1], table["truth"].max() + 1)
                    yield {"sensor": name, "kind": kind, "given": given, **figures}


def _scored(
    given: str, labelled: list[pd.DataFrame], target: list[pd.DataFrame], size: int
) -> Figures:
    """The truth is counted from the targets' true states, in the rows that have any."""

    def column(sequences: list[pd.DataFrame], name: str) -> list[np.ndarray]:
        return [rows[name].to_numpy() for rows in sequences]

    def counted(sequences: list[pd.DataFrame], name: str) -> np.ndarray:
        counts = pair_counts(column(sequences, name), size) + _ROUNDING**2
        return counts / counts.sum(1, keepdims=True)

    def outputs(sequences: list[pd.DataFrame]) -> list[np.ndarray] | khmm.Scores:
        if given != "scores":
            return column(sequences, "symbol")
        return khmm.Scores([rows.filter(regex=_SCORES) for rows in sequences])

    calibration = khmm.Calibration(column(labelled, "truth"), outputs(labelled), shape=(size, size))
    sensor = calibration.matrix if given == "a matrix" else calibration
    with warnings.catch_warnings(action="ignore", category=khmm.EstimateWarning):
        estimate = khmm.fit_robust(outputs(target), sensor, pooled=True)
        lower, upper = (x.numpy() for x in estimate.interval())
    truth, seen = counted(target, "truth"), pair_counts(column(target, "truth"), size).sum(1) > 0
    matrices = {
        "rmse": estimate.transition.numpy(),
        "ignoring": counted(target, "symbol"),
        "labelled": counted(labelled, "truth"),
    }
    scored = seen[:, None] & (truth > SCORED)
    return {name: np.square(x - truth)[seen].mean() ** 0.5 for name, x in matrices.items()} | {
        "coverage": ((lower - _ROUNDING <= truth) & (truth <= upper + _ROUNDING))[scored].mean(),
        "width": np.median((upper - lower)[scored]),
        "flagged": bool(estimate.status & ~int(khmm.Status.GUARD_ONLY)),
    }
