"""Treating a record of tensors, whose first axes run over the same items, as one tensor."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

Record = TypeVar("Record")
_ARRAYS = (Tensor, np.ndarray)
Index: TypeAlias = slice | Tensor | np.ndarray
Absent: TypeAlias = Any
"""None, in a field that was not asked for. As `Any`, it spares whoever did ask a check."""


def each(function: Callable[..., Any], record: Record, *others: Any) -> Record:
    """Apply `function` to every array of nested named tuples. Other fields stay as they are."""
    if isinstance(record, tuple):
        fields = [each(function, *parts) for parts in zip(record, *others, strict=True)]
        return type(record)(*fields)
    return function(record, *others) if isinstance(record, _ARRAYS) else record


def take(record: Record, index: Index) -> Record:
    return each(lambda field: field if is_all(index, field) else field[index], record)


def is_all(index: Index, items: Any) -> bool:
    """Most blocks are the whole batch, and a small fit is little but tensor calls."""
    return isinstance(index, slice) and index == slice(0, items.shape[0])


def put(record: Record, index: Index, part: Record) -> None:
    each(lambda field, new: field.__setitem__(index, new), record, part)


def concatenate(records: Sequence[Record]) -> Record:
    return each(lambda *fields: torch.cat(fields), *records) if len(records) > 1 else records[0]


def choose(condition: Bool[Tensor, " items"], yes: Record, no: Record) -> Record:
    return each(lambda a, b: a.where(condition.reshape(-1, *[1] * (b.ndim - 1)), b), yes, no)


def flat(tensor: Tensor, batch: tuple[int, ...], axes: int) -> Tensor:
    """Broadcast all but the last `axes` axes to `batch`, and merge them into one."""
    trailing = tensor.shape[tensor.ndim - axes :]
    if tensor.shape != (*batch, *trailing):
        tensor = tensor.expand(*batch, *trailing)
    return tensor if len(batch) == 1 else tensor.reshape(math.prod(batch), *trailing)
