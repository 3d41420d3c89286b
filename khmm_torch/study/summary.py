"""A row for each study, size and method, and those rows as text."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from khmm_torch.runtime.text import aligned
from khmm_torch.status import Status
from khmm_torch.study.calls import METHODS, Call, label_of, name_of, order_of
from khmm_torch.study.parts import FAILED
from khmm_torch.study.records import Study
from khmm_torch.study.tables import Results

_REFERENCES = ("fit", "EM-True", "2S")  # the nearest to the maximum of the likelihood first
_UPPER_QUANTILE = 0.975  # of a 95% interval
_MOST_RANGES = 8  # of missing trials, so that the list stays one line
_MOST_ERRORS = 3  # distinct messages that are printed; results.csv has them all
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


def summary(results: Results, studies: dict[str, Study]) -> pd.DataFrame:
    """Failed trials are counted, and enter no other figure."""
    rows = []
    for (name, _), cell in results.frame.groupby(["study", "N"], sort=False):
        groups = dict(iter(cell.groupby("call")))
        methods = sorted(groups, key=order_of)
        reference = reference_among(methods, studies[name].reference, *_REFERENCES) or methods[0]
        for group in map(groups.__getitem__, methods):
            scores = {f"median_{x}": group[x].dropna().median() for x in results.metrics.values()}
            ratio = {"reference": label_of(reference)} | _paired(group, groups[reference])
            rows.append(_figures(group) | ratio | dict(group.iloc[0][results.keys]) | scores)
    table = pd.DataFrame(rows)
    for key in results.keys:
        table[key] = pd.Series([row[key] for row in rows], dtype=object)
    return table


def reference_among(methods: list[Call], *wanted: str) -> Call | None:
    """The first that is there. A name without options stands for its first variant."""
    found = (x for text in wanted for key in (label_of, name_of) for x in methods if key(x) == text)
    return next(found, None)


def _figures(group: pd.DataFrame) -> dict[str, Any]:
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
        "mse_over_bound": (checked.rmse**2).mean() / ((checked.cramer_rao**2).mean() or math.nan),
    }


def _paired(group: pd.DataFrame, reference: pd.DataFrame) -> dict[str, float]:
    """The geometric mean of the trials' ratios, with Student's interval for their logarithms."""
    errors = group.merge(reference[["trial", "rmse"]], on="trial")[["rmse_x", "rmse_y"]].dropna()
    ratios = (errors.rmse_x / errors.rmse_y).where(errors.rmse_x != errors.rmse_y, 1)
    # An error of zero on one side alone would decide the mean, and has no logarithm.
    logs = np.log(ratios if ratios.between(0, math.inf, "neither").all() else ratios * math.nan)
    reach = stdtrit(len(logs) - 1, _UPPER_QUANTILE) * logs.sem() if len(logs) > 1 else math.nan
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(logs.mean() + np.array([0, -reach, reach]))
    return {"pairs": len(logs), "rmse_ratio": ratio, "ratio_lower": lower, "ratio_upper": upper}


def variants(table: pd.DataFrame) -> pd.Series:
    return table.get("variant", table.method)


def as_text(table: pd.DataFrame, metrics: list[str]) -> str:
    columns = [["method", *variants(table)]]
    printed = _PRINTED | {f"median_{x}": (f"median {x}", ".4g") for x in metrics}
    for name, (heading, form) in printed.items():
        if table[name].notna().any():
            columns.append([heading, *("-" if pd.isna(x) else f"{x:{form}}" for x in table[name])])
    if variants(table).nunique() > 1:
        references = table.reference.unique()
        heading = f"RMSE / {references[0] if len(references) == 1 else 'reference'} (95%)"
        rows = zip(variants(table), table.to_dict("records"), strict=True)
        columns.append([heading, *(_ratio_as_text(*x) for x in rows)])
    return aligned(list(zip(*columns, strict=True)))


def _ratio_as_text(variant: str, row: dict[Any, Any]) -> str:
    if variant == row["reference"]:
        return "reference"
    if pd.isna(row["rmse_ratio"]):
        return "-"
    ratio, lower, upper = (f"{row[x]:.3f}" for x in ("rmse_ratio", "ratio_lower", "ratio_upper"))
    text = ratio if pd.isna(row["ratio_lower"]) else f"{ratio} ({lower} to {upper})"
    return text if row["pairs"] == row["trials"] else f"{text} in {row['pairs']} trials"


def what_went_wrong(frame: pd.DataFrame, metrics: dict[Call, str]) -> list[str]:
    """`frame` has one study's rows, and `metrics` the columns that it should have."""
    errors = frame.error.value_counts()
    lines = [f"failed {n} times: {error}" for error, n in errors.head(_MOST_ERRORS).items()]
    if len(errors) > _MOST_ERRORS:
        lines.append(f"results.csv has {len(errors) - _MOST_ERRORS} more messages, under error")
    done = frame[frame.status != FAILED]
    off = done[(done.status & int(Status.OFF_SIMPLEX)) > 0]
    for name, n in off.variant[~off.method.isin(METHODS)].value_counts().items():
        lines.append(f"flagged {n} times: the rows from {name} are not all distributions")
    for metric, column in metrics.items():
        if n := (done[column].isna() & done.error.isna()).sum():
            lines.append(f"{n} rows lack {column}: run them with metrics=[{name_of(metric)}]")
    return lines


def what_is_missing(study: Study) -> list[str]:
    methods: dict[tuple[int, tuple[int, ...]], list[str]] = {}
    for (size, method), trials in study.missing().items():
        methods.setdefault((size, tuple(trials)), []).append(label_of(method))
    return [
        f"missing at N={size} for {', '.join(names)}: {len(trials)} trials ({_ranges(trials)})"
        for (size, trials), names in methods.items()
    ]


def _ranges(numbers: tuple[int, ...]) -> str:
    groups = itertools.groupby(enumerate(numbers), lambda x: x[1] - x[0])
    runs = [[n for _, n in run] for _, run in groups]
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(names[:_MOST_RANGES] + ["..."] * (len(names) > _MOST_RANGES))
