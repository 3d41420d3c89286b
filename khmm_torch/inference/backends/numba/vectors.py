"""Small linear algebra for the kernels. Vectors are padded with zeros to `width` doubles."""

from typing import Any, NamedTuple

from khmm_torch.inference.backends.numba.records import Flat, Sizes
from khmm_torch.runtime import simd
from khmm_torch.runtime.compiled import inlined
from khmm_torch.runtime.simd import NARROW, item, load, multiply_add, store, times

PANEL = 5  # rows that a panel keeps in registers


class Rows(NamedTuple):
    """Rows inside an array: the offset of the first, and the distance to each next one."""

    array: Any
    at: int
    stride: int


@inlined
def rescale(target: Any, at: int, factor: float, source: Any, origin: int, width: int) -> None:
    for v in range(0, width, NARROW):
        store(target, at + v, times(factor, load(source, origin + v)))


@inlined
def dot(first: Any, at: int, second: Any, origin: int, width: int) -> float:
    products = times(load(first, at), load(second, origin))
    for v in range(NARROW, width, NARROW):
        products = multiply_add(load(first, at + v), load(second, origin + v), products)
    return simd.total(products)


@inlined
def mass(vector: Any, at: int, width: int) -> float:
    lanes = load(vector, at)
    for v in range(NARROW, width, NARROW):
        lanes = multiply_add(1.0, load(vector, at + v), lanes)
    return simd.total(lanes)


@inlined
def normalise(vector: Any, at: int, width: int) -> float:
    """Scale a vector to sum to one, and return the factor."""
    factor = 1 / mass(vector, at, width)
    rescale(vector, at, factor, vector, at, width)
    return factor


@inlined
def _join(maximum: bool, factor: float, vector: Any, other: Any) -> Any:
    if maximum:
        return simd.multiply_max(factor, vector, other)
    return multiply_add(factor, vector, other)


@inlined
def mix(sizes: Sizes, weights: Flat, at: int, matrix: Any, origin: int, maximum: bool) -> Any:
    """One SIMD vector of `weights @ matrix`, with sums or maxima. Two halves halve the wait."""
    states, _, width, _ = sizes
    last = times(item(weights, at + states - 1), load(matrix, origin + (states - 1) * width))
    if states == 1:
        return last
    first = times(item(weights, at), load(matrix, origin))
    for i in range(1, states - 2, 2):
        row = origin + i * width
        first = _join(maximum, item(weights, at + i), load(matrix, row), first)
        last = _join(maximum, item(weights, at + i + 1), load(matrix, row + width), last)
    if states % 2:
        i = states - 2
        first = _join(maximum, item(weights, at + i), load(matrix, origin + i * width), first)
    return _join(maximum, 1.0, first, last)


@inlined
def _scaled(vector: Any, factors: Rows | None, n: int) -> Any:
    if factors is None:
        return vector
    return times(item(factors.array, factors.at + n * factors.stride), vector)


def _panel(load_row: Any) -> Any:
    @inlined
    def panel(
        target: Rows, source: Rows, weights: Rows, rows: Rows, depth: int, wanted: int, factors: Any
    ) -> None:
        """target[n] = (source[n] + sum of weights[k][n] * rows[k]) * factors[n], a vector each.

        It runs over `depth` values of k, and the first PANEL of `wanted` values of n.
        """
        (array, at, stride), last = source, min(wanted, PANEL) - 1
        a, b = load_row(array, at), load_row(array, at + min(1, last) * stride)
        c = load_row(array, at + min(2, last) * stride)
        d = load_row(array, at + min(3, last) * stride)
        e = load_row(array, at + last * stride)
        for k in range(depth):
            row = load_row(rows.array, rows.at + k * rows.stride)
            first = weights.at + k * weights.stride
            a = multiply_add(item(weights.array, first), row, a)
            b = multiply_add(item(weights.array, first + min(1, last)), row, b)
            c = multiply_add(item(weights.array, first + min(2, last)), row, c)
            d = multiply_add(item(weights.array, first + min(3, last)), row, d)
            e = multiply_add(item(weights.array, first + last), row, e)
        result, at, stride = target
        store(result, at, _scaled(a, factors, 0))
        if last >= 1:
            store(result, at + stride, _scaled(b, factors, 1))
        if last >= 2:
            store(result, at + 2 * stride, _scaled(c, factors, 2))
        if last >= 3:
            store(result, at + 3 * stride, _scaled(d, factors, 3))
        if last >= 4:
            store(result, at + 4 * stride, _scaled(e, factors, 4))

    return panel


narrow_panel = _panel(load)
wide_panel = _panel(simd.load_wide)
