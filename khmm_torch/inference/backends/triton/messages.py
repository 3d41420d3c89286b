"""The kernels for the messages: across each chunk, between chunks, and then within them."""

import math

import triton
import triton.language as tl

from khmm_torch.inference.backends.triton.recursion import Chunk, Data, backward, chunk_at, emitted
from khmm_torch.runtime import lanes
from khmm_torch.runtime.lanes import Matrix, Number, Pointer, Vector

_LOG_TWO = tl.constexpr(math.log(2))


@lanes.kernel
def transfer(
    count: tl.int64,
    table: Pointer,
    codes: Pointer,
    picks: Pointer,
    distributions: Pointer,
    emissions: Pointer,
    rows: tl.int64,
    alphabet: tl.int64,
    columns: Pointer,
    X: tl.constexpr,
    PICKS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """An item is one column of a chunk's transfer matrix: the recursion from one last state.

    Its exponent follows it.
    """
    data = Data(table, codes, picks, distributions, emissions, rows, alphabet)
    item, real = lanes.item_index(count, LANES)
    chunk, output = chunk_at(data, item // X, X), columns + item * (X + 1)
    column, exponent = backward(chunk, lanes.unit(item % X, X), output, item < 0, X, PICKS)
    lanes.store(output, column, real)
    tl.store(output + X, exponent.to(tl.float64), real)


@lanes.kernel
def scan_boundaries(
    count: tl.int64,
    table: Pointer,
    codes: Pointer,
    picks: Pointer,
    distributions: Pointer,
    emissions: Pointer,
    rows: tl.int64,
    alphabet: tl.int64,
    heads: Pointer,
    columns: Pointer,
    boundaries: Pointer,
    X: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """An item is a cut sequence. It gets each chunk's first α and last β, which sum to one."""
    data = Data(table, codes, picks, distributions, emissions, rows, alphabet)
    item, real = lanes.item_index(count, LANES)
    head, tail = chunks_of(heads, item)
    alpha = lanes.load(chunk_at(data, head, X).initial, X)
    closing = chunk_at(data, tail, X)
    beta = emitted(closing, closing.steps, X)
    for done in range(tl.max(tail - head)):
        live = real & (done < tail - head)
        early, late = tl.minimum(head + done, tail), tl.maximum(tail - done, head)
        matrix, scales = _transfer_of(columns, early, X)
        alpha = lanes.normalised(lanes.times(lanes.column_product(matrix, alpha), scales))
        lanes.store(first_of(boundaries, early + 1, X), alpha, live)
        matrix, scales = _transfer_of(columns, late, X)
        beta = lanes.normalised(lanes.row_product(lanes.times(beta, scales), matrix))
        lanes.store(first_of(boundaries, late - 1, X) + X, beta, live)


@lanes.kernel
def pass_backward(
    count: tl.int64,
    table: Pointer,
    codes: Pointer,
    picks: Pointer,
    distributions: Pointer,
    emissions: Pointer,
    rows: tl.int64,
    alphabet: tl.int64,
    first: tl.int64,
    boundaries: Pointer,
    trails: Pointer,
    keep: tl.int64,
    values: Pointer,
    stripes: tl.int64,
    X: tl.constexpr,
    PICKS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """An item is a chunk from `first` on. It adds its value, and may `keep` every step's β."""
    data = Data(table, codes, picks, distributions, emissions, rows, alphabet)
    item, real = lanes.item_index(count, LANES)
    chunk = chunk_at(data, first + item, X)
    beta = emitted(chunk, chunk.steps, X)
    boundary = tl.where(chunk.closes, chunk.initial, first_of(boundaries, first + item, X) + X)
    beta = lanes.choose(chunk.closes, beta, lanes.load(boundary, X))
    trail = trail_of(data, first, chunk, trails, X)
    beta, exponent = backward(chunk, beta, trail, tl.where(real, keep, 0) != 0, X, PICKS)
    # The chunk before ends on this β divided by its sum, so the sum belongs to this one's value.
    size = tl.where(chunk.opens, lanes.dot(lanes.load(chunk.initial, X), beta), lanes.total(beta))
    value = tl.log(size) + exponent.to(tl.float64) * tl.full((), _LOG_TWO, tl.float64)
    lanes.add(values + chunk.problem * stripes + item % stripes, value * chunk.weight, real)


@triton.jit
def trail_of(data: Data, first: Number, chunk: Chunk, trails: Pointer, X: tl.constexpr) -> Pointer:
    """`trails` has the β of the chunks from `first` on, end to end."""
    before = chunk_at(data, first, X).messages_before
    return trails + (chunk.messages_before - before) * X


@triton.jit
def chunks_of(heads: Pointer, sequence: Number) -> tuple[Number, Number]:
    """Its first and last, counted from those of the first sequence."""
    origin = tl.load(heads)
    return tl.load(heads + sequence) - origin, tl.load(heads + sequence + 1) - 1 - origin


@triton.jit
def first_of(boundaries: Pointer, chunk: Number, X: tl.constexpr) -> Pointer:
    """A chunk's first α, which its last β follows."""
    return boundaries + chunk * (2 * X)


@triton.jit
def _transfer_of(columns: Pointer, chunk: Number, X: tl.constexpr) -> tuple[Matrix, Vector]:
    """Transposed, and with a factor for each column. The leak keeps those within 1e-100."""
    matrix: Matrix = ()
    exponents: Vector = ()
    for k in tl.static_range(X):
        column = columns + (chunk * X + k) * (X + 1)
        matrix += (lanes.load(column, X),)
        exponents += (tl.load(column + X).to(tl.int64),)
    largest = exponents[0]
    for i in tl.static_range(1, X):
        largest = tl.maximum(largest, exponents[i])
    scales = [lanes.power_of_two(exponent - largest) for exponent in exponents]
    return matrix, scales
