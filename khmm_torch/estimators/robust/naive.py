"""Two uses of the symbols counted as if they were true, which owe nothing to the sensor's model."""

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.estimators.robust.jackknife import Covariance, average
from khmm_torch.estimators.robust.ratio import Matrix, Ratio, pooled_variance

Parts = Float[Tensor, "parts X X"]
_SCEPTICISM = 0.7  # added to the naive estimate's squared distance, in variances
_FURTHEST = 3  # standard errors by which any one entry is drawn toward the naive estimate
_BEYOND_CHANCE = 3  # standard errors, for one entry among many


def toward_naive(
    matrix: Matrix, covariance: Covariance, observed: Parts, ratio: Ratio
) -> tuple[Matrix, float]:
    """Drawn toward the naive estimate, and by what weight: high if the labels show it no bias."""
    naive = ratio.feasible(_shares(observed.sum(0, keepdim=True)))[0]
    middle, variances = matrix.lerp(naive, 0.5), covariance.diagonal().view_as(matrix)
    # A variance is in proportion to p(1 - p), so take it halfway between the two.
    halfway = variances * middle * (1 - middle) / (matrix * (1 - matrix))
    distance = average(((naive - matrix).square() / halfway).flatten(), matrix, ratio)
    weight = 1 / max(float(distance.nan_to_num(torch.inf)) + _SCEPTICISM, 1)
    limit = _FURTHEST * variances.clamp(min=0).sqrt()
    step = (weight * (naive - matrix)).clamp(-limit, limit) * ratio.minor
    step -= step.sum(1, keepdim=True) * (ratio.free & ~ratio.minor)
    return ratio.feasible((matrix + step)[None])[0], weight


def unexplained(matrix: Matrix, labelled: Parts, observed: Parts, ratio: Ratio) -> Matrix:
    """How much more the symbols make each move than when labelled, beyond what `matrix` explains.

    A ratio is slow to raise a move that the labelled chain hardly makes. Elsewhere, and where the
    excess may be chance, this is zero.
    """
    sets = labelled, observed
    before, after = (_shares(parts.sum(0)) for parts in sets)
    replicates = (_shares(x.sum(0) - x) for x in sets)
    variance = pooled_variance([(x - x.mean(0)).square() for x in replicates], sets)
    middle = before.lerp(after, 0.5)
    counted = middle * (1 - middle) * sum(1 / (x.sum((0, 2))[:, None] + 1) for x in sets)
    excess = after - before - (matrix - ratio.labelled_chain).clamp(min=0)
    least = (_BEYOND_CHANCE * variance.maximum(counted).sqrt()).maximum(ratio.labelled_chain)
    return excess.where(ratio.minor & (excess > least), 0)


def _shares(transitions: Tensor) -> Tensor:
    return normalised(transitions + 1 / transitions.shape[-1])
