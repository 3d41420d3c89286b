"""The two compiled passes: one finds the vectors between chunks, and one sums over chunks.

`fixed` is a tuple of X + 1 items, which makes X a constant of the compiled code and unrolls the
loops over states; a tuple of one item gives code for any X.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from khmm_torch.likelihood.chunks import HESSIAN, SCORE, SQUARES, Chunks
from khmm_torch.likelihood.cpu import recursions
from khmm_torch.likelihood.cpu.recursions import (
    ENDS_ONLY,
    EVERY_STEP,
    Codes,
    Sizes,
    Tile,
    Track,
    recur,
    row_of,
)
from khmm_torch.likelihood.cpu.vectors import aligned, dot, mass, rescale
from khmm_torch.runtime.compiled import inlined, kernel
from khmm_torch.runtime.simd import NARROW, WIDE, load, multiply_add, store, times

Indices = Int[np.ndarray, " items"]
Vectors = Float[np.ndarray, "items width"]
Moves = Float[np.ndarray, "problems 2*X+1 width"]
Tables = Float[np.ndarray, "problems rows width"]

_TILE, _HESSIAN_TILE = 64, 16


@inlined
def _sizes(fixed: tuple[int, ...], moves: Moves) -> Sizes:
    states = len(fixed) - 1 if len(fixed) > 1 else moves.shape[1] // 2
    width = (states + NARROW - 1) // NARROW * NARROW
    return states, width, (states * (states + 1) + WIDE - 1) // WIDE * WIDE


def new_track(steps: int, width: int) -> Track:
    """Allocated by NumPy, whose huge pages spare a pass thousands of page faults."""
    room = aligned.py_func((2 * steps + 1) * width + 2 * steps)
    return Track(*np.split(room, np.cumsum([width, steps * width, steps * width])))


@kernel
def boundaries(
    fixed: tuple[int, ...],
    codes: Codes,
    moves: Moves,
    tables: Tables,
    chunks: Chunks,
    heads: Indices,
    piece: Indices,
    left: Vectors,
    right: Vectors,
    track: Track,
) -> None:
    """Fill `left` and `right` for the sequences whose first chunks are `heads`."""
    sizes = _sizes(fixed, moves)
    states, width, _ = sizes
    start, steps = chunks.start, chunks.steps
    prior, _, futures, _ = track
    for head in heads:
        move, table, tail = moves[chunks.problem[head]], tables[chunks.problem[head]], head
        while not chunks.closes[tail]:
            tail += 1
        rescale(prior, 0, 1.0, move, states * width, width)
        rescale(
            futures, 0, 1.0, table, row_of(table, codes[start[tail] + steps[tail]]) * width, width
        )
        for k in range(tail - head):
            a, b = head + k, tail - k
            ahead, behind = (
                codes[start[a] : start[a] + steps[a]],
                codes[start[b] : start[b] + steps[b]],
            )
            rescale(futures, width, 1.0, futures, 0, width)
            recur(sizes, ahead, behind, move, table, track, ENDS_ONLY)
            rescale(left, piece[a + 1] * width, 1 / mass(prior, 0, width), prior, 0, width)
            rescale(right, piece[b - 1] * width, 1 / mass(futures, 0, width), futures, 0, width)


@kernel
def sweep(
    fixed: tuple[int, ...],
    codes: Codes,
    moves: Moves,
    tables: Tables,
    chunks: Chunks,
    edges: Indices,
    left: Vectors,
    right: Vectors,
    order: int,
    sums: Any,
    slopes: Vectors,
    rows: Indices,
    track: Track,
) -> None:
    """Add the chunks from `edges[n]` up to `edges[n + 1]` into item n of each of `sums`.

    Unless `rows` is empty, it gets each step's row of the tables, and `slopes` its derivative.
    """
    sizes = _sizes(fixed, moves)
    states, width, span = sizes
    values, scores, squares, halves, carries = sums
    mask, stride = (
        EVERY_STEP if order >= SCORE else ENDS_ONLY,
        _HESSIAN_TILE if order == HESSIAN else _TILE,
    )
    room = (stride + 2) * (order == HESSIAN)
    tile = Tile(
        aligned(stride * width),
        aligned(2 * stride * width),
        aligned(room * states * span),
        aligned(room * (span + width)),
        aligned(room * width),
    )
    score, transposed, initial, filled = (
        aligned((states + 1) * width),
        aligned(span),
        aligned(width),
        0,
    )
    tile.sources[:] = transposed[:] = 0.0
    for n in range(len(edges) - 1):
        problem = chunks.problem[edges[n]]
        move, table, own_score, own_squares, half = (
            moves[problem],
            tables[problem],
            scores[n],
            squares[n],
            halves[n],
        )
        for c in range(edges[n], edges[n + 1]):
            start, steps, weight = chunks.start[c], chunks.steps[c], chunks.weight[c]
            seen, end = codes[start : start + steps], (steps & mask) * width
            last = row_of(table, codes[start + steps] if chunks.closes[c] else -1)
            rescale(
                initial,
                0,
                1.0,
                move if chunks.opens[c] else left,
                (states if chunks.opens[c] else n) * width,
                width,
            )
            rescale(
                track.futures,
                end,
                1.0,
                table if chunks.closes[c] else right,
                (last if chunks.closes[c] else n) * width,
                width,
            )
            rescale(track.prior, 0, 1.0, initial, 0, width)
            value = recur(sizes, seen, seen[: steps * (order >= SCORE)], move, table, track, mask)
            values[n] += weight * (
                value + math.log(dot(track.prior, 0, table, last * width, width))
            )
            if order < SCORE:
                continue

            factor = weight / dot(initial, 0, track.futures, 0, width)
            for v in range(states * width):
                score[v] = 0.0
            rescale(score, states * width, factor, track.futures, 0, width)
            if order == HESSIAN:
                recursions.open_sensitivities(sizes, table, seen[0] if steps else -1, tile)
            if len(rows):
                rescale(slopes, filled * width, 1.0, initial, 0, width)
            for first in range(0, steps, stride):
                count = min(stride, steps - first)
                factor = recursions.weigh(sizes, track, tile, first, count, factor)
                recursions.add_outer(
                    sizes, score, track.filters, first * width, tile.futures, 0, count
                )
                if order >= SQUARES:
                    recursions.add_squares(
                        sizes, own_squares, track, tile, first, count, 1 / abs(weight)
                    )
                if order == HESSIAN:
                    recursions.add_second_order(
                        sizes, seen, move, table, track, tile, first, count, half
                    )
                if len(rows):
                    recursions.emission_slopes(
                        sizes, move, track, tile, first, count, slopes, filled + first
                    )

            for v in range(0, (states + 1) * width, NARROW):
                term = load(score, v)
                store(own_score, v, multiply_add(1.0, term, load(own_score, v)))
                if order >= SQUARES and v >= states * width:
                    store(
                        own_squares,
                        v,
                        multiply_add(times(1 / abs(weight), term), term, load(own_squares, v)),
                    )
            if len(rows):
                for t in range(steps + 1):
                    rows[filled + t] = problem * len(table) + (
                        row_of(table, seen[t]) if t < steps else last
                    )
                filled += steps + 1
                rescale(slopes, (filled - 1) * width, factor, track.prior, 0, width)
            if order == HESSIAN:
                recursions.centre(sizes, score, transposed, half, weight)
                if not chunks.closes[c]:
                    total = mass(track.prior, 0, width)
                    for j in range(states):
                        for p in range(span):
                            centred = (
                                tile.sensitivities[j * span + p] - transposed[p] * track.prior[j]
                            )
                            carries[n, j, p] = centred / total
