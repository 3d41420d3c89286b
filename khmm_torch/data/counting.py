"""Counting windows of symbols, for the moments, the fit test and the one-pass estimator.

Each observed step is counted once, with the observed steps just before it, up to `window` in all.
So only the first steps after a start or a gap give shorter words. The table lists the words of
length 1, then 2, and so on, each in lexicographic order.
"""

import itertools
from typing import Any

import numpy as np
import torch
from jaxtyping import Int, Real
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.runtime import compiled
from khmm_torch.runtime.memory import blocks, halving_blocks
from khmm_torch.runtime.sharing import in_threads
from khmm_torch.runtime.subroutines import inlined

_STEPS_PER_PASS_STEP = 8  # counting a step is this much less work than a likelihood pass over it
_STRIDE = 256  # steps of a gap that are looked at together


def table_size(symbols: int, window: int) -> int:
    return sum(symbols**length for length in range(1, window + 1))


def by_length(table: Tensor, symbols: int, window: int) -> tuple[Tensor, ...]:
    edges = [table_size(symbols, length) for length in range(window + 1)]
    return tuple(table[..., first:stop] for first, stop in itertools.pairwise(edges))


def whole_words(table: Tensor, symbols: int, window: int, length: int) -> Tensor:
    """How often each word of one length occurs, alone or at the end of a longer one."""
    longer = by_length(table, symbols, window)[length - 1 :]
    return torch.stack([x.unflatten(-1, (-1, symbols**length)).sum(-2) for x in longer]).sum(0)


@halving_blocks
def count_windows(
    sequences: Sequences,
    symbols: int,
    window: int,
    skip: int = 0,
    names: Int[Tensor, "problems codes"] | None = None,
) -> Real[Tensor, "problems words"]:
    """The first `skip` steps of each sequence serve as context only.

    With `names`, a problem counts code c as the symbol `names[c]`. Weights make the counts floats.
    """
    count, device = len(sequences.starts), sequences.codes.device
    if not compiled.has_kernels(device):
        dtype = torch.float64 if sequences.is_weighted else torch.int64
        table = torch.zeros(count, table_size(symbols, window), dtype=dtype, device=device)
        names = torch.arange(symbols, device=device).expand(count, -1) if names is None else names
        _count_in_tensors(sequences, names.to(device), symbols, window, skip, table)
        return table
    weights = sequences.weights.numpy().astype(np.float64 if sequences.is_weighted else np.int64)
    codes = sequences.codes.numpy()
    found = np.zeros((count, table_size(symbols, window)), weights.dtype)
    lumps = np.arange(symbols) + np.zeros((count, 1), np.int64) if names is None else names.numpy()
    layout = (sequences.starts.numpy(), sequences.lengths.numpy(), weights, lumps, found)
    arrays = list(map(np.ascontiguousarray, layout))
    in_threads(
        lambda first, stop: _count(codes, *(x[first:stop] for x in arrays), symbols, window, skip),
        arrays[1].sum(1) // _STEPS_PER_PASS_STEP,
    )
    return torch.from_numpy(found)


def _count_in_tensors(
    sequences: Sequences,
    names: Int[Tensor, "problems codes"],
    symbols: int,
    window: int,
    skip: int,
    table: Real[Tensor, "problems words"],
) -> None:
    codes, starts, lengths = sequences.codes, sequences.starts, sequences.lengths
    device, ends = codes.device, lengths.flatten().cumsum(0)
    firsts, offsets = (ends - lengths.flatten()).to(device), starts.flatten().to(device)
    total, ends = int(ends.numpy()[-1]), ends.to(device)
    digits = torch.nn.functional.pad(names + 1, (1, 0))
    weights = sequences.weights.flatten().to(device) if table.is_floating_point() else None
    for part in blocks(total, 12, device):
        place = torch.arange(part.start, part.stop, device=device)
        owner = torch.searchsorted(ends, place, right=True)
        time, problem = place - firsts[owner], owner // starts.shape[1]
        place, word, unbroken = offsets[owner] + time, torch.zeros_like(place), time >= skip
        for back in range(window):
            digit = digits[problem, codes[(place - back).clamp(min=0)].long() + 1]
            unbroken = unbroken & (digit > 0) & (time >= back)
            word = word + unbroken * digit * symbols**back
        # Digits that run from one give every word a number of its own, in the table's order.
        cell = problem * table.shape[1] + (word - 1).clamp(min=0)
        added = (word > 0).long() if weights is None else (word > 0) * weights[owner]
        table.view(-1).index_add_(0, cell, added)


@compiled.kernel
def _count(
    codes: Any,
    starts: Any,
    lengths: Any,
    weights: Any,
    names: Any,
    table: Any,
    symbols: int,
    window: int,
    skip: int,
) -> None:
    leaving = np.int64(symbols**window)
    for problem in range(len(starts)):
        counts, name = table[problem], names[problem]
        for sequence in range(starts.shape[1]):
            start, weight = starts[problem, sequence], weights[problem, sequence]
            seen, word, run, t = codes[start : start + lengths[problem, sequence]], 0, 0, 0
            while t < len(seen):
                if not 0 <= seen[np.uintp(t)] < len(name):
                    word, run, t = 0, 0, next_seen(seen, t + 1, len(seen))
                    continue
                change = name[np.uintp(seen[t])] + 1
                if run >= window:
                    change -= (name[np.uintp(seen[np.uintp(t - window)])] + 1) * leaving
                word, run = word * symbols + change, run + 1
                if t >= skip:
                    counts[np.uintp(word - 1)] += weight
                t += 1


@inlined
def next_seen(codes: Any, t: int, stop: int) -> int:
    """The first observed step from t on, or `stop`."""
    while t + _STRIDE < stop and codes[np.uintp(t)] < 0:
        seen = np.int8(0)  # a narrow type puts more steps in a vector
        for k in range(_STRIDE):
            seen = np.int8(seen | np.int8(codes[np.uintp(t + k)] >= 0))
        if seen:
            break
        t += _STRIDE
    while t < stop and codes[np.uintp(t)] < 0:
        t += 1
    return t
