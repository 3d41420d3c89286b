"""Putting the states and symbols of Series and frames in the order that their labels give."""

import re
from collections.abc import Callable, Iterable
from itertools import permutations
from typing import Any

from khmm_torch.data.arrays import is_pandas
from khmm_torch.data.observations import Evidence
from khmm_torch.status import warn

Labels = list[int | str]
# The axes that run over the states, counted from the end.
_STATE_AXES = {
    "sensor": (-2,),
    "log_densities": (-1,),
    "initial": (-1,),
    **dict.fromkeys(("transition", "known", "start", "floor"), (-2, -1)),
}
_WHOLE_NUMBER = re.compile(r"([+-]?\d+)(\.0*)?")
_STEM_AND_NUMBER = re.compile(r"(\D*)(\d+)")


def in_label_order(table: Any, name: str) -> Any:
    """What an argument's own labels settle: numbers are sorted, and columns follow the rows."""
    axes = _state_axes(table, name)
    for axis in range(-table.ndim, 0) if name == "sensor" else axes:
        if _are_positions(labels := _labels(table.axes[axis])):
            table = _ordered(table, axis, sorted(labels))
    if name == "sensor" and table.ndim == 2:
        _doubt_symbols(table)
    return _ordered(table, -1, _labels(table.index)) if len(axes) == 2 else table


def in_state_order(y: Any, sensor: Any, **others: Any) -> tuple[Any, ...]:
    """The arguments, with named states in the order of the sensor's rows or Evidence's columns."""
    order: Labels = []
    source = ""

    def align(table: Any, name: str) -> Any:
        nonlocal order, source
        for axis in _state_axes(table, name):
            labels = _labels(table.axes[axis])
            if _are_positions(labels) or len(set(labels)) < len(labels):
                continue
            if not order:
                order, source = labels, name
            if all(a == b or a not in order for a, b in zip(labels, order, strict=False)):
                continue
            if set(labels) != set(order):
                warn(
                    f"{name} has the states {labels}, but {source} has {order}, so they are "
                    "matched by position: give both the same labels"
                )
            elif source in others:
                warn(
                    f"the states come in several orders, and are taken as {order}, as in {source}: "
                    "label the sensor's rows or Evidence's columns, or use one order throughout"
                )
            table = _ordered(table, axis, order)
        return table

    if isinstance(y, Evidence):
        y = Evidence(_each_table(align, y.log_densities, "log_densities"))
    named = {"sensor": sensor, **others}
    return y, *(_each_table(align, value, name) for name, value in named.items())


def numbered(labels: Iterable[Any]) -> tuple[str, list[int]] | None:
    """The stem and the numbers of labels such as w1, w2, w3."""
    matches = [_STEM_AND_NUMBER.fullmatch(str(label)) for label in _labels(labels)]
    stems = {match and match[1] for match in matches}
    if len(stems) != 1 or (stem := stems.pop()) is None:
        return None
    return stem, [int(match[2]) for match in matches if match]


def _each_table(change: Callable[[Any, str], Any], value: Any, name: str) -> Any:
    if type(value) in (list, tuple) and any(map(is_pandas, value)):
        return [_each_table(change, item, name) for item in value]
    return change(value, name) if is_pandas(value) else value


def _state_axes(table: Any, name: str) -> list[int]:
    return [axis for axis in _STATE_AXES.get(name, ()) if -axis <= table.ndim]


def _labels(index: Iterable[Any]) -> Labels:
    """In one spelling, since a file's header is text where its first column is numbers."""
    texts = (str(label).strip().casefold() for label in index)
    texts = ({"false": "0", "true": "1"}.get(text, text) for text in texts)
    return [int(match[1]) if (match := _WHOLE_NUMBER.fullmatch(x)) else x for x in texts]


def _are_positions(labels: Labels) -> bool:
    return any(set(labels) == set(range(first, first + len(labels))) for first in (0, 1))


def _ordered(table: Any, axis: int, order: Labels) -> Any:
    """Unchanged unless `order` is another order of the axis's labels."""
    labels = _labels(table.axes[axis])
    places = {label: place for place, label in enumerate(labels)}
    if places.keys() != set(order) or not len(places) == len(labels) == len(order):
        return table
    return table.take([places[label] for label in order], axis=table.ndim + axis)


def _doubt_symbols(sensor: Any) -> None:
    """y holds numbers, which could count the columns as they stand or as they should stand."""
    states, symbols = labels = list(map(_labels, sensor.axes))
    if _are_positions(symbols):
        return
    rows, columns = ([x for x in dict.fromkeys(a) if x in b] for a, b in permutations(labels))
    _, numbers = numbered(symbols) or ("", [])
    if rows != columns or (states != symbols and numbers != sorted(numbers)):
        warn(
            f"sensor has the rows {list(sensor.index)}, but its columns are in the order "
            f"{list(sensor.columns)}. Symbol 0 of y is read as the first column, and so on: put "
            "the columns in the order of y's numbers, or pass sensor.to_numpy() if they are"
        )
