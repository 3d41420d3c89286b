"""The functions of a model that `derive` knows by name, in discrete and in continuous time."""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.exponential import exponentials, generator
from khmm_torch.markov.parameterization import Parts
from khmm_torch.markov.rate_model import checked_durations
from khmm_torch.markov.stationary import stationary_distribution
from khmm_torch.results.derived import Quantity, Scale
from khmm_torch.runtime.devices import CPU

Matrices = Float[Tensor, "*batch X X"]
TIMED = ("transition", "probabilities")


def named(name: str, has_rates: bool, after: Any) -> Quantity:
    """P - I is a generator with the long run and mean times of P, so one formula serves both."""
    times = checked_durations(after, "after", CPU)
    if not has_rates and (times != times.round()).any():
        raise ValueError(f"after counts steps, so it must be whole, not {after}")

    def rates(parts: Parts) -> Matrices:
        return generator(parts["matrix"].double())

    def later(parts: Parts) -> Tensor:
        matrix = parts["matrix"].double()
        batch, square = matrix.shape[:-2], matrix.shape[-2:]
        if has_rates:
            found = exponentials(rates(parts), times.flatten().to(matrix).expand(*batch, -1))
        else:
            found = torch.stack([matrix.matrix_power(int(k)) for k in times.flatten()], -3)
        return found.reshape(*batch, *times.shape, *square) + 0 * matrix.sum()

    def part(key: str) -> Callable[[Parts], Tensor]:
        def get(parts: Parts) -> Tensor:
            if key not in parts:
                raise ValueError(f"this estimate has no {key}")
            return parts[key]

        return get

    table: dict[str, tuple[Callable[[Parts], Tensor], Scale]] = {
        "stationary": (lambda parts: _stationary(rates(parts)), "logit"),
        "transition": (later, "logit"),
        "probabilities": (lambda parts: parts["initial"].double() @ later(parts), "logit"),
        "dwell": (lambda parts: _dwell_times(rates(parts)), "log"),
        "first_passage": (lambda parts: _first_passage_times(rates(parts)), "log"),
        "coefficients": (part("coefficients"), "linear"),
        "hazard_ratios" if has_rates else "odds_ratios": (
            lambda parts: part("coefficients")(parts).exp(),
            "log",
        ),
        "parameters": (part("parameters"), "linear"),
    }
    if name not in table:
        raise ValueError(f"derive takes a function, or one of {', '.join(table)}; not {name!r}")
    return Quantity(*table[name])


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
