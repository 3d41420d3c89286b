"""Putting the states and symbols of Series and frames in the order that their labels give."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import permutations
from typing import Any

from khmm_torch.data.arrays import as_array, is_pandas
from khmm_torch.data.matching import canonical
from khmm_torch.data.naming import labels_of
from khmm_torch.data.observations import Evidence
from khmm_torch.status import warn

Labels = list[int | str]
# The axes that run over the states, counted from the end.
_STATE_AXES = {
    "sensor": (-2,),
    "log_densities": (-1,),
    **dict.fromkeys(("initial", "bound"), (-1,)),
    **dict.fromkeys(("transition", "rates", "known", "tied", "start", "floor"), (-2, -1)),
}
_LEADING = ("sensor", "log_densities")  # results have the states in the order of these
_STEM_AND_NUMBER = re.compile(r"(\D*)(\d+)")


def in_label_order(table: Any, name: str) -> Any:
    """What an argument's own labels settle. The order of a result's states is never changed."""
    for axis in _state_axes(table, name)[:1]:
        if not _are_positions(labels := _labels(table.axes[axis])):
            continue
        if name not in (*_LEADING, "transition", "rates"):
            table = _ordered(table, axis, sorted(labels))
        elif labels != sorted(labels):
            warn(
                f"{name} has its states in the order {labels}, which results and arguments "
                f"without labels then follow: sort it, as by sort_index(axis={table.ndim + axis})"
            )
    return _with_symbols_in_order(table) if name == "sensor" else _with_columns_as_rows(table, name)


@dataclass
class StateOrder:
    """Gives every argument the order of states that the first with such labels has."""

    # By the least label where they are positions, and under None where they are names.
    _first: dict[int | str | None, tuple[Labels, str]] = field(default_factory=dict)

    def align(self, **arguments: Any) -> list[Any]:
        """`y` and `sensor` come first. The others lose their labels, so that they stay as set."""
        return [self._aligned(value, name) for name, value in arguments.items()]

    def _aligned(self, value: Any, name: str) -> Any:
        if isinstance(value, Evidence):
            return Evidence(self._aligned(value.log_densities, "log_densities"))
        if name not in _STATE_AXES:
            return value
        if type(value) in (list, tuple) and any(map(is_pandas, value)):
            return [self._aligned(item, name) for item in value]
        if not is_pandas(value):
            if name == "sensor" and (states := labels_of(value).get("states")):
                self._order(_labels(states), name)
            return value
        for axis in _state_axes(value, name):
            value = _ordered(value, axis, self._order(_labels(value.axes[axis]), name))
        if name in _LEADING:
            return value
        return as_array(value, partial(_with_columns_as_rows, name=name))

    def _order(self, labels: Labels, name: str) -> Labels:
        if _are_positions(labels):
            ordered = labels if name in _LEADING else sorted(labels)
            return self._first.setdefault(min(labels), (ordered, name))[0]
        if len(set(labels)) < len(labels):
            return labels
        order, source = self._first.setdefault(None, (labels, name))
        if all(a == b or a not in order for a, b in zip(labels, order, strict=False)):
            return labels
        if set(labels) != set(order):
            warn(
                f"{name} has the states {labels}, but {source} has {order}, so they are "
                "matched by position: give both the same labels"
            )
        elif source not in _LEADING:
            warn(
                f"the states come in several orders, and are taken as {order}, as in {source}: "
                "label the sensor's rows or Evidence's columns, or use one order throughout"
            )
        return order


def numbered(labels: Iterable[Any]) -> tuple[str, list[int]] | None:
    """The stem and the numbers of labels such as w1, w2, w3."""
    matches = [_STEM_AND_NUMBER.fullmatch(str(label)) for label in _labels(labels)]
    stems = {match and match[1] for match in matches}
    if len(stems) != 1 or (stem := stems.pop()) is None:
        return None
    return stem, [int(match[2]) for match in matches if match]


def _state_axes(table: Any, name: str) -> list[int]:
    return [axis for axis in _STATE_AXES.get(name, ()) if -axis <= table.ndim]


def _labels(index: Iterable[Any]) -> Labels:
    return list(map(canonical, index))


def _without_shared_words(labels: Labels) -> Labels:
    """So that true_low and pred_low are one class."""
    words = [re.findall(r"[^\W_]+|[+-]", str(label)) for label in labels]
    shared = set.intersection(*map(set, words)) if len(words) > 1 else set()
    return [" ".join(word for word in of_label if word not in shared) for of_label in words]


def _are_positions(labels: Sequence[int | str]) -> bool:
    return bool(labels) and any(set(labels) == set(range(i, i + len(labels))) for i in (0, 1))


def _ordered(table: Any, axis: int, order: Labels) -> Any:
    """Unchanged unless `order` is another order of the axis's labels."""
    labels = _labels(table.axes[axis])
    places = {label: place for place, label in enumerate(labels)}
    if places.keys() != set(order) or not len(places) == len(labels) == len(order):
        return table
    return table.take([places[label] for label in order], axis=table.ndim + axis)


def _with_columns_as_rows(table: Any, name: str) -> Any:
    is_square = len(_state_axes(table, name)) == 2
    return _ordered(table, -1, _labels(table.index)) if is_square else table


def _with_symbols_in_order(sensor: Any) -> Any:
    """y holds numbers, which name the columns if those are numbered from 0, or else count them."""
    symbols = _labels(sensor.axes[-1])
    if set(symbols) == set(range(len(symbols))):
        return _ordered(sensor, -1, sorted(symbols))
    states = _labels(sensor.index) if sensor.ndim == 2 else symbols
    pairs = permutations(map(_without_shared_words, (states, symbols)))
    rows, columns = ([x for x in dict.fromkeys(a) if x in b] for a, b in pairs)
    _, numbers = numbered(symbols) or ("", [])
    is_shuffled = numbers != sorted(numbers) and (states != symbols or _are_positions(numbers))
    if is_shuffled or (rows != columns and not _are_positions(symbols)):
        warn(
            f"sensor's columns are in the order {list(sensor.axes[-1])}, but symbol 0 of y is read "
            "as the first column, and so on: put the columns in the order of y's numbers, or pass "
            "sensor.to_numpy() if they are"
        )
    return sensor
