"""The distinct gaps and covariates of some sequences. Each gets one matrix of a pass's table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.runtime.batches import Absent, each
from khmm_torch.runtime.devices import CPU

_COPIES, _TERMS = 24, 96  # of the table, and of a group's matrix, that autograd keeps


@dataclass(frozen=True)
class Shards:
    """Runs of sequences, each with an equal run of the groups.

    Their `picks`, and the `codes` of first steps that have their own, count within the run.
    """

    sequences: list[slice]
    picks: Int[Tensor, " steps"]
    codes: Int[Tensor, " steps"]


class FirstSteps(NamedTuple):
    """Of each sequence. One that is empty, or whose covariates there are unknown, has no weight."""

    rows: Int[Tensor, "problems sequences"]  # of the emissions
    weights: Float[Tensor, "problems sequences"]
    times: Float[Tensor, "problems sequences"] | Absent
    covariates: Float[Tensor, "problems sequences K"] | Absent

    def emitted(
        self, emissions: Float[Tensor, "problems codes X"]
    ) -> Float[Tensor, "problems sequences X"]:
        return emissions.take_along_dim(self.rows[..., None], 1)


class Schedule(NamedTuple):
    """Gaps with the same covariates form a group, and share the powers of one matrix.

    Matrix k of the table is that of group k // width. What was not given is absent. `counts` has
    the transitions that pick each matrix, by weight, and is zero in padding. It is on the CPU, and
    the rest on the data's device.
    """

    counts: Float[Tensor, "problems groups width"]
    gaps: Float[Tensor, "problems groups width"] | Absent
    arrivals: Int[Tensor, "problems groups width"] | Absent
    spans: Float[Tensor, "problems groups width periods"] | Absent  # of each gap, between cuts
    ends: Int[Tensor, "problems groups width"] | Absent  # the period in which it ends
    covariates: Float[Tensor, "problems groups K"] | Absent
    firsts: FirstSteps | Absent
    exact_times: bool
    shards: Shards | None

    @property
    def periods(self) -> int:
        return 1 if self.spans is None else self.spans.shape[3]

    @property
    def transitions(self) -> Float[Tensor, "problems groups"]:
        """Those that take no time say nothing of a covariate."""
        return (self.counts * (1 if self.gaps is None else (self.gaps > 0).to(CPU))).sum(2)

    @property
    def earliest(self) -> Float[Tensor, " problems"]:
        """The same for all problems, so that what counts from it can be compared."""
        times = self.firsts.times.where(self.firsts.weights > 0, torch.inf)
        return times.min().repeat(len(times))

    def floats_each(self, states: int) -> int:
        """What a problem's table takes, with its derivatives."""
        return table_floats(self.counts.shape[1] * self.periods, self.counts.shape[2], states)

    def with_covariates(self, change: Callable[[Tensor], Tensor]) -> "Schedule":
        firsts = self.firsts._replace(covariates=change(self.firsts.covariates))
        return self._replace(covariates=change(self.covariates), firsts=firsts)

    def gap_quantiles(self, shares: list[float]) -> Float[Tensor, "problems shares"]:
        """Among the gaps in which time passes, on the CPU."""
        gaps, order = self.gaps.flatten(1).to(CPU).sort()
        so_far = (self.counts.flatten(1).gather(1, order) * (gaps > 0)).cumsum(1)
        return gaps.gather(
            1, torch.searchsorted(so_far, so_far[:, -1:] * so_far.new_tensor(shares))
        )

    def split(self, sequences: Sequences) -> Iterator[tuple["Schedule", Sequences]]:
        """Parts whose log-likelihoods add up, and whose tables fit the memory and its caches."""
        shards = self.shards
        assert shards is not None
        whole = sequences._replace(picks=shards.picks, codes=shards.codes)
        tables = self._replace(firsts=None, shards=None)
        tables = each(lambda x: x.unflatten(1, (len(shards.sequences), -1)), tables)
        for shard, members in enumerate(shards.sequences):
            of_members, table = itemgetter(np.s_[:, members]), itemgetter(np.s_[:, shard])
            schedule = each(table, tables)._replace(firsts=each(of_members, self.firsts))
            yield schedule, whole.arranged(of_members)


def table_floats(groups: int, width: int, states: int) -> int:
    return groups * (states**2 * (_COPIES * width + _TERMS) + _TERMS * width)
