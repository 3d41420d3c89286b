"""The parameterization whose θ holds the sensor too, after the chain's entries."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.packing import with_sensor
from khmm_torch.markov.parameterization import Initials, Matrices, Parts, Pass, Theta
from khmm_torch.markov.parameters import Derivatives, Order, Parameters
from khmm_torch.markov.stochastic import Distributions, Stochastic
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU

Sensors = Float[Tensor, "problems X Y"]


@dataclass(frozen=True)
class _SensorRows(Distributions):
    held: Theta
    outcomes: int

    @property
    def width(self) -> int:
        return self.outcomes


@dataclass(frozen=True)
class CountedSensor(Stochastic):
    """θ ends with the sensor, row by row. `emissions` has its first guess."""

    @property
    def estimated(self) -> tuple[str, ...]:
        return "initial", "sensor"

    @property
    def direct_entries(self) -> int:
        return self.states * (self.height + 1)

    @cached_property
    @torch.enable_grad()  # whoever asks first, a held initial distribution keeps its graph
    def pilot(self) -> Stochastic:
        """With the sensor taken as known."""
        return Stochastic(
            self.held[:, : self.direct_entries], self.emissions, matrices=self.matrices
        )

    @cached_property
    def equalities(self) -> Float[Tensor, "rows n"]:
        return torch.block_diag(self.pilot.equalities, self._sensor_rows.equalities)

    def rows(self, theta: Theta) -> Float[Tensor, "problems rows X"]:
        return self.pilot.rows(theta[..., : self.direct_entries])

    def sensor(self, theta: Theta) -> Sensors:
        return theta[:, self.direct_entries :].unflatten(1, (self.states, -1))

    def parameters(self, theta: Theta) -> Parameters:
        emissions = with_sensor(self.emissions, self.sensor(theta))
        return Parameters(self.rows(theta).to(emissions.device), emissions)

    def parts(self, theta: Theta) -> Parts:
        return super().parts(theta) | {"sensor": self.sensor(theta)}

    def start(self, guess: Callable[[], Matrices], initial: Initials, draw: int = 0) -> Theta:
        believed = self._of_symbols(self.emissions)
        return torch.cat([self.pilot.of(guess(), initial), believed], 1)

    def differentiate(self, theta: Theta, run: Pass, order: Order) -> Derivatives:
        def with_emissions(parameters: Parameters, order: Order, _: bool) -> Derivatives:
            return run(parameters, order, order >= Order.SCORE)

        of_chain = super().differentiate(theta, with_emissions, order)
        value, score, fisher, hessian, slope = of_chain
        if score is None:
            return of_chain
        of_sensor = self._of_symbols(slope)
        # The score's terms lie between 0 and 1/θ, so their squares sum to at most twice this.
        squares = of_sensor.square() / (of_sensor * theta[:, self.direct_entries :] + 1)
        fisher = each(lambda x: torch.cat([x, squares], 1), fisher)
        return Derivatives(value, torch.cat([score, of_sensor], 1), fisher, hessian)

    def project(self, weights: Theta) -> Theta:
        return self._in_both(Distributions.project, weights)

    def reduced_gradient(self, theta: Theta, gradient: Float[Tensor, "*many problems n"]) -> Tensor:
        return self._in_both(Distributions.reduced_gradient, theta, gradient)

    def visits(self, theta: Theta, score: Theta) -> Theta:
        return self._in_both(Distributions.visits, theta, score)

    def em_update(self, theta: Theta, score: Theta) -> Theta:
        return self._in_both(Distributions.em_update, theta, score)

    @cached_property
    def _sensor_rows(self) -> _SensorRows:
        held = self.held[:, self.direct_entries :]
        return _SensorRows(held, held.shape[1] // self.states)

    def _of_symbols(self, table: Float[Tensor, "problems codes X"]) -> Theta:
        return table[:, 1 : 1 + self._sensor_rows.outcomes].mT.flatten(1).to(CPU)

    def _in_both(self, method: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        halves = zip(*(x.tensor_split([self.direct_entries], -1) for x in vectors), strict=True)
        return torch.cat([method(x, *next(halves)) for x in (self.pilot, self._sensor_rows)], -1)

    def prior_counts(self, pseudocount: float, cases: Sensors | None) -> Theta:
        assert cases is not None
        return pad(cases.flatten(1), (self.direct_entries, 0), value=pseudocount)
