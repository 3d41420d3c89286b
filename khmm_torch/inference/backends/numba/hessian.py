"""A chunk's Hessian, from the sensitivities S of its filters. docs/method.md has the formulas."""

from typing import Any

import numpy as np

from khmm_torch.inference.backends.numba.records import Model, Scratch, Stretch, Tile, Track
from khmm_torch.inference.backends.numba.recursion import emission_row
from khmm_torch.inference.backends.numba.vectors import PANEL, Rows, mass, rescale, wide_panel
from khmm_torch.runtime.compiled import inlined
from khmm_torch.runtime.simd import WIDE, item, load_wide, multiply_add, store, times


@inlined
def start(model: Model, chunk: Stretch, scratch: Scratch) -> None:
    """A chunk's first filter depends only on the message before it, which is the last row."""
    states, rows, _, span = model.sizes
    row = emission_row(model, chunk.start) if chunk.steps else 0
    for v in range(states * span):
        scratch.sensitivities[v] = 0.0
    for j in range(states):
        scratch.sensitivities[j * span + j * rows + rows - 1] = model.emissions[row, j]


@inlined
def add(
    model: Model, chunk: Stretch, track: Track, scratch: Scratch, tile: Tile, half: Any
) -> None:
    """Add the products of the filters' sensitivities S with the later β to `half`.

    It leaves the next filter's sensitivity in front, or after the last step that of the last α.
    """
    states, rows, width, span = model.sizes
    history, sources = scratch.sensitivities, scratch.sources
    size, apart = states * span, span + width
    for k in range(tile.steps):
        t = tile.first + k
        # A filter between zeros, read at a shift, is what the step adds to one state's row.
        rescale(sources, (k + 1) * apart + tile.row, 1.0, track.filters, t * width, width)
        row = emission_row(model, chunk.start + t + 1) if t + 1 < chunk.steps else 0
        scale = item(track.scales, 2 * t)
        rescale(scratch.emitted, k * width, scale, model.emissions, row * width, width)
    for k in range(tile.steps):
        for p in range(0, span, WIDE):
            for j in range(0, states, PANEL):
                target = Rows(history, (k + 1) * size + j * span + p, span)
                source = Rows(sources, (k + 1) * apart + p - j * rows, -rows)
                matrix = Rows(model.matrices, tile.row * width + j, width)
                before = Rows(history, k * size + p, span)
                emitted = Rows(scratch.emitted, k * width + j, 1)
                wide_panel(target, source, matrix, before, states, states - j, emitted)
    for i in range(states):
        for p in range(0, span, WIDE):
            for j in range(0, states, PANEL):
                sums = Rows(half, (j * rows + tile.row + i) * span + p, rows * span)
                later, earlier = Rows(scratch.beta, j, width), Rows(history, i * span + p, size)
                wide_panel(sums, sums, later, earlier, tile.steps, states - j, None)
    rescale(history, 0, 1.0, history, tile.steps * size, size)
    if rows > states + 1:  # the next tile's filters go to other rows
        for v in range((tile.steps + 1) * apart):
            sources[np.uintp(v)] = 0.0


@inlined
def centre(model: Model, scratch: Scratch, half: Any, weight: float) -> None:
    """Subtract half the score's outer product, and keep the unweighted score for `carry`."""
    (states, rows, width, span), score, inverse = model.sizes, scratch.transposed_score, 1 / weight
    for j in range(states):
        for r in range(rows):
            score[np.uintp(j * rows + r)] = item(scratch.score, r * width + j) * inverse
    for p in range(0, span, WIDE):
        scaled = times(-weight / 2, load_wide(score, p))
        for q in range(states * rows):
            at = q * span + p
            store(half, at, multiply_add(item(score, q), scaled, load_wide(half, at)))


@inlined
def carry(model: Model, chunk: Stretch, track: Track, scratch: Scratch, result: Any) -> None:
    """The centred sensitivity of the chunk's last α, which the next chunk starts from."""
    states, _, width, span = model.sizes
    end = (chunk.steps & track.alpha_mask) * width
    total = mass(track.alpha, end, width)
    for j in range(states):
        for p in range(span):
            centring = scratch.transposed_score[p] * track.alpha[end + j]
            result[j, p] = (scratch.sensitivities[j * span + p] - centring) / total
