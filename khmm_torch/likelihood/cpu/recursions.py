"""The closed form of `likelihood/tensor.py` as pieces of compiled loops.

A filter is a prior times its step's emission. The Hessian's directions run over the transposed
chain, so entry (i, j) is direction j * (X + 1) + i; they are padded to `span`, a multiple of the
wide SIMD vector. `move` holds P, the initial distribution, and P transposed.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from khmm_torch.likelihood.cpu.vectors import (
    PANEL,
    Flat,
    mix,
    narrow_panel,
    normalise,
    rescale,
    wide_panel,
)
from khmm_torch.runtime.compiled import inlined
from khmm_torch.runtime.simd import (
    NARROW,
    WIDE,
    exceeds,
    item,
    load,
    load_wide,
    multiply_add,
    store,
    times,
)

Codes = Int[np.ndarray, " steps"]
Sizes = tuple[int, int, int]  # states, width and span
ENDS_ONLY, EVERY_STEP = 1, -1  # masks on a step's place: two places in turn, or one each
_SMALL = 1e-35


class Track(NamedTuple):
    """`scales` has two factors a step: of the prior after it, and of the future before it."""

    prior: Flat
    filters: Flat
    futures: Flat
    scales: Flat


class Tile(NamedTuple):
    """Room for a few steps, which stays in the first-level cache."""

    futures: Flat
    squares: Flat
    sensitivities: Flat
    sources: Flat
    emitted: Flat


@inlined
def row_of(table: Any, code: int) -> int:
    return min(max(code + 1, 0), table.shape[0] - 1)


@inlined
def recur(
    sizes: Sizes, ahead: Codes, behind: Codes, move: Any, table: Any, track: Track, mask: int
) -> float:
    """Run the prior forward and the futures backward, and return the log of what was scaled away.

    Each recursion waits on its own previous step, so the two share a loop, and rescale only when
    they must.
    """
    states, width, _ = sizes
    priors, filters, futures, scales = track
    prior, log_scale, back = load(priors, 0), 0.0, (states + 1) * width
    for t in range(max(len(ahead), len(behind))):
        if t < len(ahead):
            row, now, scale = row_of(table, ahead[t]) * width, (t & mask) * width, 1.0
            for v in range(NARROW, width, NARROW):
                store(filters, now + v, times(load(priors, v), load(table, row + v)))
            store(filters, now, times(prior, load(table, row)))
            prior = mix(filters, now, move, 0, states, width)
            for v in range(NARROW, width, NARROW):
                store(priors, v, mix(filters, now, move, v, states, width))
            if not exceeds(prior, _SMALL):
                store(priors, 0, prior)
                scale = normalise(priors, 0, width)
                prior, log_scale = load(priors, 0), log_scale - math.log(scale)
            scales[np.uintp(2 * (t & mask))] = scale
        if t < len(behind):
            s, scale = len(behind) - 1 - t, 1.0
            row = row_of(table, behind[np.uintp(s)]) * width
            now, then = (s & mask) * width, (s + 1 & mask) * width
            future = times(load(table, row), mix(futures, then, move, back, states, width))
            for v in range(NARROW, width, NARROW):
                moved = mix(futures, then, move, back + v, states, width)
                store(futures, now + v, times(load(table, row + v), moved))
            store(futures, now, future)
            if not exceeds(future, _SMALL):
                scale = normalise(futures, now, width)
            scales[np.uintp(2 * (s & mask) + 1)] = scale
    store(priors, 0, prior)
    return log_scale


@inlined
def weigh(sizes: Sizes, track: Track, tile: Tile, first: int, count: int, factor: float) -> float:
    """Scale a tile's futures by the inverse of the likelihood, which each rescaling changes."""
    width = sizes[1]
    for k in range(count):
        t = first + k
        forward, backward = item(track.scales, 2 * t), item(track.scales, 2 * t + 1)
        rescale(tile.futures, k * width, factor * backward, track.futures, (t + 1) * width, width)
        factor *= backward / forward
    return factor


