"""The parameterization of a matrix by its distinct entries: probabilities or rates."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.markov.exponential import generator
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.structured import Structured
from khmm_torch.markov.tables import Chain, effects_of, log_linear, logit


class Sizes(NamedTuple):
    """The stretches of θ. Tied entries share one value, and one coefficient per covariate."""

    matrix: int
    coefficients: int
    initial: int
    sensor: int


@dataclass(frozen=True)
class Entries(Structured):
    """θ has the entries themselves, so that they can reach zero and leave it again.

    Free rates with covariates are logarithms instead, in which the model is linear.
    They are those at the covariates' `centre`, and rates are per `unit` of time. The schedule has
    the covariates less that centre, over their `spread`. So no unit or origin matters to a search.
    """

    places: Int[Tensor, "X X"]  # of each entry in θ
    sizes: Sizes
    unit: Float[Tensor, " problems"]
    centre: Float[Tensor, "problems K"]
    spread: Float[Tensor, "problems K"]

    def _per_problem(self) -> tuple[str, ...]:
        return *super()._per_problem(), "unit", "centre", "spread"

    @property
    def reported(self) -> slice:
        return slice(self.sizes.matrix + self.sizes.coefficients)

    @property
    def free_entries(self) -> Bool[Tensor, "problems X X"]:
        return self.free[:, self.places]

    @property
    def in_logarithms(self) -> bool:
        return self.has_rates and self.sizes.coefficients > 0

    def chain(self, theta: Theta) -> Chain:
        values, slopes, initial, sensor = theta.split(list(self.sizes), 1)
        if self.in_logarithms:
            is_free = self.free[:, : self.sizes.matrix]
            values = values.where(is_free, 0).exp().where(is_free, values)
        matrix = values[:, self.places]
        return Chain(
            generator(matrix / self.unit[:, None, None]) if self.has_rates else matrix,
            initial,
            sensor.unflatten(1, (self.states, -1)) if self.moves_sensor else None,
            slopes.unflatten(1, (-1, self.sizes.matrix))[..., self.places]
            if self.sizes.coefficients
            else None,
        )

    def as_given(self, theta: Theta) -> dict[str, Tensor]:
        parts = super().as_given(theta)
        if self.sizes.coefficients:
            slopes = parts["coefficients"] = parts["coefficients"] / self.spread[..., None, None]
            matrix, back = parts["matrix"], effects_of(-self.centre, slopes)
            is_rate, free = self.has_rates, self.free_entries
            parts["matrix"] = log_linear(matrix, back) if is_rate else logit(matrix, back, free)
        return parts

    def of(
        self,
        matrix: Float[Tensor, "problems X X"],
        initial: Float[Tensor, "problems X"],
        sensor: Float[Tensor, "problems X Y"] | None,
    ) -> Theta:
        """θ near these, where the covariates have no effect."""
        places, zeros = self.places.flatten(), matrix.new_zeros(len(matrix), self.sizes.matrix)
        totals = zeros.index_add(1, places, matrix.flatten(1) * self.unit[:, None])
        means = totals / places.bincount(minlength=self.sizes.matrix)
        means = means.log() if self.in_logarithms else means
        parts = [means, matrix.new_zeros(len(matrix), self.sizes.coefficients), initial]
        parts += [sensor.flatten(1)] if sensor is not None and self.moves_sensor else []
        return self.project(torch.cat(parts, 1).detach())

    def per(self, unit: Float[Tensor, " problems"]) -> Self:
        """The same model, with θ's rates per another unit of time."""
        rates, rest = self.held.tensor_split([self.sizes.matrix], 1)
        held = torch.cat([rates * (unit / self.unit)[:, None], rest], 1)
        return replace(self, held=held, unit=unit)
