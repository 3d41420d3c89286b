"""Bounds on the stationary distribution, for the moment problem."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import constant, per_state
from khmm_torch.data.observations import ArrayLike
from khmm_torch.data.panel import Panel
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.eager import eager

_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-6, 1e-12  # how far above one a sum of floors may come out


class Polytope(NamedTuple):
    """The stationary distributions π with `matrix @ π >= lower`, for the argument `bound`.

    Attributes:
        matrix: Shape (..., K, X), a row for each of K inequalities. Leading axes are problems.
        lower: Shape (..., K).

    Examples:
        >>> import khmm_torch as khmm
        >>> first_twice_as_common = khmm.Polytope([[1, -2]], [0])
        >>> y, sensor = [0, 0, 1, 1] * 100, [[1, 0], [0, 1]]
        >>> khmm.method_of_moments(y, sensor, bound=first_twice_as_common).stationary
        tensor([0.6667, 0.3333], dtype=torch.float64)
    """

    matrix: Float[Tensor, "*#batch K X"]
    lower: Float[Tensor, "*#batch K"]

    @classmethod
    @eager
    def from_transition_floor(cls, floor: ArrayLike) -> "Polytope":
        """What `P >= floor` implies for the stationary distribution: π = Pᵀπ >= floorᵀπ.

        Args:
            floor: The least value of each entry of the transition matrix, of shape (..., X, X).

        Returns:
            A polytope with X inequalities.

        Examples:
            >>> import khmm_torch as khmm
            >>> khmm.Polytope.from_transition_floor([[0.5, 0.25], [0, 0.5]]).matrix.tolist()
            [[0.5, 0.0], [-0.25, 0.5]]
        """
        matrix = constant(floor, "floor")
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"floor must be an X×X matrix, not of shape {tuple(matrix.shape)}")
        if not ((matrix >= 0).all() and (matrix.sum(-1) <= 1 + _SINGLE_ROUNDING).all()):
            raise ValueError("floor must have no negative entries, and no row that sums above one")
        return cls(_identity(matrix.shape[-1]) - matrix.mT, torch.zeros_like(matrix[..., 0]))

    def take(self, problems: slice | Tensor) -> "Polytope":
        """Some problems of a batch.

        Args:
            problems: An index into the first axis of both fields.

        Returns:
            Their polytopes.

        Examples:
            >>> import torch
            >>> import khmm_torch as khmm
            >>> khmm.Polytope(torch.ones(9, 1, 2), torch.ones(9, 1)).take(slice(4)).lower.shape
            torch.Size([4, 1])
        """
        return Polytope(self.matrix[problems], self.lower[problems])


Bound = Polytope | ArrayLike | float | None


def checked_bound(bound: Any, panel: Panel) -> Polytope:
    """One polytope per problem, from None, a floor, or a polytope."""
    states = panel.states
    if bound is None:
        none = _identity(states)[:0].expand(len(panel), -1, -1)
        return Polytope(none, none[..., 0])
    if isinstance(bound, Polytope):
        matrix, lower = constant(bound.matrix, "bound"), constant(bound.lower, "bound")
        if matrix.ndim < 2 or matrix.shape[-2:] != (*lower.shape[-1:], states):
            raise ValueError(
                f"bound needs a matrix of shape (K, {states}) and K lower limits, "
                f"not shapes {tuple(matrix.shape)} and {tuple(lower.shape)}"
            )
    else:
        matrix, lower = _identity(states), constant(panel.order.align(bound=bound)[0], "bound")
        if lower.shape[-1:] in ((), (1,)):
            lower = lower.expand(*lower.shape[:-1], states)
        negative = per_state(lower, "bound", 1, states) < 0
        if negative.any() or (lower.sum(-1) > 1 + _DOUBLE_ROUNDING).any():
            raise ValueError("bound is infeasible: floors may not be negative or sum above one")
    if not (matrix.isfinite().all() and lower.isfinite().all()):
        raise ValueError("bound must be finite, but holds NaN or an infinity")
    return Polytope(panel.per_problem(matrix, "bound", 2), panel.per_problem(lower, "bound", 1))


def _identity(states: int) -> Float[Tensor, "X X"]:
    return torch.eye(states, dtype=torch.float64, device=CPU)
