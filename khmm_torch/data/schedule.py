"""The distinct gaps and covariates of some sequences. Each gets one matrix of a pass's table."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, starmap
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.exact_entry import arrivals_of
from khmm_torch.data.per_step import Extent, beside_steps, checked_covariates, checked_gaps
from khmm_torch.data.sequences import Sequences, ragged_range
from khmm_torch.runtime.batches import Absent, each
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.transforms import is_tracked

# In gaps that share the powers of a matrix: what those powers cost, and a gap without them.
_GROUP_COST, _LONE_COST = 30, 4
_COPIES, _TERMS = 24, 96  # of the table, and of a group's matrix, that autograd keeps


@dataclass(frozen=True)
class Shards:
    """Runs of sequences, each with an equal run of the groups, which its `picks` count within."""

    sequences: list[slice]
    picks: Int[Tensor, " steps"]


class Schedule(NamedTuple):
    """Gaps with the same covariates form a group, and share the powers of one matrix.

    Matrix k of the table is that of group k // width. What was not given is absent. `counts` has
    the transitions that pick each matrix, by weight, and is zero in padding. It is on the CPU, and
    the rest on the data's device.
    """

    counts: Float[Tensor, "problems groups width"]
    gaps: Float[Tensor, "problems groups width"] | Absent
    arrivals: Int[Tensor, "problems groups width"] | Absent
    covariates: Float[Tensor, "problems groups K"] | Absent
    shards: Shards | None = None

    def floats_each(self, states: int) -> int:
        """What a problem's table takes, with its derivatives."""
        return _floats(self.counts.shape[1], self.counts.shape[2], states)

    def gap_quantiles(self, shares: list[float]) -> Float[Tensor, "problems shares"]:
        """Among the gaps in which time passes, on the CPU."""
        gaps, order = self.gaps.flatten(1).to(CPU).sort()
        so_far = (self.counts.flatten(1).gather(1, order) * (gaps > 0)).cumsum(1)
        return gaps.gather(
            1, torch.searchsorted(so_far, so_far[:, -1:] * so_far.new_tensor(shares))
        )

    def split(self, sequences: Sequences) -> Iterator[tuple["Schedule", Sequences]]:
        """Parts whose log-likelihoods add up, and whose tables fit the memory and its caches."""
        assert self.shards is not None
        count, whole = len(self.shards.sequences), sequences._replace(picks=self.shards.picks)
        tables = each(lambda x: x.unflatten(1, (count, -1)), self._replace(shards=None))
        for shard, members in enumerate(self.shards.sequences):
            shard_sequences = whole.arranged(itemgetter(np.s_[:, members]))
            yield each(itemgetter(np.s_[:, shard]), tables), shard_sequences


def _floats(groups: int, width: int, states: int) -> int:
    return groups * (states**2 * (_COPIES * width + _TERMS) + _TERMS * width)


def scheduled(
    sequences: Sequences,
    emissions: Float[Tensor, "problems codes X"],
    extent: Extent,
    times: Any,
    covariates: Any,
    exact_entry: list[int],
) -> tuple[Sequences, Schedule]:
    lengths = sequences.lengths
    gaps = None if times is None else checked_gaps(times, extent, lengths)
    given = None if covariates is None else beside_steps(covariates, "covariates", extent, lengths)
    rows = None if given is None else checked_covariates(given, extent, lengths)
    arrivals = arrivals_of(sequences, emissions, exact_entry, extent) if exact_entry else None
    owner, step = ragged_range(sizes := lengths.numpy().ravel())
    (departures,) = (step < sizes[owner] - 1).nonzero()
    problem = owner // lengths.shape[1]
    of_group = list(() if rows is None else rows[departures].T)
    if tracked := (given if given is not None and is_tracked(given.values) else None):
        of_group = [tracked.places[departures]]  # equal rows have gradients of their own
    of_matrix = [x[departures] for x in (gaps, arrivals) if x is not None]
    picks = np.zeros(len(step), np.int64)
    picks[departures], groups, width = _picks([problem[departures], *of_group], of_matrix)
    device, shards = sequences.codes.device, None
    floats = _floats(groups, width, emissions.shape[2])
    if len(runs := _runs(lengths, groups * width, floats, device)) > 1:
        sequence = owner[departures] % lengths.shape[1]
        shard = np.searchsorted([x.stop for x in runs], sequence, "right")
        shard_of = problem[departures] * len(runs) + shard
        picks[departures], groups, width = _picks([shard_of, *of_group], of_matrix)
        shards = Shards(runs, torch.tensor(picks, device=device))
        picks[departures] += shard * groups * width
        groups *= len(runs)
    cells, shape = (problem * groups * width + picks)[departures], (len(lengths), groups, width)

    def table(values: np.ndarray, per_cell: int = 1) -> Tensor:
        result = np.zeros((np.prod(shape) // per_cell, *values.shape[1:]), values.dtype)
        result[cells // per_cell] = values[departures]
        return torch.from_numpy(result.reshape(*shape[:2], -1)).to(device)

    weights = sequences.weights.numpy().ravel()[owner[departures]]
    counts = np.bincount(cells, weights, np.prod(shape)).astype(np.float64).reshape(shape)
    of_groups: Any = each(lambda x: table(x, width), rows)
    if tracked:
        padded = pad(tracked.values.to(device), (0, 0, 1, 0))
        of_groups = padded[table(tracked.places + 1, width)[..., 0]]
    columns = (each(table, gaps), each(table, arrivals), of_groups)
    return sequences.picking(picks), Schedule(torch.from_numpy(counts), *columns, shards)


def _runs(
    lengths: Int[Tensor, "problems sequences"], matrices: int, floats: int, device: torch.device
) -> list[slice]:
    """None where the sequences share many of their matrices, which each run would need again."""
    before = np.concatenate([[0], (lengths.numpy() - 1).clip(0).max(0).cumsum()])
    if not 0 < before[-1] < 2 * matrices:
        return []
    # Every run is padded to the longest, so they are made equal.
    count = len(blocks(int(before[-1]), floats / before[-1], device))
    inner = np.searchsorted(before, before[-1] * np.arange(1, count) / count)
    return list(starmap(slice, pairwise(np.unique([0, *inner, len(before) - 1]).tolist())))


def _picks(
    of_group: list[np.ndarray], of_matrix: list[np.ndarray]
) -> tuple[Int[np.ndarray, " moves"], int, int]:
    """From the keys that tell groups apart, the problem first, and those within a group."""
    order = np.lexsort([*of_group, *of_matrix][::-1])
    if not len(order):
        return order, 1, 1

    def changes(keys: list[np.ndarray]) -> np.ndarray:
        return np.any([np.diff(key[order], prepend=np.nan) != 0 for key in keys], 0)

    is_new = changes([*of_group, *of_matrix])
    sizes = np.diff(changes(of_group)[is_new].nonzero()[0], append=is_new.sum())
    # Large groups are cut, to whichever width leaves the least work in padding and in groups.
    widths = np.unique(np.ceil(sizes.max() / 2 ** np.arange(int(sizes.max()).bit_length() + 1)))
    width = int(min(widths, key=lambda x: np.ceil(sizes / x).sum() * _cost(x)))
    slot = ragged_range(sizes)[1] % width
    group = ragged_range(np.bincount(of_group[0][order][is_new][slot == 0]))[1]
    picks = np.empty_like(order)
    picks[order] = (group[(slot == 0).cumsum() - 1] * width + slot)[is_new.cumsum() - 1]
    return picks, int(group.max()) + 1, width


def _cost(width: float) -> float:
    return min(width + _GROUP_COST, width * _LONE_COST)
