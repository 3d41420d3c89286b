"""Turning containers into NumPy arrays without losing their masks, as `np.asarray` does."""

import sys
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_NUMBERS = (int, float, np.number, np.bool_)


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or a frame. Whoever has one has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_pandas_vector(value: Any) -> bool:
    """Whether this is an Index, a Categorical, or another of the arrays of pandas."""
    pandas = sys.modules.get("pandas")
    vectors = () if pandas is None else (pandas.api.extensions.ExtensionArray, pandas.Index)
    return isinstance(value, vectors)


def items_of(value: Any) -> Any:
    """The items of a list, a tuple, or a vector of objects; otherwise None."""
    if isinstance(value, list | tuple | deque):
        return None if hasattr(value, "_fields") else value
    is_vector = (isinstance(value, np.ndarray) or is_pandas(value)) and value.ndim == 1
    return list(value) if is_vector and value.dtype == object else None


def as_array(value: Any, arranged: Callable[[Any], Any]) -> np.ndarray:
    """A masked array if anything in `value` is masked or `pd.NA`.

    Every Series and frame in it goes through `arranged` first.
    """
    if isinstance(value, Tensor):
        return np.asarray((value.float() if value.dtype == torch.bfloat16 else value).cpu())
    if pandas := sys.modules.get("pandas"):
        value = arranged(value) if is_pandas(value) else value
        if value is pandas.NA:
            return np.ma.masked
        if _is_nullable(value):
            return np.ma.array(value.to_numpy(float, na_value=0), mask=np.array(pandas.isna(value)))
    if not isinstance(value, list | tuple | deque):
        array = np.asanyarray(value)
        array = array if np.ma.isMaskedArray(array) else np.asarray(array)
        if array.dtype != object or not array.ndim:
            return array
        value = list(array)
    if all(issubclass(kind, _NUMBERS) for kind in set(map(type, value))):
        return np.asarray(value)
    return _stacked([x if isinstance(x, _NUMBERS) else as_array(x, arranged) for x in value])


def _is_nullable(value: Any) -> bool:
    if not (is_pandas(value) or is_pandas_vector(value)):
        return False
    types = set(value.dtypes) if value.ndim == 2 else {value.dtype}
    return all(x.kind in "biuf" for x in types) and not all(isinstance(x, np.dtype) for x in types)


def _stacked(parts: list[Any]) -> np.ndarray:
    masked = {i: part for i, part in enumerate(parts) if isinstance(part, np.ma.MaskedArray)}
    if not masked:
        return np.asarray(parts)
    # A bare `np.ma.masked` stands for a whole item, of the others' shape.
    blank = np.zeros(next((np.shape(x) for x in parts if x is not np.ma.masked), ()), bool)
    for i, part in masked.items():
        parts[i] = blank if part is np.ma.masked else part.data
    mask = np.zeros((data := np.asarray(parts)).shape, bool)
    for i, part in masked.items():
        mask[i] = np.ma.getmask(part)
    return np.ma.array(data, mask=mask)
