"""The pieces that kernels are made of.

Numba would optimise each piece and make machine code of it, and then do both again in every caller,
and once more for each literal argument. Here a piece is only translated, once, and the kernel that
it ends up in is optimised as a whole. That halves the time of a first call.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from numba import extending, types

from khmm_torch.runtime.private_numba import Unoptimised


def inlined(function: Callable[..., Any]) -> Any:
    """A small piece, inlined so that sizes known at compile time reach its loops."""
    return _callable_from_kernels(function, inline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """A larger piece, which stays a function of its own."""
    return _callable_from_kernels(function, inline=False)


def _callable_from_kernels(function: Callable[..., Any], inline: bool) -> Any:
    @cache
    def translated(*kinds: Any) -> Unoptimised:
        return Unoptimised(function, kinds, inline)

    @wraps(function)  # Numba matches a call's arguments to this signature
    def signature_for(*kinds: Any) -> Any:
        return translated(*map(types.unliteral, kinds)).signature

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return translated(*signature.args).emit_call(context, builder, arguments)

    extending.type_callable(function)(lambda _: signature_for)
    extending.lower_builtin(function, types.VarArg(types.Any))(emit)
    return function
