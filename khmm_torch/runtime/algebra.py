"""Linear algebra for kernels, on vectors of any length and on small matrices stored by rows."""

import math

import numpy as np
from jaxtyping import Float64

from khmm_torch.runtime import simd
from khmm_torch.runtime.simd import LANES, load, multiply_add, store, zeros
from khmm_torch.runtime.subroutines import inlined, subroutine

Vector = Float64[np.ndarray, " n"]


@inlined
def copy(target: Vector, source: Vector, size: int) -> None:
    for k in range(size):
        target[k] = source[k]


@inlined
def dot(first: Vector, second: Vector, size: int) -> float:
    whole, lanes = size & -LANES, zeros()
    for k in range(0, whole, LANES):
        lanes = multiply_add(load(first + k), load(second + k), lanes)
    total = simd.total(lanes)
    for k in range(whole, size):
        total += first[k] * second[k]
    return total


@inlined
def add_multiple(target: Vector, factor: float, source: Vector, size: int) -> None:
    whole = size & -LANES
    for k in range(0, whole, LANES):
        store(target + k, multiply_add(factor, load(source + k), load(target + k)))
    for k in range(whole, size):
        target[k] += factor * source[k]


@subroutine
def solve_positive(matrix: Vector, right: Vector, size: int) -> bool:
    """By Cholesky, in place, from the lower triangle. False if that is not positive definite."""
    for a in range(size):
        row = matrix + a * size
        for b in range(a):
            row[b] = (row[b] - dot(row, matrix + b * size, b)) * matrix[b * size + b]
        square = row[a] - dot(row, row, a)
        if not square > 0:
            return False
        row[a] = 1 / math.sqrt(square)
        right[a] = (right[a] - dot(row, right, a)) * row[a]
    for a in range(size - 1, -1, -1):
        right[a] *= matrix[a * size + a]
        add_multiple(right, -right[a], matrix + a * size, a)
    return True
