"""The estimate from labelled sequences, whatever the sensor's errors are like.

docs/robust-method.md has the formulas.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from khmm_torch.data.calibration import FEW_CASES
from khmm_torch.data.labelled import Labelled
from khmm_torch.estimators.robust.breaks import broken_like
from khmm_torch.estimators.robust.chain import Chain, shares_of
from khmm_torch.estimators.robust.crf import Matrix
from khmm_torch.estimators.robust.features import Classifier, advanced, delay
from khmm_torch.estimators.robust.feedback import followed
from khmm_torch.estimators.robust.naive import toward_naive, unexplained
from khmm_torch.estimators.robust.pointing import error_rates, pointed_path, pointed_states
from khmm_torch.estimators.robust.predictions import Outputs
from khmm_torch.estimators.robust.spread import Spread, between_parts, of_moves, total
from khmm_torch.markov.stochastic import TINY, Stochastic
from khmm_torch.status import Status


class Corrected(NamedTuple):
    """`visits` are the transitions out of each state that the observed sequences seem to make."""

    matrix: Matrix
    of_labelled: Spread  # the errors that no number of observed sequences would take away
    of_observed: Spread
    visits: Float[np.ndarray, " X"]
    passes: int
    status: Status

    @property
    def spread(self) -> Spread:
        return total(self.of_labelled, self.of_observed)


def corrected(
    labelled: Labelled, observed: Labelled, shape: tuple[int, int], model: Stochastic
) -> Corrected:
    """One problem, whose held entries are those of `model`."""
    counts, sequences = labelled.transitions(shape[0]), len(labelled.lengths)
    chain, matrix_then = Chain.like(counts, model), shares_of(counts)
    labelled, observed = _alike(labelled, observed, shape)
    classifier = Classifier.of(labelled, labelled.counts(shape).sum(0))
    then, now = Outputs(labelled, classifier, True), Outputs(observed, classifier, False)

    crf, passes, is_trained = then.trained()
    true, expected = then.transitions(labelled.states), then.predicted(crf).transitions()
    found = followed(now.predicted(crf), expected, counts, chain)
    # What the CRF misses of the labelled transitions, it is taken to miss of the observed.
    ratio = (true.sum((0, 1)) + FEW_CASES) / (expected.sum((0, 1)) + FEW_CASES)
    matrix = chain.feasible(found.transitions.sum((0, 1)) * ratio + matrix_then)
    visits_then, visits = (x.sum((0, 1, 3)) + 1 for x in (true, found.transitions))
    # The observed sequences hide as much as the labelled ones did, in proportion to their size.
    residuals, hidden = true - expected, visits_then / visits

    kept, excess = np.ones(shape[0]), np.zeros_like(matrix)
    if (pointed := pointed_states(shares_of(classifier.cases))) is not None:
        naive = [x.transitions(pointed_path(x.data, pointed)) for x in (then, now)]
        noise = between_parts(np.concatenate(residuals), matrix, visits_then, chain)
        matrix, weights = toward_naive(
            matrix,
            noise.scaled(1 + hidden).variances,
            naive[1].sum((0, 1)),
            error_rates(classifier.cases, pointed),
            chain,
        )
        kept -= np.average(weights, 1, matrix * chain.moves + TINY)
        excess = unexplained(matrix - matrix_then, matrix_then, naive, chain)
        # Nothing shows what a state that is never labelled looks like, but for its symbols.
        excess = np.where(classifier.cases.any(1), excess, shares_of(naive[1].sum((0, 1))))

    noise = between_parts(residuals.sum(1), matrix, visits_then, chain, sequences, found.least)
    noise = noise.scaled(kept)
    # A move that the labelled data never shows owes all its size to a pseudo-count.
    rare = of_moves(np.square(matrix / (shape[0] * counts + 1)) + np.square(excess), chain)
    sampling = between_parts(found.transitions.sum(1), matrix, visits, chain)
    spreads = total(noise, found.spread, rare), total(noise.scaled(hidden), sampling)
    status = found.status | Status.NOT_CONVERGED * (not is_trained)
    return Corrected(matrix, *spreads, visits - 1, passes, status)


def _alike(labelled: Labelled, observed: Labelled, shape: tuple[int, int]) -> list[Labelled]:
    """With the same breaks and no delay, unless that would leave either set no transition."""
    broken = broken_like(labelled, observed), broken_like(observed, labelled)
    lag = delay(broken[0], shape)
    both = [advanced(data, lag) for data in broken]
    return both if all(data.paired.any() for data in both) else [labelled, observed]
