"""Symbols given by their labels, turned into the numbers of the sensor's columns."""

from collections import deque
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from torch.distributions import Distribution

from khmm_torch.data.arguments import as_tensor
from khmm_torch.data.arrays import is_pandas, is_pandas_vector, items_of
from khmm_torch.data.censoring import NEEDS_A_MATRIX, UNSEEN_OR_CENSORED, as_numbers, stand_ins
from khmm_torch.data.columns import has_waves, is_attribute
from khmm_torch.data.errors import UnknownSymbolError
from khmm_torch.data.matching import UNKNOWN, Labels, shortened
from khmm_torch.data.naming import (
    AxisLabels,
    Label,
    LabelledMatrix,
    labels_along,
    labels_of,
    plain_label,
    present,
)
from khmm_torch.data.observations import MISSING, Evidence
from khmm_torch.data.ragged import Ragged
from khmm_torch.status import warn

_DEEPEST = 8  # of lists within lists
_LISTS = (list, tuple, deque)


class Translated(NamedTuple):
    y: Any
    sensor: Any
    labels: AxisLabels
    censored: list[Any]  # the number in `y` of each such code


class Factors(NamedTuple):
    """The distinct labels in some sequences, and the same sequences with a number for each."""

    labels: list[Label]
    recoded: Callable[[list], Any]


def translated(y: Any, sensor: Any, censored: Collection[Any] = ()) -> Translated:
    """Plain numbers count the sensor's columns, and are left as they are."""
    if isinstance(sensor, tuple) and hasattr(sensor, "matrix"):  # from `read_sensor`
        read: Any = sensor
        sensor = LabelledMatrix(read.matrix, present(states=read.states, symbols=read.symbols))
    of_sensor = labels_of(sensor)
    axes = {axis: of_sensor.get(axis) for axis in ("states", "symbols")}
    labels = present(**axes, problems=_names(y))
    _check_orders(of_sensor, labels)
    if (censored := list(censored)) and (isinstance(sensor, Distribution) or sensor is None):
        raise TypeError(NEEDS_A_MATRIX)
    if isinstance(sensor, Distribution):
        return Translated(y, sensor, labels, [])
    if isinstance(y, Evidence):
        first = next(iter(items_of(y.log_densities) or [y.log_densities]))
        is_frame = is_pandas(first) and first.ndim == 2
        labels = present(states=labels_along(first.columns)) if is_frame else {}
        return Translated(y, sensor, labels, [])
    if sensor is None or not has_labels(y):
        numbers = as_numbers(censored, _width(sensor)) if censored else []
        return Translated(y, sensor, labels, numbers)
    _doubt_columns(y)
    symbols = labels.get("symbols") or list(range(_width(sensor)))
    found, numbers = factors(_split_histories(y, symbols, censored)), stand_ins(censored, symbols)
    places = list(map(Labels(censored).find, map(str, found.labels)))
    shown = [label for label, place in zip(found.labels, places, strict=True) if place is None]
    codes = _matched(shown, symbols, "symbols" in labels)
    if codes is not None and is_pandas(sensor) and "symbols" in labels:
        # Their order is settled, and needs no warning.
        sensor = sensor.set_axis([symbols.index(plain_label(x)) for x in sensor.columns], axis=1)
    others = iter(shown if codes is None else codes)
    y = found.recoded([next(others) if place is None else numbers[place] for place in places])
    return Translated(y, sensor, labels, numbers)


def _names(y: Any) -> list[Label] | None:
    """Those of the sequences."""
    if isinstance(y, Ragged):
        return y.labels.get("problems")
    has_rows = is_pandas(y) and (
        y.ndim == 2 or (y.dtype == object and not all(map(_is_scalar, y[:1])))
    )
    return labels_along(y.index) if has_rows else None


def _check_orders(of_sensor: AxisLabels, of_data: AxisLabels) -> None:
    fitted, given = (x.get("problems", []) for x in (of_sensor, of_data))
    if fitted != given and len(fitted) == len(given) and set(fitted) & set(given):
        raise ValueError(
            f"the model has a chain for each of {shortened(list(map(str, fitted)))}, but y has "
            f"{shortened(list(map(str, given)))}: put y in that order, or take estimate[name]"
        )
    states = of_sensor.get("states", [])
    if states[-1:] in (["All"], ["Total"]) and states[-1] not in of_sensor.get("symbols", ()):
        warn(f"the sensor's row {states[-1]!r} is read as a state: drop it if it is a margin")


def has_labels(y: Any, depth: int = 0) -> bool:
    """Whether it holds text, or anything of pandas."""
    if isinstance(y, Ragged):
        return "symbols" in y.labels
    if isinstance(y, str) or is_pandas(y) or is_pandas_vector(y):
        return True
    if isinstance(y, np.ndarray) and y.dtype != object:
        return y.dtype.kind in "UST"
    items = y.ravel() if isinstance(y, np.ndarray) else y if type(y) in _LISTS else ()
    return depth < _DEEPEST and any(has_labels(item, depth + 1) for item in _kinds(items))


