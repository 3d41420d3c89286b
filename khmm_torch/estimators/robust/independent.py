"""Drawing the estimate toward the maximum of the likelihood, where the errors are independent.

That needs far fewer labels. Its weight grows with the evidence for independence, so that passing
the tests with little data earns it next to none.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from khmm_torch.data.calibration import Calibration
from khmm_torch.data.error_runs import error_runs
from khmm_torch.data.labelled import Labelled
from khmm_torch.data.observations import Evidence
from khmm_torch.data.preparation import prepare
from khmm_torch.data.ragged import Ragged
from khmm_torch.estimators.core.maximum_likelihood import flagged_maximum
from khmm_torch.estimators.core.problem import Problem, pose
from khmm_torch.estimators.core.stopping import USUAL
from khmm_torch.estimators.robust.chain import Chain, shares_of
from khmm_torch.estimators.robust.corrected import Corrected
from khmm_torch.estimators.robust.crf import Matrix
from khmm_torch.estimators.robust.features import Classifier
from khmm_torch.estimators.robust.outcome import at_maximum
from khmm_torch.estimators.robust.pointing import counted_as_true, pointed_states
from khmm_torch.estimators.robust.spread import multinomial, of_distances
from khmm_torch.markov.constraints import free_matrix
from khmm_torch.markov.stochastic import TINY, Stochastic

Covariance = Callable[[], Float[np.ndarray, "X*X X*X"]]
_UNLABELLED_STEPS = 16  # that show as much of a run of errors as one labelled step, in simulations
_LITTLE_EVIDENCE = 300  # labelled steps, which real sensors that err in runs often pass with
_CAUTION = 2  # since the runs that pass the tests look weaker than they are
_MOST_ENTRIES = 320  # of θ: the Hessian of more would take longer than all the rest


def toward_likelihood(
    found: Corrected, labelled: Labelled, observed: Labelled, cases: np.ndarray, model: Stochastic
) -> tuple[Matrix, Covariance]:
    """The matrix, and a function for its covariance."""
    alone = found.matrix, lambda: found.spread.covariance
    if (runs := error_runs(labelled, cases)).are_dependent or not cases.any(1).all():
        return alone
    problem = _posed(labelled, observed, cases, model)
    start = problem.model.held.new_tensor((found.matrix + shares_of(0 * found.matrix) * TINY)[None])
    if (maximum := flagged_maximum(problem, USUAL, start)).status:
        return alone
    best, chain = (
        problem.model.transition(maximum.theta)[0].numpy(),
        Chain.like(found.matrix, model),
    )
    # Runs move the maximum along the way to the naive estimate, by about their persistence.
    way = found.matrix - best
    if (pointed := pointed_states(shares_of(cases))) is not None:
        way = chain.feasible(counted_as_true(observed, pointed) + best) - best
    pairs = labelled.paired.sum()
    evidence = pairs + observed.paired.sum() / _UNLABELLED_STEPS
    bias = np.square([way, found.matrix - best]).sum() * (_LITTLE_EVIDENCE / evidence) ** 2
    noise = multinomial(found.matrix, found.visits + 1, chain).variances.sum()
    gain = found.of_labelled.variances.sum()
    weight = gain / (gain + noise + bias + TINY)

    def covariance() -> np.ndarray:
        own = other = found.spread.covariance
        if maximum.theta.numel() <= _MOST_ENTRIES:
            other = at_maximum(problem, maximum).errors().covariance[0].numpy()
        persistence = max(runs.after_error - runs.by_chance, 0) * pairs / evidence
        undetected = of_distances(weight * _CAUTION * np.hypot(persistence, evidence**-0.5) * way)
        return other + (1 - weight) ** 2 * (own - other) + undetected.covariance

    return found.matrix + weight * (best - found.matrix), covariance


def _posed(labelled: Labelled, observed: Labelled, cases: np.ndarray, model: Stochastic) -> Problem:
    """The sensor of symbols is estimated too. Scores have few weights, which are taken as known."""
    y: Ragged | Evidence = Ragged(observed.symbols, observed.lengths)
    sensor: Calibration | None = Calibration.from_counts(cases)
    if observed.scores is not None:
        classifier = Classifier.of(labelled, cases)
        logs = np.log(classifier.probabilities(observed) / classifier.prior + TINY)
        logs -= logs.max(1, keepdims=True)
        y, sensor = Evidence(Ragged(logs, observed.lengths).split()), None
    held = model.parts(model.held.detach())
    chain = {"known": held["matrix"][0], "initial": None}
    if "initial" not in model.estimated:
        chain["initial"] = held["initial"][0]
    panel = prepare(y, sensor, chain, pooled=True, counted=True)
    return pose(panel, free_matrix(panel))
