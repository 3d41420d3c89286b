"""Cutting data into parts that are about independent, for a jackknife to leave out in turn."""

import numpy as np
from jaxtyping import Bool, Float, Int

_ENOUGH_SEQUENCES = 3.5  # in effect: four of about equal length. Fewer are cut into blocks.
_MOST_PARTS = 32  # more add little to a variance's precision
_BLOCKS, _LEAST_BLOCKS, _BLOCK_STEPS = 12, 4, 100  # a block must be far longer than a run of errors


def part_edges(
    usable: Bool[np.ndarray, " steps"], starts: Int[np.ndarray, " sequences"]
) -> Int[np.ndarray, " parts+1"]:
    """Where each part begins among sequences laid end to end, and where the last ends.

    A part is whole sequences if there are enough, and otherwise a block of time. Every part has
    some `usable` step.
    """
    places = np.flatnonzero(usable)
    before, total = np.searchsorted(places, starts), len(places)
    sizes = np.diff(before, append=total)
    if total**2 > _ENOUGH_SEQUENCES * np.square(sizes, dtype=float).sum():
        firsts = starts[sizes > 0]
        if len(firsts) > _MOST_PARTS:
            shares = before[sizes > 0] * _MOST_PARTS // total
            firsts = firsts[np.diff(shares, prepend=-1) > 0]
    else:
        count = min(np.clip(total // _BLOCK_STEPS, _LEAST_BLOCKS, _BLOCKS), total)
        firsts = places[np.arange(count) * total // max(count, 1)]
    return np.concatenate([[0], firsts[1:], [len(usable)]])


def counts_by_part(
    cells: Int[np.ndarray, " steps"], edges: Int[np.ndarray, " parts+1"], size: int
) -> Float[np.ndarray, "parts size"]:
    """How often each of `size` cells occurs. A negative cell is not counted."""
    parts = np.split(cells, edges[1:-1])
    return np.stack([np.bincount(x[x >= 0], minlength=size) for x in parts]).astype(float)
