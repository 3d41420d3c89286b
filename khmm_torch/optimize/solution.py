"""When a search stops, and where."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize.objective import Expansion
from khmm_torch.runtime.batches import Absent


class Stopping(NamedTuple):
    """`progress` is told how many more problems have finished, and by which iteration."""

    tolerance: float
    max_iterations: int
    progress: Callable[[int, int], None] = lambda finished, iteration: None

    def uncounted(self) -> "Stopping":
        """For a further search of problems that have been counted as finished, or will be."""
        return self._replace(progress=lambda finished, iteration: self.progress(0, iteration))


class Solution(NamedTuple):
    """`value` is the objective's, or NaN where it is left to be computed on demand.

    Where they have been computed, `expansion` is a precise one at θ with its Hessian, and `counts`
    has the expected transitions out of each state, and then those by the leak.
    """

    theta: Theta
    value: Float[Tensor, " problems"]
    visits: Theta
    iterations: Int[Tensor, " problems"]
    status: Int[Tensor, " problems"]
    expansion: Expansion | Absent = None
    counts: Float[Tensor, "problems X+1"] | Absent = None

    def flagged(self, status: Int[Tensor, " problems"] | int) -> "Solution":
        return self._replace(status=self.status | status)


class Memory(NamedTuple):
    """What one search of each problem leaves for the next, which may make use of it.

    The next may begin with that curvature in place of a Hessian, and need not polish a maximum of
    that value again. Both are NaN where there is none, and an infinite value
    lends the curvature alone.
    """

    value: Float[Tensor, " problems"]
    curvature: Float[Tensor, "problems n n"]


def blank_memory(count: int, size: int) -> Memory:
    return Memory._make(torch.from_numpy(np.full(x, np.nan)) for x in (count, (count, size, size)))
