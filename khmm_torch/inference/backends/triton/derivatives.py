"""The kernels that go forward along the stored β, and add up the score or the Hessian."""

import triton
import triton.language as tl

from khmm_torch.inference.backends.triton.messages import chunks_of, first_of, trail_of
from khmm_torch.inference.backends.triton.recursion import (
    Data,
    chunk_at,
    emission_row,
    emitted,
    first_entry,
    first_message,
    forward_step,
)
from khmm_torch.runtime import lanes
from khmm_torch.runtime.lanes import Matrix, Number, Pointer, Vector

_RESIDENT_STATES = tl.constexpr(5)  # with more, P does not fit in the registers beside a row of h


@lanes.kernel
def first_order(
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
    sums: Pointer,
    SUMS: tl.constexpr,
    X: tl.constexpr,
    PICKS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """An item is a chunk. `SUMS` names the field of `Pieces` that it adds to."""
    data = Data(table, codes, picks, distributions, emissions, rows, alphabet)
    item, real = lanes.item_index(count, LANES)
    chunk = chunk_at(data, first + item, X)
    trail = trail_of(data, first, chunk, trails, X)
    alpha, beta, scale = first_message(chunk, first_of(boundaries, first + item, X), trail, X)
    weight = tl.abs(chunk.weight) if SUMS == "fisher_diagonal" else chunk.weight
    output = sums + chunk.problem * (alphabet if SUMS == "emission_score" else rows) * X
    if SUMS != "emission_score":
        opening = _factor(lanes.scaled(beta, scale), SUMS)
        lanes.add_each(output + (rows - 1) * X, 1, opening, weight, real & chunk.opens)
    matrix, total = lanes.load_matrix(chunk.transitions, X), _zeros(item, X)
    for done in range(tl.max(chunk.steps)):
        live, t = done < chunk.steps, tl.minimum(done, chunk.steps)
        at = first_entry(chunk, t, X, PICKS)
        if PICKS:
            matrix = lanes.load_matrix(chunk.transitions + at, X)
        beta = lanes.load(trail + (t + live).to(tl.int64) * X, X)
        filtered, moved, scale = forward_step(alpha, emitted(chunk, t, X), matrix, beta)
        if SUMS == "emission_score":
            slope, row = (
                lanes.times(alpha, lanes.column_product(matrix, beta)),
                emission_row(chunk, t),
            )
            lanes.add_each(output + row * X, 1, slope, scale * weight, real & live & (row > 0))
        else:
            left, right = _factor(filtered, SUMS), _factor(beta, SUMS)
            total = _with_term(total, left, right, output + at, 1, weight, real & live, PICKS)
        alpha = lanes.choose(live, moved, alpha) if SUMS == "emission_score" else moved
    if SUMS == "emission_score":
        last = emission_row(chunk, chunk.steps)
        lanes.add_each(output + last * X, 1, alpha, weight, real & chunk.closes & (last > 0))
    elif not PICKS:
        _add_matrix(output, 1, total, weight, real)


@lanes.kernel
def second_order(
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
    halves: Pointer,
    message_rows: Pointer,
    carries: Pointer,
    X: tl.constexpr,
    PICKS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """An item is one direction p of a chunk, with its row of the centred S and of h.

    The last X directions are those of the first message. Unless that is the initial distribution,
    their rows go to `message_rows`. Rows are stored as columns, so that a warp writes side by side.
    """
    data = Data(table, codes, picks, distributions, emissions, rows, alphabet)
    item, real = lanes.item_index(count, LANES)
    size = rows * X
    index, p = first + item // size, item % size
    chunk = chunk_at(data, index, X)
    trail = trail_of(data, first, chunk, trails, X)
    alpha, beta, scale = first_message(chunk, first_of(boundaries, index, X), trail, X)
    state = p - (size - X)  # of the first message; negative for the entries of a matrix
    inner = (state >= 0) & ~chunk.opens
    output = tl.where(
        inner, message_rows + index * size * X + state, halves + chunk.problem * size * size + p
    )
    stride = tl.where(inner, X, size)

    term = lanes.entry(beta, state) * scale
    sensitivity = lanes.plus_multiple(lanes.scaled(lanes.unit(state, X), scale), -term, alpha)
    opening = -term * scale * chunk.weight / 2
    lanes.add_each(
        output + (size - X) * stride, stride, beta, opening, real & ~inner & (state >= 0)
    )
    matrix, total = lanes.load_matrix(chunk.transitions, X), _zeros(item, X)
    source, target = (p // X % X).to(tl.int32), (p % X).to(tl.int32)
    for done in range(tl.max(chunk.steps)):
        live, t = done < chunk.steps, tl.minimum(done, chunk.steps)
        at = first_entry(chunk, t, X, PICKS)
        # What depends on `live` stays in the loop. Moved out, it would take X² registers.
        apart = tl.where(live, stride, 0)
        if PICKS or X > _RESIDENT_STATES:
            matrix = lanes.load_matrix(tl.where(live, chunk.transitions + at, distributions), X)
        beta, emission = lanes.load(trail + (t + live).to(tl.int64) * X, X), emitted(chunk, t, X)
        change = lanes.times(sensitivity, emission)
        sensitivity = lanes.row_product(change, matrix)
        filtered, alpha, scale = forward_step(alpha, emission, matrix, beta)
        used = tl.where((p >= at) & (p < at + X * X), lanes.entry(filtered, source), 0)
        term = used * lanes.entry(beta, target)
        left = lanes.plus_multiple(lanes.scaled(change, scale), -term / 2, filtered)
        total = _with_term(
            total, left, beta, output + at * apart, apart, chunk.weight, real & live, PICKS
        )
        sensitivity = lanes.plus_multiple(lanes.scaled(sensitivity, scale), -term, alpha)
        sensitivity = lanes.plus_at(sensitivity, target, used)
    if not PICKS:
        _add_matrix(output, stride, total, chunk.weight, real)
    # Lanes that ran past their end are spoilt. But only a sequence's last chunk can be short.
    carry = lanes.scaled(sensitivity, 1 / lanes.total(alpha))
    lanes.store(carries + (index * size + p) * X, carry, real & ~chunk.closes)


@lanes.kernel
def join_chunks(
    count: tl.int64,
    table: Pointer,
    codes: Pointer,
    picks: Pointer,
    distributions: Pointer,
    emissions: Pointer,
    rows: tl.int64,
    alphabet: tl.int64,
    heads: Pointer,
    halves: Pointer,
    message_rows: Pointer,
    carries: Pointer,
    X: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """An item is one entry (p, q) of a cut sequence's h. It adds the pairs that span chunks."""
    data = Data(table, codes, picks, distributions, emissions, rows, alphabet)
    item, real = lanes.item_index(count, LANES)
    size = rows * X
    p, q = item % size, item // size % size
    head, tail = chunks_of(heads, item // (size * size))
    sensitivity = lanes.load(carries + (head * size + p) * X, X)
    total = tl.full((LANES,), 0, tl.float64)
    for done in range(tl.max(tail - head)):
        index = tl.minimum(head + 1 + done, tail)
        pairs = lanes.dot(sensitivity, lanes.load(message_rows + (index * size + q) * X, X))
        total += tl.where(done < tail - head, pairs, 0)
        # The last chunk has no carry, and what is computed in its place is never used.
        carry = carries + tl.minimum(index, tail - 1) * size * X
        sensitivity = lanes.row_product(sensitivity, lanes.load_matrix(carry + (size - X) * X, X))
        with_carry = lanes.plus_multiple(sensitivity, 1, lanes.load(carry + p * X, X))
        sensitivity = lanes.choose(p < size - X, with_carry, sensitivity)
    problem = chunk_at(data, head, X).problem
    lanes.add(halves + (problem * size + q) * size + p, total, real)


@triton.jit
def _factor(vector: Vector, SUMS: tl.constexpr) -> Vector:
    return lanes.times(vector, vector) if SUMS == "fisher_diagonal" else vector


@triton.jit
def _zeros(item: Number, X: tl.constexpr) -> Matrix:
    row = lanes.unit(0 * item - 1, X)
    return [row for _ in row]


@triton.jit
def _with_term(
    total: Matrix,
    left: Vector,
    right: Vector,
    at: Pointer,
    stride: Number,
    weight: Number,
    live: Number,
    PICKS: tl.constexpr,
) -> Matrix:
    """A step's outer product. With one matrix it joins `total`, and otherwise goes to memory."""
    if PICKS:
        _add_matrix(at, stride, [lanes.scaled(right, x) for x in left], weight, live)
    else:
        total = lanes.plus_outer(total, [tl.where(live, x, 0) for x in left], right)
    return total


@triton.jit
def _add_matrix(at: Pointer, stride: Number, matrix: Matrix, weight: Number, mask: Number) -> None:
    for i in tl.static_range(len(matrix)):
        at = lanes.add_each(at, stride, matrix[i], weight, mask)
