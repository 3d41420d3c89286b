"""Steps that are each reached by a matrix of a table, and sums over those of each matrix."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.sequences import Steps
from khmm_torch.markov.parameters import Parameters
from khmm_torch.runtime import compiled
from khmm_torch.runtime.memory import blocks

Vectors = Float[Tensor, "steps X"]


class Links(NamedTuple):
    """How each step is reached from the one before it: by a matrix, unless it `opens` a run."""

    table: Float[Tensor, "matrices X X"]
    picks: Int[Tensor, " steps"]
    opens: Bool[Tensor, " steps"]

    @classmethod
    def of(cls, parameters: Parameters, steps: Steps) -> "Links":
        table = parameters.transitions.detach()
        picks = steps.problem * table.shape[1] + steps.picks
        return cls(table.flatten(0, 1), picks.roll(1), steps.opens)

    def reversed(self) -> "Links":
        """For the same steps, from the last to the first."""
        return Links(self.table.mT, self.picks.roll(-1).flip(0), self.opens.roll(-1).flip(0))


def pair_sums(
    picks: Int[Tensor, " steps"], matrices: int, before: Vectors, after: Vectors
) -> Float[Tensor, "matrices X X"]:
    """For each matrix, the sum of the outer products of the steps that pick it."""
    sums = before.new_zeros(matrices, before.shape[1], before.shape[1])
    if compiled.has_kernels(before.device):
        _add_pairs(*as_arrays(picks, before, after), sums.numpy())
        return sums
    for part in blocks(len(picks), 2 * before.shape[1] ** 2, before.device):
        sums.index_add_(0, picks[part], before[part, :, None] * after[part, None])
    return sums


def as_arrays(*tensors: Tensor) -> list[np.ndarray]:
    """In one layout, for which a kernel is then compiled once."""
    return [np.ascontiguousarray(x.numpy(force=True)) for x in tensors]


@compiled.kernel
def _add_pairs(picks: Any, before: Any, after: Any, sums: Any) -> None:
    for t in range(len(picks)):
        matrix, later = sums[picks[t]], after[t]
        for i in range(len(later)):
            share, row = before[t, i], matrix[i]
            for j in range(len(later)):
                row[j] += share * later[j]
