"""A covariance from the estimates that each leave out one part of the data."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.estimators.robust.memory import Matrices
from khmm_torch.estimators.robust.ratio import Matrix, Ratio
from khmm_torch.markov.stochastic import TINY

Covariance = Float[Tensor, "X*X X*X"]
_BORROWED_FREEDOM = 10  # what the spread of all entries together counts for, in parts
_PSEUDOCOUNT = 0.1  # added to each count behind a variance, so that a rare entry's is not zero
_NORMAL = NormalDist().inv_cdf(0.975)


class Spread(NamedTuple):
    covariance: Covariance
    freedom: int

    @property
    def widened(self) -> Covariance:
        """So that a normal 95% interval is Student's, by the Cornish-Fisher expansion."""
        return self.covariance * (1 + (_NORMAL**2 + 1) / (4 * self.freedom)) ** 2


def spread_of(
    matrix: Matrix, ratio: Ratio, replicates: Matrices, transitions: Float[Tensor, " X"]
) -> Spread:
    """The jackknife's covariance, drawn toward a multinomial one of the same overall size."""
    parts, deviations = len(replicates), (replicates - replicates.mean(0)).flatten(1)
    empirical = deviations.mT @ deviations * (parts - 1) / parts
    shares = ratio.feasible((matrix * transitions[:, None] + _PSEUDOCOUNT)[None])[0] * ratio.free
    among_free = normalised(shares + TINY)
    rows = torch.diag_embed(shares) - shares[:, :, None] * among_free[:, None]
    multinomial = torch.block_diag(*rows / transitions[:, None, None])
    excess = average(empirical.diagonal() / multinomial.diagonal().clamp(min=TINY), matrix, ratio)
    freedom = parts - 1 + _BORROWED_FREEDOM
    return Spread(empirical.lerp(excess * multinomial, _BORROWED_FREEDOM / freedom), freedom)


def average(values: Float[Tensor, " X*X"], matrix: Matrix, ratio: Ratio) -> Tensor:
    """Over the entries that can vary, in proportion to how much."""
    weights = (matrix * (1 - matrix) * ratio.free * (ratio.free.sum(1, True) > 1)).flatten()
    return values.where(weights > 0, 0) @ weights / weights.sum().clamp(min=TINY)
