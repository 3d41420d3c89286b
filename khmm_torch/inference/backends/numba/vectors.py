"""Small linear algebra for the kernels. Vectors are padded with zeros to `width` doubles."""

from typing import Any

from khmm_torch.inference.backends.numba.records import Flat, Sizes
from khmm_torch.runtime import simd
from khmm_torch.runtime.compiled import inlined
from khmm_torch.runtime.simd import NARROW, item, load, multiply_add, store, times

Rows = tuple[Any, int, int]  # an array, the offset of its first row, and the stride
PANEL = 5  # rows that a panel keeps in registers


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
def _scaled(vector: Any, factors: Any, n: int) -> Any:
    if factors is None:
        return vector
    return times(item(factors[0], factors[1] + n), vector)


def _panel(load_row: Any) -> Any:
    @inlined
    def panel(
        target: Rows, source: Rows, weights: Rows, rows: Rows, depth: int, wanted: int, factors: Any
    ) -> None:
        """target[n] = (source[n] + sum of weights[k][n] * rows[k]) * factors[n], a vector each.

        It runs over `depth` values of k, and the first PANEL of `wanted` values of n.
        """
        last = min(wanted, PANEL) - 1
        a = load_row(source[0], source[1])
        b = load_row(source[0], source[1] + min(1, last) * source[2])
        c = load_row(source[0], source[1] + min(2, last) * source[2])
        d = load_row(source[0], source[1] + min(3, last) * source[2])
        e = load_row(source[0], source[1] + last * source[2])
        for k in range(depth):
            row, first = load_row(rows[0], rows[1] + k * rows[2]), weights[1] + k * weights[2]
            a = multiply_add(item(weights[0], first), row, a)
            b = multiply_add(item(weights[0], first + min(1, last)), row, b)
            c = multiply_add(item(weights[0], first + min(2, last)), row, c)
            d = multiply_add(item(weights[0], first + min(3, last)), row, d)
            e = multiply_add(item(weights[0], first + last), row, e)
        array, at, stride = target
        store(array, at, _scaled(a, factors, 0))
        if last >= 1:
            store(array, at + stride, _scaled(b, factors, 1))
        if last >= 2:
            store(array, at + 2 * stride, _scaled(c, factors, 2))
        if last >= 3:
            store(array, at + 3 * stride, _scaled(d, factors, 3))
        if last >= 4:
            store(array, at + 4 * stride, _scaled(e, factors, 4))

    return panel


narrow_panel = _panel(load)
wide_panel = _panel(simd.load_wide)
