"""A model as users write it."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import common_batch, probabilities
from khmm_torch.data.labels import StateOrder

_FOR_RATES = "rates are in an estimate's .model, and sample_visits draws from that"


class HMM(NamedTuple):
    """A hidden Markov model, as a named tuple of tensors, arrays or lists.

    Leading axes are independent problems, and broadcast.

    Attributes:
        transition: Shape (..., X, X). Entry [i, j] is the probability of going from state i to j.
        sensor: Shape (..., X, Y). Entry [i, k] is the probability of seeing symbol k in state i.
            None where `Evidence` takes its place.
        initial: Shape (..., X). The distribution of the first state.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[0.9, 0.1], [0.2, 0.8]], [[0.7, 0.3], [0.1, 0.9]], [0.5, 0.5])
        >>> khmm.log_likelihood([0], model).exp()
        tensor(0.4000, dtype=torch.float64)
    """

    transition: Float[Tensor, "*#batch X X"]
    sensor: Float[Tensor, "*#batch X Y"] | Any
    initial: Float[Tensor, "*#batch X"]


def checked_model(model: Any) -> HMM:
    if not isinstance(model, HMM):
        raise TypeError(
            f"model must be an HMM(transition, sensor, initial), not {type(model).__name__}; "
            + (_FOR_RATES if hasattr(model, "rates") else "an estimate keeps one in .model")
        )
    return model


def checked_distributions(
    model: HMM, states: int, device: torch.device
) -> Float[Tensor, "*batch X+1 X"]:
    """The rows of the transition matrix and then the initial distribution, as in `Parameters`."""
    given = {"sensor": model.sensor, "transition": model.transition, "initial": model.initial}
    _, transition, initial = StateOrder().align(**given)
    transition = probabilities(transition, "transition", 2, device, states)
    initial = probabilities(initial, "initial", 1, device, states)
    batch = common_batch(transition=transition.shape[:-2], initial=initial.shape[:-1])
    return torch.cat([x.expand(*batch, -1, -1) for x in (transition, initial[..., None, :])], -2)
