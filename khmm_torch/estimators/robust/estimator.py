"""The public estimator, and its choice of a way for each problem."""

from __future__ import annotations  # help() then shows the short names of the types

from dataclasses import replace

import numpy as np
import torch

from khmm_torch.data.calibration import FEW_CASES, Calibration
from khmm_torch.data.labelled import Labelled
from khmm_torch.data.observations import ArrayLike, Evidence
from khmm_torch.data.weights import repeated
from khmm_torch.estimators.common.assemble import assemble, in_batch_shape
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.maximum.calibrated import (
    build_calibrated,
    calibration_status,
    cases_of,
    labelled_of_each,
)
from khmm_torch.estimators.maximum.joint import with_known_sensor
from khmm_torch.estimators.maximum.search import checked_maximum
from khmm_torch.estimators.robust.corrected import corrected
from khmm_torch.estimators.robust.guard import guarded
from khmm_torch.estimators.robust.independent import by_likelihood
from khmm_torch.estimators.robust.outcome import STOPPING, Outcome, at_maximum
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.uncertainty import Errors
from khmm_torch.runtime.batches import concatenate
from khmm_torch.runtime.eager import eager
from khmm_torch.status import Status

_OF_THE_CALIBRATION = Status.FEW_LABELS | Status.CALIBRATION_MISMATCH


@eager
def fit_robust(
    y: ArrayLike,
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
    The labelled chain may differ from that of `y`, but the sensor must behave alike in both. With
    a matrix or counts alone it can only guard against doing harm, and flags `GUARD_ONLY`. Where
    nothing contradicts independent errors, either form is about as accurate as `fit`.

    Args:
        y: Symbols from 0 to Y - 1 of shape (..., steps), with `MISSING` for a step that passed
            unseen, or a list of such sequences. Leading axes are independent problems.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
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
        >>> calibration = khmm.Calibration(x[:10_000], y[:10_000])
        >>> khmm.fit_robust(y[10_000:], calibration).transition.round(decimals=1).tolist()
        [[0.9, 0.1], [0.2, 0.8]]
    """
    if isinstance(y, Evidence) or sensor is None:
        raise TypeError("fit_robust needs symbols and their sensor: for Evidence, use fit")
    problem = build_calibrated(y, sensor, initial, lengths, pooled, known, 0, weights)
    if weights is not None:
        sequences = repeated(problem.objective.sequences, "fit_robust")
        problem = replace(problem, objective=replace(problem.objective, sequences=sequences))
    labelled, outcomes = labelled_of_each(sensor, problem), dict[int, Outcome]()

    @torch.no_grad()
    def solve(part: slice, block: Problem) -> Solution:
        for index in (indices := range(part.start, part.stop)):
            outcomes[index] = _solved(problem.take(slice(index, index + 1)), *labelled[index])
        return concatenate([outcomes[index].solution for index in indices])

    def errors() -> Errors:
        return in_batch_shape(concatenate([x.errors() for x in outcomes.values()]), problem)

    estimate = assemble(with_known_sensor(problem), "fit_robust", solve, differentiable=False)
    estimated = (*estimate._estimated, *("sensor",) * isinstance(sensor, Calibration))
    return replace(estimate, _get_errors=errors, _estimated=estimated, _get_tally=None)


def _solved(problem: Problem, labelled: Labelled | None, is_dependent: bool) -> Outcome:
    cases = cases_of(problem)
    if labelled is None or cases is None or not _shows_transitions(labelled, cases.shape[1]):
        return guarded(problem)
    codes = problem.objective.sequences.steps().codes.cpu().numpy().astype(np.int64)
    observed = Labelled(0 * codes, codes, problem.objective.sequences.lengths[0].numpy())
    if not observed.paired.any():
        return at_maximum(problem, checked_maximum(problem, STOPPING)).flagged(Status.UNGUARDED)
    if not is_dependent:
        maximum = checked_maximum(problem, STOPPING)
        if not maximum.status & ~_OF_THE_CALIBRATION:
            return by_likelihood(problem, maximum, labelled, observed)
    outcome = corrected(with_known_sensor(problem), labelled, observed)
    return outcome.flagged(calibration_status(problem, cases))


def _shows_transitions(labelled: Labelled, states: int) -> bool:
    """Labels that mostly stand alone are no more than counts."""
    pairs = labelled.paired.sum()
    return bool(pairs > 0 and pairs >= min(labelled.complete.sum() / 2, FEW_CASES * states**2))
