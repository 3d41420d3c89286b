"""Compiling CPU kernels."""

import ctypes
import itertools
import math
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numba
import torch
from llvmlite import ir
from numba.core import types
from numba.core.bytecode import FunctionIdentity
from numba.core.compiler_lock import global_compiler_lock

from khmm_torch.runtime.kernel_cache import KernelCache
from khmm_torch.runtime.notes import note
from khmm_torch.runtime.records import Packed, RecordType
from khmm_torch.runtime.subroutines import OPTIONS, Translator
from khmm_torch.runtime.threads import exclusive, once

_SYMBOL_BITS = 62  # of the random number from which a compilation counts its functions
_ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_ssize_t)
NOTICE = "compiling kernels, which takes seconds; later runs find them on disk"
_SECONDS_IN_A_ROW = 3
_announced_until = -math.inf


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and cache on disk wherever Numba finds a writable folder."""
    dispatcher: Any = numba.njit(function, nogil=True, **options, **OPTIONS)
    if dispatcher is not function:  # NUMBA_DISABLE_JIT leaves the function as it is
        dispatcher.compile = _compiling()(dispatcher.compile)
        dispatcher._compiler.compile = _announced()(dispatcher._compiler.compile)
        with suppress(RuntimeError, OSError):
            dispatcher._cache = KernelCache(function)
    return dispatcher


class Routine(NamedTuple):
    """A kernel that works on the items `first` to `stop` of a record. Other kernels can call it."""

    address: int
    dispatcher: Any  # which owns the code

    def __call__(self, record: Packed, first: int, stop: int) -> None:
        _ROUTINE(self.address)(record.address, first, stop)


@once  # its address is in use for as long as the process lives
def routine(function: Callable[..., None], record: type, **constants: int) -> Routine:
    """Compile `function(record, first, stop)`, with some of the record's fields as constants."""
    dispatcher = kernel(function, no_cpython_wrapper=True, pipeline_class=Translator)
    arguments = (RecordType(record, **constants), types.intp, types.intp)
    dispatcher.compile(arguments)
    code = dispatcher.overloads[arguments]
    with _compiling():
        address = code.library.get_pointer_to_function(code.fndesc.llvm_cfunc_wrapper_name)
    return Routine(address, dispatcher)


@numba.extending.intrinsic
def _call(_: Any, address: Any, record: Any, first: Any, stop: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [x.type for x in arguments[1:]])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.void(*[types.intp] * 4), emit


call: Any = _call
"""Inside a kernel: `call(routine.address, record.address, first, stop)`."""


@contextmanager
def _announced() -> Iterator[None]:
    """One notice serves the kernels that are compiled in a row."""
    global _announced_until
    if time.monotonic() > _announced_until:
        note(NOTICE)
    yield
    _announced_until = time.monotonic() + _SECONDS_IN_A_ROW


@contextmanager
def _compiling() -> Iterator[None]:
    """Give the new code's symbols names that no other process gives.

    Numba tells apart functions of one name by a count that starts at 1 in each process. Cached code
    from two processes could then hold two functions under one symbol, and link to the wrong one.
    """
    with exclusive(), global_compiler_lock:
        usual = FunctionIdentity._unique_ids
        FunctionIdentity._unique_ids = itertools.count(secrets.randbits(_SYMBOL_BITS))
        try:
            yield
        finally:
            FunctionIdentity._unique_ids = usual


def has_kernels(device: torch.device) -> bool:
    return device.type == "cpu"
