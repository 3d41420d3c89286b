"""The kinds of observations that users pass."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from torch import Tensor

MISSING = -1
"""The symbol of a step that passed unseen. The chain still moves at that step.

Examples:
    >>> import khmm_torch as khmm
    >>> model = khmm.HMM([[0, 1], [1, 0]], [[1, 0], [0, 1]], [0.5, 0.5])
    >>> khmm.viterbi([0, khmm.MISSING, 0], model).tolist()
    [0, 1, 0]
"""

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]


class Evidence(NamedTuple):
    """The log-density of each step's observation under each state, from any known sensor.

    It stands in for both `y` and `sensor`. A constant added to a step changes only the value of
    the likelihood. Estimates are differentiable in the densities.

    Attributes:
        log_densities: Shape (..., steps, X), or a list of (steps, X) for sequences of unequal
            length. A row of zeros is a step that passed unseen.

    Examples:
        >>> import torch
        >>> import khmm_torch as khmm
        >>> signal = torch.tensor([0.1, -0.2, 0.9, 1.1, 1.0, 0.2, 0.0, 0.8])
        >>> levels = torch.distributions.Normal(torch.tensor([0.0, 1.0]), 0.2)
        >>> khmm.fit(khmm.Evidence(levels.log_prob(signal[:, None]))).transition.round(decimals=2)
        tensor([[0.5000, 0.5000],
                [0.3300, 0.6700]])
    """

    log_densities: Float[Tensor, "*batch steps X"] | ArrayLike


Observations: TypeAlias = ArrayLike | Evidence
Censored: TypeAlias = Mapping[Any, Sequence[int | str]]
