"""The labels that a sensor gives to states and symbols, and that an estimate then keeps."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from khmm_torch.data.arrays import is_pandas
from khmm_torch.data.matching import Labels, canonical, number, shortened
from khmm_torch.runtime.trees import LABELS

Label: TypeAlias = str | int | float | bool
AxisLabels: TypeAlias = dict[str, list[Label]]
"""Under "states", "symbols", "problems", "periods" and "covariates", if there are any.

Covariates with classes also have their "baselines", and the classes that were "dropped".

It is a plain dictionary, so that a pickle needs no class for it.
"""


@dataclass(frozen=True)
class LabelledMatrix:
    """It passes for its array, as a `Calibration` does."""

    matrix: Float[np.ndarray, "*batch X Y"]
    _axis_labels: AxisLabels

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.matrix, dtype)


def labels_along(axis: Any) -> list[Label] | None:
    """None for the numbers that pandas gives to an axis without labels."""
    labels = list(map(plain_label, axis))
    return None if list(map(repr, labels)) == list(map(str, range(len(labels)))) else labels


def plain_label(label: Any) -> Label:
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if isinstance(label, tuple):
        return str(tuple(map(plain_label, label)))
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return label if type(label) in (str, int, float, bool) else str(label)


def present(**labels: Sequence[Label] | None) -> AxisLabels:
    return {axis: list(names) for axis, names in labels.items() if names is not None}


def labels_of(sensor: Any) -> AxisLabels:
    """Columns that are numbered from 0 are read in the order of those numbers."""
    if not (is_pandas(sensor) and sensor.ndim == 2):
        return dict(getattr(sensor, LABELS, {}))
    symbols = labels_along(sensor.columns)
    numbers = list(map(canonical, symbols or ()))
    if symbols and set(numbers) == set(range(len(symbols))):
        symbols = labels_along([symbols[numbers.index(k)] for k in range(len(symbols))])
    return present(states=labels_along(sensor.index), symbols=symbols)


def by_label(states: Any, labels: AxisLabels, name: str) -> Any:
    """The places of some states. Numbers count from 0, unless the states' labels are numbers."""
    is_one = not isinstance(states, list | tuple | set)
    given, known = [states] if is_one else states, Labels(labels.get("states", ()))
    are_numbers = bool(known.labels) and all(number(x) is not None for x in known.labels)
    kinds = (str, int, np.integer) if are_numbers else str
    labelled = [x for x in given if isinstance(x, kinds) and not isinstance(x, bool)]
    if unknown := [x for x in labelled if known.find(str(x)) is None]:
        found = (
            f"the states are {shortened(known.labels)}" if known.labels else "the sensor has none"
        )
        raise ValueError(f"{name} has the label {unknown[0]!r}, but {found}")
    if not labelled:
        return states
    places = [known.find(str(x)) if x in labelled else x for x in given]
    return places[0] if is_one else places


def coefficient_names(labels: AxisLabels, count: int) -> list[Label]:
    """Those of the covariates, and then of each period but the first."""
    periods = labels.get("periods", [])[1:]
    return [*(labels.get("covariates") or range(count - len(periods))), *periods]


def with_labels(part: Any, labels: AxisLabels) -> Any:
    """Labels ride on a model's sensor and coefficients, since its tuple has no room for them."""
    vars(part).update({LABELS: labels} if labels else {})
    return part


def stored(labels: AxisLabels) -> str | None:
    return json.dumps(labels) if labels else None


def restored(text: Any, path: Any, sizes: dict[str, int]) -> AxisLabels:
    try:
        labels = json.loads(text or "{}")
        if all(type(x) is list and len(x) == sizes.get(axis, len(x)) for axis, x in labels.items()):
            return labels
    except (ValueError, TypeError, AttributeError):
        pass
    raise ValueError(f"{path} is damaged: its labels do not go with its numbers")
