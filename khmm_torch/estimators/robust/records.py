"""The labelled and the observed sequences, made ready for passes with a sensor that remembers."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.labelled import Labelled
from khmm_torch.data.observations import MISSING
from khmm_torch.data.parts import part_edges
from khmm_torch.data.sequences import Sequences, code_type, unweighted

_LONGEST_DELAY = 10  # steps by which a sensor's symbols may trail or lead the states
_KEPT = 0.75  # of the labelled steps must still have a symbol once a delay is taken out
_CLEAR_GAIN = 10  # in log-likelihood, which a delay must bring to be more than chance
_GAIN_PER_CHANGE = 0.15  # and looking ahead this much too, or what it leaves out matters more
_MOST_SYMBOLS = 12  # a larger alphabet is lumped, or nearly every pair of symbols would be new
_SURE = 0.75  # a symbol that has this share of its cases in one state is in that state's sure group


class Record(NamedTuple):
    """One problem's sequences, cut into stretches that each lie within one of the parts.

    Pick 0 is for a step beside a gap. The pick 1 + a·Y + b has symbol b follow symbol a. Where
    that transition is not to be counted, Y² is added to it.
    """

    stretches: Sequences
    membership: Float[Tensor, "parts stretches"]
    edges: Int[np.ndarray, " parts+1"]
    pairs: Int[np.ndarray, " steps"]  # a·Y + b at each transition that is counted
    firsts: Float[Tensor, " Y"]  # how often each symbol begins a stretch
    tables: int  # two if some transitions are not counted

    @property
    def parts(self) -> int:
        return len(self.membership)

    def of_parts(self, kept: Bool[Tensor, "problems parts"]) -> Sequences:
        lengths = self.stretches.lengths * (kept.double() @ self.membership).long()
        return self.stretches.arranged(lambda x: x.expand_as(lengths))._replace(lengths=lengths)


def record_of(
    data: Labelled,
    symbols: int,
    ahead: bool,
    device: torch.device,
    among: Bool[np.ndarray, " steps"] | bool = True,
) -> Record:
    """A transition goes with the symbols at its two ends, or if `ahead` with the two before it."""
    codes = data.symbols
    first, second = (data.later(codes, lag - ahead) for lag in (0, 1))
    seen = (first >= 0) & (second >= 0)
    counted = data.paired & seen & among
    pairs = np.where(counted, first * symbols + second, MISSING)
    picks = np.where(seen, 1 + first * symbols + second + ~counted * symbols**2, 0)
    edges, starts = part_edges(counted, data.starts), data.starts[data.lengths > 0]
    firsts = np.union1d(starts, edges[:-1])
    # A stretch that is cut off keeps the step after the cut, so that no transition is lost.
    lengths = np.diff(firsts, append=len(codes))
    lengths[:-1] += ~np.isin(firsts[1:], starts)
    membership = np.searchsorted(edges, firsts, "right") == np.arange(1, len(edges))[:, None]
    codes_there = torch.from_numpy(codes).to(device, code_type(symbols))
    stretches = unweighted(codes_there, *(torch.from_numpy(x)[None] for x in (firsts, lengths)))
    stretches = stretches._replace(picks=torch.from_numpy(picks).to(device))
    opening = torch.from_numpy(np.bincount(codes[firsts] + 1, minlength=symbols + 1)[1:]).double()
    tables = 1 + int(picks.max() > symbols**2)
    return Record(stretches, torch.from_numpy(membership).double(), edges, pairs, opening, tables)


def delay(labelled: Labelled, shape: tuple[int, int]) -> int:
    """How many steps after a state the symbols say most about it."""
    cases, best, highest = labelled.complete.sum(), 0, -np.inf
    for lag in sorted(range(-_LONGEST_DELAY, _LONGEST_DELAY + 1), key=abs):
        moved = labelled._replace(symbols=labelled.later(labelled.symbols, lag))
        if (counts := moved.counts(shape).sum(0)).sum() < _KEPT * cases:
            continue
        expected = counts.sum(0) * counts.sum(1, keepdims=True) / counts.sum()
        counts, expected = counts[counts > 0], expected[counts > 0]
        information = cases * np.average(np.log(counts / expected), weights=counts)
        if information > highest + _CLEAR_GAIN:
            best, highest = lag, information
    return best


def looks_ahead(labelled: Labelled, symbols: int, states: int) -> bool:
    """Whether a symbol owes more to the state after its own than to the one before, by AIC.

    So it does if the sensor waits for a change to be confirmed.
    """
    before, after = (labelled.later(labelled.states, lag) for lag in (-1, 1))
    previous = labelled.later(labelled.symbols, -1)
    usable = labelled.complete & (before >= 0) & (after >= 0) & (previous >= 0)

    def fit_given(neighbour: Int[np.ndarray, " steps"]) -> float:
        contexts = (previous * states + labelled.states) * states + neighbour
        keys = contexts * symbols + labelled.symbols, contexts
        cells, totals = (np.unique(x[usable], return_counts=True)[1] for x in keys)
        return float(cells @ np.log(cells) - totals @ np.log(totals)) - len(cells) + len(totals)

    changes = (usable & (before != labelled.states)).sum()
    return fit_given(after) - fit_given(before) > max(_CLEAR_GAIN, _GAIN_PER_CHANGE * changes)


def in_few_symbols(
    labelled: Labelled, observed: Labelled, shape: tuple[int, int]
) -> tuple[Labelled, Labelled, int]:
    """Both, with a large alphabet lumped by the state that each symbol points to, and its size."""
    groups = 2 * shape[0] + 1
    if shape[1] <= max(_MOST_SYMBOLS, groups):
        return labelled, observed, shape[1]
    counts, edges = labelled.counts(shape), part_edges(labelled.complete, labelled.starts)
    # A part that chose its own groups would make the sensor look better than it is elsewhere.
    parts = zip(counts.sum(0) - counts, np.split(labelled.symbols, edges[1:-1]), strict=True)
    lumped = np.concatenate([_groups(others)[symbols] for others, symbols in parts])
    observed = observed._replace(symbols=_groups(counts.sum(0))[observed.symbols])
    return labelled._replace(symbols=lumped), observed, groups


def _groups(counts: Float[np.ndarray, "X Y"]) -> Int[np.ndarray, " Y+1"]:
    """The last group is for symbols that were never seen, and `MISSING` stays so."""
    totals, likeliest = counts.sum(0), (counts / counts.sum(1, keepdims=True).clip(min=1)).argmax(0)
    sure = np.take_along_axis(counts, likeliest[None], 0)[0] >= _SURE * totals
    return np.append(np.where(totals > 0, 2 * likeliest + sure, 2 * len(counts)), MISSING)
