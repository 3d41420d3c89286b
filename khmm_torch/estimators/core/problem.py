"""A batch of problems: the data, and the likelihood of a model for it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from jaxtyping import Bool

from khmm_torch.data.arguments import non_negative
from khmm_torch.data.panel import Panel
from khmm_torch.estimators.core.likelihood import Likelihood
from khmm_torch.estimators.moments.pairs import Pairs, pairs_of
from khmm_torch.inference.impossible import Impossible
from khmm_torch.inference.mixture import occupancy
from khmm_torch.markov.parameterization import Initials, Parameterization
from khmm_torch.runtime.batches import Index, concatenate, is_all, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks, halving_blocks, require

Record = TypeVar("Record")
_AS_EVIDENCE = "pass each step's log densities as khmm.Evidence, in place of y and the sensor"
_CHECK_ZEROS = "Check the zeros in sensor, initial and known"
_AT_ONCE = (
    "it has the time of the step before, but no state emits both observations. Correct one of the "
    "two, or allow for errors in the sensor"
)


@dataclass(frozen=True)
class Problem:
    panel: Panel
    objective: Likelihood[Any]
    pseudocount: float = 0.0
    # What has been computed from the panel. A pilot shares it, and a part inherits its share.
    _kept: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.panel)

    @property
    def model(self) -> Any:
        return self.objective.parameterization

    @property
    def pairs(self) -> Pairs:
        if "pairs" not in self._kept:
            self._kept["pairs"] = pairs_of(self.panel)
        return self._kept["pairs"]

    @property
    def first_states(self) -> Initials:
        """Weights of the initial distribution, which matter only where it is free."""
        if "initial" not in self.model.estimated:
            return self.panel.sequences.weights.new_ones(len(self), 1, self.panel.states)
        if "first_states" not in self._kept:
            self._kept["first_states"] = _first_states(self.panel)
        return self._kept["first_states"]

    @property
    def pilot(self) -> "Problem | None":
        """That of the model's pilot, on the same data."""
        if (model := self.model.pilot) is None:
            return None
        sequences = self.panel.for_a_pass if self.panel.controls else self.panel.sequences
        return replace(self, objective=Likelihood(model, sequences, self.pseudocount))

    @property
    def plainest(self) -> "Problem":
        """Of one matrix and a known sensor: its pilot, or itself."""
        return self.pilot or self

    def take(self, problems: Index) -> "Problem":
        if is_all(problems, self.panel.offset):
            return self
        panel, objective = self.panel.take(problems), self.objective.take(problems)
        kept = {name: take(x, problems) for name, x in self._kept.items()}
        return replace(self, panel=panel, objective=objective, _kept=kept)

    def block(self, problems: slice) -> "Problem":
        """As `take`, but what it goes on to compute is dropped with it."""
        return replace(self.take(problems), _kept={})

    def blocks(self, count: int) -> list[slice]:
        """Groups of `count` such problems whose tables and matrices fit the memory budget."""
        objective, (_, codes, states) = self.objective, self.panel.emissions.shape
        floats = 12 * self.model.held.shape[1] * states * (self.panel.controls or 1)
        floats = objective.hessian_floats() if objective.has_cheap_hessian else floats
        if self.panel.sensor is None:
            floats, unit, remedy = floats + 4 * codes * states, "steps", ""
        else:  # a table of all pairs of symbols
            floats, unit, remedy = floats + 3 * codes**2, "symbols", _AS_EVIDENCE
        require(floats, f"a problem with {states} states and {codes - 1} {unit}", remedy)
        return blocks(count, floats + self.model.floats_each)

    def impossible(self, found: Impossible, remedy: str) -> ValueError:
        """The error for a step that no θ can produce."""
        panel, ending = self.panel, f": {found.cause}. {remedy}, or mark that step khmm.MISSING"
        if panel.has_rates and found.step and not panel.design.exact_times:
            place = panel.scheduled.starts[found.problem, found.sequence] + found.step - 1
            if not panel.schedule.gaps[found.problem].flatten()[panel.scheduled.picks[place]]:
                found, ending = found._replace(is_at_once=True), f": {_AT_ONCE}"
        return found.error(panel.extent, ending)


def pose(
    panel: Panel, model: Parameterization, pseudocount: Any = 0, remedy: str = _CHECK_ZEROS
) -> Problem:
    """Data that the model cannot produce, whatever θ is, is refused with the `remedy`."""
    pseudocount = non_negative(pseudocount, "pseudocount")
    objective = Likelihood(model, panel.for_a_pass, model.prior_counts(pseudocount, panel.cases))
    return possible(Problem(panel, objective, pseudocount), remedy)


@torch.no_grad()
def possible(problem: Problem, remedy: str) -> Problem:
    (suspects,) = _have_zero_emissions(problem.panel).nonzero()
    for part in blocks(len(suspects), problem.objective.floats_each):
        objective = problem.objective.take(suspects[part])
        if found := objective.first_impossible():
            models = objective.sequences.starts[0, ..., 0].numel()
            first, model = divmod(found.problem, models)
            found = found._replace(problem=int(suspects[part][first]) * models + model)
            raise problem.impossible(found, remedy)
    return problem


def _first_states(panel: Panel) -> Initials:
    """A consistent estimate, from the sequences' first steps."""
    sequences, emissions, codes = panel.sequences, panel.emissions, panel.sequences.codes
    rows = codes[sequences.starts.clamp(max=len(codes) - 1).to(codes.device)].long() + 1
    counts = (sequences.weights * (sequences.lengths > 0)).to(codes.device) * (rows > 0)
    if emissions.shape[1] <= rows.shape[1]:
        counts = counts.new_zeros(emissions.shape[:2]).scatter_add(1, rows, counts)
    else:
        emissions = emissions.gather(1, rows[..., None].expand(-1, -1, emissions.shape[2]))
    return occupancy(emissions, counts).to(CPU)[:, None]


def _have_zero_emissions(panel: Panel) -> Bool[np.ndarray, " problems"]:
    """Only those can rule out a step."""
    rows = panel.emissions if panel.sensor is None or panel.design.censored else panel.sensor
    # Evidence has a row for every step, so only a flag for each problem leaves its device.
    return ~rows.all((1, 2)).numpy(force=True)


@halving_blocks
def in_blocks(problem: Problem, solve: Callable[[slice, Problem], Record]) -> Record:
    """`solve` gets each block of problems, and its place among them.

    If memory runs out, it begins again from the first problem, in smaller blocks.
    """
    return concatenate([solve(x, problem.block(x)) for x in problem.blocks(len(problem))])
