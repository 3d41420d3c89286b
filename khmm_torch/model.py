"""The records that users build."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from torch import Tensor

MISSING = -1
"""The symbol of a step that passed unseen."""

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]


class HMM(NamedTuple):
    """A hidden Markov model. Leading axes are independent problems, and broadcast.

    `transition[i, j]` is the probability of moving from state i to j, and `sensor[i, k]` that of
    seeing symbol k in state i. `sensor` is None where `Evidence` takes its place.
    """

    transition: Float[Tensor, "*#batch X X"]
    sensor: Float[Tensor, "*#batch X Y"] | Any
    initial: Float[Tensor, "*#batch X"]


class Evidence(NamedTuple):
    """The log-density of each step's observation under each state, from any known sensor.

    It stands in for both `y` and `sensor`. A list holds sequences of unequal length, and a row
    of zeros is a step that passed unseen.
    """

    log_densities: Float[Tensor, "*batch steps X"] | ArrayLike


Observations: TypeAlias = ArrayLike | Evidence
