"""`fit` with ties or covariates."""

from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.known import checked_known
from khmm_torch.data.ties import checked_ties, held_together
from khmm_torch.estimators.checks.dependence import contradicts_independence
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.common.search import off_zeros
from khmm_torch.estimators.maximum.calibrated import cases_of
from khmm_torch.estimators.maximum.search import checked_maximum
from khmm_torch.estimators.structured.assemble import assemble_structured
from khmm_torch.estimators.structured.entries import with_entries
from khmm_torch.estimators.structured.impossible import refuse_impossible
from khmm_torch.estimators.structured.search import Maximum, Restarts, highest
from khmm_torch.markov.parameters import Order
from khmm_torch.markov.unknown_sensor import UnknownSensor
from khmm_torch.optimize.solution import Solution, Stopping
from khmm_torch.results.estimate import Estimate
from khmm_torch.runtime.batches import take
from khmm_torch.runtime.transforms import with_ordinary_tensors
from khmm_torch.status import Status, flag

_OF_THE_CALIBRATION = Status.FEW_LABELS | Status.CALIBRATION_MISMATCH


@with_ordinary_tensors
def fit_structured(
    plain: Problem,
    tied: Any,
    covariates: Any,
    start: Float[Tensor, "problems X X"] | None,
    stopping: Stopping,
    status: Int[Tensor, " problems"],
) -> Estimate:
    """From the maximum without ties or covariates, unless there is a `start`."""
    base = plain.parameterization
    places = checked_ties(plain.order.align(tied=tied)[0], base.states, has_rates=False)
    values = held_together(base.transition(base.held.detach()), places)
    for _ in range(base.states):  # a tie may fill a row, whose zeros other ties pass on
        values = held_together(checked_known(values[:, places], base.states), places)
    problem = with_entries(plain, values, places, None, covariates, [])
    refuse_impossible(
        problem, "Check the zeros in sensor, initial and known, and what is tied to them"
    )

    @torch.no_grad()
    def solve(part: slice, block: Problem) -> Maximum:
        own, model = plain.take(part), block.objective.parameterization
        first = checked_maximum(own, stopping.uncounted(), take(start, part))
        base, theta = own.parameterization, off_zeros(own.objective, first.theta)
        matrix = base.transition(theta) if start is None else start[part]
        sensor = base.sensor(theta) if isinstance(base, UnknownSensor) else None
        begin = model.of(matrix, base.initial(theta)[:, 0], sensor)
        restarts = Restarts.IN_DOUBT if start is None else Restarts.NEVER
        solution, errors = highest(block, begin, stopping, restarts)
        flags = solution.status | status[part] | (first.status & _OF_THE_CALIBRATION)
        if covariates is None:
            flags |= dependence_status(own, block, solution)
        return Maximum(solution._replace(status=flags), errors)

    estimate: Estimate = assemble_structured(problem, "fit", solve)
    return estimate


def dependence_status(
    plain: Problem, problem: Problem, solution: Solution
) -> Int[Tensor, " problems"]:
    """The test of a plain matrix. It ignores any misfit that freeing the matrix would remove."""
    if plain.sensor is None or plain.clustered:
        return torch.zeros_like(solution.status)
    model = problem.objective.parameterization
    parts = model.as_given(solution.theta)
    entries = [parts["matrix"].flatten(1), parts["initial"]]
    if (cases := cases_of(plain)) is not None:
        entries.append(parts["sensor"].flatten(1))
    plain, theta = replace(plain, sensor=parts.get("sensor", plain.sensor)), torch.cat(entries, 1)
    visits = plain.objective.expand(theta, Order.SCORE).visits
    found = contradicts_independence(plain, solution._replace(theta=theta, visits=visits), cases)
    return flag(found, Status.DEPENDENT_ERRORS)
