"""Handing a named tuple of arrays and numbers to compiled code, as one address.

Numba passes an array as seven or more values, and checks every index for a sign. A kernel with
dozens of arrays then takes many times as long to compile, and to call. Inside a record, an array
is a bare pointer to its first item: `pointer[k]` is an item, and `pointer + k` a pointer to it.
Nothing checks those indices.
"""

import copy
import ctypes
import math
import operator
import struct
from array import array
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import extending, types

from khmm_torch.runtime.private_jaxtyping import dtype_name
from khmm_torch.runtime.private_numba import type_attributes

_LINE = 64  # bytes in a cache line
_WORD = 8  # bytes in every field


def room(*shape: int) -> Any:
    """Stands for an array of zeros that only the compiled code uses. It is its number of items."""
    return int(math.prod(shape))


class Packed:
    """A record as compiled code reads it. It keeps its arrays alive.

    Fields are annotated as `int`, `float`, `bool`, another record, or an array of one exact type.
    One that is annotated as `Packed` is a bare address, for another routine.
    """

    def __init__(self, record: Any) -> None:
        self.record = record
        self._kept: list[Any] = []
        self._rooms: list[tuple[array, int]] = []
        self._bytes = 0
        self._words = self._laid_out(record)
        self._room = np.zeros(self._bytes + _LINE, np.uint8)
        first = -(-_address(self._room) // _LINE) * _LINE
        for words, place in self._rooms:
            words[place] += first
        self.address = self._words.buffer_info()[0]

    def _laid_out(self, record: Any) -> array:
        words = array("q")
        for value, kind in zip(record, _kinds(record.__class__).values(), strict=True):
            if kind is int or kind is bool:
                words.append(value)
            elif kind is float:
                words.frombytes(struct.pack("d", value))
            elif type(value) is int:
                self._rooms.append((words, len(words)))
                words.append(self._bytes)
                self._bytes += -(-value * kind.itemsize // _LINE) * _LINE
            elif type(value) is Packed:
                words.append(value.address)
            elif isinstance(value, tuple):
                self._kept.append(self._laid_out(value))
                words.append(self._kept[-1].buffer_info()[0])
            elif value.dtype == kind and value.flags.c_contiguous:
                words.append(_address(value))
            else:
                raise TypeError(f"compiled code needs a contiguous array of {kind}")
        return words

    def replace(self, name: str, value: "Packed") -> "Packed":
        """With another record in one field. The two share all else, and their room."""
        other = copy.copy(self)
        other._words, other._kept = array("q", self._words), [*self._kept, value]
        other._words[self.record._fields.index(name)] = value.address
        other.address = other._words.buffer_info()[0]
        return other


def aligned_zeros(*shape: int) -> np.ndarray:
    """Doubles that start on a cache line."""
    size = math.prod(shape)
    oversized = np.zeros(size + _LINE // _WORD)
    first = -_address(oversized) % _LINE // _WORD
    return oversized[first : first + size].reshape(shape)


def _address(items: np.ndarray) -> int:
    try:  # three times as fast, where it works
        return ctypes.addressof(ctypes.c_char.from_buffer(items.data))
    except (TypeError, ValueError):
        return items.ctypes.data


@cache
def _kinds(record: Any) -> dict[str, Any]:
    return {
        name: np.dtype(dtype) if (dtype := dtype_name(kind)) else kind
        for name, kind in record.__annotations__.items()
    }


_SCALARS = {int: types.intp, bool: types.intp, Packed: types.intp, float: types.float64}


class Pointer(types.CPointer):
    """A type of our own, so that its arithmetic changes nothing for other users of Numba."""


class RecordType(types.Type):
    """The `constants` are fields whose values are compiled in, which unrolls loops over them."""

    def __init__(self, record: Any, **constants: int) -> None:
        self.record, self.constants = record, constants
        super().__init__(f"{record.__module__}.{record.__name__}{constants}")

    def field(self, name: str) -> Any:
        kind = _kinds(self.record)[name]
        if isinstance(kind, np.dtype):
            return Pointer(types.int8 if kind == np.bool_ else numba.from_dtype(kind))
        return _SCALARS.get(kind) or RecordType(kind)


extending.register_model(Pointer)(extending.models.PointerModel)
extending.register_model(RecordType)(extending.models.OpaqueModel)
type_attributes(RecordType, RecordType.field)


@extending.lower_getattr_generic(RecordType)
def _read_field(context: Any, builder: Any, record: RecordType, address: Any, name: str) -> Any:
    kind = record.field(name)
    if name in record.constants:
        return context.get_constant(kind, int(record.constants[name]))
    fields = builder.bitcast(address, context.get_value_type(kind).as_pointer())
    place = context.get_constant(types.intp, record.record._fields.index(name))
    value = builder.load(builder.gep(fields, [place]))
    # No store can change a field, so a loop need not read it again.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@extending.type_callable(operator.add)
def _type_shift(_: Any) -> Any:
    def signature_for(pointer: Any, offset: Any) -> Any:
        return pointer(pointer, types.intp) if isinstance(pointer, Pointer) else None

    return signature_for


@extending.lower_builtin(operator.add, Pointer, types.intp)
def _shift(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]])
