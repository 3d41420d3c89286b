"""A chunk's score: the sum over its steps of a filter's outer product with the next β."""

from typing import Any

from khmm_torch.inference.backends.numba.records import Model, Scratch, Stretch, Sums, Tile, Track
from khmm_torch.inference.backends.numba.recursion import emission_row
from khmm_torch.inference.backends.numba.vectors import PANEL, Rows, dot, mix, narrow_panel, rescale
from khmm_torch.runtime.compiled import inlined
from khmm_torch.runtime.simd import NARROW, item, load, multiply_add, store, times


@inlined
def start(model: Model, track: Track, scratch: Scratch, weight: float) -> float:
    """Begin with the score in the first α. Returns the weight over the likelihood."""
    _, rows, width, _ = model.sizes
    factor = weight / dot(scratch.first_alpha, 0, track.beta, 0, width)
    for v in range((rows - 1) * width):
        scratch.score[v] = 0.0
    rescale(scratch.score, (rows - 1) * width, factor, track.beta, 0, width)
    return factor


@inlined
def add(model: Model, track: Track, scratch: Scratch, tile: Tile, factor: float) -> float:
    """Fill `scratch.beta` and add a tile's terms. Returns `factor`, which rescaling changes."""
    width = model.sizes.width
    for k in range(tile.steps):
        t = tile.first + k
        forward, backward = item(track.scales, 2 * t), item(track.scales, 2 * t + 1)
        rescale(scratch.beta, k * width, factor * backward, track.beta, (t + 1) * width, width)
        factor *= backward / forward
    filters = Rows(track.filters, tile.first * width, width)
    _add_outer(model, scratch.score, tile, filters, Rows(scratch.beta, 0, width))
    return factor


@inlined
def add_fisher(
    model: Model, track: Track, scratch: Scratch, tile: Tile, total: Any, weight: float
) -> None:
    width, squared, inverse = model.sizes.width, scratch.squared, 1 / abs(weight)
    size = tile.steps * width
    for v in range(0, size, NARROW):
        share, beta = load(track.filters, tile.first * width + v), load(scratch.beta, v)
        store(squared, v, times(share, share))
        store(squared, size + v, times(times(inverse, beta), beta))
    _add_outer(model, total, tile, Rows(squared, 0, width), Rows(squared, size, width))


@inlined
def _add_outer(model: Model, total: Any, tile: Tile, filters: Rows, betas: Rows) -> None:
    states, _, width, _ = model.sizes
    for v in range(0, width, NARROW):
        for i in range(0, states, PANEL):
            sums = Rows(total, (tile.row + i) * width + v, width)
            weights = Rows(filters.array, filters.at + i, width)
            rows = Rows(betas.array, betas.at + v, width)
            narrow_panel(sums, sums, weights, rows, tile.steps, states - i, None)


@inlined
def finish(model: Model, scratch: Scratch, sums: Sums, piece: int, weight: float) -> None:
    _, rows, width, _ = model.sizes
    score, fisher = sums.score[piece], sums.fisher_diagonal[piece]
    for v in range(0, rows * width, NARROW):
        term = load(scratch.score, v)
        store(score, v, multiply_add(1.0, term, load(score, v)))
        if len(fisher) and v >= (rows - 1) * width:
            store(fisher, v, multiply_add(times(1 / abs(weight), term), term, load(fisher, v)))


@inlined
def add_emissions(
    model: Model, chunk: Stretch, track: Track, scratch: Scratch, tile: Tile, sums: Sums, at: int
) -> None:
    """Write the chunk's steps from `at` on. An emission may be zero, so it is not divided out."""
    _, rows, width, _ = model.sizes
    for k in range(tile.steps):
        t, transposed = tile.first + k, (rows + tile.row) * width
        row = emission_row(model, chunk.start + t)
        sums.emission_rows[at + t] = model.problem * len(model.emissions) + row
        for v in range(0, width, NARROW):
            ahead = mix(model.sizes, scratch.beta, k * width, model.matrices, transposed + v, False)
            score = times(ahead, load(track.alpha, t * width + v))
            store(sums.emission_score, (at + t) * width + v, score)


@inlined
def finish_emissions(
    model: Model, chunk: Stretch, track: Track, row: int, factor: float, sums: Sums, at: int
) -> int:
    """Write the step after the chunk's last, and return where the next chunk's steps go."""
    width, at = model.sizes.width, at + chunk.steps
    sums.emission_rows[at] = model.problem * len(model.emissions) + row
    rescale(sums.emission_score, at * width, factor, track.alpha, chunk.steps * width, width)
    return at + 1
