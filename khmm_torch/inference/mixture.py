"""How often each state occurs, from single steps with time ignored."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Float64
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.runtime import compiled
from khmm_torch.runtime.algebra import Vector, add_multiple, dot, solve_positive
from khmm_torch.runtime.gradients import implicit
from khmm_torch.runtime.records import Packed, room
from khmm_torch.runtime.subroutines import inlined

_EM_STEPS = 3  # bring the weights near enough for Newton's method
_NEWTON_STEPS = 50  # a cap; a handful is usual
_LARGEST_FALL = 0.7  # of a weight in one step, so that it stays positive
_CONVERGED = 1e-9  # a relative change whose square, the next one, is below rounding


def occupancy(
    emissions: Float[Tensor, "problems codes X"], counts: Float[Tensor, "problems codes"]
) -> Float[Tensor, "problems X"]:
    """The mixture weights of greatest likelihood, after one pseudo-observation of each state."""
    counts = counts.to(emissions.dtype)
    if compiled.has_kernels(emissions.device):
        weights = torch.from_numpy(
            compiled_occupancy(emissions.detach().numpy(), counts.detach().numpy())
        )
    else:
        weights = _in_tensors(emissions.detach(), counts.detach())

    def exact(order: int, emissions: Tensor) -> Tensor:
        """Newton steps from the maximum move nothing, and carry the maximum's derivatives."""
        found = weights
        for _ in range(order):
            found = found * (1 + _newton(found, emissions, counts))
        return found

    return implicit(weights, None, emissions, exact=exact)


def responsibilities(
    emissions: Float[Tensor, "problems codes X"], weights: Float[Tensor, "problems X"]
) -> Float[Tensor, "problems codes X"]:
    density = emissions @ weights[..., None]
    return emissions * weights[:, None] / density.where(density > 0, 1)


def _in_tensors(
    emissions: Float[Tensor, "problems codes X"], counts: Float[Tensor, "problems codes"]
) -> Float[Tensor, "problems X"]:
    weights = normalised(torch.ones_like(emissions[:, 0]))
    for _ in range(_EM_STEPS):
        weights = normalised((counts[:, None] @ responsibilities(emissions, weights))[:, 0] + 1)
    for _ in range(_NEWTON_STEPS):
        change = _newton(weights, emissions, counts)
        excess = -change.amin(1, keepdim=True) / _LARGEST_FALL
        weights = weights * (1 + change / excess.clamp(min=1))
        if change.abs().max() < _CONVERGED:
            break
    return normalised(weights)


def _newton(weights: Tensor, emissions: Tensor, counts: Tensor) -> Float[Tensor, "problems X"]:
    """The relative change; the objective's maximum sums to one without a constraint."""
    shares, counts = responsibilities(emissions, weights), counts[:, None]
    visits = (counts @ shares)[:, 0] + 1
    identity = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
    slope = visits - visits.sum(1, keepdim=True) * weights
    return torch.linalg.solve((shares.mT * counts) @ shares + identity, slope)


class _Mixtures(NamedTuple):
    codes: int
    states: int
    emissions: Float64[np.ndarray, "problems codes X"]
    counts: Float64[np.ndarray, "problems codes"]
    weights: Float64[np.ndarray, "problems X"]
    visits: Vector
    shares: Vector
    curvature: Float64[np.ndarray, "X X"]


def compiled_occupancy(
    emissions: Float[np.ndarray, "problems codes X"], counts: Float[np.ndarray, "problems codes"]
) -> Float[np.ndarray, "problems X"]:
    (count, codes, states), given = emissions.shape, map(np.ascontiguousarray, (emissions, counts))
    weights = np.full((count, states), 1 / states)
    rooms = (room(states), room(states), room(states, states))
    record = Packed(_Mixtures._make([codes, states, *given, weights, *rooms]))
    compiled.routine(_find_weights, _Mixtures)(record, 0, count)
    return weights


def _find_weights(mixtures: _Mixtures, first: int, stop: int) -> None:
    states, change = mixtures.states, mixtures.visits
    for problem in range(first, stop):
        weights = mixtures.weights + problem * states
        for step in range(_EM_STEPS + _NEWTON_STEPS):
            total = _expect(mixtures, problem, weights, step >= _EM_STEPS)
            fall, largest = _LARGEST_FALL, 0.0
            for i in range(states):
                change[i] -= total * weights[i]
                change[i] /= total * weights[i] if step < _EM_STEPS else 1.0
            if step >= _EM_STEPS and solve_positive(mixtures.curvature, change, states):
                for i in range(states):
                    fall = -change[i] if -change[i] > fall else fall
                    largest = abs(change[i]) if abs(change[i]) > largest else largest
            for i in range(states):
                weights[i] *= 1 + change[i] * _LARGEST_FALL / fall
            if step >= _EM_STEPS and largest < _CONVERGED:
                break


@inlined
def _expect(mixtures: _Mixtures, problem: int, weights: Vector, curved: bool) -> float:
    """Each state's visits, and the curvature if `curved`. Returns the visits' sum."""
    states, shares, total = mixtures.states, mixtures.shares, 0.0
    for i in range(states):
        mixtures.visits[i] = 1
        for j in range(states):
            mixtures.curvature[i * states + j] = i == j
    for code in range(problem * mixtures.codes, (problem + 1) * mixtures.codes):
        emitted, count = mixtures.emissions + code * states, mixtures.counts[code]
        density = dot(emitted, weights, states)
        if count and density > 0:
            total += count
            for i in range(states):
                shares[i] = emitted[i] * weights[i] / density
                mixtures.visits[i] += count * shares[i]
            for i in range(states * curved):
                add_multiple(mixtures.curvature + i * states, count * shares[i], shares, i + 1)
    return total + states
