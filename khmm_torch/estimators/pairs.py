"""The pair moments of the data, reduced to X×X.

Each step gets a vector of X features. With `response[i]` their mean in state i, and A the joint
distribution of two consecutive states, a pair's mean outer product is responseᵀ A response.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.arguments import CPU
from khmm_torch.estimators.counting import by_length, count_windows
from khmm_torch.estimators.mixture import occupancy, posteriors
from khmm_torch.estimators.objective import Objective
from khmm_torch.estimators.problem import Problem

_RANK_TOLERANCE = 1e-7


class Pairs(NamedTuple):
    """`features` has a row of zeros for an unseen step, and stays on the data's device."""

    response: Float[Tensor, "G X X"]
    moments: Float[Tensor, "G X X"]
    number: Float[Tensor, " G"]
    full_rank: Bool[Tensor, " G"]
    features: Float[Tensor, "G rows X"]


def pairs_of(problem: Problem) -> Pairs:
    if problem.sensor is None:
        return _pairs_of_evidence(problem.objective)
    symbols = problem.sensor.shape[2]
    counts = by_length(count_windows(problem.objective.sequences, symbols, 2), symbols, 2)[1]
    return pairs_of_counts(counts.unflatten(1, (symbols, symbols)).double(), problem.sensor)


def pairs_of_counts(counts: Float[Tensor, "G Y Y"], sensor: Float[Tensor, "G X Y"]) -> Pairs:
    """An orthonormal basis of the sensor's rows leaves the least-squares problem as it is."""
    states, symbols = sensor.shape[1:]
    sensor, device = sensor.to(CPU), sensor.device
    full_rank = has_full_rank(sensor)
    if symbols < states:
        sensor = torch.nn.functional.pad(sensor, (0, states - symbols))
    stand_in = torch.eye(*sensor.shape[1:], dtype=sensor.dtype, device=CPU)
    basis, triangle = torch.linalg.qr(sensor.where(full_rank[:, None, None], stand_in).mT)
    features, count = basis[:, :symbols].to(device), counts.sum((1, 2)).to(CPU)
    moments = (features.mT @ counts @ features).to(CPU) / count.clamp(min=1)[:, None, None]
    return Pairs(
        triangle.mT, moments, count, full_rank, torch.nn.functional.pad(features, (0, 0, 1, 0))
    )


def _pairs_of_evidence(objective: Objective) -> Pairs:
    """The features are each step's posterior on its own, and double as importance weights."""
    table, (_, starts, lengths, _) = objective.table, objective.sequences
    seen = (table != 1).any(2)
    features = posteriors(table, occupancy(table, seen)) * seen[..., None]
    closes = torch.zeros_like(seen).scatter_(1, (starts + lengths).to(table.device), True)
    adjacent = (seen[:, :-1] & seen[:, 1:] & ~closes[:, :-1])[..., None]
    count = adjacent.sum((1, 2)).to(CPU, torch.float64)
    moments = ((features[:, :-1] * adjacent).mT @ features[:, 1:]).to(CPU)
    weighted = (features.mT @ features).to(CPU)
    visits = weighted.sum(2, keepdim=True)
    identity = torch.eye(table.shape[2], dtype=table.dtype, device=CPU)
    response = (weighted / visits.where(visits > 0, 1)).where(visits > 0, identity)
    full_rank = has_full_rank(response)
    response = response.where(full_rank[:, None, None], identity)
    return Pairs(response, moments / count.clamp(min=1)[:, None, None], count, full_rank, features)


def has_full_rank(matrix: Float[Tensor, "G X Y"]) -> Bool[Tensor, " G"]:
    return torch.linalg.matrix_rank(matrix.detach(), rtol=_RANK_TOLERANCE) == matrix.shape[1]


def first_states(objective: Objective) -> Float[Tensor, "G X"]:
    """A consistent estimate of the initial distribution, from the sequences' first steps."""
    (codes, starts, lengths, _), table = objective.sequences, objective.table
    rows = codes[starts.clamp(max=len(codes) - 1).to(codes.device)].long() + 1
    counted = ((lengths > 0).to(codes.device) & (rows > 0)).double()
    if table.shape[1] <= rows.shape[1]:
        return occupancy(
            table, counted.new_zeros(table.shape[:2]).scatter_add(1, rows, counted)
        ).to(CPU)
    return occupancy(table.gather(1, rows[..., None].expand(-1, -1, table.shape[2])), counted).to(
        CPU
    )
