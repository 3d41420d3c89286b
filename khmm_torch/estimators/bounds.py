"""Bounds on the stationary distribution, for the moment problem."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.arguments import CPU, constant, per_state
from khmm_torch.estimators.problem import Problem
from khmm_torch.model import ArrayLike


class Polytope(NamedTuple):
    """The stationary distributions π with `matrix @ π >= lower`. Leading axes are problems."""

    matrix: Float[Tensor, "*#batch K X"]
    lower: Float[Tensor, "*#batch K"]

    @classmethod
    def from_transition_floor(cls, floor: ArrayLike) -> "Polytope":
        """What `P >= floor`, an X×X matrix, implies: π = Pᵀπ >= floorᵀπ."""
        matrix = constant(floor, "floor")
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"floor must be an X×X matrix, not of shape {tuple(matrix.shape)}")
        if not ((matrix >= 0).all() and (matrix.sum(-1) <= 1 + 1e-6).all()):
            raise ValueError("floor must have no negative entries, and no row that sums above one")
        return cls(_identity(matrix.shape[-1]) - matrix.mT, torch.zeros_like(matrix[..., 0]))

    def take(self, problems: slice | Tensor) -> "Polytope":
        return Polytope(self.matrix[problems], self.lower[problems])


def checked_bound(bound: Any, problem: Problem) -> Polytope:
    """One polytope per problem, from None, a floor, or a polytope."""
    states = problem.states
    if bound is None:
        matrix, lower = _identity(states)[:0], _identity(states)[0, :0]
    elif isinstance(bound, Polytope):
        matrix, lower = constant(bound.matrix, "bound"), constant(bound.lower, "bound")
        if matrix.ndim < 2 or matrix.shape[-2:] != (*lower.shape[-1:], states):
            raise ValueError(
                f"bound needs a matrix of shape (K, {states}) and K lower limits, "
                f"not shapes {tuple(matrix.shape)} and {tuple(lower.shape)}"
            )
    else:
        matrix, lower = _identity(states), constant(bound, "bound")
        if lower.shape[-1:] in ((), (1,)):
            lower = lower.expand(*lower.shape[:-1], states)
        if (per_state(lower, "bound", 1, states) < 0).any() or (lower.sum(-1) > 1 + 1e-12).any():
            raise ValueError("bound is infeasible: floors may not be negative or sum above one")
    if not (matrix.isfinite().all() and lower.isfinite().all()):
        raise ValueError("bound must be finite, but holds NaN or an infinity")
    return Polytope(problem.spread(matrix, "bound", 2), problem.spread(lower, "bound", 1))


def _identity(states: int) -> Float[Tensor, "X X"]:
    return torch.eye(states, dtype=torch.float64, device=CPU)
