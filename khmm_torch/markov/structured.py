"""The parameterizations whose model is a torch function of θ. Autograd is their chain rule."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.packing import with_sensor
from khmm_torch.data.schedule import Schedule
from khmm_torch.data.sequences import Sequences
from khmm_torch.markov.exponential import exponentials
from khmm_torch.markov.linear import LinearSums
from khmm_torch.markov.parameterization import (
    Initials,
    LinearMap,
    Matrices,
    Parameterization,
    Parts,
    Pass,
    Theta,
)
from khmm_torch.markov.parameters import Derivatives, Order, Parameters
from khmm_torch.markov.tables import Chain, parameters_of
from khmm_torch.runtime.batches import Index, each, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.gradients import pulled_back
from khmm_torch.runtime.transforms import is_tracked, recording

_NEGLIGIBLE_LEAK = 1e-10  # it then changes the log-likelihood by no more than this
_COPIES = 120  # of a lone matrix, that autograd may keep


@dataclass(frozen=True)
class Structured(LinearSums):
    """A subclass says what chain θ stands for. Each entry of θ should be of about unit size.

    The table may be as long as the data, so only the score is carried back to θ.
    """

    held: Theta
    emissions: Float[Tensor, "problems codes X"]
    equalities: Float[Tensor, "m n"]
    may_be_negative: Bool[Tensor, " n"]
    schedule: Schedule | None
    exact_entry: list[int]
    estimated: tuple[str, ...]

    direct_entries: ClassVar[int] = 0
    _per_problem: ClassVar[tuple[str, ...]] = ("held", "emissions", "schedule")

    def chain(self, theta: Theta) -> Chain:
        """On the CPU."""
        raise NotImplementedError

    @property
    def free_entries(self) -> Bool[Tensor, "problems X X"]:
        raise NotImplementedError

    @property
    def states(self) -> int:
        return self.emissions.shape[2]

    @property
    def reported(self) -> slice:
        return slice(None)

    @property
    def pilot(self) -> Parameterization | None:
        return None

    @property
    def is_saturated(self) -> Bool[Tensor, " problems"]:
        return torch.zeros(len(self.held), dtype=torch.bool, device=CPU)

    @property
    def has_rates(self) -> bool:
        return self.schedule is not None and self.schedule.gaps is not None

    @property
    def floats_each(self) -> int:
        schedule, states = self.schedule, self.states
        table = _COPIES * states**2 if schedule is None else schedule.floats_each(states)
        return table + 4 * self.emissions[0].numel()

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        if self.schedule is None or self.schedule.covariates is None:
            return (self.emissions,)
        return self.emissions, self.schedule.covariates, self.schedule.firsts.covariates

    def with_inputs(self, *inputs: Tensor) -> Self:
        if self.schedule is None or len(inputs) == 1:
            return replace(self, emissions=inputs[0])
        firsts = self.schedule.firsts._replace(covariates=inputs[2])
        schedule = self.schedule._replace(covariates=inputs[1], firsts=firsts)
        return replace(self, emissions=inputs[0], schedule=schedule)

    def take(self, problems: Index) -> Self:
        return replace(self, **{x: take(getattr(self, x), problems) for x in self._per_problem})

    def shards(self, sequences: Sequences) -> Iterator[tuple[Self, Sequences]]:
        if self.schedule is None or self.schedule.shards is None:
            yield self, sequences
            return
        for schedule, members in self.schedule.split(sequences):
            yield replace(self, schedule=schedule), members

    def is_valid(self, chain: Chain) -> Bool[Tensor, " problems"]:
        return torch.ones(len(chain.matrix), dtype=torch.bool, device=CPU)

    def usable(self, chain: Chain) -> Chain:
        return chain

    def parts(self, theta: Theta) -> Parts:
        parts = self.usable(self.chain(theta))._asdict()
        return {name: x for name, x in parts.items() if x is not None}

    def transition(self, theta: Theta) -> Matrices:
        matrix = self.parts(theta)["matrix"]
        if self.schedule is None or not self.has_rates:
            return matrix
        return exponentials(matrix, self.schedule.gap_quantiles([0.5]))[:, 0]

    def initial(self, theta: Theta) -> Initials:
        return self.parts(theta)["initial"][:, None]

    def linearise(self, function: Callable[[Theta], Tensor], theta: Theta) -> LinearMap:
        return linearised(function, theta)

    def parameters(self, theta: Theta) -> Parameters:
        return self._tabulated(self.chain(theta))

    def log_scales(self, theta: Theta) -> Float[Tensor, "problems codes"] | None:
        return None

    def support(self) -> Parameters:
        """Gaps and rates are taken as one, and covariates and periods as of no effect."""
        model, chain = self, self.chain(self.project((~self.unbounded).double()))
        chain = chain._replace(coefficients=each(torch.zeros_like, chain.coefficients))
        if self.schedule is not None and self.has_rates:
            gaps = (self.schedule.gaps > 0).double()
            model = replace(self, schedule=self.schedule._replace(gaps=gaps, spans=None, ends=None))
            chain = chain._replace(matrix=(chain.matrix > 0).double(), coefficients=None)
        return model._tabulated(chain)

    def differentiate(self, theta: Theta, run: Pass, order: Order) -> Derivatives:
        with recording():
            chain = self.chain(theta := theta.clone().requires_grad_(order > Order.VALUE))
            parameters = self._tabulated(chain)
        is_valid = self.is_valid(each(Tensor.detach, chain))
        with_emissions = parameters.emissions is not self.emissions and order > Order.VALUE
        needs_score = self.has_rates or order > Order.VALUE
        found = run(parameters, Order.SCORE if needs_score else Order.VALUE, with_emissions)
        if self.has_rates:  # a long gap must be paid for by slow rates, and not by the leak
            is_valid = is_valid & (found.leaked.to(CPU) < _NEGLIGIBLE_LEAK)
        value = found.value.to(CPU).where(is_valid, -torch.inf)
        if order == Order.VALUE:
            return Derivatives(value)
        slopes = (found.score, found.emission_score)
        pairs = zip(parameters, slopes, strict=True)
        outputs, slopes = zip(
            *((x, y) for x, y in pairs if y is not None and x.requires_grad), strict=True
        )
        (score,) = torch.autograd.grad(outputs, theta, slopes)
        return Derivatives(value, score)

    def are_relabellings(self, theta: Theta, other: Theta) -> Bool[Tensor, " problems"]:
        return torch.zeros(len(theta), dtype=torch.bool, device=CPU)

    def prior_counts(
        self, pseudocount: float, cases: Float[Tensor, "problems X Y"] | None
    ) -> Theta | float:
        return 0.0

    def visits(self, theta: Theta, score: Theta) -> Theta:
        """The score does not tell, so no entry is taken as unused."""
        return torch.full_like(theta, torch.inf)

    def em_update(self, theta: Theta, score: Theta) -> Theta:
        return theta

    def noise(self, draw: int) -> Float[Tensor, " n"]:
        """Zero for draw 0. The others come in opposite pairs, to find both sides of a symmetry."""
        values = np.random.default_rng((draw - 1) // 2 % 2**32).standard_normal(self.held.shape[1])
        return torch.from_numpy(values * (draw > 0) * (1 if draw % 2 else -1))

    def _tabulated(self, chain: Chain) -> Parameters:
        device, has_logits = self.emissions.device, chain.coefficients is not None
        chain = each(lambda x: x.to(device), self.usable(chain))
        free = self.free_entries.to(device) if has_logits and not self.has_rates else None
        emissions = self.emissions if chain.sensor is None else self._emissions_of(chain.sensor)
        return parameters_of(chain, emissions, self.schedule, self.exact_entry, free)

    def _emissions_of(self, sensor: Tensor) -> Float[Tensor, "problems codes X"]:
        return with_sensor(self.emissions, sensor)


def linearised(function: Callable[[Theta], Tensor], point: Theta) -> LinearMap:
    """By autograd. Problems are independent, so a backward pass gives a row of each Jacobian."""
    again = is_tracked(point)
    with recording():
        point = point.clone() if again else point.detach().clone().requires_grad_()
        rows = [pulled_back([x], [point], [None], again)[0] for x in function(point).sum(0)]
    jacobian = torch.stack(rows, 2)
    return lambda along: along @ jacobian
