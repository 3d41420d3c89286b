"""The long run of a Markov chain."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.arguments import (
    device_of,
    first_place,
    float_type,
    indexed,
    normalised,
    per_state,
    probabilities,
)
from khmm_torch.model import ArrayLike
from khmm_torch.runtime.transforms import inspect_values
from khmm_torch.status import warn

_NEGLIGIBLE = 1e-12


def stationary_distribution(transition: ArrayLike) -> Float[Tensor, "*batch X"]:
    """The distribution that a step of the chain leaves unchanged.

    Where there are several, this warns and gives the one reached from a uniform start.
    """
    matrix = probabilities(transition, "transition", 2, device_of(transition=transition))
    per_state(matrix, "transition", 2, matrix.shape[-2])

    def check(values: Tensor) -> None:
        split = has_several_classes(values)
        if split.any():
            warn(
                f"{indexed('transition', first_place(split))} is reducible and has no unique "
                "stationary distribution; this is the one reached from a uniform start"
            )

    inspect_values(check, matrix)
    return long_run(matrix).to(float_type(transition))


def long_run(transition: Float[Tensor, "*batch X X"]) -> Float[Tensor, "*batch X"]:
    states, transition = transition.shape[-1], normalised(transition)
    identity = torch.eye(states, dtype=transition.dtype, device=transition.device)
    # Staying put half of the time removes periods, and squaring subtracts nothing.
    limit = normalised(identity + transition.detach())
    for _ in range(48):
        limit = normalised(limit @ limit)
    # Zero in value, this gives the limit's derivative through the fundamental matrix.
    change = transition - transition.detach()
    shift = torch.linalg.solve(identity - transition + limit, limit @ change, left=False)
    return (limit + shift).mean(-2)


def has_several_classes(transition: Float[Tensor, "*batch X X"]) -> Bool[Tensor, "*batch"]:
    """Whether no state is reached from all others, so that the long run depends on the start."""
    states = transition.shape[-1]
    reach = (transition > _NEGLIGIBLE) | torch.eye(
        states, dtype=torch.bool, device=transition.device
    )
    for _ in range(states.bit_length()):
        reach = reach.double() @ reach.double() > 0
    return ~reach.all(-2).any(-1)
