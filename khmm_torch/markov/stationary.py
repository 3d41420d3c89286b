"""The long run of a Markov chain."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data import arguments
from khmm_torch.data.arguments import first_place, indexed, normalised
from khmm_torch.data.observations import ArrayLike
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transforms import inspect_values
from khmm_torch.status import warn

_NEGLIGIBLE = 1e-12  # a transition this rare is what rounding leaves of a zero
_SQUARINGS = 48  # 2**48 steps mix any chain whose transitions are not negligible


@eager
def stationary_distribution(transition: ArrayLike) -> Float[Tensor, "*batch X"]:
    """The distribution that a step of the chain leaves unchanged. It is differentiable.

    Where there are several, this warns and gives the one reached from a uniform start.

    Args:
        transition: Transition matrices of shape (..., X, X).

    Returns:
        The long-run share of each state, of shape (..., X).

    Examples:
        >>> import khmm_torch as khmm
        >>> khmm.stationary_distribution([[0.9, 0.1], [0.3, 0.7]])
        tensor([0.7500, 0.2500], dtype=torch.float64)
    """
    device = arguments.device_of(transition=transition)
    matrix = arguments.probabilities(transition, "transition", 2, device)
    arguments.per_state(matrix, "transition", 2, matrix.shape[-2])

    def check(values: Tensor) -> None:
        if (split := has_several_classes(values)).any():
            warn(
                f"{indexed('transition', first_place(split))} is reducible and has no unique "
                "stationary distribution; this is the one reached from a uniform start"
            )

    inspect_values(check, matrix)
    return long_run(matrix).to(arguments.float_type(transition))


def long_run(transition: Float[Tensor, "*batch X X"]) -> Float[Tensor, "*batch X"]:
    states, transition = transition.shape[-1], normalised(transition)
    identity = torch.eye(states, dtype=transition.dtype, device=transition.device)
    # Staying put half of the time removes periods, and squaring subtracts nothing.
    limit = normalised(identity + transition.detach())
    for _ in range(_SQUARINGS):
        limit = normalised(limit @ limit)
    # Zero in value, this gives the limit's derivative through the fundamental matrix.
    change = transition - transition.detach()
    shift = torch.linalg.solve(identity - transition + limit, limit @ change, left=False)
    return (limit + shift).mean(-2)


def has_several_classes(transition: Float[Tensor, "*batch X X"]) -> Bool[Tensor, "*batch"]:
    """Whether no state is reached from all others, so that the long run depends on the start."""
    return torch.from_numpy(np.asarray(~_is_reached_from_all(transition, np.any)))


def is_reducible(transition: Float[Tensor, "*batch X X"]) -> Bool[Tensor, "*batch"]:
    """Whether some state cannot be reached from some other."""
    return torch.from_numpy(np.asarray(~_is_reached_from_all(transition, np.all)))


def _is_reached_from_all(transition: Tensor, of_states: Callable[..., Any]) -> np.ndarray:
    states = transition.shape[-1]
    reach = (transition.numpy(force=True) > _NEGLIGIBLE) | np.eye(states, dtype=bool)
    for _ in range(states.bit_length() + 1):
        if (joined := of_states(reach.all(-2), -1)).all():
            break
        reach = reach.astype(float) @ reach > 0
    return joined
