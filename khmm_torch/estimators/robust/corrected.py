"""The estimate from labelled sequences, with its errors from a jackknife."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import has_full_rank, normalised
from khmm_torch.data.labelled import Labelled
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.common.search import first_states
from khmm_torch.estimators.maximum.calibrated import FEW_CASES
from khmm_torch.estimators.robust.memory import Matrices
from khmm_torch.estimators.robust.outcome import Outcome, normal_errors, of_distance
from khmm_torch.estimators.robust.pointing import pointed_states
from khmm_torch.estimators.robust.ratio import Matrix, Ratio
from khmm_torch.estimators.robust.records import delay, in_few_symbols
from khmm_torch.markov.stochastic import TINY
from khmm_torch.optimize.iterate import Solution
from khmm_torch.results.uncertainty import Errors
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status, flag

Covariance = Float[Tensor, "X*X X*X"]
_BORROWED_FREEDOM = 10  # what the spread of all entries together counts for, in parts
_PSEUDOCOUNT = 0.1  # added to each count behind a variance, so that a rare entry's is not zero
_SCEPTICISM = 0.7  # added to the naive estimate's squared distance, in variances
_BOLDER = 4  # times the odds of the feedback, to see how much a stronger one would change
_UNSEEN = 1.4  # of a change of chain may go unseen by a sensor that misses changes of state
_NORMAL = NormalDist().inv_cdf(0.975)


class _Spread(NamedTuple):
    covariance: Covariance
    freedom: int

    @property
    def widened(self) -> Covariance:
        """So that a normal 95% interval is Student's, by the Cornish-Fisher expansion."""
        return self.covariance * (1 + (_NORMAL**2 + 1) / (4 * self.freedom)) ** 2


def corrected(problem: Problem, labelled: Labelled, observed: Labelled) -> Outcome:
    """One problem, whose sensor is taken as known."""
    assert problem.sensor is not None
    chain, shape = problem.parameterization, (problem.sensor.shape[1], problem.sensor.shape[2])
    lag = delay(labelled, shape)
    labelled, observed = (x._replace(symbols=x.later(x.symbols, lag)) for x in (labelled, observed))
    ratio = Ratio(*in_few_symbols(labelled, observed, shape), chain)
    compared = ratio.compared()
    found = ratio.estimates(feedback := ratio.feedback(*compared))
    matrix, sizes = found.value[0], [x.sum(1) + 1 for x in (ratio.transitions, compared[1].sum(0))]
    replicates = found.value[1:].split(list(ratio.parts))
    spreads = [_spread(matrix, ratio, *pair) for pair in zip(replicates, sizes, strict=True)]
    naive = _naive(ratio, labelled, observed, shape)
    weight = 0.0 if naive is None else _weight(matrix, naive, spreads[0].covariance, ratio)

    def errors() -> Errors:
        of_labelled, of_observed = (1 - weight) * spreads[0].widened, spreads[1].widened
        # The observed sequences hide as much as the labelled ones did, in proportion to their size.
        hidden = of_labelled.diagonal().view_as(matrix).sum(1) @ (sizes[0] / sizes[1])
        of_observed *= (hidden / of_observed.trace().clamp(min=TINY)).clamp(min=1)
        bolder = ratio.estimate(feedback.scaled(_BOLDER))
        missed = _missed_changes(labelled)
        others = ratio.first_estimate(*compared), bolder
        doubt = sum(of_distance(matrix - other) for other in others) / len(others)
        doubt += of_distance(_UNSEEN * feedback.pace**2 * missed * (matrix - ratio.labelled_chain))
        return normal_errors(of_labelled + of_observed + doubt)

    scarce = ((ratio.transitions.sum(1) < FEW_CASES) & (ratio.free.sum(1) > 1)).any()
    status = flag(scarce, Status.FEW_LABELS) | Status.NOT_CONVERGED * (not found.converged)
    status = status | flag(~has_full_rank(problem.sensor).to(CPU), Status.RANK_DEFICIENT_SENSOR)
    transition = matrix if naive is None else matrix.lerp(naive, weight)
    theta = chain.of(transition[None], first_states(problem))
    visits = torch.nn.functional.pad(sizes[1] - 1, (0, 1)).repeat_interleave(shape[0])[None]
    value, iterations = theta.new_full((1,), torch.nan), torch.full_like(status, found.iterations)
    return Outcome(Solution(theta, value, visits, iterations, status), errors)


def _missed_changes(labelled: Labelled) -> float:
    """The share of the changes of state at which the symbol stays."""
    changes = labelled.paired & (labelled.states != np.roll(labelled.states, -1))
    stays = labelled.symbols == np.roll(labelled.symbols, -1)
    return float((changes & stays).sum() / max(changes.sum(), 1))


def _spread(
    matrix: Matrix, ratio: Ratio, replicates: Matrices, transitions: Float[Tensor, " X"]
) -> _Spread:
    """The jackknife's covariance, drawn toward a multinomial one of the same overall size."""
    parts, deviations = len(replicates), (replicates - replicates.mean(0)).flatten(1)
    own = deviations.mT @ deviations * (parts - 1) / parts
    shares = ratio.feasible((matrix * transitions[:, None] + _PSEUDOCOUNT)[None])[0] * ratio.free
    among_free = normalised(shares + TINY)
    rows = torch.diag_embed(shares) - shares[:, :, None] * among_free[:, None]
    multinomial = torch.block_diag(*rows / transitions[:, None, None])
    excess = _average(own.diagonal() / multinomial.diagonal().clamp(min=TINY), matrix, ratio)
    freedom = parts - 1 + _BORROWED_FREEDOM
    return _Spread(own.lerp(excess * multinomial, _BORROWED_FREEDOM / freedom), freedom)


def _average(values: Float[Tensor, " X*X"], matrix: Matrix, ratio: Ratio) -> Tensor:
    """Over the entries that can vary, in proportion to how much."""
    weights = (matrix * (1 - matrix) * ratio.free * (ratio.free.sum(1, True) > 1)).flatten()
    return values.where(weights > 0, 0) @ weights / weights.sum().clamp(min=TINY)


def _naive(
    ratio: Ratio, labelled: Labelled, observed: Labelled, shape: tuple[int, int]
) -> Matrix | None:
    """The symbols counted as if they were true."""
    counts, states = labelled.counts(shape).sum(0), shape[0]
    if (pointed := pointed_states(counts / counts.sum(1, keepdims=True).clip(min=1))) is None:
        return None
    transitions = observed._replace(states=pointed[observed.symbols]).transitions(states)
    return ratio.feasible(torch.from_numpy(transitions + 1 / states)[None])[0]


def _weight(matrix: Matrix, naive: Matrix, covariance: Covariance, ratio: Ratio) -> float:
    """Of the naive estimate, as by James and Stein: high where the labels show it no bias."""
    middle = matrix.lerp(naive, 0.5)
    # A variance is in proportion to p(1 - p), so take it halfway between the two.
    variances = covariance.diagonal() * (middle * (1 - middle) / (matrix * (1 - matrix))).flatten()
    distance = _average((naive - matrix).square().flatten() / variances, matrix, ratio)
    return 1 / max(float(distance.nan_to_num(torch.inf)) + _SCEPTICISM, 1)
