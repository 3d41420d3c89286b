"""An estimator's arguments, checked and merged into one batch of problems."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data import arguments
from khmm_torch.data.errors import TooFewObservationsError
from khmm_torch.data.frames import unframed
from khmm_torch.data.known import checked_known
from khmm_torch.data.labels import StateOrder
from khmm_torch.data.naming import AxisLabels, by_label
from khmm_torch.data.observations import Observations
from khmm_torch.data.orientation import COLUMN
from khmm_torch.data.packing import observe
from khmm_torch.data.per_step import Extent
from khmm_torch.data.sequences import Sequences
from khmm_torch.data.translation import translated
from khmm_torch.data.weights import in_the_order_of, weighted
from khmm_torch.estimators.common.clusters import check_clusters
from khmm_torch.estimators.common.likelihood import Likelihood
from khmm_torch.markov.stochastic import Stochastic
from khmm_torch.runtime.batches import Absent, Index, flat, is_all, take
from khmm_torch.runtime.devices import CPU, on_host
from khmm_torch.runtime.memory import blocks, require
from khmm_torch.runtime.transforms import active_transforms

_AT_A_GLANCE = 2**18  # steps: two observed ones are usually found in the first look
_AS_EVIDENCE = "pass each step's log densities as khmm.Evidence, in place of y and the sensor"


@dataclass(frozen=True)
class Problem:
    objective: Likelihood[Any]
    sensor: Float[Tensor, "problems X Y"] | None  # on the CPU
    offset: Float[Tensor, " problems"]  # on the data's device
    batch: tuple[int, ...]
    pooled: bool
    dtype: torch.dtype
    order: StateOrder = field(default_factory=StateOrder)
    clustered: bool = False  # whether the errors come from the spread between sequences
    extent: Extent | Absent = None  # of the whole batch
    labels: AxisLabels = field(default_factory=dict)

    @property
    def parameterization(self) -> Stochastic:
        return self.objective.parameterization

    def blocks(self, count: int) -> list[slice]:
        """Groups of `count` such problems whose small matrices fit the memory budget together."""
        _, codes, states = self.parameterization.emissions.shape
        size = self.parameterization.held.shape[1]
        floats = 12 * size * (size if self.objective.has_cheap_hessian else states)
        if self.sensor is None:
            floats, unit, remedy = floats + 4 * codes * states, "steps", ""
        else:  # a table of all pairs of symbols
            floats, unit, remedy = floats + 3 * codes**2, "symbols", _AS_EVIDENCE
        require(floats, f"a problem with {states} states and {codes - 1} {unit}", remedy)
        return blocks(count, floats)

    def take(self, problems: Index) -> "Problem":
        if is_all(problems, self.offset):
            return self
        sensor, offset = take(self.sensor, problems), self.offset[problems]
        return replace(self, objective=self.objective.take(problems), sensor=sensor, offset=offset)

    def shaped(self, tensor: Tensor) -> Tensor:
        """One item per problem, as results have it."""
        dtype = self.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.reshape((*self.batch, *tensor.shape[1:])).to(self.offset.device, dtype)

    def spread(self, tensor: Tensor, name: str, axes: int) -> Tensor:
        """A further argument, with one item per problem."""
        own = tuple(tensor.shape[: tensor.ndim - axes])
        if arguments.common_batch(y=self.batch, **{name: own}) != self.batch:
            raise ValueError(f"{name} has the batch shape {own}, but the data has {self.batch}")
        return flat(tensor, self.batch, axes)


def build_problem(
    y: Observations,
    sensor: Any,
    initial: Any,
    lengths: Any = None,
    pooled: bool = False,
    known: Any = None,
    pseudocount: Any = 0,
    weights: Any = None,
    clustered: bool = False,
) -> Problem:
    if not isinstance(clustered, bool | np.bool_):
        raise TypeError(
            "clustered must be True or False: each sequence is one cluster, and larger ones cannot "
            "be named"
        )
    y, _, _, weights = unframed(y, weights=weights)
    weights, (y, sensor, labels) = in_the_order_of(y, weights), translated(y, sensor)
    if isinstance(initial, str) or (type(initial) is int and "states" in labels):
        initial = np.eye(len(labels.get("states", ())))[by_label(initial, labels, "initial")]
    device = arguments.device_of(y=y, sensor=sensor)
    dtype = arguments.float_type(y if sensor is None else sensor)
    order = StateOrder()
    y, sensor, known, initial = order.align(y=y, sensor=sensor, known=known, initial=initial)
    sensor, known, initial, lengths = on_host(sensor, known, initial, lengths)
    sensor = None if sensor is None else checked_sensor(sensor)
    beside = None if sensor is None else sensor.to(device)
    weigh = partial(weighted, weights=weights, pooled=bool(pooled), relative=bool(clustered))
    sequences, emissions, offset, longest, complete = observe(
        y, beside, lengths, pooled, device, None if weights is None else weigh
    )
    known = checked_known(known, states := emissions.shape[-1])
    if initial is None:
        value = torch.nan if sequences.starts.shape[-1] > 1 else 1 / states
        initial = torch.full((states,), value, dtype=torch.float64, device=CPU)
    else:
        initial = arguments.normalised(arguments.probabilities(initial, "initial", 1, CPU, states))
    batch = arguments.common_batch(
        y=sequences.starts.shape[:-1],
        sensor=emissions.shape[:-2],
        initial=initial.shape[:-1],
        known=known.shape[:-2],
    )
    held = torch.cat([flat(known, batch, 2).flatten(1), flat(initial, batch, 1)], 1)
    pseudocount = arguments.non_negative(pseudocount, "pseudocount")
    parameterization = Stochastic(held, flat(emissions, batch, 2))
    names = labels.get("problems", ())
    extent = Extent(flat(sequences.lengths, batch, 1), longest, batch, bool(pooled), names)
    sequences = sequences if complete else sequences.trimmed()
    objective = Likelihood(parameterization, sequences.flatten(batch), pseudocount)
    sensor = None if sensor is None else flat(sensor, batch, 2)
    if pooled or batch != (len(names),):
        labels.pop("problems", None)
    layout = (batch, bool(pooled), dtype, order, bool(clustered), extent, labels)
    problem = Problem(objective, sensor, flat(offset, batch, 0), *layout)
    if weights is not None and not objective.sequences.weights.any():
        raise ValueError("weights are all zero: give some sequence a positive one")
    _refuse_too_few(objective.sequences, longest, complete)
    if clustered:
        check_clusters(objective.sequences)
    _refuse_impossible(problem)
    return problem


def checked_sensor(sensor: Any) -> Float[Tensor, "*batch X Y"]:
    if active_transforms():
        raise RuntimeError(
            "the estimators do not run under torch.func transforms: "
            "they take a batch as it is, and give gradients through backward()"
        )
    sensor = arguments.probabilities(sensor, "sensor", 2, CPU)
    # Rounding may leave an entry just below zero; its gradient is kept.
    return arguments.normalised(sensor - sensor.detach().clamp(max=0))


def _refuse_too_few(trimmed: Sequences, longest: int, complete: bool) -> None:
    """Every sequence that is not empty ends in an observed step."""
    ends = np.count_nonzero(lengths := trimmed.lengths.numpy())
    seen = accumulate(int((x >= 0).count_nonzero()) for x in trimmed.codes.split(_AT_A_GLANCE))
    if lengths.max() < 2 or not (complete or ends >= 2 or any(count >= 2 for count in seen)):
        cause = "a transition needs a sequence with at least two observed steps"
        hint = COLUMN if longest == 1 else "Time is the last axis of y"
        raise TooFewObservationsError(f"y has too few observations: {cause}. {hint}", cause=cause)


def _refuse_impossible(problem: Problem) -> None:
    """Refuse data that no chain with the held entries can produce."""
    # Evidence has a row for every step, so only two flags for each problem leave its device.
    rows = problem.parameterization.emissions if problem.sensor is None else problem.sensor.mT
    if rows.is_cpu and rows.all():
        return
    zeros = rows == 0
    never, some = on_host(zeros.all(2).any(1), zeros.any((1, 2)))
    suspect = never | (some & (problem.parameterization.held == 0).any(1))
    if suspect.any() and (found := problem.objective.take(suspect).first_impossible()):
        remedy = "Check the zeros in sensor, initial and known, or mark that step khmm.MISSING"
        found = found._replace(problem=int(suspect.nonzero()[found.problem]))
        ending = f": {found.cause}. {remedy}"
        raise found.error(problem.batch, problem.pooled, problem.extent.names, ending)
