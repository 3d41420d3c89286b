"""The pieces that kernels are made of.

Numba would optimise each piece and make machine code of it, and then do both again in every caller,
and once more for each literal argument. Here a piece is only translated, once, and the kernel that
it ends up in is optimised as a whole. That halves the time of a first call.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import compiler, typed_passes, types, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin

# Compiled code counts no references to arrays, so it cannot allocate: its caller provides all room.
OPTIONS: Any = {"error_model": "numpy", "_nrt": False}
_UNFINISHED: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inlined(function: Callable[..., Any]) -> Any:
    """A small piece, inlined so that sizes known at compile time reach its loops."""
    return _callable_from_kernels(function, inline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """A larger piece, which stays a function of its own."""
    return _callable_from_kernels(function, inline=False)


def _callable_from_kernels(function: Callable[..., Any], inline: bool) -> Any:
    class Typing(templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: Any, _: Any) -> Any:
            return _translated(function, inline, tuple(map(types.unliteral, arguments))).signature

    templates.infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _translated(function, inline, signature.args)
        context.add_linking_libs([code.library])
        callee = context.declare_function(builder.module, code.fndesc)
        kinds, attributes = (signature.return_type, signature.args), () if inline else ("noinline",)
        return context.call_conv.call_function(builder, callee, *kinds, arguments, attributes)[1]

    return function


class Translator(compiler.CompilerBase):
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


@cache
def _translated(function: Callable[..., Any], inline: bool, arguments: Any) -> Any:
    flags: Any = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, {"nopython": True, **OPTIONS, **_UNFINISHED})
    flags.no_compile, flags.forceinline = True, inline
    contexts = (cpu_target.typing_context, cpu_target.target_context)
    library = contexts[1].codegen().create_library(function.__name__)
    library._optimize_functions = library._optimize_final_module = lambda *_: None
    library._finalize_final_module = lambda: setattr(library, "_finalized", True)
    return compiler.compile_extra(
        *contexts, function, arguments, None, flags, {}, library, Translator
    )
