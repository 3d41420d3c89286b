"""Compiling CPU kernels."""

import ctypes
import math
import time
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba import extending, types
from numba.core import event

from khmm_torch.runtime import private_numba
from khmm_torch.runtime.notes import note
from khmm_torch.runtime.records import Packed, RecordType
from khmm_torch.runtime.threads import once

_ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_ssize_t)
NOTICE = "compiling kernels, which takes seconds; later runs find them on disk"
_SECONDS_IN_A_ROW = 3
_functions: weakref.WeakSet[Callable[..., Any]] = weakref.WeakSet()  # of our kernels


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache on disk wherever Numba finds a writable folder."""
    _functions.add(function)
    return private_numba.cached_dispatcher(function)


class Routine(NamedTuple):
    """A kernel that works on the items `first` to `stop` of a record. Other kernels can call it."""

    address: int
    dispatcher: Any  # which owns the code

    def __call__(self, record: Packed, first: int, stop: int) -> None:
        _ROUTINE(self.address)(record.address, first, stop)


@once  # its address is in use for as long as the process lives
def routine(function: Callable[..., None], record: type, **constants: int) -> Routine:
    """Compile `function(record, first, stop)`, with some of the record's fields as constants."""
    _functions.add(function)
    arguments = (RecordType(record, **constants), types.intp, types.intp)
    return Routine(*private_numba.cached_cfunc(function, arguments))


@extending.intrinsic
def _call(_: Any, address: Any, record: Any, first: Any, stop: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [x.type for x in arguments[1:]])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.void(*[types.intp] * 4), emit


call: Any = _call
"""Inside a kernel: `call(routine.address, record.address, first, stop)`."""


class _Announcer(event.Listener):
    """One notice serves the kernels that are compiled in a row. It ignores the program's own."""

    quiet_until = -math.inf

    def on_start(self, compilation: Any) -> None:
        if self._is_ours(compilation) and time.monotonic() > self.quiet_until:
            note(NOTICE)

    def on_end(self, compilation: Any) -> None:
        if self._is_ours(compilation):
            self.quiet_until = time.monotonic() + _SECONDS_IN_A_ROW

    @staticmethod
    def _is_ours(compilation: Any) -> bool:
        return getattr(compilation.data["dispatcher"], "py_func", None) in _functions


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def has_kernels(device: torch.device) -> bool:
    return device.type == "cpu"
