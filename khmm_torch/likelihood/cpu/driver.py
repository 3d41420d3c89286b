"""Planning a pass for the kernels, and sharing it among threads."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.likelihood.chunks import HESSIAN, SCORE, SQUARES, VALUE, Chunks, Pieces, cut
from khmm_torch.likelihood.cpu import kernels
from khmm_torch.observations import Sequences
from khmm_torch.runtime.compiled import in_threads
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.simd import NARROW, WIDE

_HESSIAN_STEPS = 2**13  # within a chunk the Hessian's rounding error grows with its length
# A score's pass keeps two vectors a step. Chunks keep those in the cache, but cost a further pass.
_UNCUT_DOUBLES, _CHUNK_DOUBLES = 2**20, 2**15
_STEPS_WORTH_COMPILING = 50_000


def pieces(
    chain: Float[Tensor, "G origins X"],
    table: Float[Tensor, "G rows X"],
    sequences: Sequences,
    order: int,
    with_table: bool,
) -> Iterator[Pieces]:
    states = chain.shape[2]
    size, width = (states + 1) * states, -(-states // NARROW) * NARROW
    span = -(-size // WIDE) * WIDE
    longest = max(int(sequences.lengths.max()), 1)
    most = longest if longest * width <= _UNCUT_DOUBLES else max(_CHUNK_DOUBLES // width, 256)
    chunks = cut(sequences, {VALUE: longest, HESSIAN: _HESSIAN_STEPS}.get(order, most))
    if not len(chunks.start):
        return iter(())
    edges = _edges(chunks)
    steps = np.add.reduceat(chunks.steps + 1, edges[:-1])
    costs = steps * (width // NARROW) ** 2 * (8 if order == HESSIAN else 1)

    moves = _zeros(len(chain), 2 * states + 1, width)
    moves[:, : states + 1, :states] = chain.numpy()
    moves[:, states + 1 :, :states] = chain[:, :-1].mT.numpy()
    tables = _zeros(*table.shape[:2], width)
    tables[..., :states] = table.detach().numpy()
    unrolled = chunks.steps.sum() >= _STEPS_WORTH_COMPILING
    inputs = (
        (0,) * (states + 1 if unrolled else 1),
        sequences.codes.numpy(),
        moves,
        tables,
        chunks,
    )
    left, right = _boundaries(inputs, edges, width)

    def run(part: slice) -> Pieces:
        count, second = part.stop - part.start, order == HESSIAN
        sums = (
            np.zeros(count),
            _zeros(count, (states + 1) * (order >= SCORE), width),
            _zeros(count, (states + 1) * (order >= SQUARES), width),
            _zeros(count, size * second, span),
            _zeros(count, states * second, span),
        )

        places = np.concatenate([[0], np.cumsum(steps[part])]) * with_table
        slopes, rows = np.empty((places[-1], width)), np.empty(places[-1], np.int64)

        def work(first: int, stop: int) -> None:
            if first < stop:
                own = slice(part.start + first, part.start + stop)
                outputs = tuple(total[first:stop] for total in sums)
                bounds, filled = edges[own.start : own.stop + 1], slice(places[first], places[stop])
                longest = int(chunks.steps[bounds[0] : bounds[-1]].max()) if order >= SCORE else 1
                track = kernels.new_track(longest + 1, width)
                kernels.sweep(
                    *inputs,
                    bounds,
                    left[own],
                    right[own],
                    order,
                    outputs,
                    slopes[filled],
                    rows[filled],
                    track,
                )

        in_threads(work, costs[part])
        value, score, squares, half, carry = map(torch.from_numpy, sums)
        untransposed = torch.from_numpy(np.arange(size).reshape(states, -1).T.flatten())
        return Pieces(
            torch.from_numpy(chunks.problem[edges[part]]),
            torch.from_numpy(chunks.opens[edges[part]]),
            value,
            score[..., :states] if order >= SCORE else None,
            squares[..., :states] if order >= SQUARES else None,
            half[:, untransposed[None], untransposed[:, None]] if second else None,
            carry[..., untransposed].mT if second and not chunks.opens.all() else None,
            (torch.from_numpy(rows), torch.from_numpy(slopes[:, :states])) if with_table else None,
        )

    floats = 4 * (states + 1) * width + (5 * size * span if order == HESSIAN else 0)
    floats += with_table * 2 * width * int(steps.max())
    return map(run, blocks(len(edges) - 1, floats, chain.device))


def _zeros(*shape: int) -> Float[np.ndarray, "*shape"]:
    """Zeros that start on a cache line, as torch's do."""
    return torch.zeros(math.prod(shape), dtype=torch.float64, device="cpu").numpy().reshape(shape)


def _edges(chunks: Chunks) -> Int[np.ndarray, " pieces+1"]:
    """A chunk of a long sequence is a piece of its own; short sequences share one."""
    whole, stretch = chunks.opens & chunks.closes, np.cumsum(chunks.steps + 1) // _HESSIAN_STEPS
    shared = whole[1:] & whole[:-1] & (np.diff(chunks.problem) == 0) & (np.diff(stretch) == 0)
    return np.flatnonzero(np.concatenate([[True], ~shared, [True]]))


def _boundaries(
    inputs: tuple, edges: Int[np.ndarray, " pieces+1"], width: int
) -> tuple[kernels.Vectors, kernels.Vectors]:
    chunks = inputs[-1]
    left, right = _zeros(len(edges) - 1, width), _zeros(len(edges) - 1, width)
    heads = np.flatnonzero(chunks.opens & ~chunks.closes)
    tails = np.flatnonzero(chunks.closes & ~chunks.opens)
    if len(heads):
        piece = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        in_threads(
            lambda first, stop: kernels.boundaries(
                *inputs, heads[first:stop], piece, left, right, kernels.new_track(2, width)
            ),
            chunks.start[tails] - chunks.start[heads],
        )
    return left, right
