"""Covariates by name. One with classes gets a column of 0 and 1 for each but the first."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from khmm_torch.data.arrays import is_pandas
from khmm_torch.data.matching import natural, shortened
from khmm_torch.data.naming import AxisLabels, present
from khmm_torch.data.ragged import Ragged
from khmm_torch.status import warn

Named = tuple[Float[np.ndarray, "rows K"], AxisLabels]


def coded(columns: Sequence[Any], fitted: AxisLabels) -> Named:
    """Of some Series. They are coded as in a fit, if that had names."""
    tables = [_indicators(column.infer_objects()) for column in columns]
    names = [str(column.name) for column in columns]
    if "covariates" in fitted:
        return _as_fitted(tables, names, fitted), fitted
    found, baselines = dict[str, np.ndarray](), []
    for name, table in zip(names, tables, strict=True):
        first, *others = table
        baselines += [first] * (first != name)
        # A single class never changes, which the fit will say of its column.
        found |= {x: table[x] for x in others} or {name: table[first] - (first != name)}
    labels = present(covariates=list(found), baselines=baselines or None)
    return np.stack(list(found.values()), 1), labels


def governing(
    rows: Float[np.ndarray, "moves K"], labels: AxisLabels
) -> tuple[list[int], AxisLabels]:
    """The columns that are left without the classes that govern none of these moves.

    If the baseline is such a class, the next takes its place.
    """
    names = list(map(str, labels.get("covariates", ())))
    baselines, dropped = list(map(str, labels.get("baselines", ()))), list[Any]()
    for place, baseline in enumerate(baselines):
        prefix = baseline.partition("=")[0] + "="
        columns = {x: rows[:, k] for k, x in enumerate(names) if x.startswith(prefix)}
        classes = {baseline: 1 - sum(columns.values(), np.zeros(len(rows)))} | columns
        if len(used := [x for x, column in classes.items() if column.any()]) > 1:
            baselines[place] = used[0]
            dropped += [x for x in classes if x not in used]
    if not dropped:
        return list(range(rows.shape[1])), labels
    kept = [k for k, x in enumerate(names) if x not in (*dropped, *baselines)]
    covariates = [names[k] for k in kept]
    return kept, labels | present(covariates=covariates, baselines=baselines, dropped=dropped)


def dropped_note(classes: Sequence[object]) -> str:
    names = shortened(list(map(repr, classes)))
    return f"no observed move follows a row with {names}, so that class was dropped"


def as_fitted(covariates: Any, fitted: AxisLabels) -> Any:
    """A mapping, a Series or a frame in the order of a fit's covariates. All else is as it is."""
    if "covariates" not in fitted or not (isinstance(covariates, Mapping) or is_pandas(covariates)):
        return covariates
    import pandas as pd

    is_one = not isinstance(covariates, pd.DataFrame)
    if is_one and (several := [k for k, x in covariates.items() if not isinstance(x, Hashable)]):
        raise TypeError(
            f"covariates[{several[0]!r}] must be one value: give several as the rows of a DataFrame"
        )
    frame = pd.DataFrame([dict(covariates)]) if is_one else covariates
    values, _ = coded([column for _, column in frame.items()], fitted)
    if is_one and (
        idle := {f"{x}={y}" for x, y in covariates.items()} & {*fitted.get("dropped", ())}
    ):
        raise ValueError(f"the fit has no effect for it: {dropped_note(sorted(idle))}")
    return values[0] if is_one else values


def beside_arrays(covariates: Any, fitted: AxisLabels) -> Any:
    """A mapping stands for all steps of all sequences, and a frame for one sequence's steps."""
    if isinstance(covariates, Ragged) and "dropped" in fitted and covariates.labels:
        kept = list(map(covariates.labels["covariates"].index, fitted["covariates"]))
        return Ragged(covariates.values[:, kept], covariates.lengths, fitted)
    if isinstance(covariates, list) and covariates and is_pandas(covariates[0]):
        return [beside_arrays(x, fitted) for x in covariates]
    if isinstance(covariates, Mapping) and "covariates" in fitted:
        return as_fitted(covariates, fitted)[None]
    is_frame = is_pandas(covariates) and covariates.ndim == 2
    return as_fitted(covariates, fitted) if is_frame else covariates


def _indicators(column: Any) -> dict[str, Float[np.ndarray, " rows"]]:
    """A column for each class that it has, the baseline first; or else its numbers."""
    import pandas as pd

    if column.dtype.kind in "biuf" or column.isna().all():
        return {str(column.name): column.astype("Float64").to_numpy(float, na_value=np.nan)}
    if column.dtype.kind in "mM":
        warn(
            f"the covariate {column.name!r} holds dates or durations, and each is taken as a "
            "class: for one slope, turn them into numbers, such as years since the first"
        )
    if not isinstance(column.dtype, pd.CategoricalDtype):
        classes = sorted(column.dropna().unique(), key=lambda x: natural(str(x)))
        column = column.astype(pd.CategoricalDtype(classes))
    table = pd.get_dummies(
        column.cat.remove_unused_categories(), str(column.name), "=", dtype=float
    )
    is_missing = column.isna().to_numpy()
    return {label: np.where(is_missing, np.nan, x) for label, x in table.items()}


def _as_fitted(
    tables: list[dict[str, np.ndarray]], names: list[str], fitted: AxisLabels
) -> Float[np.ndarray, "rows K"]:
    wanted = list(map(str, fitted["covariates"]))
    known, dropped = [*wanted, *map(str, fitted.get("baselines", ()))], fitted.get("dropped", ())
    columns, has_classes = dict[str, np.ndarray](), False
    for name, table in zip(names, tables, strict=True):
        if name not in table:
            if unseen := [label for label in table if label not in (*known, *dropped)]:
                raise ValueError(f"the fit has no class {unseen[0]!r}, only the covariates {known}")
            zeros, has_classes = 0 * next(iter(table.values())), True
            for label in table.keys() & dropped:  # which may stand only where no move follows
                zeros = np.where(table[label] == 1, np.nan, zeros)
            table = {x: zeros + table.get(x, 0) for x in wanted if x.startswith(f"{name}=")}
        columns |= table
    if set(wanted) <= set(columns):
        return np.stack([columns[name] for name in wanted], 1)
    if has_classes or set(names) & set(wanted):
        raise ValueError(f"the covariates are {names}, but those of the fit were {wanted}")
    return np.stack([table[name] for name, table in zip(names, tables, strict=True)], 1)
