"""Drawing the estimate toward the maximum of the likelihood, where the errors are independent.

That needs far fewer labels. Its weight grows with the evidence for independence, so that passing
the tests with little data earns it next to none.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.calibration import Calibration, is_unrelated
from khmm_torch.data.error_runs import error_runs
from khmm_torch.data.labelled import Labelled
from khmm_torch.data.preparation import prepare
from khmm_torch.data.ragged import Ragged
from khmm_torch.estimators.core.dependence import contradicts_independence
from khmm_torch.estimators.core.maximum_likelihood import flagged_maximum
from khmm_torch.estimators.core.problem import Problem, pose
from khmm_torch.estimators.core.rows import visits_of
from khmm_torch.estimators.robust.chain import Chain, shares_of
from khmm_torch.estimators.robust.corrected import Corrected
from khmm_torch.estimators.robust.crf import Matrix
from khmm_torch.estimators.robust.outcome import at_maximum
from khmm_torch.estimators.robust.pointing import counted_as_true, pointed_states
from khmm_torch.estimators.robust.spread import multinomial, of_distances
from khmm_torch.markov.constraints import free_matrix
from khmm_torch.markov.stochastic import TINY, Stochastic
from khmm_torch.optimize.iterate import by_em
from khmm_torch.optimize.solution import Solution, Stopping
from khmm_torch.status import Status, flag

_UNLABELLED_STEPS = 16  # that show as much of a run of errors as one labelled step, in simulations
_LITTLE_EVIDENCE = 350  # labelled steps, which real sensors that err in runs often pass with
_LEVELS = 4  # of a score's confidence, each with a symbol of its own
_NEWTON, _EM = Stopping(1e-4, 50), Stopping(0.5, 25)
_OF_COUNTS = 2  # the maximum's further variance, over that of counting true transitions
_CAUTION = 2  # since the runs that pass the tests look weaker than they are
_MOST_ENTRIES = 320  # of θ: the Hessian of more would take longer than all the rest


class Drawn(NamedTuple):
    """`weight` is that of the maximum. The covariance waits until it is asked for."""

    matrix: Matrix
    weight: float
    covariance: Callable[[], Float[np.ndarray, "X*X X*X"]]


def toward_likelihood(
    found: Corrected, labelled: Labelled, observed: Labelled, cases: np.ndarray, model: Stochastic
) -> Drawn:
    alone = Drawn(found.matrix, 0, lambda: found.spread.covariance)
    runs, gaps = error_runs(labelled, cases), np.c_[cases.sum(1), labelled.unseen(len(cases))]
    are_gaps_random = is_unrelated(torch.from_numpy(gaps)[None])
    if runs.are_dependent or not (are_gaps_random and cases.any(1).all()):
        return alone
    problem = _posed(labelled, observed, cases, model)
    start = torch.from_numpy(found.matrix)[None]
    is_small = problem.model.held.numel() <= _MOST_ENTRIES
    maximum = flagged_maximum(problem, _NEWTON, start) if is_small else _by_em(problem, start)
    if maximum.status:
        return alone
    best = problem.model.transition(maximum.theta)[0].numpy()
    chain = Chain.like(found.matrix, model)
    # Runs move the maximum along the way to the naive estimate, by about their persistence.
    way = found.matrix - best
    if (pointed := pointed_states(shares_of(cases))) is not None:
        way = chain.feasible(counted_as_true(observed, pointed) + best) - best
    pairs = labelled.paired.sum()
    evidence = pairs + observed.paired.sum() / _UNLABELLED_STEPS
    bias = np.square([way, found.matrix - best]).sum() * (_LITTLE_EVIDENCE / evidence) ** 4
    noise = _OF_COUNTS * multinomial(found.matrix, found.visits + 1, chain).variances.sum()
    # Where the two are further apart than the labelled data's noise, the chain is another.
    gain = max(found.of_labelled.variances.sum(), np.square(found.matrix - best).sum())
    weight = gain / (gain + noise + bias + TINY)

    def covariance() -> np.ndarray:
        own = other = found.spread.covariance
        if is_small:
            other = at_maximum(problem, maximum).errors().covariance[0].numpy()
        persistence = max(runs.after_error - runs.by_chance, 0) * pairs / evidence
        undetected = of_distances(weight * _CAUTION * np.hypot(persistence, evidence**-0.5) * way)
        return other + (1 - weight**2) ** 2 * (own - other) + undetected.covariance

    return Drawn(found.matrix + weight * (best - found.matrix), weight, covariance)


def _by_em(problem: Problem, start: Float[Tensor, "1 X X"]) -> Solution:
    """A few passes bring most of the gain, where Newton's steps would take hundreds."""
    found = by_em(problem.objective, problem.model.start(start.clone, problem.first_states), _EM)
    found = found._replace(status=torch.zeros_like(found.status))
    is_dependent = contradicts_independence(problem, found, visits_of(problem, found))
    return found.flagged(flag(torch.from_numpy(is_dependent), Status.DEPENDENT_ERRORS))


def _posed(labelled: Labelled, observed: Labelled, cases: np.ndarray, model: Stochastic) -> Problem:
    """The sensor is estimated too, since the labelled cases show it less well than all symbols."""
    if labelled.scores is not None:
        edges = np.nanquantile(labelled.scores.max(1), np.arange(1, _LEVELS) / _LEVELS)
        labelled, observed = (_graded(x, edges) for x in (labelled, observed))
        cases = labelled.counts((len(cases), _LEVELS * len(cases))).sum(0)
    y, sensor = Ragged(observed.symbols, observed.lengths), Calibration.from_counts(cases)
    held = model.parts(model.held.detach())
    chain = {"known": held["matrix"][0], "initial": None}
    if "initial" not in model.estimated:
        chain["initial"] = held["initial"][0]
    panel = prepare(y, sensor, chain, pooled=True, counted=True)
    return pose(panel, free_matrix(panel))


def _graded(data: Labelled, edges: Float[np.ndarray, " levels-1"]) -> Labelled:
    """With symbols that say how sure the scores are, too."""
    assert data.scores is not None
    symbols = data.symbols * _LEVELS + edges.searchsorted(data.scores.max(1))
    return data._replace(symbols=np.where(data.symbols < 0, data.symbols, symbols))
