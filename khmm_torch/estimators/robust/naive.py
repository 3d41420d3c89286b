"""Two uses of the symbols counted as if they were true, which owe nothing to any model."""

import numpy as np
from jaxtyping import Float

from khmm_torch.estimators.robust.chain import Chain, shares_of
from khmm_torch.estimators.robust.crf import Matrix
from khmm_torch.estimators.robust.predictions import Parts
from khmm_torch.estimators.robust.spread import between_parts
from khmm_torch.markov.stochastic import TINY

_BIASES = np.geomspace(0.05, 5, 16)  # that the naive counts may have, for an error rate of one
_GROWTH = 0.75  # a bias grows as this power of p(1 - p)
_BEYOND_CHANCE = 3  # standard errors, for one entry among many
_SPILL = 0.25  # of a move that the model cannot explain is put down to the other moves


def toward_naive(
    matrix: Matrix,
    variances: Matrix,
    counts: Matrix,
    error_rates: Float[np.ndarray, " X"],
    chain: Chain,
) -> tuple[Matrix, Matrix]:
    """The posterior mean, where the naive `counts` have a bias of unknown size, and its weights.

    Each move's bias has its own size, within about a factor of e of one that all share. So a good
    sensor's counts take the place of noisy labelled ones, and those of a poor one are left alone.
    """
    naive, is_counted = chain.feasible(counts + matrix), chain.moves & counts.any(1, keepdims=True)
    middle = (matrix + naive) / 2
    scale = middle * (1 - middle) + TINY
    # A variance is in proportion to p(1 - p), so take it halfway between the two.
    noise = variances * scale / (matrix * (1 - matrix) + TINY) + TINY
    totals = noise + np.square(_BIASES[:, None, None] * error_rates[:, None] * scale**_GROWTH)
    logs = -(np.square(naive - matrix) / totals + np.log(totals)) / 2 * is_counted
    likelihoods = np.exp(logs - logs.max(0))
    near = np.exp(-np.square(np.subtract.outer(np.log(_BIASES), np.log(_BIASES))) / 2)
    near /= near.sum(1, keepdims=True)
    given_shared = np.tensordot(near, likelihoods, 1)
    of_shared = np.log(given_shared).sum((1, 2))
    of_shared = np.exp(of_shared - of_shared.max())
    weights = np.tensordot(near, likelihoods * noise / totals, 1) / given_shared
    weights = np.tensordot(of_shared / of_shared.sum(), weights, 1) * is_counted
    return chain.feasible((matrix + chain.balanced(weights * (naive - matrix))).clip(TINY)), weights


def unexplained(rise: Matrix, matrix_then: Matrix, sets: list[Parts], chain: Chain) -> Matrix:
    """How much more the symbols make each move than when labelled, beyond the estimate's `rise`.

    A prediction is slow to raise a move that the labelled chain hardly makes. Without such a move,
    or where the excess may be chance, this is zero.
    """
    before, after = (shares_of(x.sum((0, 1))) for x in sets)
    spreads = (
        between_parts(x.sum(1), (before + after) / 2, x.sum((0, 1, 3)) + 1, chain) for x in sets
    )
    chance = _BEYOND_CHANCE * np.sqrt(sum(x.variances for x in spreads))
    excess = after - before - rise.clip(min=0)
    excess *= chain.moves & (excess > np.maximum(chance, matrix_then))
    return excess.clip(min=_SPILL * excess.max())
