"""From `times` and `covariates` to a panel's `Schedule`."""

from dataclasses import replace
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.covariates import covariate_labels
from khmm_torch.data.exact_entry import arrivals_of
from khmm_torch.data.exact_times import moves_of
from khmm_torch.data.panel import Panel
from khmm_torch.data.per_step import PerStep, checked_covariates, checked_times
from khmm_torch.data.periods import periods_ending, refuse_empty_periods, spans_of
from khmm_torch.data.schedule import FirstSteps, Schedule, Shards, table_floats
from khmm_torch.data.sequences import Sequences, ragged_range
from khmm_torch.runtime.batches import Absent, each, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.transforms import is_tracked

# In gaps that share the powers of a matrix: what those powers cost, and a gap without them.
_GROUP_COST, _LONE_COST = 30, 4


class _Gaps(NamedTuple):
    """What follows each step, as `Schedule` has it."""

    gaps: Float[np.ndarray, " steps"] | Absent = None
    arrivals: Int[np.ndarray, " steps"] | Absent = None
    spans: Float[np.ndarray, "steps periods"] | Absent = None
    ends: Int[np.ndarray, " steps"] | Absent = None


def with_schedule(panel: Panel, times: Any, covariates: Any, to_fit: bool) -> Panel:
    extent, lengths, design = panel.extent, panel.sequences.lengths, panel.design
    gaps, given, rows, labels = _Gaps(), None, None, panel.labels
    if times is not None:
        times, between = checked_times(times, extent, lengths, design)
        gaps = _gaps(panel, times, between)
    if covariates is not None:
        given, rows = checked_covariates(covariates, extent, lengths, design)
        labels = labels | covariate_labels(covariates)
    scheduled, schedule = _tabulated(panel, gaps, given, rows)
    if design.cuts and to_fit:
        followed = (schedule.spans.to(CPU) * schedule.counts[..., None]).sum((1, 2))
        refuse_empty_periods(followed, labels["periods"])
    schedule = schedule._replace(firsts=_first_steps(panel, times, given))
    return replace(panel, scheduled=scheduled, schedule=schedule, labels=labels)


def _gaps(
    panel: Panel, times: Float[np.ndarray, " steps"], gaps: Float[np.ndarray, " steps"]
) -> _Gaps:
    data, design, arrivals = (panel.sequences, panel.emissions), panel.design, None
    if design.exact_times:
        arrivals = moves_of(
            *data, panel.emissions.shape[1] - 1 - len(design.censored), panel.extent
        )
    elif panel.exact_entry:
        arrivals = arrivals_of(*data, panel.exact_entry, panel.extent)
    if not design.cuts:
        return _Gaps(gaps, arrivals)
    spans = spans_of(torch.from_numpy(times), torch.from_numpy(gaps), design.cuts)
    return _Gaps(gaps, arrivals, spans.numpy(), periods_ending(np.roll(times, -1), design.cuts))


def _first_steps(
    panel: Panel, times: Float[np.ndarray, " steps"] | None, covariates: PerStep | None
) -> FirstSteps:
    sequences, lengths = panel.sequences, panel.sequences.lengths
    is_used = lengths > 0
    opens = (lengths.flatten().cumsum(0).view_as(lengths) - lengths)[is_used]

    def laid_out(values: Tensor) -> Tensor:
        return values.new_zeros(*lengths.shape, *values.shape[1:]).index_put((is_used,), values)

    codes = sequences.codes[sequences.starts[is_used].to(panel.device)].to(CPU)
    weights, values = sequences.weights * is_used, None
    if covariates is not None:
        values = laid_out(covariates.values[torch.from_numpy(covariates.places)[opens]])
        weights, values = weights * values.isfinite().all(2), values.where(values.isfinite(), 0)
    begins = each(lambda x: laid_out(torch.from_numpy(x)[opens]), times)
    found = FirstSteps(laid_out(codes.long() + 1), weights, begins, values)
    return each(lambda x: x.to(panel.device), found)


def _tabulated(
    panel: Panel, gaps: _Gaps, given: PerStep | None, rows: Float[np.ndarray, "steps K"] | None
) -> tuple[Sequences, Schedule]:
    sequences, lengths, device = panel.sequences, panel.sequences.lengths, panel.device
    owner, step = ragged_range(sizes := lengths.numpy().ravel())
    (departures,) = (step < sizes[owner] - 1).nonzero()
    problem, sequence = np.divmod(owner, lengths.shape[1])
    of_group = list(() if rows is None else rows[departures].T)
    if tracked := (given if given is not None and is_tracked(given.values) else None):
        of_group = [tracked.places[departures]]  # equal rows have gradients of their own
    columns = (np.atleast_2d(x.T) for x in take(gaps, departures) if x is not None)
    of_matrix = [key for keys in columns for key in keys]
    picks = np.zeros(len(step), np.int64)
    picks[departures], groups, width = _picks([problem[departures], *of_group], of_matrix)
    floats = table_floats(groups * (len(panel.design.cuts) + 1), width, panel.states)
    shards = None
    if len(runs := _runs(lengths, groups * width, floats, device)) > 1:
        shard = np.searchsorted([x.stop for x in runs], sequence, "right")
        shard_of = (problem * len(runs) + shard)[departures]
        picks[departures], groups, width = _picks([shard_of, *of_group], of_matrix)
        within = sequence - np.array([x.start for x in runs])[shard]
        codes = _codes(panel, sequences.steps().codes, step, within)
        shards = Shards(runs, torch.tensor(picks, device=device), codes)
        picks[departures] += shard[departures] * groups * width
        groups *= len(runs)
    cells, shape = (problem * groups * width + picks)[departures], (len(lengths), groups, width)

    def table(values: np.ndarray, axes: int = 3) -> Tensor:
        """With a cell for each matrix, or with two axes for each group."""
        result = np.zeros((np.prod(shape[:axes]), *values.shape[1:]), values.dtype)
        result[cells // np.prod(shape[axes:], dtype=int)] = values[departures]
        return torch.from_numpy(result.reshape(*shape[:axes], *values.shape[1:])).to(device)

    weights = sequences.weights.numpy().ravel()[owner[departures]]
    counts = np.bincount(cells, weights, np.prod(shape)).astype(np.float64).reshape(shape)
    of_groups: Any = each(lambda x: table(x, 2), rows)
    if tracked:
        of_groups = pad(tracked.values.to(device), (0, 0, 1, 0))[table(tracked.places + 1, 2)]
    schedule = Schedule(
        torch.from_numpy(counts),
        *each(table, gaps),
        of_groups,
        None,
        panel.design.exact_times,
        shards,
    )
    scheduled = sequences.picking(picks)
    return scheduled._replace(codes=_codes(panel, scheduled.codes, step, sequence)), schedule


def _codes(
    panel: Panel,
    codes: Int[Tensor, " steps"],
    step: Int[np.ndarray, " steps"],
    sequence: Int[np.ndarray, " steps"],
) -> Int[Tensor, " steps"]:
    """Where the first state depends on covariates, each first step has its own row of emissions."""
    if not panel.design.initial_covariates:
        return codes
    own = torch.from_numpy(sequence).to(panel.device) + panel.emissions.shape[1] - 1
    return own.where(torch.from_numpy(step == 0).to(panel.device), codes).int()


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
