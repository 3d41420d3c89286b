"""From a chain with rates or covariates to the table of matrices that a pass picks from."""

from functools import reduce
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.exact_entry import Arrival, is_exact
from khmm_torch.data.schedule import Schedule
from khmm_torch.markov.exponential import exponentials, generator
from khmm_torch.markov.parameters import Parameters
from khmm_torch.runtime.batches import Absent, each

_LARGEST_EFFECT = 50.0  # on the odds of an entry at zero, which only its gradient feels
_INSTANT, _SOFTNESS = 35.0, 10.0  # as logarithms: 1e15 moves in a gap, and the bend beyond that


class Chain(NamedTuple):
    """The parts of a model. `matrix` has probabilities or rates, at covariates of zero.

    With cuts it is that of the first period, and `coefficients` ends with those of the others.
    """

    matrix: Float[Tensor, "problems X X"]
    initial: Float[Tensor, "problems X"]
    sensor: Float[Tensor, "problems X Y"] | Absent = None  # if estimated; or a family's table
    coefficients: Float[Tensor, "problems K X X"] | Absent = None
    initial_coefficients: Float[Tensor, "problems K X"] | Absent = None


AXES = {"matrix": 2, "initial": 1, "sensor": 2, "coefficients": 3, "initial_coefficients": 2}
"""How many each part has, after those of the batch."""


class Effects(NamedTuple):
    """How a fitted matrix depends on covariates, in float64.

    The matrix is that at their `centre`, since far from there it may be out of a float's range. So
    is `initial`, which is here only if it depends on them too. The centre of a period is zero.
    """

    matrix: Float[Tensor, "*batch X X"]
    coefficients: Float[Tensor, "*batch K X X"]
    centre: Float[Tensor, "*batch K"]
    is_far: Bool[Tensor, "*batch"]  # whether zero lies outside the range of some covariate
    free: Bool[Tensor, "*batch X X"]  # the entries of a transition matrix that they act on
    initial: Float[Tensor, "*batch X"] | Absent = None
    initial_coefficients: Float[Tensor, "*batch K X"] | Absent = None
    earliest: Float[Tensor, "*batch"] | Absent = None  # with cuts: the first time in the data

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

    def initial_at(self, covariates: Float[Tensor, "*rows K"]) -> Float[Tensor, "*rows X"]:
        """The columns of any periods are ignored."""
        count = self.initial_coefficients.shape[-2]
        centred = covariates[..., :count] - self.centre[..., :count]
        return initial_at(self.initial, centred, self.initial_coefficients)

    def parts(self) -> dict[str, Tensor]:
        fields = {name: getattr(self, name, None) for name in Chain._fields}
        return {name: x for name, x in fields.items() if x is not None}

    def with_parts(self, parts: dict[str, Tensor]) -> "Effects":
        changed: dict[str, Any] = {name: parts[name] for name in self.parts()}
        return self._replace(**changed)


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


def initial_at(
    initial: Float[Tensor, "*batch X"],
    covariates: Float[Tensor, "*batch K"],
    coefficients: Float[Tensor, "*batch K X"],
) -> Float[Tensor, "*batch X"]:
    effects = torch.einsum("...k,...ki->...i", covariates, coefficients)
    return logit(initial, effects, torch.ones_like(initial, dtype=torch.bool))


def effects_by_period(
    covariates: Float[Tensor, "*batch K"] | None,
    coefficients: Float[Tensor, "*batch all X X"],
    periods: int,
) -> Float[Tensor, "*batch periods X X"]:
    count = coefficients.shape[-3] - (periods - 1)
    of_covariates, of_periods = coefficients.tensor_split([count], -3)
    effects = pad(of_periods, (0, 0, 0, 0, 1, 0))
    if covariates is None:
        return effects
    return effects + effects_of(covariates, of_covariates)[..., None, :, :]


def in_periods(
    rates: Float[Tensor, "*batch X X"],
    coefficients: Float[Tensor, "*batch all X X"] | Any,
    cuts: int,
) -> Float[Tensor, "*batch periods X X"]:
    """The generators of all periods, from the rates of the first."""
    effects = effects_by_period(None, coefficients, cuts + 1) if cuts else None
    return log_linear(rates[..., None, :, :], effects)


def across_periods(
    rates: Float[Tensor, "*batch periods X X"], spans: Float[Tensor, "*batch gaps periods"]
) -> Float[Tensor, "*batch gaps X X"]:
    """The transitions over gaps that spend these times in the periods."""
    return reduce(torch.matmul, exponentials(rates, spans.mT).unbind(-4))