def factors(y: Any) -> Factors:
    if isinstance(y, Ragged):
        return Factors(y.labels["symbols"], lambda to: Ragged(_table(to)[y.values], y.lengths))
    places: dict[Label, int] = {}

    def numbered(part: Any, depth: int) -> Callable[[np.ndarray], Any]:
        items = items_of(part)
        if items is not None and depth < _DEEPEST and not all(map(_is_scalar, _kinds(items))):
            parts = [numbered(item, depth + 1) for item in items]
            return lambda table: [recode(table) for recode in parts]
        codes, distinct = _factorized(part)
        numbers = [places.setdefault(plain_label(x), len(places)) for x in distinct]
        codes = np.array([*numbers, MISSING])[codes]
        if is_pandas(part):
            return lambda table: type(part)(table[codes], *part.axes)
        return lambda table: table[codes]

    build = numbered(y, 0)
    return Factors(list(places), lambda to: build(_table(to)))


def _table(codes: list) -> np.ndarray:
    return np.array([*codes, MISSING])


def _kinds(items: Any) -> Any:
    """One item of each type, since looking at a million would take a second."""
    return dict(zip(map(type, items), items, strict=True)).values()


def _is_scalar(item: Any) -> bool:
    return isinstance(item, str | bytes) or not hasattr(item, "__len__") or item is np.ma.masked


def _factorized(part: Any) -> tuple[np.ndarray, list]:
    """-1 stands for None, NaN, NA and a masked entry."""
    import pandas as pd

    if is_pandas_vector(part) or isinstance(part, pd.Series):
        codes, distinct = part.factorize()
        return codes, list(distinct)
    values = np.array(part, object) if type(part) in _LISTS else np.asarray(part)
    codes, distinct = pd.factorize(values.ravel())
    if np.ma.isMaskedArray(part):
        kept, places = np.unique(np.where(np.ma.getmaskarray(part).ravel(), -1, codes), False, True)
        codes, distinct = places - (kept[0] < 0), distinct[kept[kept >= 0]]
    return codes.reshape(values.shape), list(distinct)


def _width(sensor: Any) -> int:
    shape = sensor.shape if hasattr(sensor, "shape") else as_tensor(sensor, "sensor").shape
    return shape[-1] if len(shape) else 0


def _split_histories(y: Any, symbols: list[Label], censored: list[Any]) -> Any:
    """A string such as "0110" is a sequence, where every symbol is one character."""
    if isinstance(y, str):
        if any(len(str(symbol)) > 1 for symbol in symbols):
            raise TypeError(
                "y is one string, but the sensor's symbols are not single characters: pass a list "
                "of symbols, or read a file with read_observations"
            )
        return list(y)
    if isinstance(y, Ragged) or getattr(y, "ndim", 1) != 1 or any(len(str(x)) > 1 for x in symbols):
        return y
    if not all(isinstance(x, str) for x in y):
        return y
    alphabet = set("".join(map(str, [*symbols, *censored])).casefold() + ".-?")
    histories = sum(len(x) > 1 and set(x.casefold()) <= alphabet for x in y)
    return list(map(list, y)) if 2 * histories > len(y) else y


def _matched(found: list[Label], symbols: list[Label], is_labelled: bool) -> list[int] | None:
    """None for numbers that are not the sensor's labels, and so count its columns."""
    codes = list(map(Labels(symbols).code, map(str, found)))
    unknown = [label for label, code in zip(found, codes, strict=True) if code == UNKNOWN]
    are_numbers = not any(isinstance(label, str) for label in found)
    are_places = are_numbers and all(x in range(MISSING, len(symbols)) for x in found)
    # Numbers that fit neither reading are judged by the one that more of them fit.
    misfits = sum(x not in range(MISSING, len(symbols)) for x in found)
    if unknown and are_numbers and misfits <= len(unknown):
        return None
    if not unknown:
        if codes != found and are_places:
            warn(
                f"the numbers in y are read as labels of the sensor's columns, {symbols}, but they "
                "could also count those columns from 0: for that, pass y.to_numpy()"
            )
    elif not is_labelled:
        raise TypeError(
            f"y has the label {unknown[0]!r}, but the sensor has none: pass it as a frame with the "
            "symbols as its columns, or give the symbols as the numbers of those columns, "
            f"from 0, and write khmm.MISSING for an unseen step. {UNSEEN_OR_CENSORED}"
        )
    else:
        raise UnknownSymbolError(
            f"y has the symbol {unknown[0]!r}, but the sensor's columns are "
            f"{shortened(list(map(str, symbols)))}: correct it, or replace it by None if that step "
            f"passed unseen. {UNSEEN_OR_CENSORED}. A frame has a row for each sequence and only "
            "symbols in it, or else the columns sequence, step and symbol",
            symbol=unknown[0],
        )
    return codes


def _doubt_columns(y: Any) -> None:
    headings = list(map(str, y.columns)) if is_pandas(y) and y.ndim == 2 else []
    if (others := [x for x in headings if is_attribute(x)]) and has_waves(headings):
        warn(f"the columns {others} of y are read as steps: leave them out if they are none")
