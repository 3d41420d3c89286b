"""The estimate from labelled sequences whose errors depend on each other."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.arguments import has_full_rank, normalised
from khmm_torch.data.calibration import FEW_CASES
from khmm_torch.data.labelled import Labelled
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.robust.jackknife import Covariance, spread_of
from khmm_torch.estimators.robust.naive import toward_naive, unexplained
from khmm_torch.estimators.robust.outcome import (
    Outcome,
    normal_errors,
    of_distance,
    of_minor_entries,
)
from khmm_torch.estimators.robust.pointing import counted_as_true, pointed_states
from khmm_torch.estimators.robust.ratio import Ratio
from khmm_torch.estimators.robust.records import delay, in_few_symbols
from khmm_torch.inference.mixture import occupancy
from khmm_torch.markov.stochastic import TINY
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.uncertainty import Errors
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status, flag

_UNSEEN = 1.4  # of a change of chain may go unseen by a sensor that misses changes of state
_SPILL = 0.25  # of a move that the model cannot explain is put down to the other moves
# A state is mostly false alarms if its share, over that when labelled, is below both of these.
_RARER_BY_SYMBOLS, _RARER_BY_MODEL = 0.2, 0.3


def corrected(problem: Problem, labelled: Labelled, observed: Labelled) -> Outcome:
    """One problem, whose sensor is taken as known."""
    chain, shape = problem.model, (problem.panel.states, problem.panel.sensor.shape[2])
    lag = delay(labelled, shape)
    labelled, observed = (x._replace(symbols=x.later(x.symbols, lag)) for x in (labelled, observed))
    ratio = Ratio(*in_few_symbols(labelled, observed, shape), chain)
    compared = ratio.compared()
    difference = ratio.difference(*compared)
    found = ratio.estimates(feedback := difference.feedback())
    matrix, replicates = found.value[0], found.value[1:].split(list(ratio.parts))
    visits = ratio.visits(matrix)
    sizes = ratio.transitions.sum(1) + 1, visits + 1
    spreads = [spread_of(matrix, ratio, *pair) for pair in zip(replicates, sizes, strict=True)]
    counts = labelled.counts(shape).sum(0)
    pointed = pointed_states(counts / counts.sum(1, keepdims=True).clip(min=1))
    transition, weight, excess = matrix, 0.0, torch.zeros_like(matrix)
    if pointed is not None:
        before, after = (counted_as_true(data, pointed) for data in (labelled, observed))
        transition, weight = toward_naive(matrix, spreads[0].covariance, after, ratio)
        excess = unexplained(transition, before, after, ratio)

    def errors() -> Errors:
        of_labelled = (1 - weight) * spreads[0].widened
        # The observed sequences hide as much as the labelled ones did, in proportion to their size.
        hidden = _by_row(of_labelled) * sizes[0] / sizes[1]
        scale = (hidden / _by_row(spreads[1].widened).clamp(min=TINY)).clamp(min=1).sqrt()
        scale = scale.repeat_interleave(shape[0])
        others = ratio.first_estimate(*compared), ratio.estimate(difference.feedback(by_entry=True))
        shift = sum(of_distance(matrix - other) for other in others) / len(others)
        unseen = _UNSEEN * feedback.pace**2 * _missed_changes(labelled)
        shift += of_distance(unseen * (matrix - ratio.labelled_chain))
        # A move that the labelled data never shows owes all its size to a pseudo-count.
        owed = transition / (shape[0] * ratio.transitions + 1)
        strange = excess.clamp(min=_SPILL * float(excess.max()))
        rare = of_minor_entries(owed.square() + strange.square(), ratio.minor, ratio.free)
        return normal_errors(of_labelled + spreads[1].widened * scale.outer(scale) + shift + rare)

    status = _status(problem, ratio, visits) | Status.NOT_CONVERGED * (not found.converged)
    theta = chain.of(transition[None], problem.first_states)
    visits = pad(visits, (0, 1)).repeat_interleave(shape[0])[None]
    value, iterations = theta.new_full((1,), torch.nan), torch.full_like(status, found.iterations)
    return Outcome(Solution(theta, value, visits, iterations, status), errors)


def _status(problem: Problem, ratio: Ratio, visits: Float[Tensor, " X"]) -> Tensor:
    transitions, asked = ratio.transitions.sum(1), ratio.minor.any(1)
    # Single symbols give the states' shares whatever their errors' order in time.
    seen = problem.panel.word_counts(1, problem.panel.sensor.shape[2])
    shares, before = occupancy(problem.panel.sensor.mT, seen.to(CPU))[0], normalised(transitions)
    rarer = (shares < _RARER_BY_SYMBOLS * before) & (normalised(visits) < _RARER_BY_MODEL * before)
    status = flag(~has_full_rank(problem.panel.sensor), Status.RANK_DEFICIENT_SENSOR)
    status |= flag((asked & (transitions < FEW_CASES)).any(), Status.FEW_LABELS)
    return status | flag((asked & rarer).any(), Status.WEAKLY_IDENTIFIED)


def _by_row(covariance: Covariance) -> Float[Tensor, " X"]:
    return covariance.diagonal().view(round(len(covariance) ** 0.5), -1).sum(1)


def _missed_changes(labelled: Labelled) -> float:
    """The share of the changes of state at which the symbol stays."""
    changes = labelled.paired & (labelled.states != np.roll(labelled.states, -1))
    stays = labelled.symbols == np.roll(labelled.symbols, -1)
    return float((changes & stays).sum() / max(changes.sum(), 1))
