"""The forward and backward recursions: every compiled pass runs this one loop."""

import math
from typing import Any

import numpy as np

from khmm_torch.inference.backends.numba.records import Model, Stretch, Track
from khmm_torch.inference.backends.numba.vectors import mix, normalise
from khmm_torch.runtime.compiled import inlined
from khmm_torch.runtime.simd import NARROW, exceeds, load, store, times

_SMALL = 1e-35  # a message is rescaled below this, so that two of them and a leak stay in range


@inlined
def emission_row(model: Model, at: int) -> int:
    """Clamped, because the kernels check no index."""
    return min(max(model.codes[np.uintp(at)] + 1, 0), model.emissions.shape[0] - 1)


@inlined
def pick(picks: Any, at: int) -> int:
    """Numba settles the branch while compiling, so one matrix costs nothing here."""
    if picks is None:
        return 0
    return picks[np.uintp(at)]


@inlined
def recur(model: Model, ahead: Stretch, behind: Stretch, track: Track, maximum: bool) -> float:
    """Run α forward over `ahead` and β backward over `behind`, from what `track` holds at the ends.

    Returns the log of what was scaled out of α. Each recursion waits on its own previous step, so
    the two share a loop, and rescale only when they must.
    """
    (states, rows, width, _), _, _, picks, matrices, emissions = model
    alphas, filters, betas, scales, alpha_mask, mask = track
    alpha, log_scale = load(alphas, 0), 0.0
    for t in range(max(ahead.steps, behind.steps)):
        if t < ahead.steps:
            row, now, scale = emission_row(model, ahead.start + t) * width, (t & mask) * width, 1.0
            before, after = (t & alpha_mask) * width, (t + 1 & alpha_mask) * width
            matrix = pick(picks, ahead.start + t) * states * width
            for v in range(NARROW, width, NARROW):
                store(filters, now + v, times(load(alphas, before + v), load(emissions, row + v)))
            store(filters, now, times(alpha, load(emissions, row)))
            alpha = mix(model.sizes, filters, now, matrices, matrix, maximum)
            if alpha_mask:
                store(alphas, after, alpha)
            for v in range(NARROW, width, NARROW):
                moved = mix(model.sizes, filters, now, matrices, matrix + v, maximum)
                store(alphas, after + v, moved)
            if not exceeds(alpha, _SMALL):
                store(alphas, after, alpha)
                scale = normalise(alphas, after, width)
                alpha, log_scale = load(alphas, after), log_scale - math.log(scale)
            scales[np.uintp(2 * (t & mask))] = scale
        if t < behind.steps:
            s, scale = behind.steps - 1 - t, 1.0
            row = emission_row(model, behind.start + s) * width
            now, after = (s & mask) * width, (s + 1 & mask) * width
            matrix = (rows + pick(picks, behind.start + s) * states) * width
            moved = mix(model.sizes, betas, after, matrices, matrix, maximum)
            beta = times(load(emissions, row), moved)
            for v in range(NARROW, width, NARROW):
                moved = mix(model.sizes, betas, after, matrices, matrix + v, maximum)
                store(betas, now + v, times(load(emissions, row + v), moved))
            store(betas, now, beta)
            if not exceeds(beta, _SMALL):
                scale = normalise(betas, now, width)
            scales[np.uintp(2 * (s & mask) + 1)] = scale
    store(alphas, (ahead.steps & alpha_mask) * width, alpha)
    return log_scale
