"""Finding the maximum of the likelihood, and what needs saying about it."""

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.estimators.checks.dependence import contradicts_independence
from khmm_torch.estimators.checks.identification import with_identification
from khmm_torch.estimators.checks.restarts import highest_maximum
from khmm_torch.estimators.checks.starts import across_gaps, from_pairs
from khmm_torch.estimators.common import search
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.maximum.calibrated import calibration_status, cases_of
from khmm_torch.estimators.maximum.joint import with_known_sensor
from khmm_torch.estimators.moments.pairs import pairs_of
from khmm_torch.optimize.compiled import search_costs
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.solution import Solution, Stopping
from khmm_torch.runtime.batches import concatenate, take
from khmm_torch.runtime.sharing import in_parts
from khmm_torch.runtime.transforms import untracked
from khmm_torch.status import Status, flag

_START_TOLERANCE = 1e-3  # of a search that only gives the next its start


def checked_maximum(
    problem: Problem, stopping: Stopping, start: Float[Tensor, "problems X X"] | None = None
) -> Solution:
    @untracked()
    def of_part(part: slice) -> Solution:
        return _checked(problem.take(part), stopping, take(start, part))

    costs = search_costs(problem.objective) * problem.objective.is_compiled
    return concatenate(in_parts(of_part, costs))


def _checked(
    problem: Problem, stopping: Stopping, start: Float[Tensor, "problems X X"] | None
) -> Solution:
    if (cases := cases_of(problem)) is None:
        solution = _with_fixed_sensor(problem, stopping, start)
    else:
        solution = _with_counted_sensor(problem, stopping, start)
        solution = solution._replace(status=solution.status | calibration_status(problem, cases))
    if problem.clustered:  # the test takes weights as counts
        return solution
    contradicted = contradicts_independence(problem, solution, cases)
    return solution._replace(status=solution.status | flag(contradicted, Status.DEPENDENT_ERRORS))


def _with_fixed_sensor(
    problem: Problem, stopping: Stopping, start: Float[Tensor, "problems X X"] | None
) -> Solution:
    pairs = pairs_of(problem)
    if start is None:
        theta, status = from_pairs(problem, pairs)
        solution = highest_maximum(problem, theta, pairs, stopping, across_gaps)
    else:
        theta, status = search.from_matrix(problem, start)
        solution = with_identification(
            problem, by_newton(problem.objective, theta, stopping), pairs
        )
    return solution._replace(status=status | solution.status)


def _with_counted_sensor(
    problem: Problem, stopping: Stopping, start: Float[Tensor, "problems X X"] | None
) -> Solution:
    """From the maximum with the sensor as counted, whose doubts it inherits."""
    assert problem.sensor is not None
    fixed, tolerance = with_known_sensor(problem), max(stopping.tolerance, _START_TOLERANCE)
    rough = stopping.uncounted()._replace(tolerance=tolerance)
    first = _with_fixed_sensor(fixed, rough, start)
    chain = search.off_zeros(fixed.objective, first.theta)
    theta = torch.cat([chain, problem.sensor.flatten(1)], 1)
    joint = by_newton(problem.objective, theta, stopping)
    status = joint.status | (first.status & ~Status.NOT_CONVERGED)
    return joint._replace(status=status, iterations=first.iterations + joint.iterations)
