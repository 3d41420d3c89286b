"""Explicit SIMD vectors for Numba, whose own vectoriser gives up on loops this short.

LLVM maps the vectors onto whatever registers the processor has. Indices count doubles from the
start of a contiguous array, and are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

NARROW = 8  # doubles in an AVX-512 register, and in a cache line
WIDE = 32  # four registers, whose independent products hide each other's latency
# An intrinsic is called without its first argument, which type checkers cannot follow.
intrinsic: Any = extending.intrinsic


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector{lanes}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.DoubleType(), vector.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    pointer = ir.VectorType(ir.DoubleType(), lanes).as_pointer()
    return builder.bitcast(builder.gep(data, [args[1]]), pointer)


def _spread(builder: Any, value: Any, like: Any) -> Any:
    """A scalar in every lane; a vector stays as it is."""
    if value.type == like.type:
        return value
    first = builder.insert_element(like.type(ir.Undefined), value, ir.IntType(32)(0))
    zeros = ir.VectorType(ir.IntType(32), like.type.count)(None)
    return builder.shuffle_vector(first, first, zeros)


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, lanes), align=8)

        return _Vector(lanes)(array, types.intp), emit

    return load


load = _loader(NARROW)
load_wide = _loader(WIDE)


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """One double, without the test for a negative index that Numba's own indexing makes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return types.float64(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector.lanes), align=8)

    return types.void(array, types.intp, vector), emit


@intrinsic
def times(_: Any, factor: Any, vector: Any) -> Any:
    """factor * vector, for a scalar or a vector factor."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(_spread(builder, args[0], args[1]), args[1])

    return vector(factor, vector), emit


@intrinsic
def multiply_add(_: Any, factor: Any, vector: Any, addend: Any) -> Any:
    """factor * vector + addend, fused where the processor can."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[1].type
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{kind.count}f64"
        )
        return builder.call(fused, [_spread(builder, args[0], args[1]), args[1], args[2]])

    return vector(factor, vector, vector), emit


@intrinsic
def multiply_max(_: Any, factor: Any, vector: Any, other: Any) -> Any:
    """The larger of factor * vector and other, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(_spread(builder, args[0], args[1]), args[1])
        return builder.select(builder.fcmp_ordered(">", product, args[2]), product, args[2])

    return vector(factor, vector, vector), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, lanes = args[0], vector.lanes
        while lanes > 1:
            lanes //= 2
            picks = ir.VectorType(ir.IntType(32), lanes)
            low = builder.shuffle_vector(value, value, picks(list(range(lanes))))
            high = builder.shuffle_vector(value, value, picks(list(range(lanes, 2 * lanes))))
            value = builder.fadd(low, high)
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(vector), emit


@intrinsic
def exceeds(_: Any, vector: Any, bound: Any) -> Any:
    """Whether any lane is above `bound`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(">", args[0], _spread(builder, args[1], args[0]))
        bits = ir.IntType(vector.lanes)
        return builder.icmp_unsigned("!=", builder.bitcast(above, bits), bits(0))

    return types.boolean(vector, types.float64), emit
