"""The variance of a transition matrix, from how the parts of the data differ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from khmm_torch.estimators.robust.chain import Chain
from khmm_torch.estimators.robust.crf import Matrix
from khmm_torch.markov.stochastic import TINY
from khmm_torch.runtime.threads import exclusive

_BORROWED_FREEDOM = 10  # what the spread of all entries together counts for, in parts
_LEAST_FREEDOM = 3  # that of four sequences; fewer get a flag
_PSEUDOCOUNT = 0.1  # added to each count behind a variance, so that a rare entry's is not zero
_LEVEL = 0.975  # the upper end of a 95% interval


class Spread(NamedTuple):
    """A covariance: the outer products of some `deviations`, and one more within each row."""

    deviations: Float[np.ndarray, "K X X"]
    within_rows: Float[np.ndarray, "X X X"]

    @property
    def variances(self) -> Matrix:
        return np.square(self.deviations).sum(0) + self.within_rows.diagonal(0, 1, 2)

    @property
    def covariance(self) -> Float[np.ndarray, "X*X X*X"]:
        size, flat = len(self.within_rows), self.deviations.reshape(len(self.deviations), -1)
        covariance = (flat.T @ flat).reshape((size,) * 4)
        covariance[range(size), :, range(size)] += self.within_rows
        return covariance.reshape(size**2, size**2)

    def scaled(self, factors: Float[np.ndarray, " X"] | float) -> "Spread":
        """With each row's variance that many times as large."""
        factors = np.reshape(factors, (-1, 1))
        return Spread(self.deviations * np.sqrt(factors), self.within_rows * factors[..., None])


def total(*spreads: Spread) -> Spread:
    """Of the sum of independent errors."""
    deviations, within_rows = zip(*spreads, strict=True)
    return Spread(np.concatenate(deviations), np.sum(within_rows, 0))


def of_distances(*distances: Matrix) -> Spread:
    """Of errors that may be as large as these."""
    return Spread(np.stack(distances), np.zeros((len(distances[0]),) * 3))


def of_moves(variances: Matrix, chain: Chain) -> Spread:
    return Spread(np.zeros((1, *variances.shape)), chain.covariance_of_moves(variances))


def of_unknown_rows(are_unknown: Bool[np.ndarray, " X"], chain: Chain) -> Spread:
    """So large that their intervals are from zero to one."""
    return of_moves(np.ones_like(chain.moves, float) * are_unknown[:, None], chain)


def multinomial(matrix: Matrix, visits: Float[np.ndarray, " X"], chain: Chain) -> Spread:
    """That of counting so many transitions out of each state."""
    shares = chain.feasible(matrix * visits[:, None] + _PSEUDOCOUNT) * chain.free
    among_free = shares / (shares.sum(1, keepdims=True) + TINY)
    rows = shares[:, :, None] * (np.eye(len(matrix)) - among_free[:, None])
    return Spread(np.zeros((1, *matrix.shape)), rows / visits[:, None, None])


def between_parts(
    counts: Float[np.ndarray, "parts X X"],
    matrix: Matrix,
    visits: Float[np.ndarray, " X"],
    chain: Chain,
    sequences: int | None = None,
    least: float = 0,
) -> Spread:
    """What the parts' `counts` of transitions add to a matrix with so many `visits`.

    This is the jackknife of a ratio, linearised. Few parts give a rough variance, so it is drawn
    toward a multinomial one of the same overall size, which is at `least` that share of it. Given
    the `sequences` that the parts come from, it is widened so that a normal interval is Student's.
    """
    parts, counts, free = len(counts), counts * chain.free, matrix * chain.free
    mass = free.sum(1, keepdims=True) + TINY
    effects = (counts - free / mass * counts.sum(2, keepdims=True)) / visits[:, None]
    deviations = (effects - effects.mean(0)) * np.sqrt(parts / max(parts - 1, 1))
    counted, freedom = multinomial(matrix, visits, chain), parts - 1 + _BORROWED_FREEDOM
    weights = free * (1 - free / mass) + TINY
    ratios = np.square(deviations).sum(0) / (counted.variances + TINY)
    size = np.average(ratios, weights=weights)
    borrowed = counted.scaled(size * _BORROWED_FREEDOM / freedom + max(least - size, 0))
    spread = total(of_distances(*deviations).scaled((parts - 1) / freedom), borrowed)
    if sequences is None:
        return spread
    with exclusive():
        from scipy.special import ndtri, stdtrit
    # The two moves of two states are nearly one, and lend each other nothing.
    borrowed_freedom = np.clip(chain.moves.sum() - 2, 0, _BORROWED_FREEDOM)
    freedom = max(
        (parts if sequences == 1 else min(parts, sequences)) - 1 + borrowed_freedom, _LEAST_FREEDOM
    )
    return spread.scaled((stdtrit(freedom, _LEVEL) / ndtri(_LEVEL)) ** 2)
