"""One lane's chunk, and the two recursions over it. docs/method.md derives the formulas."""

from typing import NamedTuple

import triton
import triton.language as tl
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.inference.backends.triton.planning import COLUMNS
from khmm_torch.runtime import lanes
from khmm_torch.runtime.lanes import Matrix, Number, Pointer, Vector

_COLUMNS = tl.constexpr(len(COLUMNS))


class Data(NamedTuple):
    """What every kernel reads. Without picks, the codes stand in their place.

    A kernel takes the fields one by one, since Triton specialises on all that comes in a tuple.
    """

    table: Int[Tensor, "chunks columns"]
    codes: Int[Tensor, " steps"]
    picks: Int[Tensor, " steps"]
    distributions: Float[Tensor, "problems rows X"]
    emissions: Float[Tensor, "problems alphabet X"]
    rows: int
    alphabet: int


class Chunk(NamedTuple):
    """A row of the plan. Its pointers are to its own first step, and to its own problem."""

    steps: Number
    problem: Number
    opens: Number
    closes: Number
    weight: Number
    messages_before: Number
    codes: Pointer
    picks: Pointer
    transitions: Pointer
    initial: Pointer
    emissions: Pointer


@triton.jit
def chunk_at(data: Data, index: Number, X: tl.constexpr) -> Chunk:
    start, steps, problem, opens, closes, weight, before = lanes.load(
        data.table + index * _COLUMNS, _COLUMNS
    )
    transitions = data.distributions + problem * data.rows * X
    return Chunk(
        steps.to(tl.int32),
        problem,
        opens != 0,
        closes != 0,
        weight.to(tl.float64, bitcast=True),
        before,
        data.codes + start,
        data.picks + start,
        transitions,
        transitions + (data.rows - 1) * X,
        data.emissions + problem * data.alphabet * X,
    )


@triton.jit
def emission_row(chunk: Chunk, t: Number) -> Number:
    return tl.load(chunk.codes + t.to(tl.int64)).to(tl.int64) + 1


@triton.jit
def emitted(chunk: Chunk, t: Number, X: tl.constexpr) -> Vector:
    return lanes.load(chunk.emissions + emission_row(chunk, t) * X, X)


@triton.jit
def first_entry(chunk: Chunk, t: Number, X: tl.constexpr, PICKS: tl.constexpr) -> Number:
    """Where the matrix of a step begins among the problem's entries."""
    return (tl.load(chunk.picks + t.to(tl.int64)) if PICKS else 0 * t).to(tl.int64) * (X * X)


@triton.jit
def backward(
    chunk: Chunk,
    beta: Vector,
    trail: Pointer,
    keep: Number,
    X: tl.constexpr,
    PICKS: tl.constexpr,
) -> tuple[Vector, Number]:
    """From the chunk's last message to its first, which is to be scaled by two to an exponent.

    Lanes that `keep` them leave all their messages, in any scale, along their `trail`.
    """
    matrix, exponent = lanes.load_matrix(chunk.transitions, X), 0 * chunk.problem
    lanes.store(trail + chunk.steps.to(tl.int64) * X, beta, keep)
    for done in range(tl.max(chunk.steps)):
        live, t = done < chunk.steps, tl.maximum(chunk.steps - 1 - done, 0)
        if PICKS:
            matrix = lanes.load_matrix(chunk.transitions + first_entry(chunk, t, X, PICKS), X)
        earlier, shift = lanes.rescaled(
            lanes.times(emitted(chunk, t, X), lanes.column_product(matrix, beta))
        )
        beta = lanes.choose(live, earlier, beta)
        exponent += tl.where(live, shift, 0)
        lanes.store(trail + t.to(tl.int64) * X, beta, keep & live)
    return beta, exponent


@triton.jit
def first_message(
    chunk: Chunk, boundary: Pointer, trail: Pointer, X: tl.constexpr
) -> tuple[Vector, Vector, Number]:
    """α and β at the chunk's start, and the factor by which α was scaled to make α·β one."""
    alpha = lanes.load(tl.where(chunk.opens, chunk.initial, boundary), X)
    beta = lanes.load(trail, X)
    scale = 1 / lanes.dot(alpha, beta)
    return lanes.scaled(alpha, scale), beta, scale


@triton.jit
def forward_step(
    alpha: Vector, emission: Vector, matrix: Matrix, beta: Vector
) -> tuple[Vector, Vector, Number]:
    """The filter and the next α, both scaled by the factor that makes α·β one again; and that."""
    filtered = lanes.times(alpha, emission)
    moved = lanes.row_product(filtered, matrix)
    scale = 1 / lanes.dot(moved, beta)
    return lanes.scaled(filtered, scale), lanes.scaled(moved, scale), scale
