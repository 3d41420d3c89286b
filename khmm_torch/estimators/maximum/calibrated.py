"""Problems whose sensor was counted from labelled data."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.arguments import normalised
from khmm_torch.data.calibration import FEW_CASES, Calibration, is_unrelated
from khmm_torch.data.counting import count_windows
from khmm_torch.data.error_runs import error_runs
from khmm_torch.data.errors import SymbolRangeError
from khmm_torch.data.labelled import Labelled
from khmm_torch.data.naming import LabelledMatrix, labels_of
from khmm_torch.data.observations import Observations
from khmm_torch.estimators.common.problem import Problem, build_problem
from khmm_torch.estimators.maximum.joint import JointLikelihood, jointly
from khmm_torch.markov.unknown_sensor import CountedSensor
from khmm_torch.runtime.batches import flat
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status, flag

# A symbol that the calibration never shows is a mismatch if it should have had it so often.
_OVERDUE = 20


def build_calibrated(y: Observations, sensor: Any, *others: Any) -> Problem:
    """As `build_problem`, but a `Calibration` makes the sensor part of θ."""
    if not isinstance(sensor, Calibration):
        return build_problem(y, sensor, *others)
    counts, symbols = sensor.counts, sensor.counts.shape[-1]
    try:
        # No count of zero makes a symbol impossible.
        matrix = LabelledMatrix(normalised(counts + 1 / symbols).numpy(), labels_of(sensor))
        problem = build_problem(y, matrix, *others)
    except SymbolRangeError as error:
        if not error.symbol >= symbols:
            raise
        remedy = "If the calibration merely never shows that symbol, give it shape=(X, Y)"
        raise SymbolRangeError(f"{error}. {remedy}", symbol=error.symbol) from None
    cases, chain = flat(counts, problem.batch, 2).flatten(1), problem.parameterization
    held = pad(chain.held, (0, cases.shape[1]), value=torch.nan)
    return jointly(problem, CountedSensor(held, chain.emissions), cases)


def cases_of(problem: Problem) -> Float[Tensor, "problems X Y"] | None:
    if not isinstance(problem.objective, JointLikelihood):
        return None
    return problem.objective.parameterization.sensor(problem.objective.cases)


def labelled_of_each(sensor: Any, problem: Problem) -> list[tuple[Labelled | None, bool]]:
    """Each problem's labelled sequences, and whether they contradict independent errors."""
    if not isinstance(sensor, Calibration):
        return [(None, False)] * len(problem.offset)
    counts = sensor.counts.numpy()
    pairs = zip(sensor._problems(), counts.reshape(-1, *counts.shape[-2:]), strict=True)
    own = [(x, x is not None and error_runs(x, table).are_dependent) for x, table in pairs]
    places = np.arange(len(own)).reshape(counts.shape[:-2])
    return [own[place] for place in np.broadcast_to(places, problem.batch).flat]


def calibration_status(
    problem: Problem, cases: Float[Tensor, "problems X Y"]
) -> Int[Tensor, " problems"]:
    few, total = (cases.sum(2) < FEW_CASES).any(1), cases.sum((1, 2))
    seen = count_windows(problem.objective.sequences, cases.shape[2], 1).to(CPU).double()
    unshown = (seen * (cases.sum(1) == 0)).amax(1)
    overdue = (unshown > _OVERDUE) & (unshown / seen.sum(1) * total > _OVERDUE)
    mismatch = overdue | (is_unrelated(cases) & ~few)
    return flag(few, Status.FEW_LABELS) | flag(mismatch, Status.CALIBRATION_MISMATCH)