@inlined
def add_outer(
    sizes: Sizes, total: Any, first: Flat, at: int, second: Flat, origin: int, count: int
) -> None:
    states, width, _ = sizes
    for v in range(0, width, NARROW):
        for i in range(0, states, PANEL):
            rows, weights = (total, i * width + v, width), (first, at + i, width)
            narrow_panel(rows, rows, weights, (second, origin + v, width), count, states - i, None)


@inlined
def add_squares(
    sizes: Sizes, total: Any, track: Track, tile: Tile, first: int, count: int, factor: float
) -> None:
    size = count * sizes[1]
    for v in range(0, size, NARROW):
        share, future = load(track.filters, first * sizes[1] + v), load(tile.futures, v)
        store(tile.squares, v, times(share, share))
        store(tile.squares, size + v, times(times(factor, future), future))
    add_outer(sizes, total, tile.squares, 0, tile.squares, size, count)


@inlined
def emission_slopes(
    sizes: Sizes, move: Any, track: Track, tile: Tile, first: int, count: int, slopes: Any, at: int
) -> None:
    """Turn the prior at row `at` of `slopes` into its slope, and so on, leaving the next prior.

    An emission is not divided out of its posterior, because it may be zero.
    """
    states, width, _ = sizes
    for k in range(count):
        t, now = first + k, (at + k) * width
        for v in range(0, width, NARROW):
            ahead = mix(tile.futures, k * width, move, (states + 1) * width + v, states, width)
            store(slopes, now + v, times(ahead, load(slopes, now + v)))
            prior = mix(track.filters, t * width, move, v, states, width)
            store(slopes, now + width + v, times(item(track.scales, 2 * t), prior))


@inlined
def open_sensitivities(sizes: Sizes, table: Any, code: int, tile: Tile) -> None:
    states, _, span = sizes
    for v in range(states * span):
        tile.sensitivities[v] = 0.0
    for j in range(states):
        tile.sensitivities[j * span + j * (states + 1) + states] = table[row_of(table, code), j]


@inlined
def add_second_order(
    sizes: Sizes,
    codes: Codes,
    move: Any,
    table: Any,
    track: Track,
    tile: Tile,
    first: int,
    count: int,
    half: Any,
) -> None:
    """Add the products of the filters' sensitivities with the later futures to `half`.

    It leaves the next filter's sensitivity in front, or after the last step the last prior's.
    """
    states, width, span = sizes
    history, size, apart = tile.sensitivities, states * span, span + width
    for k in range(count):
        t = first + k
        # A filter between zeros, read at a shift, is what the step adds to one state's row.
        rescale(tile.sources, (k + 1) * apart, 1.0, track.filters, t * width, width)
        row = row_of(table, codes[np.uintp(t + 1)]) if t + 1 < len(codes) else 0
        rescale(tile.emitted, k * width, item(track.scales, 2 * t), table, row * width, width)
    for k in range(count):
        for p in range(0, span, WIDE):
            for j in range(0, states, PANEL):
                target = (history, (k + 1) * size + j * span + p, span)
                source = (tile.sources, (k + 1) * apart + p - j * (states + 1), -(states + 1))
                before, emitted = (history, k * size + p, span), (tile.emitted, k * width + j)
                wide_panel(target, source, (move, j, width), before, states, states - j, emitted)
    for i in range(states):
        for p in range(0, span, WIDE):
            for j in range(0, states, PANEL):
                rows = (half, (j * (states + 1) + i) * span + p, (states + 1) * span)
                later, earlier = (tile.futures, j, width), (history, i * span + p, size)
                wide_panel(rows, rows, later, earlier, count, states - j, None)
    rescale(history, 0, 1.0, history, count * size, size)


@inlined
def centre(sizes: Sizes, score: Flat, transposed: Flat, half: Any, weight: float) -> None:
    """Subtract half the score's outer product, leaving the unweighted score in `transposed`."""
    states, width, span = sizes
    inverse = 1 / weight
    for j in range(states):
        for i in range(states + 1):
            transposed[np.uintp(j * (states + 1) + i)] = item(score, i * width + j) * inverse
    for p in range(0, span, WIDE):
        scaled = times(-weight / 2, load_wide(transposed, p))
        for q in range(states * (states + 1)):
            at = q * span + p
            store(half, at, multiply_add(item(transposed, q), scaled, load_wide(half, at)))
