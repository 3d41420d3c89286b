"""The parameterizations whose model is a torch function of θ. Autograd is their chain rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.packing import emission_table
from khmm_torch.data.schedule import Schedule
from khmm_torch.markov.linear import LinearSums
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Derivatives, Parameters
from khmm_torch.markov.tables import Chain, distributions_of
from khmm_torch.runtime.batches import Index, each, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.transforms import recording


class Linearised(NamedTuple):
    """The model at θ, whether it is one at all, and the chain rule from there."""

    parameters: Parameters
    is_valid: Bool[Tensor, " problems"]
    pull_back: Callable[[Derivatives], Derivatives]


@dataclass(frozen=True)
class Structured(LinearSums):
    """A subclass says what chain θ stands for. Each entry of θ should be of about unit size.

    The table may be as long as the data, so `pull_back` carries the score alone.
    """

    held: Theta
    emissions: Float[Tensor, "problems codes X"]
    equalities: Float[Tensor, "m n"]
    may_be_negative: Bool[Tensor, " n"]
    schedule: Schedule | None
    exact_entry: list[int]
    moves_sensor: bool

    def chain(self, theta: Theta) -> Chain:
        """On the CPU, in terms of the schedule's covariates."""
        raise NotImplementedError

    def as_given(self, theta: Theta) -> dict[str, Tensor]:
        """What θ bears on, in the user's terms, in the order of a `Chain`."""
        parts = self.usable(self.chain(theta))._asdict()
        return {name: x for name, x in parts.items() if x is not None}

    @property
    def free_entries(self) -> Bool[Tensor, "problems X X"]:
        """Those of the chain's matrix that θ bears on."""
        raise NotImplementedError

    @property
    def states(self) -> int:
        return self.emissions.shape[2]

    @property
    def reported(self) -> slice:
        return slice(None)

    @property
    def has_rates(self) -> bool:
        return self.schedule is not None and self.schedule.gaps is not None

    def take(self, problems: Index) -> Self:
        parts = {x: take(getattr(self, x), problems) for x in self._per_problem()}
        return replace(self, **parts)

    def _per_problem(self) -> tuple[str, ...]:
        return "held", "emissions", "schedule"

    def parameters(self, theta: Theta) -> Parameters:
        return self.tabulated(self.chain(theta))

    def tabulated(self, chain: Chain) -> Parameters:
        device, has_logits = self.emissions.device, chain.coefficients is not None
        chain = each(lambda x: x.to(device), self.usable(chain))
        free = self.free_entries.to(device) if has_logits and not self.has_rates else None
        distributions = distributions_of(chain, self.schedule, self.exact_entry, free)
        emissions = emission_table(chain.sensor) if self.moves_sensor else self.emissions
        return Parameters(distributions, emissions)

    def is_valid(self, chain: Chain) -> Bool[Tensor, " problems"]:
        return torch.ones(len(chain.matrix), dtype=torch.bool, device=CPU)

    def usable(self, chain: Chain) -> Chain:
        return chain

    def linearised(self, theta: Theta) -> Linearised:
        with recording():
            chain = self.chain(theta := theta.detach().clone().requires_grad_())
            parameters = self.tabulated(chain)

        def pull_back(derivatives: Derivatives) -> Derivatives:
            value, score, _, _, slope = derivatives
            if score is not None:
                pairs = zip(parameters, (score, slope if self.moves_sensor else None), strict=True)
                used = [(x, y) for x, y in pairs if y is not None and x.requires_grad]
                (score,) = torch.autograd.grad([x for x, _ in used], theta, [y for _, y in used])
            return Derivatives(value.to(CPU), score, emission_score=slope)

        return Linearised(parameters, self.is_valid(each(Tensor.detach, chain)), pull_back)

    def pull_back(self, theta: Theta, derivatives: Derivatives) -> Derivatives:
        return self.linearised(theta).pull_back(derivatives)

    def visits(self, theta: Theta, score: Theta) -> Theta:
        """The score does not tell, so no entry is taken as unused."""
        return torch.full_like(theta, torch.inf)

    def em_update(self, theta: Theta, score: Theta) -> Theta:
        return theta
