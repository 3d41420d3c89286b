"""The public estimator, and its choice of a way for each problem."""

from __future__ import annotations  # help() then shows the short names of the types

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from khmm_torch.data.calibration import FEW_CASES, Calibration
from khmm_torch.data.labelled import Labelled
from khmm_torch.data.naming import labels_of
from khmm_torch.data.observations import ArrayLike, Evidence
from khmm_torch.data.preparation import prepare
from khmm_torch.data.scores import Rows, Scores
from khmm_torch.data.weights import repeated
from khmm_torch.estimators.core.diagnose import Diagnosis, diagnose
from khmm_torch.estimators.core.maximum_likelihood import flagged_maximum
from khmm_torch.estimators.core.options import explains_options
from khmm_torch.estimators.core.problem import Problem, in_blocks, pose
from khmm_torch.estimators.core.report import report
from khmm_torch.estimators.core.stopping import USUAL
from khmm_torch.estimators.robust.guard import guarded
from khmm_torch.estimators.robust.learned import learned
from khmm_torch.estimators.robust.outcome import Outcome, at_maximum
from khmm_torch.markov.constraints import free_matrix
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.alternatives import Alternatives
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.uncertainty import Errors
from khmm_torch.runtime.batches import concatenate, each
from khmm_torch.runtime.eager import eager
from khmm_torch.status import Status


@eager
@explains_options
def fit_robust(
    y: ArrayLike | Scores,
    sensor: Calibration | ArrayLike,
    initial: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    known: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Estimate:
    """An estimate that does not assume independent errors, for sensors that err in runs or lag.

    With labelled sequences, it learns how the sensor errs and takes out the bias that this causes.
    The labelled chain may differ from that of `y`, but the sensor must behave alike in both.
    Printing the result compares it with plain counts, on those sequences. With a matrix or counts
    alone it can only guard against doing harm, and flags `GUARD_ONLY`. Where much data shows the
    errors to be independent, either form is about as accurate as `fit`.

    Args:
        y: Symbols from 0 to Y - 1 of shape (..., steps), with `MISSING` for a step that passed
            unseen, or a list of such sequences. Leading axes are independent problems.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
            Or a classifier's `Scores`, if the calibration was made with those.
        sensor: A `Calibration`, best of labelled sequences; or a matrix of shape (..., X, Y).
        initial: The distribution of the first state, of shape (..., X). None estimates it where
            several sequences are pooled, and takes it as uniform otherwise.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which share one transition matrix.
        known: Shape (..., X, X): NaN where the transition matrix is free, and a probability where
            it is held.
        weights: One whole number per sequence, of shape (...): it counts that many times.

    Returns:
        An `Estimate` whose `transition` has shape (..., X, X), and whose errors include those of
            the calibration. It is not differentiable.

    Raises:
        ValueError: If the input is wrong, or `y` has a symbol beyond those of the sensor.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[0.9, 0.1], [0.2, 0.8]], [[0.8, 0.2], [0.2, 0.8]], [0.5, 0.5])
        >>> y, x = khmm.sample(model, 60_000, seed=0, return_states=True)
        >>> y[1::2] = y[::2]  # this sensor looks at every other step only
        >>> calibration = khmm.Calibration(x[:10_000].view(5, -1), y[:10_000].view(5, -1))
        >>> khmm.fit_robust(y[10_000:], calibration).transition.round(decimals=1).tolist()
        [[0.9, 0.1], [0.2, 0.8]]
    """
    if isinstance(y, Evidence) or isinstance(sensor, Distribution | None):
        raise TypeError(
            "fit_robust needs symbols or Scores, and their sensor: for Evidence or a "
            "distribution, use fit"
        )
    tracked = y._tracked if isinstance(y, Scores) else ()
    y, scores = _with_symbols(y, sensor) if isinstance(y, Scores) else (y, None)
    chain = {"known": known, "initial": initial}
    panel = prepare(y, sensor, chain, lengths=lengths, pooled=pooled, weights=weights, counted=True)
    problem, outcomes = pose(panel, free_matrix(panel)), dict[int, Outcome]()
    if weights is not None:  # only now, since an error should count the sequences as given
        copies = replace(panel, sequences=repeated(panel.sequences, "fit_robust"))
        problem = pose(copies, free_matrix(copies))
    labelled = _labelled_of_each(sensor, panel.batch)
    checks = defaultdict[int, dict[bytes, Alternatives]](dict)

    @torch.no_grad()
    def solve(part: slice, block: Problem) -> Diagnosis:
        for index in (indices := range(part.start, part.stop)):
            one = problem.block(slice(index, index + 1))
            outcomes[index] = _solved(one, labelled[index], scores, checks[id(labelled[index])])
        return diagnose(block.plainest, concatenate([outcomes[x].solution for x in indices]))

    def errors(part: slice, *_: Problem | Solution) -> Errors:
        return concatenate([outcomes[index].errors() for index in range(part.start, part.stop)])

    @torch.no_grad()
    def alternatives() -> Alternatives:
        found = concatenate([outcomes[index].alternatives() for index in range(len(panel))])
        return each(lambda x: x.reshape((*panel.batch, *x.shape[1:])), found)

    diagnosis = in_blocks(problem, solve)
    estimate = report(
        problem.plainest, diagnosis, "fit_robust", errors, differentiable=False, tracked=tracked
    )
    return replace(estimate, _get_alternatives=alternatives)


def _with_symbols(scores: Scores, sensor: object) -> tuple[Any, Rows]:
    """Their likeliest states, and their rows at the same places."""
    if not (isinstance(sensor, Calibration) and sensor._has_scores):
        raise TypeError(
            "Scores need a Calibration(states, Scores(...)), which shows what they are worth. "
            "With a sensor of symbols, pass each step's likeliest state as y"
        )
    labels = labels_of(sensor)
    rows = scores._in_order(labels.get("states") or range(sensor._shape[0]), labels.get("columns"))
    return scores._symbols(rows), rows


def _labelled_of_each(sensor: object, batch: tuple[int, ...]) -> list[Labelled | None]:
    if not isinstance(sensor, Calibration):
        return [None] * math.prod(batch)
    sets = sensor._problems()
    places = np.arange(len(sets)).reshape(sensor.counts.shape[:-2])
    return [sets[place] for place in np.broadcast_to(places, batch).flat]


def _solved(
    problem: Problem,
    labelled: Labelled | None,
    scores: Rows | None,
    checks: dict[bytes, Alternatives],
) -> Outcome:
    if labelled is None or not _shows_transitions(labelled, problem.panel.states):
        return guarded(problem)
    sequences = problem.panel.sequences
    codes = sequences.codes.cpu().numpy()
    firsts, lengths = sequences.starts[0].numpy(), sequences.lengths[0].numpy()
    observed = Labelled(codes, codes, lengths, scores).stretches(firsts, lengths)
    symbols = observed.symbols.astype(np.int64)
    observed = observed._replace(states=0 * symbols, symbols=symbols).in_standard_order()
    if not observed.paired.any():
        return at_maximum(problem, flagged_maximum(problem, USUAL)).flagged(Status.UNGUARDED)
    labelled = labelled._replace(scores=None) if scores is None else labelled
    return learned(problem.plainest, labelled, observed, checks)


def _shows_transitions(labelled: Labelled, states: int) -> bool:
    """Labels that mostly stand alone are no more than counts."""
    pairs = labelled.paired.sum()
    return bool(pairs > 0 and pairs >= min(labelled.complete.sum() / 2, FEW_CASES * states**2))
