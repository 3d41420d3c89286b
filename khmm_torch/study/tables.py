"""Stored rows as tables of results and of summaries."""

import itertools

import pandas as pd

from khmm_torch.results.display import aligned
from khmm_torch.study.settings import METHODS
from khmm_torch.study.store import Study
from khmm_torch.study.trials import FAILED

_RUN = ["trial", "X", "Y", "N", "method"]
_MEASURED = ["rmse", "seconds", "log_likelihood", "iterations", "status", "coverage", "cramer_rao"]
_COLUMNS = [*_RUN, *_MEASURED, "error", "system", "seed", "study"]
_MOST_RANGES = 8  # of missing trials, so that the list stays one line
_FORMATS = {
    "N": "d",
    "trials": "d",
    "median_rmse": ".5f",
    "worst_rmse": ".5f",
    "median_seconds": ".4f",
    "worst_seconds": ".4f",
    "flagged": "d",
    "failed": "d",
    "coverage": ".1%",
    "mse_over_bound": ".3g",
}
_HEADINGS = {
    "median_rmse": "median RMSE",
    "worst_rmse": "worst RMSE",
    "median_seconds": "median s",
    "worst_seconds": "worst s",
    "mse_over_bound": "MSE/CRB",
}


def results(name: str, study: Study) -> pd.DataFrame:
    shared = {key: getattr(study.identity, key) for key in ("X", "Y", "system", "seed")}
    keys = sorted(study.rows, key=lambda key: (key[0], key[2], METHODS.index(key[1])))
    frame = pd.DataFrame(
        [study.rows[key] | shared | {"study": name} for key in keys], columns=_COLUMNS
    )
    return frame.astype(
        {"iterations": "Int64"}
        | dict.fromkeys(["rmse", "seconds", "coverage", "cramer_rao"], float)
    )


def summary(frame: pd.DataFrame) -> pd.DataFrame:
    """One row per study, size and method. Failed trials are counted, and enter no other figure."""
    rows = []
    for (name, size, method), group in frame.groupby(["study", "N", "method"], sort=False):
        checked = group.dropna(subset="cramer_rao")
        rows.append(
            {
                "study": name,
                **group.iloc[0][["X", "Y", "system", "seed"]],
                "N": size,
                "method": method,
            }
            | {
                "trials": len(group),
                "median_rmse": group.rmse.median(),
                "worst_rmse": group.rmse.max(),
                "median_seconds": group.seconds.median(),
                "worst_seconds": group.seconds.max(),
                "flagged": int((group.status > 0).sum()),
                "failed": int((group.status == FAILED).sum()),
                "coverage": group.coverage.mean(),
                "mse_over_bound": (checked.rmse**2).mean() / (checked.cramer_rao**2).mean(),
            }
        )
    return pd.DataFrame(rows)


def as_text(table: pd.DataFrame) -> str:
    shown = [column for column in _FORMATS if table[column].notna().any()]
    rows = [["method", *(_HEADINGS.get(column, column) for column in shown)]]
    for row in table.to_dict("records"):
        cells = (
            "-" if pd.isna(row[column]) else format(row[column], _FORMATS[column])
            for column in shown
        )
        rows.append([row["method"], *cells])
    return aligned(rows)


def what_is_missing(study: Study) -> list[str]:
    methods: dict[tuple[int, tuple[int, ...]], list[str]] = {}
    for (size, method), trials in study.missing().items():
        methods.setdefault((size, tuple(trials)), []).append(method)
    return [
        f"missing at N={size} for {', '.join(names)}: {len(trials)} trials ({_ranges(trials)})"
        for (size, trials), names in methods.items()
    ]


def _ranges(numbers: tuple[int, ...]) -> str:
    runs = [
        [n for _, n in run]
        for _, run in itertools.groupby(enumerate(numbers), lambda x: x[1] - x[0])
    ]
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(names[:_MOST_RANGES] + ["..."] * (len(names) > _MOST_RANGES))
