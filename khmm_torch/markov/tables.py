"""From a chain with rates or covariates to the table of matrices that a pass picks from."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.exact_entry import Arrival, is_exact
from khmm_torch.data.schedule import Schedule
from khmm_torch.markov.exponential import exponentials, generator
from khmm_torch.runtime.batches import Absent, each

_LARGEST_EFFECT = 50.0  # on the odds of an entry at zero, which only its gradient feels
_INSTANT, _SOFTNESS = 35.0, 10.0  # as logarithms: 1e15 moves in a gap, and the bend beyond that


class Chain(NamedTuple):
    """The parts of a model. `matrix` has probabilities or rates, at covariates of zero."""

    matrix: Float[Tensor, "problems X X"]
    initial: Float[Tensor, "problems X"]
    sensor: Float[Tensor, "problems X Y"] | Absent = None  # if estimated; or a family's table
    coefficients: Float[Tensor, "problems K X X"] | Absent = None


AXES = {"matrix": 2, "initial": 1, "sensor": 2, "coefficients": 3}
"""How many each part has, after those of the batch."""


class Effects(NamedTuple):
    """How a fitted matrix depends on covariates, in float64.

    The matrix is that at their `centre`, since far from there it may be out of a float's range.
    """

    matrix: Float[Tensor, "*batch X X"]
    coefficients: Float[Tensor, "*batch K X X"]
    centre: Float[Tensor, "*batch K"]
    is_far: Bool[Tensor, "*batch"]  # whether zero lies outside the range of some covariate
    free: Bool[Tensor, "*batch X X"]  # the entries of a transition matrix that they act on

    @classmethod
    def at_zero(cls, matrix: Tensor, coefficients: Tensor, free: Tensor) -> "Effects":
        centre = coefficients.new_zeros(coefficients.shape[:-2])
        return cls(matrix, coefficients, centre, centre.any(-1), free)

    def at(self, covariates: Float[Tensor, "*rows K"], has_rates: bool) -> Tensor:
        effects = effects_of(covariates - self.centre, self.coefficients)
        return (
            log_linear(self.matrix, effects)
            if has_rates
            else logit(self.matrix, effects, self.free)
        )


def effects_of(
    covariates: Float[Tensor, "*batch K"], coefficients: Float[Tensor, "*batch K X X"]
) -> Float[Tensor, "*batch X X"]:
    return torch.einsum("...k,...kij->...ij", covariates, coefficients)


def log_linear(
    rates: Float[Tensor, "*batch X X"], effects: Float[Tensor, "*batch X X"] | None
) -> Float[Tensor, "*batch X X"]:
    """The generator whose rates are each multiplied by the exponential of their effect."""
    return generator(rates if effects is None else rates * effects.exp())


def logit(
    transition: Float[Tensor, "*batch X X"],
    effects: Float[Tensor, "*batch X X"],
    free: Bool[Tensor, "*batch X X"],
) -> Float[Tensor, "*batch X X"]:
    """The same for the odds between a row's free entries. Held entries keep their probability."""
    movable = transition * free
    # The largest factor on an entry that is not zero becomes one, so no row underflows whole.
    largest = effects.detach().where(movable > 0, -torch.inf).amax(-1, keepdim=True)
    tilted = movable * (effects - largest.nan_to_num(neginf=0.0)).clamp(max=_LARGEST_EFFECT).exp()
    total = tilted.sum(-1, keepdim=True)
    return transition - movable + tilted / total.where(total > 0, 1) * movable.sum(-1, keepdim=True)


def distributions_of(
    chain: Chain,
    schedule: Schedule | None,
    exact_entry: list[int],
    free: Bool[Tensor, "problems X X"] | None = None,
) -> Float[Tensor, "problems K*X+1 X"]:
    """As `Parameters` has them. Covariates in discrete time act on the entries that are `free`."""
    table, effects = chain.matrix[:, None], None
    if schedule is not None and schedule.covariates is not None:
        effects = effects_of(schedule.covariates, chain.coefficients[:, None])
    if schedule is not None and schedule.gaps is not None:
        effects = each(lambda x: _saturated(x, table, schedule.gaps), effects)
        table = _over_gaps(log_linear(table, effects), schedule, exact_entry)
    elif effects is not None and free is not None:
        table = logit(table, effects, free[:, None])
    return torch.cat([table.flatten(1, -2), chain.initial[:, None]], 1)


def _saturated(
    effects: Float[Tensor, "problems groups X X"],
    rates: Float[Tensor, "problems 1 X X"],
    gaps: Float[Tensor, "problems groups width"],
) -> Float[Tensor, "problems groups X X"]:
    """A move that is as good as instant gets faster by only the logarithm of any further effect.

    So an outlying covariate neither overflows nor takes a thousand squarings.
    """
    shortest = gaps.where(gaps > 0, torch.inf).amin((1, 2)).nan_to_num(posinf=1.0)
    jumps = rates.where(rates > 0, 1) * shortest[:, None, None, None]  # in that gap, at the centre
    if not effects.detach().max() + jumps.detach().max().log() > _INSTANT:
        return effects
    excess = (effects + jumps.log() - _INSTANT).clamp(min=0)
    return effects - excess + _SOFTNESS * (excess / _SOFTNESS).log1p()


def _over_gaps(
    rates: Float[Tensor, "problems groups X X"], schedule: Schedule, exact_entry: list[int]
) -> Float[Tensor, "problems groups width X X"]:
    table = exponentials(rates, schedule.gaps)
    if not exact_entry:
        return table
    exact = is_exact(exact_entry, rates.shape[-1]).to(rates.device)
    entering, arrivals = ~exact[:, None] & exact, schedule.arrivals[..., None]
    # The density of an entry: to reach another state by then, and to jump from it at once.
    density = (table.flatten(2, 3) @ (rates * entering)).reshape(*table.shape[:3], -1)
    removed = (arrivals != Arrival.PLAIN).to(table) * entering.flatten().to(table)
    kept = table.flatten(3) * (1 - removed)
    return kept.addcmul(density, (arrivals == Arrival.ENTRY).to(table)).reshape(table.shape)