def parameters_of(
    chain: Chain,
    emissions: Float[Tensor, "problems codes X"],
    schedule: Schedule | None,
    exact_entry: list[int],
    free: Bool[Tensor, "problems X X"] | None = None,
) -> Parameters:
    """A pass has one initial distribution. Those that differ go into the first steps' emissions."""
    if chain.initial_coefficients is not None:
        assert schedule is not None
        firsts, slopes = schedule.firsts, chain.initial_coefficients[:, None]
        initials = initial_at(chain.initial[:, None], firsts.covariates, slopes)
        emissions = torch.cat([emissions, firsts.emitted(emissions) * initials], 1)
        chain = chain._replace(initial=torch.ones_like(chain.initial))
    return Parameters(distributions_of(chain, schedule, exact_entry, free), emissions)


def distributions_of(
    chain: Chain,
    schedule: Schedule | None,
    exact_entry: list[int],
    free: Bool[Tensor, "problems X X"] | None = None,
) -> Float[Tensor, "problems K*X+1 X"]:
    """As `Parameters` has them. Covariates in discrete time act on the entries that are `free`."""
    table, effects = chain.matrix[:, None, None], None
    if schedule is not None and chain.coefficients is not None:
        coefficients = chain.coefficients[:, None]
        effects = effects_by_period(schedule.covariates, coefficients, schedule.periods)
    if schedule is not None and schedule.gaps is not None:
        effects = each(lambda x: _saturated(x, table, schedule.gaps), effects)
        table = _over_gaps(log_linear(table, effects), schedule, exact_entry)
    elif effects is not None and free is not None:
        table = logit(table, effects, free[:, None, None])
    return torch.cat([table.flatten(1, -2), chain.initial[:, None]], 1)


def _saturated(
    effects: Float[Tensor, "problems groups periods X X"],
    rates: Float[Tensor, "problems 1 1 X X"],
    gaps: Float[Tensor, "problems groups width"],
) -> Float[Tensor, "problems groups periods X X"]:
    """A move that is as good as instant gets faster by only the logarithm of any further effect.

    So an outlying covariate neither overflows nor takes a thousand squarings.
    """
    shortest = gaps.where(gaps > 0, torch.inf).amin((1, 2)).nan_to_num(posinf=1.0)
    jumps = rates.where(rates > 0, 1) * shortest.view(-1, 1, 1, 1, 1)  # in that gap, at the centre
    if not effects.detach().max() + jumps.detach().max().log() > _INSTANT:
        return effects
    excess = (effects + jumps.log() - _INSTANT).clamp(min=0)
    return effects - excess + _SOFTNESS * (excess / _SOFTNESS).log1p()


def _over_gaps(
    rates: Float[Tensor, "problems groups periods X X"], schedule: Schedule, exact_entry: list[int]
) -> Float[Tensor, "problems groups width X X"]:
    spans = schedule.gaps[..., None] if schedule.spans is None else schedule.spans
    if schedule.exact_times:
        return _between_moves(rates, spans, schedule)
    table = across_periods(rates, spans)
    if not exact_entry:
        return table
    exact = is_exact(exact_entry, rates.shape[-1]).to(rates.device)
    entering = ~exact[:, None] & exact
    arrivals = schedule.arrivals[..., None] % Arrival.UNSEEN_START
    # The density of an entry: to reach another state by then, and to jump from it at once.
    densities = table.flatten(2, 3)[:, :, None] @ (rates * entering)
    density = _at_the_end(densities.unflatten(3, table.shape[2:4]), schedule).flatten(3)
    removed = (arrivals != Arrival.PLAIN) & entering.flatten()
    removed |= (arrivals != schedule.arrivals[..., None]) & exact.repeat_interleave(len(exact))
    kept = table.flatten(3).masked_fill(removed, 0)
    return kept.addcmul(density, (arrivals == Arrival.ENTRY).to(table)).reshape(table.shape)


def _between_moves(
    rates: Float[Tensor, "problems groups periods X X"],
    spans: Float[Tensor, "problems groups width periods"],
    schedule: Schedule,
) -> Float[Tensor, "problems groups width X X"]:
    """The chance of staying for the whole gap, times the rate of any move that ends it."""
    stays = (spans @ rates.diagonal(dim1=-2, dim2=-1)).exp()
    identity = torch.eye(rates.shape[-1], dtype=rates.dtype, device=rates.device)
    moves = _at_the_end((rates * (1 - identity))[:, :, :, None], schedule)
    is_move = (schedule.arrivals == Arrival.MOVE)[..., None, None]
    return stays[..., None] * moves.where(is_move, identity)


def _at_the_end(
    values: Float[Tensor, "problems groups periods width X X"], schedule: Schedule
) -> Float[Tensor, "problems groups width X X"]:
    """Those of the period in which each gap ends."""
    if schedule.ends is not None:
        values = values.take_along_dim(schedule.ends[:, :, None, :, None, None], 2)
    return values.squeeze(2)
