"""The parameterizations of a matrix by its distinct entries, with the effects of covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import one_hot, pad

from khmm_torch.data.arguments import first_place
from khmm_torch.data.panel import Panel
from khmm_torch.markov.exponential import generator
from khmm_torch.markov.parameterization import Initials, Matrices, Theta
from khmm_torch.markov.stochastic import Stochastic
from khmm_torch.markov.structured import Structured
from khmm_torch.markov.tables import Chain
from khmm_torch.runtime.batches import Absent
from khmm_torch.runtime.devices import CPU

Distinct = Float[Tensor, "problems distinct"]
_RARE = 0.01  # a first state starts no rarer, since its logit would be slow to rise


class Sizes(NamedTuple):
    """The stretches of θ. Tied entries share one value, and one coefficient per covariate."""

    matrix: int
    coefficients: int
    initial: int
    initial_coefficients: int
    sensor: int


@dataclass(frozen=True)
class Entries(Structured):
    """θ has a transition matrix's entries themselves, so that they can reach zero and leave it.

    They are those at the covariates' centre, and the coefficients are per standard deviation. So
    no unit or origin matters to a search. An initial distribution that depends on them is held as
    logits, in which a search ends even where some class never begins in a state.
    """

    places: Int[Tensor, "X X"]  # of each entry in θ
    sizes: Sizes
    spread: Float[Tensor, "problems K"]  # of each covariate, and one for each cut

    _per_problem: ClassVar[tuple[str, ...]] = (*Structured._per_problem, "spread")

    @classmethod
    def of(
        cls,
        panel: Panel,
        values: Distinct,
        places: Int[Tensor, "X X"],
        coefficients: Float[Tensor, "problems K distinct"],
        initial: Float[Tensor, "problems rows X"],
    ) -> Self:
        """NaN is free. `initial` has probabilities, or logits and then their coefficients."""
        sensor = values.new_zeros(len(values), 0)
        spread = sensor if panel.spread is None else panel.spread
        spread = pad(spread, (0, len(panel.design.cuts)), value=1)
        if panel.cases is not None:
            sensor = panel.sensor.masked_fill(panel.sensor > 0, torch.nan).flatten(1)
        slopes = (coefficients * spread[..., None]).flatten(1)
        stretches = (values, slopes, initial[:, 0], initial[:, 1:].flatten(1), sensor)
        sizes = Sizes(*(x.shape[1] for x in stretches))
        further = ("sensor", "coefficients", "initial_coefficients")
        estimated = ("initial", *(x for x in further if getattr(sizes, x)))
        ones = torch.ones((), dtype=torch.float64, device=CPU)
        sensor_rows = torch.diag(ones.expand(panel.states * bool(sizes.sensor)))
        equalities = torch.block_diag(
            pad(cls._row_sums(places), (0, sizes.coefficients)),
            ones.expand(int(not sizes.initial_coefficients), initial[0].numel()),
            sensor_rows.repeat_interleave(sizes.sensor // panel.states, 1),
        )
        # With covariates, whatever is no probability is a logarithm.
        may_be_negative = ~equalities.any(0) & bool(sizes.coefficients)
        constraints = (torch.cat(stretches, 1), panel.emissions, equalities, may_be_negative)
        return cls(
            *constraints, panel.schedule, panel.exact_entry, estimated, places, sizes, spread
        )

    @staticmethod
    def have_effects(
        values: Distinct, places: Int[Tensor, "X X"]
    ) -> Bool[Tensor, "problems distinct"]:
        """Held entries have none. Nor has a row's reference: staying, or else a free entry.

        A tie would carry the reference's zero into another row, so it is one that has no such tie.
        """
        free, stays = values.isnan(), torch.eye(len(places), dtype=torch.bool, device=CPU)
        is_free, is_alone = free[:, places], (one_hot(places).amax(1).sum(0) == 1)[places]
        preference = is_free * (1 + is_alone + 2 * stays)
        references = places.expand_as(preference).gather(2, preference.argmax(2, keepdim=True))
        # Beside such a tie, another reference would be another model.
        is_tied = (is_free & ~is_alone).any(2) & ~(is_free & stays).any(2)
        others = is_free & (preference == preference.amax(2, keepdim=True)) & (places != references)
        if (unclear := is_tied & others.any(2)).any():
            raise ValueError(
                f"row {first_place(unclear)[1]} holds its probability of staying and is tied to "
                "another row, so it is unclear which move a covariate's odds are against: free "
                "staying, or leave exactly one free entry of that row untied"
            )
        return free.scatter(1, references[..., 0], False)

    @staticmethod
    def _row_sums(places: Int[Tensor, "X X"]) -> Float[Tensor, "rows distinct"]:
        return one_hot(places).sum(1).double()

    @property
    def reported(self) -> slice:
        return slice(self.sizes.matrix + self.sizes.coefficients)

    @property
    def free_entries(self) -> Bool[Tensor, "problems X X"]:
        return self.free[:, self.places]

    @property
    def pilot(self) -> Stochastic | None:
        """Without ties or covariates, and with the sensor as counted."""
        values, _, initial, *_ = self.held.split(list(self.sizes), 1)
        initial = initial * torch.nan if self.sizes.initial_coefficients else initial
        return Stochastic(
            torch.cat([values[:, self.places].flatten(1), initial], 1), self.emissions
        )

    def chain(self, theta: Theta) -> Chain:
        values, slopes, initial, initial_slopes, sensor = theta.split(list(self.sizes), 1)
        chain = Chain(self._matrix(values), initial)
        if self.sizes.sensor:
            chain = chain._replace(sensor=sensor.unflatten(1, (self.states, -1)))
        if self.sizes.coefficients:
            slopes = slopes.unflatten(1, (-1, self.sizes.matrix)) / self.spread[..., None]
            chain = chain._replace(coefficients=slopes[..., self.places])
        if self.sizes.initial_coefficients:
            slopes = initial_slopes.unflatten(1, (-1, self.states))
            slopes = slopes / self.spread[:, : slopes.shape[1], None]
            chain = chain._replace(initial=initial.softmax(1), initial_coefficients=slopes)
        return chain

    def start(self, guess: Callable[[], Matrices], initial: Initials, draw: int = 0) -> Theta:
        noise = self.noise(draw).expand(len(initial), -1).split(list(self.sizes), 1)
        symbols = self.sizes.sensor // self.states
        sensor = self.emissions[:, 1 : 1 + symbols].mT.flatten(1).to(CPU)
        first = initial[:, 0]
        if self.sizes.initial_coefficients:
            first, held = first.clamp(min=_RARE).log(), self.held.split(list(self.sizes), 1)[2]
            first = first - (first * (held == 0)).sum(1, keepdim=True)
        weights = [self._start_values(guess, noise[0]), noise[1], first, noise[3], sensor]
        return self.project(torch.cat(weights, 1).detach())

    def prior_counts(
        self, pseudocount: float, cases: Float[Tensor, "problems X Y"] | None
    ) -> Theta | float:
        if cases is None and not pseudocount:
            return 0.0
        counts = pseudocount * self.equalities.sum(0).repeat(len(self.held), 1)
        if cases is not None:
            counts[:, -self.sizes.sensor :] = cases.flatten(1)
        return counts

    def _matrix(self, values: Distinct) -> Matrices:
        return values[:, self.places]

    def _start_values(self, guess: Callable[[], Matrices], noise: Distinct) -> Distinct:
        places = self.places.flatten()
        return torch.zeros_like(noise).index_add(1, places, guess().flatten(1)) / places.bincount()


@dataclass(frozen=True)
class Rates(Entries):
    """θ has rates per `unit` of time, which all start at one `pace` per that unit.

    With covariates the free ones are logarithms instead, in which the model is linear.
    """

    unit: Float[Tensor, "problems 1"] | float = 1.0
    pace: Float[Tensor, "problems 1"] | float = 1.0
    logarithms: Bool[Tensor, "problems distinct"] | Absent = None  # even once a search holds them

    _per_problem: ClassVar[tuple[str, ...]] = (*Entries._per_problem, "unit", "pace", "logarithms")

    @classmethod
    def of(cls, panel: Panel, values: Distinct, *others: Tensor) -> Self:
        model = super().of(panel, values, *others)
        return replace(model, logarithms=values.isnan()) if model.sizes.coefficients else model

    @staticmethod
    def have_effects(
        values: Distinct, places: Int[Tensor, "X X"]
    ) -> Bool[Tensor, "problems distinct"]:
        return values.isnan()

    @staticmethod
    def _row_sums(places: Int[Tensor, "X X"]) -> Float[Tensor, "rows distinct"]:
        return Entries._row_sums(places)[:0]

    @property
    def pilot(self) -> None:
        return None

    def paced(self, rate: Float[Tensor, "problems 1"], unit: Float[Tensor, "problems 1"]) -> Self:
        """The same model, which starts at this common rate, with θ per another unit of time."""
        rates, rest = self.held.tensor_split([self.sizes.matrix], 1)
        held = torch.cat([rates * (unit / self.unit), rest], 1)
        return replace(self, held=held, unit=unit, pace=rate * unit)

    def _matrix(self, values: Distinct) -> Matrices:
        if self.logarithms is not None:
            values = values.where(self.logarithms, 0).exp().where(self.logarithms, values)
        return generator((values / self.unit)[:, self.places])

    def _start_values(self, guess: Callable[[], Matrices], noise: Distinct) -> Distinct:
        rates = self.pace * noise.exp()
        return rates.log() if self.sizes.coefficients else rates
