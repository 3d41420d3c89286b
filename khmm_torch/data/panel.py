"""The data of a batch of problems, checked and packed: what every estimator and decoder reads."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from jaxtyping import Bool, Float, Int, Real
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data.arguments import common_batch
from khmm_torch.data.classes import dropped_note, governing
from khmm_torch.data.counting import count_windows, whole_words
from khmm_torch.data.covariates import OUTLYING, centre_and_spread
from khmm_torch.data.design import PLAIN, Design
from khmm_torch.data.labels import StateOrder
from khmm_torch.data.naming import AxisLabels
from khmm_torch.data.observations import MISSING
from khmm_torch.data.per_step import Extent
from khmm_torch.data.schedule import Schedule
from khmm_torch.data.sequences import Sequences
from khmm_torch.runtime.batches import Absent, Index, flat, is_all, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import warn

_PER_PROBLEM = (
    "emissions",
    "offset",
    "sensor",
    "cases",
    "errs_in_runs",
    "words",
    "readings",
    "schedule",
    "centre",
    "spread",
)


@dataclass(frozen=True)
class Panel:
    """All batch axes are merged into one, `problems`. What was not given is absent.

    Window counts have `words`, and their `sequences` are empty.
    """

    sequences: Sequences
    emissions: Float[Tensor, "problems codes X"]
    offset: Float[Tensor, " problems"]  # what the emissions leave out of the log-likelihood
    sensor: Float[Tensor, "problems X Y"] | Absent
    extent: Extent  # of the whole batch, also where this is a part of it
    dtype: torch.dtype  # of the results
    order: StateOrder
    labels: AxisLabels
    chain: dict[str, Any]  # the arguments about the chain, in the states' order, as yet unchecked
    design: Design = PLAIN
    clustered: bool = False  # whether errors come from the spread between sequences
    is_listed: bool = False  # whether the sequences came as a list, or in a long frame
    cases: Float[Tensor, "problems X Y"] | Absent = None  # those that `sensor` was counted from
    errs_in_runs: Bool[Tensor, " problems"] | Absent = None  # as their labelled sequences show
    words: Int[Tensor, "problems words"] | Absent = None
    window: int | None = None  # the longest of those words
    schedule: Schedule | Absent = None
    scheduled: Sequences | Absent = None  # the sequences again, with their picks
    controls: int | None = None  # how many matrices those pick from, without a schedule
    distribution: Distribution | None = None  # the sensor as given, where it is no matrix
    readings: Float[Tensor, "problems steps D"] | Absent = None  # what that one showed
    exact_entry: list[int] = field(default_factory=list)
    centre: Float[Tensor, "problems K"] | Absent = None  # taken off the schedule's covariates
    spread: Float[Tensor, "problems K"] | Absent = None  # their standard deviation

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def states(self) -> int:
        return self.emissions.shape[2]

    @property
    def matrix_shape(self) -> tuple[int, ...]:
        """That of one problem's transitions, in a result."""
        square = (self.states, self.states)
        return (self.controls, *square) if self.controls else square

    @property
    def batch(self) -> tuple[int, ...]:
        return self.extent.batch

    @property
    def device(self) -> torch.device:
        return self.offset.device

    @property
    def has_rates(self) -> bool:
        return self.schedule is not None and self.schedule.gaps is not None

    @property
    def for_a_pass(self) -> Sequences:
        return self.sequences if self.scheduled is None else self.scheduled

    @property
    def weights_are_counts(self) -> bool:
        """Whether a weight stands for so many independent copies of its sequence."""
        is_whole = not (self.clustered or (self.sequences.weights.numpy() % 1).any())
        return not self.sequences.is_weighted or is_whole

    @property
    def has_word_counts(self) -> bool:
        """Whether words of symbols occur as often as one matrix and the sensor say."""
        is_plain = self.scheduled is None and not self.design.censored
        return self.sensor is not None and is_plain and self.weights_are_counts

    @property
    def is_density_in_time(self) -> bool:
        """Whether the likelihood depends on the unit of time."""
        return bool(self.exact_entry or self.design.exact_times)

    @property
    def has_covariates(self) -> bool:
        return self.schedule is not None and self.schedule.covariates is not None

    @property
    def has_outliers(self) -> Bool[Tensor, " problems"]:
        """In its covariates. One can hold the likelihood at a narrow maximum with no effects."""
        if self.spread is None:
            return torch.zeros(len(self), dtype=torch.bool, device=CPU)
        return (self.schedule.covariates.abs().amax(1).to(CPU) > OUTLYING * self.spread).any(1)

    @property
    def is_far_from_zero(self) -> Bool[Tensor, " problems"]:
        """Whether zero lies outside the range of some centred covariate."""
        offsets = self.schedule.covariates.to(CPU) + self.centre[:, None]
        return ((offsets.amin(1) > 0) | (offsets.amax(1) < 0)).any(1)

    def take(self, problems: Index) -> Self:
        if is_all(problems, self.offset):
            return self
        parts = {name: take(getattr(self, name), problems) for name in _PER_PROBLEM}
        scheduled = None if self.scheduled is None else self.scheduled.take(problems)
        return replace(self, sequences=self.sequences.take(problems), scheduled=scheduled, **parts)

    def shaped(self, tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """One item per problem, as results have it."""
        dtype = dtype or (self.dtype if tensor.is_floating_point() else tensor.dtype)
        return tensor.reshape((*self.batch, *tensor.shape[1:])).to(self.device, dtype)

    def per_problem(self, tensor: Tensor, name: str, axes: int) -> Tensor:
        """An argument with `axes` axes after those of its batch."""
        batch = tuple(tensor.shape[: tensor.ndim - axes])
        if batch and common_batch(y=self.batch, **{name: batch}) != self.batch:
            raise ValueError(f"{name} has the batch shape {batch}, but the data has {self.batch}")
        return flat(tensor, self.batch, axes)

    def word_counts(
        self, length: int, symbols: int, names: Int[Tensor, "problems Y"] | None = None
    ) -> Real[Tensor, "problems words"]:
        """Of all runs of `length` adjacent symbols. With `names`, symbol k is `names[k]`."""
        if self.words is None:
            sequences, codes = self.sequences, self.sequences.codes
            if self.design.censored:
                sequences = sequences._replace(
                    codes=codes.where(codes < self.sensor.shape[2], MISSING)
                )
            counts = count_windows(sequences, symbols, length, names=names)
            return counts[:, -(symbols**length) :]
        assert self.window is not None
        counts = whole_words(self.words, self.sensor.shape[2], self.window, length).to(self.device)
        if names is None:
            return counts
        lumping = torch.nn.functional.one_hot(names, symbols).to(self.device, torch.float64)
        for _ in range(length):  # the first symbol is lumped, and its axis becomes the last
            counts = (counts.double().unflatten(1, (names.shape[1], -1)).mT @ lumping).flatten(1)
        return counts

    def centred(self) -> Self:
        """With any covariates measured from their mean. Collinear ones are refused."""
        if not self.has_covariates:
            return self
        rows = self.schedule.covariates.detach().to(CPU)[self.schedule.transitions > 0]
        kept, labels = governing(rows.numpy(), self.labels)
        if dropped := labels.get("dropped"):
            if self.design.initial_covariates:
                self._refuse_on_first_rows(rows, dropped)
            warn(dropped_note(dropped))
        schedule = self.schedule.with_covariates(lambda x: x[..., kept])
        centre, spread = centre_and_spread(schedule, self.extent, labels)
        return replace(self, schedule=schedule, labels=labels, spread=spread).centred_at(centre)

    def _refuse_on_first_rows(self, moves: Float[Tensor, "moves K"], dropped: list[Any]) -> None:
        """The first state of a class that was dropped would count as the baseline's."""
        firsts = self.schedule.firsts
        rows = torch.cat([moves, firsts.covariates.detach()[firsts.weights > 0].to(CPU)])
        idle = governing(rows.numpy(), self.labels)[1].get("dropped", ())
        for name in (x for x in dropped if x not in idle):
            raise ValueError(
                f"the class {name!r} has first states but no observed move, and each class needs "
                "both where the first state depends on it: leave its sequences out, or merge it"
            )

    def centred_at(self, centre: Float[Tensor, "problems K"]) -> Self:
        is_used = self.schedule.counts.any(2, keepdim=True).to(self.device)
        schedule = self.schedule.with_covariates(lambda x: x - centre[:, None].to(self.device))
        schedule = schedule._replace(covariates=schedule.covariates * is_used)
        return replace(self, schedule=schedule, centre=centre)
