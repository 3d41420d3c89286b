"""What is known of the chain beforehand, and the algebra of its rows."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float

from khmm_torch.estimators.core.rows import minor_entries
from khmm_torch.estimators.robust.crf import Matrix
from khmm_torch.markov.stochastic import Stochastic

Matrices = Float[np.ndarray, "*many X X"]


@dataclass(frozen=True)
class Chain:
    """One problem's held entries. Its `moves` are the free ones but each row's largest."""

    model: Stochastic
    free: Bool[np.ndarray, "X X"]
    moves: Bool[np.ndarray, "X X"]

    @classmethod
    def like(cls, matrix: Matrix, model: Stochastic) -> "Chain":
        free = model.free_entries.numpy()
        return cls(model, free[0], minor_entries(matrix[None], free)[0])

    def feasible(self, weights: Matrix) -> Matrix:
        """With the held entries in place, and the free ones in proportion to `weights`."""
        rows = torch.from_numpy(weights)[None]
        theta = self.model.of(rows, torch.ones_like(rows[:, :1]))
        return self.model.transition(theta)[0].numpy(force=True)

    def balanced(self, changes: Matrices) -> Matrices:
        """Those of the moves, which each row's largest entry makes up for."""
        changes = changes * self.moves
        return changes - changes.sum(-1, keepdims=True) * (self.free & ~self.moves)

    def covariance_of_moves(self, variances: Matrix) -> Float[np.ndarray, "X X X"]:
        """Within each row, of independent errors in its moves."""
        directions = self.balanced(np.eye(len(variances))[:, None]).transpose(1, 0, 2)
        return directions.mT @ (variances[..., None] * directions)


def shares_of(counts: Matrices, pseudocounts: Matrices | float | None = None) -> Matrices:
    """Each row's, after one pseudo-transition: spread evenly, unless `pseudocounts` says how."""
    counts = counts + (1 / counts.shape[-1] if pseudocounts is None else pseudocounts)
    return counts / counts.sum(-1, keepdims=True)
