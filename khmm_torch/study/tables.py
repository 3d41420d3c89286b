"""Stored rows as a table of results."""

import io
import os
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from khmm_torch.runtime.eager import eager
from khmm_torch.study import store
from khmm_torch.study.calls import Call, label_of, name_of, options_of, order_of
from khmm_torch.study.parts import Row, unpacked
from khmm_torch.study.records import Study
from khmm_torch.study.sweep import Sweep, as_scalar

_RUN = ["trial", "X", "Y", "N", "method"]
_MEASURED = ["rmse", "seconds", "log_likelihood", "iterations", "status", "coverage", "cramer_rao"]
_COLUMNS = [*_RUN, *_MEASURED, "error", "system", "seed", "study"]
_MATRICES = ["estimate", "truth"]


class Results(NamedTuple):
    """In `frame`, `variant` is the method with its options, and `call` the same as it is stored.

    `options` has the columns of the methods' options, and `metrics` those of the user's metrics.
    """

    frame: pd.DataFrame
    sweep: Sweep
    options: list[str]
    metrics: dict[Call, str]

    @property
    def keys(self) -> list[str]:
        """The columns that only some folders need, to say what was run."""
        settings = [key for key in self.sweep.shown if key not in _COLUMNS]
        return [*settings, *["variant"] * bool(self.options), *self.options]

    @property
    def table(self) -> pd.DataFrame:
        return self.frame[[*_COLUMNS, *self.keys, *self.metrics.values()]]


def results(studies: dict[str, Study]) -> Results:
    sweep = Sweep(studies)
    methods = sorted({x for study in studies.values() for _, x, _ in study.rows}, key=order_of)
    described = {method: _described(method) for method in methods}
    options = list(dict.fromkeys(key for x in described.values() for key in x if "." in key))
    metrics, rows = _metric_columns(studies), []
    for name, study in studies.items():
        shared = {key: as_scalar(sweep.settings[name].get(key)) for key in sweep.shown}
        keys = sorted(study.rows, key=lambda key: (key[0], key[2], methods.index(key[1])))
        for row in map(study.rows.__getitem__, keys):
            rows.append(row | _scores(row, metrics) | described[row["method"]] | shared)
            rows[-1]["study"] = name
    settings = [key for key in (*sweep.shown, *options) if key not in _COLUMNS]
    columns = [*_COLUMNS, *settings, "variant", "call", *metrics.values(), *_MATRICES]
    floats = dict.fromkeys(["rmse", "seconds", "coverage", "cramer_rao", *metrics.values()], float)
    frame = pd.DataFrame(rows, columns=columns).astype({"iterations": "Int64"} | floats)
    for key in settings:  # or a whole number beside an empty cell would become a fraction
        frame[key] = pd.Series([row.get(key) for row in rows], dtype=object)
    return Results(frame, sweep, options, metrics)


def option_column(method: Call, option: str) -> str:
    return f"method_options.{name_of(method)}.{option}"


def _described(method: Call) -> dict[str, Any]:
    options = {option_column(method, key): as_scalar(x) for key, x in options_of(method).items()}
    return {"method": name_of(method), "variant": label_of(method), "call": method} | options


def _metric_columns(studies: dict[str, Study]) -> dict[Call, str]:
    """The function's own name, or the dotted one where that is taken."""
    metrics = dict.fromkeys(x for study in studies.values() for x in study.metrics)
    short = {x: label_of(x).removeprefix(name_of(x).rpartition(".")[0] + ".") for x in metrics}
    settings = {key for study in studies.values() for key in study.settings}
    uses = Counter([*short.values(), *_COLUMNS, *_MATRICES, "variant", "call", "time", *settings])
    return {x: name if uses[name] == 1 else label_of(x) for x, name in short.items()}


def _scores(row: Row, metrics: dict[Call, str]) -> dict[str, Any]:
    scores = {metrics[x]: value for x, value in row["metrics"].items() if x in metrics}
    errors = [value for value in scores.values() if isinstance(value, str)]
    values = {name: value for name, value in scores.items() if not isinstance(value, str)}
    return values | ({"error": "; ".join(errors)} if errors else {})


@eager
def read_study(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """The results of a study or a sweep, with each trial's estimated and true matrix.

    It reads the stored batches, so it also serves a study that is still running. It changes
    nothing, and never imports or runs a function that the folder names.

    Args:
        folder: The `out` of `khmm-sweep`.

    Returns:
        The rows of `results.csv`, with arrays of shape (X, X) in the further columns `estimate`
            and `truth`. Those hold None for a trial that failed, or that was stored by a release
            that kept no matrices.

    Raises:
        ValueError: If the folder holds no study, or one of a later format.

    Examples:
        >>> import subprocess
        >>> import khmm_torch as khmm
        >>> command = "khmm-sweep X=2 Y=2 N=1000 trials=3 methods=fit out=small"
        >>> _ = subprocess.run(command.split(), capture_output=True, check=True)
        >>> rows = khmm.read_study("small")
        >>> (rows.estimate - rows.truth).map(lambda error: abs(error).max() < 0.2).tolist()
        [True, True, True]
    """
    if not ((path := Path(folder).expanduser()) / store.MANIFEST).is_file():
        raise store.no_study(folder)
    reasons: list[str] = []
    found = results(store.read(path, reasons.append))
    for reason in reasons:
        warnings.warn(f"{reason}. It is left out", stacklevel=3)
    # By way of the text, so that every column has the type that it has in the file.
    text = io.StringIO(found.table.to_csv(index=False))
    frame = pd.read_csv(text, keep_default_na=False, na_values="")
    frame = frame.assign(**found.table.select_dtypes(float))  # pandas 2 parses them inexactly
    for name in _MATRICES:
        matrices = [unpacked(x) if isinstance(x, str) else None for x in found.frame[name]]
        frame[name] = pd.Series(matrices, dtype=object)
    return frame
