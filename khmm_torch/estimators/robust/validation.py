"""What `fit_robust` gains on the labelled sequences, over the two plain estimates."""

import itertools

import numpy as np
import torch
from jaxtyping import Float

from khmm_torch.data.labelled import Labelled
from khmm_torch.data.parts import part_edges
from khmm_torch.estimators.robust.chain import Chain, shares_of
from khmm_torch.estimators.robust.corrected import corrected
from khmm_torch.estimators.robust.independent import toward_likelihood
from khmm_torch.estimators.robust.pointing import counted_as_true, pointed_states
from khmm_torch.markov.stochastic import TINY, Stochastic
from khmm_torch.results.alternatives import Alternatives

_MOST_FOLDS = 10  # each costs a fit


def cross_validated(labelled: Labelled, shape: tuple[int, int], model: Stochastic) -> Alternatives:
    """Each part of the labelled data in turn plays the observed sequences.

    Every row of the matrix counts alike, and within it each part by its visits to that state.
    """
    edges = part_edges(labelled.paired, labelled.starts)
    edges = edges[np.linspace(0, len(edges) - 1, min(len(edges), _MOST_FOLDS + 1)).astype(int)]
    squares, visits, folds = np.zeros((3, shape[0])), np.zeros(shape[0]), 0
    for first, stop in itertools.pairwise(edges):
        left_out, others = labelled.divided(first, stop)
        if left_out.paired.any() and others.paired.any():
            true, folds = left_out.transitions(shape[0]), folds + 1
            errors = _estimates(others, left_out, shape, model) - shares_of(true, TINY)
            squares += np.square(errors).mean(2) * true.sum(1)
            visits += true.sum(1)
    none = Alternatives.none(shape[0])
    if not folds:
        return none
    errors = np.sqrt((squares[:, visits > 0] / visits[visits > 0]).mean(1))
    return none._replace(errors=torch.from_numpy(errors)[None], folds=none.folds + folds)


def _estimates(
    labelled: Labelled, left_out: Labelled, shape: tuple[int, int], model: Stochastic
) -> Float[np.ndarray, "3 X X"]:
    """In the order of `Alternatives.errors`."""
    observed, cases = left_out._replace(states=0 * left_out.states), labelled.counts(shape).sum(0)
    found = corrected(labelled, observed, shape, model)
    own = toward_likelihood(found, labelled, observed, cases, model).matrix
    chain, naive = Chain.like(own, model), np.full_like(own, np.nan)
    if (pointed := pointed_states(shares_of(cases))) is not None:
        naive = chain.feasible(counted_as_true(observed, pointed))
    return np.stack([own, naive, chain.feasible(labelled.transitions(shape[0]))])
