"""Stored rows as tables of results and of summaries."""

import itertools

import pandas as pd

from khmm_torch.runtime.text import aligned
from khmm_torch.study.settings import METHODS
from khmm_torch.study.store import Study
from khmm_torch.study.trials import FAILED

_RUN = ["trial", "X", "Y", "N", "method"]
_MEASURED = ["rmse", "seconds", "log_likelihood", "iterations", "status", "coverage", "cramer_rao"]
_COLUMNS = [*_RUN, *_MEASURED, "error", "system", "seed", "study"]
_MOST_RANGES = 8  # of missing trials, so that the list stays one line
_PRINTED = {  # a column's heading and format
    "N": ("N", "d"),
    "trials": ("trials", "d"),
    "median_rmse": ("median RMSE", ".5f"),
    "worst_rmse": ("worst RMSE", ".5f"),
    "median_seconds": ("median s", ".4f"),
    "worst_seconds": ("worst s", ".4f"),
    "flagged": ("flagged", "d"),
    "failed": ("failed", "d"),
    "coverage": ("coverage", ".1%"),
    "mse_over_bound": ("MSE/CRB", ".3g"),
}


def results(name: str, study: Study) -> pd.DataFrame:
    shared = {key: getattr(study.identity, key) for key in ("X", "Y", "system", "seed")}
    keys = sorted(study.rows, key=lambda key: (key[0], key[2], METHODS.index(key[1])))
    rows = [study.rows[key] | shared | {"study": name} for key in keys]
    floats = dict.fromkeys(["rmse", "seconds", "coverage", "cramer_rao"], float)
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"iterations": "Int64"} | floats)


def summary(frame: pd.DataFrame) -> pd.DataFrame:
    """One row per study, size and method. Failed trials are counted, and enter no other figure."""
    groups = frame.groupby(["study", "N", "method"], sort=False)
    return pd.DataFrame([_summary_row(group) for _, group in groups])


def _summary_row(group: pd.DataFrame) -> dict[str, object]:
    checked = group.dropna(subset="cramer_rao")
    return {
        **group.iloc[0][["study", "X", "Y", "system", "seed", "N", "method"]],
        "trials": len(group),
        "median_rmse": group.rmse.dropna().median(),  # pandas 2 warns if all are NaN
        "worst_rmse": group.rmse.max(),
        "median_seconds": group.seconds.dropna().median(),
        "worst_seconds": group.seconds.max(),
        "flagged": int((group.status > 0).sum()),
        "failed": int((group.status == FAILED).sum()),
        "coverage": group.coverage.mean(),
        "mse_over_bound": (checked.rmse**2).mean() / (checked.cramer_rao**2).mean(),
    }


def as_text(table: pd.DataFrame) -> str:
    columns = [["method", *table.method]]
    for name, (heading, form) in _PRINTED.items():
        if table[name].notna().any():
            columns.append([heading, *("-" if pd.isna(x) else f"{x:{form}}" for x in table[name])])
    return aligned(list(zip(*columns, strict=True)))


def what_is_missing(study: Study) -> list[str]:
    methods: dict[tuple[int, tuple[int, ...]], list[str]] = {}
    for (size, method), trials in study.missing().items():
        methods.setdefault((size, tuple(trials)), []).append(method)
    return [
        f"missing at N={size} for {', '.join(names)}: {len(trials)} trials ({_ranges(trials)})"
        for (size, trials), names in methods.items()
    ]


def _ranges(numbers: tuple[int, ...]) -> str:
    groups = itertools.groupby(enumerate(numbers), lambda x: x[1] - x[0])
    runs = [[n for _, n in run] for _, run in groups]
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(names[:_MOST_RANGES] + ["..."] * (len(names) > _MOST_RANGES))
