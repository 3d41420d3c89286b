"""Small linear algebra for the kernels. Vectors are padded with zeros to `width` doubles."""

from typing import Any

from khmm_torch.inference.backends.numba.records import Doubles, Job
from khmm_torch.runtime import simd
from khmm_torch.runtime.simd import LANES, load, multiply_add, store, times, zeros
from khmm_torch.runtime.subroutines import inlined

PANEL = 5  # rows that a panel keeps in registers
Panel = tuple[Any, Any, Any, Any, Any]


@inlined
def clear(target: Any, size: int) -> None:
    for k in range(size):
        target[k] = 0


@inlined
def rescale(target: Doubles, factor: float, source: Doubles, width: int) -> None:
    for v in range(0, width, LANES):
        store(target + v, times(factor, load(source + v)))


@inlined
def multiply(target: Doubles, first: Doubles, second: Doubles, width: int) -> None:
    for v in range(0, width, LANES):
        store(target + v, times(load(first + v), load(second + v)))


@inlined
def add_multiple(target: Doubles, factor: float, source: Doubles, width: int) -> None:
    for v in range(0, width, LANES):
        store(target + v, multiply_add(factor, load(source + v), load(target + v)))


@inlined
def dot(first: Doubles, second: Doubles, width: int) -> float:
    products = zeros()
    for v in range(0, width, LANES):
        products = multiply_add(load(first + v), load(second + v), products)
    return simd.total(products)


@inlined
def mass(vector: Doubles, width: int) -> float:
    lanes = zeros()
    for v in range(0, width, LANES):
        lanes = multiply_add(1.0, load(vector + v), lanes)
    return simd.total(lanes)


@inlined
def _join(maximum: bool, factor: float, vector: Any, other: Any) -> Any:
    if maximum:
        return simd.multiply_max(factor, vector, other)
    return multiply_add(factor, vector, other)


@inlined
def mix_two(job: Job, weights: Doubles, one: Doubles, other: Doubles) -> tuple[Any, Any]:
    """Two SIMD vectors of `weights @ matrix`, with sums or maxima. Two halves halve the wait."""
    states, width, maximum = job.states, job.width, job.maximum
    a, b = times(weights[0], load(one)), times(weights[0], load(other))
    if states == 1:
        return a, b
    c, d = times(weights[1], load(one + width)), times(weights[1], load(other + width))
    i = 2
    while i + 1 < states:
        a = _join(maximum, weights[i], load(one + i * width), a)
        b = _join(maximum, weights[i], load(other + i * width), b)
        c = _join(maximum, weights[i + 1], load(one + (i + 1) * width), c)
        d = _join(maximum, weights[i + 1], load(other + (i + 1) * width), d)
        i += 2
    if i < states:
        a = _join(maximum, weights[i], load(one + i * width), a)
        b = _join(maximum, weights[i], load(other + i * width), b)
    return _join(maximum, 1.0, a, c), _join(maximum, 1.0, b, d)


@inlined
def mix(job: Job, weights: Doubles, matrix: Doubles) -> Any:
    return mix_two(job, weights, matrix, matrix)[0]


@inlined
def panel_rows(wanted: int) -> tuple[int, int, int, int]:
    """A panel's rows after the first. Where fewer are `wanted`, the last is repeated."""
    second = 1 if wanted > 1 else 0
    third = 2 if wanted > 2 else second
    fourth = 3 if wanted > 3 else third
    return second, third, fourth, 4 if wanted > 4 else fourth


def _panel_operations(load_row: Any) -> tuple[Any, Any]:
    @inlined
    def accumulate(
        panel: Panel, n: Any, weights: Doubles, apart: int, rows: Doubles, stride: int, depth: int
    ) -> Panel:
        """panel[m] plus the sum over k of weights[k * apart + m] times row k."""
        a, b, c, d, e = panel
        for k in range(depth):
            row, factors = load_row(rows + k * stride), weights + k * apart
            a, b = multiply_add(factors[0], row, a), multiply_add(factors[n[0]], row, b)
            c, d = multiply_add(factors[n[1]], row, c), multiply_add(factors[n[2]], row, d)
            e = multiply_add(factors[n[3]], row, e)
        return a, b, c, d, e

    @inlined
    def add_products(
        sums: Doubles,
        step: int,
        count: int,
        weights: Doubles,
        apart: int,
        rows: Doubles,
        stride: int,
        depth: int,
    ) -> None:
        """The same, for `count` vectors in memory that lie `step` apart."""
        for m in range(0, count, PANEL):
            n, at = panel_rows(count - m), sums + m * step
            p, q, r, s = at + n[0] * step, at + n[1] * step, at + n[2] * step, at + n[3] * step
            panel = (load_row(at), load_row(p), load_row(q), load_row(r), load_row(s))
            a, b, c, d, e = accumulate(panel, n, weights + m, apart, rows, stride, depth)
            store(at, a), store(p, b), store(q, c), store(r, d), store(s, e)

    return accumulate, add_products


_, add_products = _panel_operations(load)
accumulate_wide, add_wide_products = _panel_operations(simd.load_wide)
