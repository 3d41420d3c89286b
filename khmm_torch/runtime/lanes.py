"""The pieces of Triton kernels, in which every lane works alone on one item.

A small vector is a tuple, and so lives in the lane's registers with no padding. A matrix is a tuple
of rows. Importing this file needs Triton.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import triton
import triton.language as tl

# The compiler evaluates annotations, and knows only its own types and named tuples.
Number: TypeAlias = tl.tensor  # one for each lane
Pointer: TypeAlias = tl.tensor
Vector: TypeAlias = tl.tuple
Matrix: TypeAlias = tl.tuple

_MANTISSA_BITS = tl.constexpr(52)
_BIAS = tl.constexpr(1023)


def kernel(function: Callable[..., None]) -> Any:
    """For `gpu.launch`. One binary serves all sizes and addresses: the one that was checked.

    Triton would compile anew for a size of 1, and for sizes and addresses that 16 divides.
    """
    parameters = inspect.signature(function).parameters.values()
    variables = [x.name for x in parameters if x.annotation is not tl.constexpr]
    options = {"do_not_specialize": variables, "do_not_specialize_on_alignment": variables}
    return triton.jit(function, **options)


@triton.jit
def item_index(count: Number, LANES: tl.constexpr) -> tuple[Number, Number]:
    """A lane's item, and whether it is real. Spare lanes repeat the last, and must not write.

    It has 64 bits, and so has every offset that is computed from it.
    """
    item = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    return tl.minimum(item, count - 1), item < count


@triton.jit
def load(at: Pointer, SIZE: tl.constexpr) -> Vector:
    result: Vector = ()
    for i in tl.static_range(SIZE):
        result += (tl.load(at + i),)
    return result


@triton.jit
def load_matrix(at: Pointer, SIZE: tl.constexpr) -> Matrix:
    result: Matrix = ()
    for i in tl.static_range(SIZE):
        result += (load(at + i * SIZE, SIZE),)
    return result


@triton.jit
def store(at: Pointer, vector: Vector, mask: Number) -> None:
    for i in tl.static_range(len(vector)):
        tl.store(at + i, vector[i], mask)


@triton.jit
def add(at: Pointer, number: Number, mask: Number) -> None:
    """To memory that other lanes add to as well. Only a later kernel may read it."""
    tl.atomic_add(at, number, mask, sem="relaxed")


@triton.jit
def add_each(at: Pointer, stride: Number, vector: Vector, factor: Number, mask: Number) -> Pointer:
    """Returns where the next vector would go."""
    for i in tl.static_range(len(vector)):
        add(at, vector[i] * factor, mask)
        at += stride
    return at


@triton.jit
def unit(index: Number, SIZE: tl.constexpr) -> Vector:
    """All zeros if the index is out of range."""
    result: Vector = ()
    for i in tl.static_range(SIZE):
        result += ((index == i).to(tl.float64),)
    return result


@triton.jit
def entry(vector: Vector, index: Number) -> Number:
    """Zero if the index is out of range."""
    result = tl.where(index == 0, vector[0], 0)
    for i in tl.static_range(1, len(vector)):
        result = tl.where(index == i, vector[i], result)
    return result


@triton.jit
def choose(condition: Number, yes: Vector, no: Vector) -> Vector:
    return [tl.where(condition, pair[0], pair[1]) for pair in _zipped(yes, no)]


@triton.jit
def times(first: Vector, second: Vector) -> Vector:
    return [pair[0] * pair[1] for pair in _zipped(first, second)]


@triton.jit
def scaled(vector: Vector, factor: Number) -> Vector:
    return [x * factor for x in vector]


@triton.jit
def plus_multiple(vector: Vector, factor: Number, other: Vector) -> Vector:
    return [pair[0] + factor * pair[1] for pair in _zipped(vector, other)]


@triton.jit
def plus_at(vector: Vector, index: Number, number: Number) -> Vector:
    result: Vector = ()
    for i in tl.static_range(len(vector)):
        result += (vector[i] + tl.where(index == i, number, 0),)
    return result


@triton.jit
def total(vector: Vector) -> Number:
    result = vector[0]
    for i in tl.static_range(1, len(vector)):
        result += vector[i]
    return result


@triton.jit
def dot(first: Vector, second: Vector) -> Number:
    return total(times(first, second))


@triton.jit
def normalised(vector: Vector) -> Vector:
    return scaled(vector, 1 / total(vector))


@triton.jit
def row_product(vector: Vector, matrix: Matrix) -> Vector:
    result = scaled(matrix[0], vector[0])
    for i in tl.static_range(1, len(vector)):
        result = plus_multiple(result, vector[i], matrix[i])
    return result


@triton.jit
def column_product(matrix: Matrix, vector: Vector) -> Vector:
    return [dot(row, vector) for row in matrix]


@triton.jit
def plus_outer(matrix: Matrix, left: Vector, right: Vector) -> Matrix:
    return [plus_multiple(pair[0], pair[1], right) for pair in _zipped(matrix, left)]


@triton.jit
def power_of_two(exponent: Number) -> Number:
    """Of a 64-bit integer up to 1023. Below -1022 it is zero."""
    return (tl.maximum(exponent + _BIAS, 0) << _MANTISSA_BITS).to(tl.float64, bitcast=True)


@triton.jit
def rescaled(vector: Vector) -> tuple[Vector, Number]:
    """Divided by the power of two that brings it near one, which is exact; and that exponent."""
    size = total([tl.abs(x) for x in vector])
    exponent = (size.to(tl.int64, bitcast=True) >> _MANTISSA_BITS) - _BIAS
    return scaled(vector, power_of_two(-exponent)), exponent


@triton.jit
def _zipped(first: Vector, second: Vector) -> Vector:
    result: Vector = ()
    for i in tl.static_range(len(first)):
        result += ((first[i], second[i]),)
    return result
