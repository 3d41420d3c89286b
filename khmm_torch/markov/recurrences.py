"""Linear operations along sequences, in which each step has a matrix of a table.

Each has a kernel for the CPU, and a version in tensors that is parallel in time.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.sequences import Steps
from khmm_torch.markov.parameters import Parameters
from khmm_torch.runtime import compiled
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.prefix import RunningProduct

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


def arriving(links: Links, scales: Vectors, sources: Vectors) -> Vectors:
    """x[t] = (x[t - 1] * scales[t - 1] + sources[t - 1]) @ matrix, and zero where a run opens."""
    if compiled.has_kernels(sources.device):
        found = np.zeros(sources.shape)
        _arrive(*as_arrays(*links, scales, sources), found)
        return torch.from_numpy(found)
    running, parts = RunningProduct(_then), [sources[:0]]
    scales, sources = scales.roll(1, 0), sources.roll(1, 0)
    for part in blocks(len(sources), 8 * sources.shape[1] ** 2, sources.device):
        matrices = links.table[links.picks[part]] * ~links.opens[part, None, None]
        maps = _Affine(scales[part, :, None] * matrices, sources[part, None] @ matrices)
        parts.append(running.feed(maps, links.opens[part]).offset[:, 0])
    return torch.cat(parts)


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


class _Affine(NamedTuple):
    matrix: Float[Tensor, "steps X X"]
    offset: Float[Tensor, "steps 1 X"]


def _then(first: _Affine, second: _Affine) -> _Affine:
    return _Affine(first.matrix @ second.matrix, first.offset @ second.matrix + second.offset)


@compiled.kernel
def _arrive(table: Any, picks: Any, opens: Any, scales: Any, sources: Any, found: Any) -> None:
    for t in range(1, len(found)):
        if not opens[t]:
            matrix, here = table[picks[t]], found[t]
            for i in range(len(here)):
                share, row = found[t - 1, i] * scales[t - 1, i] + sources[t - 1, i], matrix[i]
                for j in range(len(here)):
                    here[j] += share * row[j]


@compiled.kernel
def _add_pairs(picks: Any, before: Any, after: Any, sums: Any) -> None:
    for t in range(len(picks)):
        matrix, later = sums[picks[t]], after[t]
        for i in range(len(later)):
            share, row = before[t, i], matrix[i]
            for j in range(len(later)):
                row[j] += share * later[j]
