"""The functions of a model that `derive` knows by name, in discrete and in continuous time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import one_hot, pad

from khmm_torch.data.periods import spans_of
from khmm_torch.markov.exponential import generator
from khmm_torch.markov.parameterization import Parts
from khmm_torch.markov.rate_model import checked_durations, over_times
from khmm_torch.markov.stationary import stationary_distribution
from khmm_torch.markov.tables import across_periods, in_periods
from khmm_torch.results.derived import Quantity, Scale
from khmm_torch.runtime.devices import CPU

Matrices = Float[Tensor, "*batch X X"]
Function = Callable[[Parts], Tensor]
TIMED = ("transition", "probabilities", "time_in_state")
_MOVES = ("states", "states")
AXES = {
    "rates": ("periods", *_MOVES),
    "stationary": ("periods", "states"),
    "dwell": ("periods", "states"),
    "first_passage": ("periods", *_MOVES),
    "transition": _MOVES,
    "time_in_state": _MOVES,
    "probabilities": ("states",),
    **dict.fromkeys(("coefficients", "hazard_ratios", "odds_ratios"), ("coefficients", *_MOVES)),
    **dict.fromkeys(("initial_coefficients", "initial_odds_ratios"), ("covariates", "states")),
    "parameters": (),
}
"""The last axes of each. There is one for the periods only where there are cuts."""


class Span(NamedTuple):
    """The time over which a quantity is taken, and those at which the rates change."""

    after: Any
    since: Float[Tensor, ""]
    cuts: list[float]


def named(name: str, has_rates: bool, span: Span) -> Quantity:
    """P - I is a generator with the long run and mean times of P, so one formula serves both."""
    times, cuts = checked_durations(span.after, "after", CPU), span.cuts
    if not has_rates and (times != times.round()).any():
        raise ValueError(f"after counts steps, so it must be whole, not {span.after}")

    def by_period(parts: Parts) -> Float[Tensor, "*batch periods X X"]:
        return in_periods(parts["matrix"].double(), parts.get("coefficients"), len(cuts))

    def rates(parts: Parts) -> Matrices:
        return by_period(parts) if cuts else by_period(parts).squeeze(-3)

    def later(parts: Parts) -> Tensor:
        if has_rates:
            return over_times(by_period(parts), times, cuts, span.since)
        return _powers(parts["matrix"].double(), times)

    def probabilities(parts: Parts) -> Tensor:
        initial = parts["initial"].double()
        rows = initial.reshape(*initial.shape[:-1], *[1] * times.ndim, 1, -1)
        return (rows @ later(parts)).squeeze(-2)

    def time_in_state(parts: Parts) -> Tensor:
        if has_rates:
            return _times_spent(by_period(parts), times, span)
        return _steps_spent(parts["matrix"].double(), times)

    def part(key: str, change: Callable[[Tensor], Tensor] = Tensor.clone) -> Function:
        def get(parts: Parts) -> Tensor:
            if key not in parts:
                raise ValueError(f"this estimate has no {key}")
            return change(parts[key])

        return get

    table: dict[str, tuple[Function, Scale]] = {
        "stationary": (lambda parts: _stationary(rates(parts)), "logit"),
        "transition": (later, "logit"),
        "probabilities": (probabilities, "logit"),
        "time_in_state": (time_in_state, "log"),
        "dwell": (lambda parts: _dwell_times(rates(parts)), "log"),
        "first_passage": (lambda parts: _first_passage_times(rates(parts)), "log"),
        "coefficients": (part("coefficients"), "linear"),
        "hazard_ratios" if has_rates else "odds_ratios": (part("coefficients", Tensor.exp), "log"),
        "initial_coefficients": (part("initial_coefficients"), "linear"),
        "initial_odds_ratios": (part("initial_coefficients", Tensor.exp), "log"),
        "parameters": (part("parameters"), "linear"),
    }
    if has_rates:
        table["rates"] = (lambda parts: _off_diagonal(rates(parts)), "log")
    if name not in table:
        raise ValueError(f"derive takes a function, or one of {', '.join(table)}; not {name!r}")
    return Quantity(*table[name])


def _powers(matrix: Matrices, steps: Float[Tensor, "*times"]) -> Tensor:
    found = torch.stack([matrix.matrix_power(int(k)) for k in steps.flatten()], -3)
    return found.reshape(*matrix.shape[:-2], *steps.shape, *matrix.shape[-2:]) + 0 * matrix.sum()


def _steps_spent(matrix: Matrices, steps: Float[Tensor, "*times"]) -> Tensor:
    """The powers of [[P, I], [0, I]] have the sums of those of P in their corner."""
    states = matrix.shape[-1]
    sums = torch.eye(states, dtype=matrix.dtype, device=matrix.device).repeat(2, 1)
    block = pad(matrix, (0, states, 0, states)) + pad(sums, (states, 0))
    return _powers(block, steps)[..., :states, states:]


def _times_spent(
    rates: Float[Tensor, "*batch periods X X"], times: Float[Tensor, "*times"], span: Span
) -> Tensor:
    """From a larger chain, in which each state also leads to a copy of it, and that to an end.

    If both have the rate 1/t, the chance of being in a copy at t is the time in its state over e·t.
    """
    states, whole = rates.shape[-1], times.reshape(-1, 1, 1, 1).to(rates)
    onward = torch.arange(2 * states + 1, device=rates.device).add(states).clamp(max=2 * states)
    larger = pad(rates[..., None, :, :, :], (0, states + 1, 0, states + 1))
    larger = generator(larger + one_hot(onward) / whole.where(whole > 0, 1))
    spans = spans_of(span.since, times.reshape(-1, 1), span.cuts).to(rates)
    found = across_periods(larger, spans.expand(*larger.shape[:-3], -1, -1))
    spent = found[..., :states, states:-1] * whole * math.e
    return spent.reshape(*rates.shape[:-3], *times.shape, states, states)


def _off_diagonal(rates: Matrices) -> Matrices:
    return rates.triu(1) + rates.tril(-1)


def _leaving(rates: Matrices) -> Float[Tensor, "*batch X"]:
    return -rates.diagonal(dim1=-2, dim2=-1)


def _stationary(rates: Matrices) -> Float[Tensor, "*batch X"]:
    fastest = 2 * _leaving(rates.detach()).amax(-1)[..., None, None]
    identity = torch.eye(rates.shape[-1], dtype=rates.dtype, device=rates.device)
    return stationary_distribution(identity + rates / fastest.where(fastest > 0, 1))


def _dwell_times(rates: Matrices) -> Float[Tensor, "*batch X"]:
    leaving = _leaving(rates)
    return (1 / leaving.where(leaving > 0, 1)).where(leaving > 0, torch.inf)


def _first_passage_times(rates: Matrices) -> Matrices:
    """From the row's state to the column's. It is infinite unless arrival is certain."""
    identity = torch.eye(rates.shape[-1], dtype=torch.bool, device=rates.device)
    # The first of the last three axes is the target, where the chain stops.
    reach = _closure(((rates > 0)[..., None, :, :] & ~identity[:, :, None]) | identity)
    arrives = (reach & identity[:, None]).any(-1)
    is_sure = ~(reach & ~arrives[..., None, :]).any(-1)
    on_the_way = is_sure & ~identity
    inside = on_the_way[..., None] & on_the_way[..., None, :]
    system = (-rates)[..., None, :, :].where(inside, identity.to(rates))
    times = torch.linalg.solve(system, on_the_way[..., None].to(rates))[..., 0]
    return times.where(is_sure, torch.inf).mT


def _closure(steps: Bool[Tensor, "*batch X X"]) -> Bool[Tensor, "*batch X X"]:
    for _ in range(steps.shape[-1].bit_length()):
        steps = steps.double() @ steps.double() > 0
    return steps
