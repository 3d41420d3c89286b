"""All that the package uses of Numba's private or undocumented parts.

Costs are in CPU time, for the imports and a first fit of 3 states and 1000 steps. That takes about
14 seconds with an empty cache, and 2.7 with the kernels cached.

- `Unoptimised`. With `register_jitable` in its place, an empty cache costs 90% more.
- `_ShortPipeline`. With Numba's usual passes, an empty cache costs 14% more.
- `type_attributes`. With an `overload_attribute` for each field, an empty cache costs 50% more.
- `_Cache`. `cache=True` lets two processes give one signature the other's code, trusts a damaged
  file, and misses a change in another module. `numba.cfunc` takes no other cache, hence
  `cached_cfunc`. Loading without Numba's registries also saves 7% with the kernels cached, and
  needs `_nrt=False`.
- `_with_unique_symbols`. Numba tells apart functions of one name, such as closures, by a count that
  starts at 1 in each process. Cached code from two processes could then hold two functions under
  one symbol, and link to the wrong one. No option sets that count.
"""

import itertools
import pickle
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba import extending
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.core.typing.templates import AttributeTemplate

from khmm_torch.runtime.interrupts import interrupted_between_passes
from khmm_torch.runtime.kernel_cache import KernelFiles
from khmm_torch.runtime.threads import exclusive

TESTED_WITH = {"numba": "0.68.1"}
"""The newest version that has passed the tests. `pyproject.toml` stops at its minor release."""
# Compiled code counts no references to arrays, so it cannot allocate: its caller provides all room.
_OPTIONS: Any = {"error_model": "numpy", "_nrt": False}
_WITHOUT_WRAPPERS: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_SYMBOL_BITS = 62  # of the random number from which a compilation counts its functions


def cached_dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """As `numba.njit(cache=True)`, with the cache of `kernel_cache`."""
    dispatcher: Any = numba.njit(function, nogil=True, **options, **_OPTIONS)
    if dispatcher is not function:  # NUMBA_DISABLE_JIT leaves the function as it is
        dispatcher.compile = _with_unique_symbols()(dispatcher.compile)
        with suppress(RuntimeError, OSError):
            dispatcher._cache = _Cache(function)
    return dispatcher


def cached_cfunc(function: Callable[..., None], arguments: tuple[Any, ...]) -> tuple[int, Any]:
    """As `numba.cfunc(cache=True)`. It gives the code's address, and the code's owner."""
    dispatcher = cached_dispatcher(function, no_cpython_wrapper=True, pipeline_class=_ShortPipeline)
    dispatcher.compile(arguments)
    code = dispatcher.overloads[arguments]
    with _with_unique_symbols():
        address = code.library.get_pointer_to_function(code.fndesc.llvm_cfunc_wrapper_name)
    return address, dispatcher


class _Cache(FunctionCache):
    """Raises `RuntimeError` if there is no writable folder, and `OSError` if there is no source."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _Pickles(function, Path(self.cache_path), self._impl.filename_base)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Without first loading all that Numba can compile."""
        with suppress(OSError):
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full or read-only disk costs the next process a compilation
            super().save_overload(sig, data)


class _Pickles(KernelFiles):
    """In place of Numba's index. A key holds the arguments' types, and then the processor."""

    def load(self, key: Any) -> Any:
        content = self.read(self._text(key))
        return None if content is None else pickle.loads(content)

    def save(self, key: Any, data: Any) -> None:
        self.write(self._text(key), dumps(data))

    @staticmethod
    def _text(key: Any) -> str:
        signature, *rest = key
        return repr([list(map(str, signature)), rest])


@contextmanager
def _with_unique_symbols() -> Iterator[None]:
    """Around all compiling and loading. New symbols get names that no other process gives."""
    with exclusive(), global_compiler_lock, interrupted_between_passes():
        usual = FunctionIdentity._unique_ids
        FunctionIdentity._unique_ids = itertools.count(secrets.randbits(_SYMBOL_BITS))
        try:
            yield
        finally:
            FunctionIdentity._unique_ids = usual


class _ShortPipeline(compiler.CompilerBase):
    """The passes that code without closures, arrays' expressions and `with` blocks needs."""

    def define_pipelines(self) -> list[PassManager]:
        passes = PassManager("subroutine")
        for each in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.GenericRewrites,
            typed_passes.NopythonTypeInference,
            typed_passes.IRLegalization,
            typed_passes.AnnotateTypes,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            passes.add_pass(each)
        passes.finalize()
        return [passes]


class Unoptimised:
    """A function in LLVM's language, which is optimised only as a part of its callers."""

    def __init__(self, function: Callable[..., Any], arguments: Any, inline: bool) -> None:
        flags: Any = compiler.Flags()
        cpu_target.options.parse_as_flags(
            flags, {"nopython": True, **_OPTIONS, **_WITHOUT_WRAPPERS}
        )
        flags.no_compile, flags.forceinline = True, inline
        contexts = (cpu_target.typing_context, cpu_target.target_context)
        library = contexts[1].codegen().create_library(function.__name__)
        library._optimize_functions = library._optimize_final_module = lambda *_: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        self._code = compiler.compile_extra(
            *contexts, function, arguments, None, flags, {}, library, _ShortPipeline
        )
        self._attributes = () if inline else ("noinline",)
        self.signature = self._code.signature

    def emit_call(self, context: Any, builder: Any, arguments: Any) -> Any:
        context.add_linking_libs([self._code.library])
        callee = context.declare_function(builder.module, self._code.fndesc)
        kinds = (self.signature.return_type, self.signature.args)
        _status, result = context.call_conv.call_function(
            builder, callee, *kinds, arguments, self._attributes
        )
        return result


def type_attributes(owner: type, type_of: Callable[[Any, str], Any]) -> None:
    """Any attribute of a Numba type of class `owner` has the type `type_of(instance, name)`."""

    @extending.infer_getattr
    class Attributes(AttributeTemplate):
        key = owner
        generic_resolve: Any = staticmethod(type_of)
