"""The compiled passes: the messages between chunks, the sums over chunks, and every message."""

import math
from typing import Any

import numpy as np
from jaxtyping import Int

from khmm_torch.inference.backends.chunks import Chunks
from khmm_torch.inference.backends.numba import hessian, score
from khmm_torch.inference.backends.numba import records as r
from khmm_torch.inference.backends.numba.recursion import emission_row, pick, recur
from khmm_torch.inference.backends.numba.vectors import dot, mass, rescale
from khmm_torch.markov.parameters import Order
from khmm_torch.runtime.compiled import inlined, kernel
from khmm_torch.runtime.simd import NARROW, WIDE

Indices = Int[np.ndarray, " items"]
TILE, HESSIAN_TILE = 64, 16  # steps whose scratch fits the first-level cache


@inlined
def sizes_of(states: int, rows: int) -> r.Sizes:
    width = (states + NARROW - 1) // NARROW * NARROW
    return r.Sizes(states, rows, width, (states * rows + WIDE - 1) // WIDE * WIDE)


@inlined
def _model(inputs: r.Inputs, picks: Any, chunk: int) -> r.Model:
    states = len(inputs.unroll) - 1 if len(inputs.unroll) > 1 else inputs.states
    rows = states + 1 if picks is None else (inputs.matrices.shape[1] + 1) // 2
    own = inputs.chunks.problem[chunk]
    matrices, emissions = inputs.matrices[own], inputs.emissions[own]
    return r.Model(sizes_of(states, rows), own, inputs.codes, picks, matrices, emissions)


@inlined
def _stretch(inputs: r.Inputs, chunk: int) -> r.Stretch:
    return r.Stretch(inputs.chunks.start[chunk], inputs.chunks.steps[chunk])


@inlined
def _set_ends(model: r.Model, last: r.Stretch, track: r.Track) -> None:
    """The messages at a sequence's two ends, of which the second follows the stretch `last`."""
    _, rows, width, _ = model.sizes
    rescale(track.alpha, 0, 1.0, model.matrices, (rows - 1) * width, width)
    row = emission_row(model, last.start + last.steps)
    rescale(track.beta, (last.steps & track.mask) * width, 1.0, model.emissions, row * width, width)


@inlined
def _tile(model: r.Model, chunk: r.Stretch, first: int, most: int) -> r.Tile:
    at, steps, most = chunk.start + first, 1, min(most, chunk.steps - first)
    while steps < most and pick(model.picks, at + steps) == pick(model.picks, at):
        steps += 1
    return r.Tile(first, steps, pick(model.picks, at) * model.sizes.states)


@kernel
def find_boundaries(
    inputs: r.Inputs, heads: Indices, piece: Indices, plan: r.Plan, track: r.Track
) -> None:
    """Fill in the plan's messages for the sequences whose first chunks are `heads`."""
    alpha, beta = track.alpha, track.beta
    for head in heads:
        model, tail = _model(inputs, inputs.picks, head), head
        while not inputs.chunks.closes[tail]:
            tail += 1
        _set_ends(model, _stretch(inputs, tail), track)
        width = model.sizes.width
        for k in range(tail - head):
            ahead, behind = _stretch(inputs, head + k), _stretch(inputs, tail - k)
            if k:
                rescale(beta, (behind.steps & track.mask) * width, 1.0, beta, 0, width)
            recur(model, ahead, behind, track, False)
            after, before = piece[head + k + 1] * width, piece[tail - k - 1] * width
            rescale(plan.alpha, after, 1 / mass(alpha, 0, width), alpha, 0, width)
            rescale(plan.beta, before, 1 / mass(beta, 0, width), beta, 0, width)


@kernel
def find_messages(
    inputs: r.Inputs, maximum: bool, backward: bool, messages: Any, track: r.Track
) -> None:
    """Write each step's message, where every chunk is a whole sequence."""
    kept, nothing = track.beta if backward else track.alpha, r.Stretch(0, 0)
    for c in range(len(inputs.chunks.start)):
        model, whole = _model(inputs, inputs.picks, c), _stretch(inputs, c)
        _set_ends(model, whole, track)
        recur(model, nothing if backward else whole, whole if backward else nothing, track, maximum)
        for t in range(whole.steps + 1):
            for j in range(model.sizes.states):
                messages[whole.start + t, j] = kept[t * model.sizes.width + j]


@kernel
def sum_chunks(
    inputs: r.Inputs, plan: r.Plan, order: int, sums: r.Sums, track: r.Track, scratch: r.Scratch
) -> None:
    """Add the chunks of each piece of the plan into that piece's item of `sums`."""
    written, most = 0, HESSIAN_TILE if order == Order.HESSIAN else TILE
    for n in range(len(plan.first)):
        for c in range(plan.first[n], plan.stop[n]):
            model, chunk = _model(inputs, inputs.picks, c), _stretch(inputs, c)
            weight, first = inputs.chunks.weight[c], 0
            last = _open_chunk(model, inputs.chunks, c, plan, n, track)
            rescale(scratch.first_alpha, 0, 1.0, track.alpha, 0, model.sizes.width)
            behind = r.Stretch(chunk.start, chunk.steps * (order >= Order.SCORE))
            log_scale = recur(model, chunk, behind, track, False)
            sums.value[n] += weight * (log_scale + _log_end(model, chunk, track, last))
            if order < Order.SCORE:
                continue
            factor = score.start(model, track, scratch, weight)
            if order == Order.HESSIAN:
                hessian.start(model, chunk, scratch)
            while first < chunk.steps:
                tile = _tile(model, chunk, first, most)
                factor, first = score.add(model, track, scratch, tile, factor), first + tile.steps
                if order >= Order.FISHER_DIAGONAL:
                    score.add_fisher(model, track, scratch, tile, sums.fisher_diagonal[n], weight)
                if order == Order.HESSIAN:
                    hessian.add(model, chunk, track, scratch, tile, sums.half_hessian[n])
                if len(sums.emission_rows):
                    score.add_emissions(model, chunk, track, scratch, tile, sums, written)
            score.finish(model, scratch, sums, n, weight)
            if len(sums.emission_rows):
                written = score.finish_emissions(model, chunk, track, last, factor, sums, written)
            if order == Order.HESSIAN:
                hessian.centre(model, scratch, sums.half_hessian[n], weight)
                if not inputs.chunks.closes[c]:
                    hessian.carry(model, chunk, track, scratch, sums.carry[n])


@inlined
def _open_chunk(
    model: r.Model, chunks: Chunks, c: int, plan: r.Plan, n: int, track: r.Track
) -> int:
    """Set the messages around chunk c of piece n. Returns the emission row after its last step."""
    chunk, width = r.Stretch(chunks.start[c], chunks.steps[c]), model.sizes.width
    _set_ends(model, chunk, track)
    if not chunks.opens[c]:
        rescale(track.alpha, 0, 1.0, plan.alpha, n * width, width)
    if chunks.closes[c]:
        return emission_row(model, chunk.start + chunk.steps)
    rescale(track.beta, (chunk.steps & track.mask) * width, 1.0, plan.beta, n * width, width)
    return 0


@inlined
def _log_end(model: r.Model, chunk: r.Stretch, track: r.Track, row: int) -> float:
    width, end = model.sizes.width, chunk.steps & track.alpha_mask
    return math.log(dot(track.alpha, end * width, model.emissions, row * width, width))
