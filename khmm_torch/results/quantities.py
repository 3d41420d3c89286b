"""The functions of a model that `derive` knows by name, in discrete and in continuous time."""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.exponential import exponentials, generator
from khmm_torch.markov.rate_model import checked_durations
from khmm_torch.markov.stationary import stationary_distribution
from khmm_torch.results.derived import Parts, Quantity, Scale
from khmm_torch.runtime.devices import CPU

Matrices = Float[Tensor, "*batch X X"]
TIMED = ("transition", "probabilities")


def named(name: str, has_rates: bool, after: Any) -> Quantity:
    """P - I is a generator with the long run and mean times of P, so one formula serves both."""
    times = checked_durations(after, "after", CPU)
    if not has_rates and (times != times.round()).any():
        raise ValueError(f"after counts steps, so it must be whole, not {after}")

    def moves(parts: Parts) -> Matrices:
        return generator(parts["matrix"].double())

    def later(parts: Parts) -> Tensor:
        matrix = parts["matrix"].double()
        batch, square = matrix.shape[:-2], matrix.shape[-2:]
        if has_rates:
            found = exponentials(moves(parts), times.flatten().to(matrix).expand(*batch, -1))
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
        "stationary": (lambda parts: _stationary(moves(parts)), "logit"),
        "transition": (later, "logit"),
        "probabilities": (lambda parts: parts["initial"].double() @ later(parts), "logit"),
        "dwell": (lambda parts: _dwell_times(moves(parts)), "log"),
        "first_passage": (lambda parts: _first_passage_times(moves(parts)), "log"),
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


def _leaving(moves: Matrices) -> Float[Tensor, "*batch X"]:
    return -moves.diagonal(dim1=-2, dim2=-1)


def _stationary(moves: Matrices) -> Float[Tensor, "*batch X"]:
    fastest = 2 * _leaving(moves.detach()).amax(-1)[..., None, None]
    identity = torch.eye(moves.shape[-1], dtype=moves.dtype, device=moves.device)
    return stationary_distribution(identity + moves / fastest.where(fastest > 0, 1))


def _dwell_times(moves: Matrices) -> Float[Tensor, "*batch X"]:
    leaving = _leaving(moves)
    return (1 / leaving.where(leaving > 0, 1)).where(leaving > 0, torch.inf)


def _first_passage_times(moves: Matrices) -> Matrices:
    """From the row's state to the column's. It is infinite unless arrival is certain."""
    identity = torch.eye(moves.shape[-1], dtype=torch.bool, device=moves.device)
    # The first of the last three axes is the target, where the chain stops.
    reach = _closure(((moves > 0)[..., None, :, :] & ~identity[:, :, None]) | identity)
    arrives = (reach & identity[:, None]).any(-1)
    is_sure = ~(reach & ~arrives[..., None, :]).any(-1)
    on_the_way = is_sure & ~identity
    inside = on_the_way[..., None] & on_the_way[..., None, :]
    system = (-moves)[..., None, :, :].where(inside, identity.to(moves))
    times = torch.linalg.solve(system, on_the_way[..., None].to(moves))[..., 0]
    return times.where(is_sure, torch.inf).mT


def _closure(steps: Bool[Tensor, "*batch X X"]) -> Bool[Tensor, "*batch X X"]:
    for _ in range(steps.shape[-1].bit_length()):
        steps = steps.double() @ steps.double() > 0
    return steps
