"""Following a chain that differs from the labelled one.

A prediction leans toward the chain that it was trained on, and so understates a difference. Part
of the difference is therefore fed back into the prediction: the more, the less it may be chance.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.estimators.robust.chain import Chain, Matrices, shares_of
from khmm_torch.estimators.robust.crf import Matrix
from khmm_torch.estimators.robust.predictions import Parts, Predictions
from khmm_torch.estimators.robust.spread import Spread, of_distances
from khmm_torch.markov.stochastic import TINY
from khmm_torch.optimize.fixed_point import fixed_point
from khmm_torch.optimize.solution import Stopping
from khmm_torch.status import Status

_STOPPING = Stopping(tolerance=1e-2, max_iterations=100)  # in errors of the labelled counts
_MOST_FED_BACK = 0.9  # with all fed back, a model that is a little wrong can drift without end
_HALF_TRUSTED = (3, 6)  # squared differences in pace and in the rest, in their variances by chance
_CLEAR = 0.85  # with such trust in a change, a sensor that shows under half of it is too weak
_MOST_LEAN = 0.9  # of a change in the assumed chain shows in the predictions
# A real sensor may miss this many times a small, clear change, up to this share of any move.
_UNSEEN, _MOST_UNSEEN = 2.3, 0.25


class Followed(NamedTuple):
    """The observed sequences' expected transitions, and how far they may fall short of a change."""

    transitions: Parts
    spread: Spread
    least: float  # the model's own variance of what the sensor hides, over that of counts
    status: Status


def followed(observed: Predictions, expected: Parts, labelled: Matrix, chain: Chain) -> Followed:
    """`expected` are the labelled sequences' own predictions, and `labelled` their true counts."""
    before, matrix = expected.sum((0, 1)), shares_of(labelled)
    weights = (labelled + 1 / len(labelled)) * chain.moves
    weights /= max(weights.sum(), 1 / len(labelled))

    def change_of(transitions: Matrices) -> Matrices:
        """Both sides get the pseudo-counts of the labelled set, so that equal shares give zero."""
        after = shares_of(transitions, shares_of(before, TINY)) * before.sum(1, keepdims=True)
        return np.log(shares_of(after) / shares_of(before))

    def split(change: Matrices) -> tuple[Float[np.ndarray, "*many 1 1"], Matrices]:
        """The pace, which is the part of a change that all moves share, and the rest."""
        change = change - (change * (chain.free & ~chain.moves)).sum(-1, keepdims=True)
        pace = (change * weights).sum((-2, -1), keepdims=True)
        return pace, (change - pace) * chain.moves

    def squares(pace: np.ndarray, rest: Matrices) -> Float[np.ndarray, " 2"]:
        return np.array([np.square(pace).sum(), (np.square(rest) * weights).sum()])

    tilted = chain.feasible(matrix)
    latest = observed.transitions(tilted / matrix)
    sets, spread = [x.sum(1) for x in (expected, latest)], np.zeros(2)
    for parts in sets:  # a jackknife within each set, pooled for one transition
        deviations = (x - x.mean(0) for x in split(change_of(parts.sum(0) - parts)))
        spread += squares(*deviations) * (len(parts) - 1) ** 2 / len(parts) * parts.sum()
    variances = spread / max(sum(map(len, sets)) - 2, 1) * sum(1 / x.sum() for x in sets)
    sizes = squares(*split(start := change_of(sets[1].sum(0))))
    trust = sizes / np.maximum(sizes + variances * _HALF_TRUSTED, TINY)
    of_pace, of_rest = trust * _MOST_FED_BACK

    def change_after(change: Float[Tensor, "1 X*X"]) -> Tensor:
        nonlocal latest, tilted
        pace, rest = split(change.numpy().reshape(matrix.shape))
        logs = np.log(matrix) + (of_pace * pace + of_rest * rest) * chain.moves
        tilted = chain.feasible(np.exp(logs - logs.max(1, keepdims=True)))
        latest = observed.transitions(tilted / matrix)
        return torch.from_numpy(change_of(latest.sum((0, 1)))).view_as(change)

    precision = np.sqrt((labelled + 1 / len(labelled)) * chain.free)
    flat = (torch.from_numpy(x).view(1, -1) for x in (start, precision))
    converged = fixed_point(change_after, next(flat), next(flat), _STOPPING).converged
    found = _with_doubts(observed, latest, (matrix, tilted), trust.max(), chain)
    return found._replace(status=found.status | Status.NOT_CONVERGED * (not converged))


def _with_doubts(
    observed: Predictions,
    transitions: Parts,
    chains: tuple[Matrix, Matrix],
    trust: float,
    chain: Chain,
) -> Followed:
    """`chains` are the labelled one, and the one under which the `transitions` are expected."""
    matrix, tilted = chains
    reached = chain.feasible(transitions.sum((0, 1)) + matrix)
    step = chain.feasible(observed.transitions(reached / matrix).sum((0, 1)) + matrix) - reached
    change = (reached - tilted) * chain.moves
    lean = np.clip(np.vdot(step, change) / (np.vdot(change, change) + TINY), 0, _MOST_LEAN)
    # With all fed back, the steps would go on shrinking by the lean. What they add up to is mostly
    # noise, unless the sensor is too weak to show a change at all.
    remainder = step / (1 - lean) * lean**6
    clear = _UNSEEN * trust**2 * (reached - chain.feasible(matrix))
    # The CRF's features hold the labelled chain's pace too, which tells on a large change.
    most = reached * np.maximum(_MOST_UNSEEN, abs(np.log((reached + TINY) / matrix)) / 2)
    spread = of_distances(remainder, chain.balanced(clear.clip(-most, most)))
    least = lean / (1 - _MOST_FED_BACK * trust * lean) ** 2  # feedback enlarges noise too
    is_weak = trust > _CLEAR and lean > 1 / 2
    return Followed(transitions, spread, least, Status.WEAKLY_IDENTIFIED if is_weak else Status.OK)
