"""Covariates by name. One with classes gets a column of 0 and 1 for each but the first."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from khmm_torch.data.arrays import is_pandas
from khmm_torch.data.matching import natural
from khmm_torch.data.naming import AxisLabels, present
from khmm_torch.status import warn

Named = tuple[Float[np.ndarray, "rows K"], AxisLabels]


def with_indicators(
    values: Float[np.ndarray, "rows given"],
    names: Sequence[str],
    classes: dict[int, dict[str, int]],
) -> Named:
    """`classes` has the codes of some columns' classes, with the baseline first."""
    columns, baselines = dict[str, np.ndarray](), []
    for place, (name, column) in enumerate(zip(names, values.T, strict=True)):
        levels = [(f"{name}={x}", code) for x, code in classes.get(place, {}).items()]
        baselines += [label for label, _ in levels[:1]]
        found = {x: np.where(np.isnan(column), column, column == code) for x, code in levels[1:]}
        columns |= found or {name: column}
    labels = present(covariates=list(columns), baselines=baselines or None)
    return np.stack(list(columns.values()), 1), labels


def coded(columns: Sequence[Any], fitted: AxisLabels) -> Named:
    """Of some Series. They are coded as in a fit, if that had names."""
    values, classes = [], {}
    for place, column in enumerate(x.infer_objects() for x in columns):
        if column.dtype.kind in "biuf":
            values.append(column.to_numpy(float, na_value=np.nan))
            continue
        if column.dtype.kind in "mM":
            warn(
                f"the covariate {column.name!r} holds dates or durations, and each is taken as a "
                "class: for one slope, turn them into numbers, such as years since the first"
            )
        codes, labels = column.factorize()
        is_ranked = hasattr(column, "cat")
        order = (
            column.cat.categories if is_ranked else sorted(labels, key=lambda x: natural(str(x)))
        )
        classes[place] = {str(x): list(labels).index(x) for x in order if x in labels}
        values.append(np.where(codes < 0, np.nan, codes))
    table, names = np.stack(values, 1), [str(x.name) for x in columns]
    if "covariates" not in fitted:
        return with_indicators(table, names, classes)
    return _as_fitted(table, names, classes, fitted), fitted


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
    return values[0] if is_one else values


def beside_arrays(covariates: Any, fitted: AxisLabels) -> Any:
    """A mapping stands for all steps of all sequences, and a frame for one sequence's steps."""
    if isinstance(covariates, list) and covariates and is_pandas(covariates[0]):
        return [beside_arrays(x, fitted) for x in covariates]
    if isinstance(covariates, Mapping) and "covariates" in fitted:
        return as_fitted(covariates, fitted)[None]
    is_frame = is_pandas(covariates) and covariates.ndim == 2
    return as_fitted(covariates, fitted) if is_frame else covariates


def _as_fitted(
    table: np.ndarray, names: list[str], classes: dict[int, dict[str, int]], fitted: AxisLabels
) -> Float[np.ndarray, "rows K"]:
    wanted = list(map(str, fitted["covariates"]))
    known = [*wanted, *map(str, fitted.get("baselines", ()))]
    columns = {name: table[:, i] for i, name in enumerate(names) if i not in classes}
    for place, levels in classes.items():
        column, prefix = table[:, place], f"{names[place]}="
        if unseen := [x for x in levels if prefix + x not in known]:
            raise ValueError(
                f"the fit has no class {prefix + unseen[0]!r}, only the covariates {known}"
            )
        for label in (x for x in wanted if x.startswith(prefix)):
            code = levels.get(label.removeprefix(prefix), -1)
            columns[label] = np.where(np.isnan(column), column, column == code)
    if set(wanted) <= set(columns):
        return np.stack([columns[name] for name in wanted], 1)
    if classes or set(names) & set(wanted):
        raise ValueError(f"the covariates are {names}, but those of the fit were {wanted}")
    return table
