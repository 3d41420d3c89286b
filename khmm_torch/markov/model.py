"""A model as users write it."""

from typing import Any, NamedTuple

from jaxtyping import Float
from torch import Tensor


class HMM(NamedTuple):
    """A hidden Markov model, as a named tuple of tensors, arrays or lists.

    Leading axes are independent problems, and broadcast.

    Attributes:
        transition: Shape (..., X, X). Entry [i, j] is the probability of going from state i to j.
            Beside `controls=` it has shape (..., K, X, X), with a matrix for each control.
        sensor: Shape (..., X, Y). Entry [i, k] is the probability of seeing symbol k in state i.
            Or a `Distribution` of batch shape (..., X). None where `Evidence` takes its place.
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
            "model must be an HMM(transition, sensor, initial), a RateModel or an estimate, not "
            f"{type(model).__name__}"
        )
    return model
