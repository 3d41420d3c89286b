"""How far one Newton step ended from the maximum, and errors that admit it."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.core.pruning import pruned_above
from khmm_torch.estimators.core.rows import rows_of
from khmm_torch.estimators.core.stopping import USUAL
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.optimize.implicit import through_maximum
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.newton import expand_start, promised_gain
from khmm_torch.optimize.objective import Expansion, Objective
from khmm_torch.optimize.solution import Memory, Solution, Stopping
from khmm_torch.results.uncertainty import Curvature, Errors
from khmm_torch.runtime.batches import each, take
from khmm_torch.status import Status, flag

_FAR = 9.0  # in log-likelihood: a little under 10, since the scouting stops short of the top
# Where pairs give every row to within this share of its moves, such a loss is a tiny distance in P.
_TIGHT, _FAR_IF_TIGHT = 0.1, 20.0
_SMALL_GAIN = 0.5  # a step that promises less moves no entry by a standard error
_STALE = 4  # how far a Hessian overstates the curvature in an entry that has since doubled
# In rounds, after each of which those that are surely far drop out.
_SCOUTING_STEPS: tuple[int, ...] = (1, 2, 6)
# In standard errors, as a root mean square: from that far off, 95% intervals still cover 94%.
_NEAR = 0.3
_NEAR_IN_EACH = 1.5  # so that many good entries do not hide a bad one
# Near enough to the maximum to tell whether a matrix lies away from it.
_NEAR_THE_TOP = Stopping(tolerance=1e-3, max_iterations=100)


@torch.no_grad()
def looked_ahead(problem: Problem, solution: Solution, at_start: Expansion) -> Solution:
    """Where a few cheap steps lead from a solution, flagged if that is far likelier."""
    theta, value, objective = solution.theta.detach().clone(), solution.value, problem.objective
    loose = rows_of(problem, solution).in_doubt(_TIGHT)
    bar = torch.where(loose, _FAR, _FAR_IF_TIGHT)
    far, pending = torch.zeros_like(loose), (theta >= 0).all(1).nonzero()[:, 0]
    if len(pending) and value.isnan().any():
        value = value.index_put((pending,), objective.take(pending).value(theta[pending]))
    rounds, memory = _SCOUTING_STEPS, None
    if objective.is_compiled:  # its search keeps the Hessian for as long as that serves
        rounds = (sum(_SCOUTING_STEPS),)
        memory = Memory(torch.full_like(value, torch.inf), -at_start.hessian)
    elif len(pending) and objective.has_cheap_hessian:
        near = _seems_near(objective.take(pending), theta[pending], take(at_start, pending))
        pending, objective = pending[loose[pending] | ~near], objective.remembering(Order.HESSIAN)
    tolerance = _SMALL_GAIN / _STALE if objective.has_cheap_hessian else _SMALL_GAIN
    for steps in rounds:
        if not len(pending):
            break
        stopping, lent = Stopping(tolerance, steps), take(memory, pending)
        found = by_newton(
            objective.take(pending), theta[pending], stopping, memory=lent, polish=False
        )
        theta[pending], far[pending] = found.theta, found.value > (value + bar)[pending]
        pending = pending[~far[pending] & (found.status != 0)]
    ahead = solution._replace(theta=theta, value=value)
    if (pruned := pruned_above(problem, ahead, _FAR)) is not None:
        far[pruned.problems] = True
    status = solution.status | flag(far, Status.FAR_FROM_MAXIMUM)
    return solution._replace(theta=theta, status=status)


def _seems_near(objective: Objective, theta: Theta, lender: Expansion) -> Bool[Tensor, " problems"]:
    """By the Hessian of another point, rescaled to this one's diagonal. That takes no pass."""
    theta, here = expand_start(objective, theta, dense=False)
    diagonal, lent = (x.fisher_diagonal.clamp(min=1) for x in (here, lender))
    ratio = (diagonal / lent).sqrt()
    here = here._replace(hessian=lender.hessian * ratio[:, None] * ratio[:, :, None])
    return promised_gain(objective, theta, here) < _SMALL_GAIN


def errors_short_of_maximum(_: slice, problem: Problem, solution: Solution) -> Errors:
    """Where a matrix lies away from the maximum: the errors there, plus that distance."""
    objective, reported, theta = problem.objective, problem.model.reported, solution.theta
    errors = Curvature.at(objective, theta).errors().of(reported)
    near = by_newton(objective, problem.model.project(theta).detach(), _NEAR_THE_TOP).theta
    if not (short := _is_away((theta - near)[:, reported], errors.stderr)).any():
        return errors
    objective = objective.take(short)
    top = through_maximum(objective, by_newton(objective, near[short], USUAL))
    there, distance = Curvature.at(objective, top).errors(), (theta[short] - top)[:, reported]
    covariance, slope, curvature, _joint = there.of(reported)
    covariance, stays = covariance + distance[:, None] * distance[:, :, None], distance == 0
    widened = Errors(covariance, slope * stays, curvature * stays).capped()
    return each(lambda every, some: every.index_put((short,), some), errors, widened)


def _is_away(
    distance: Float[Tensor, "problems entries"], stderr: Float[Tensor, "problems entries"]
) -> Bool[Tensor, " problems"]:
    free = stderr > 0
    scaled = torch.where(free, distance.abs() / stderr, 0)
    return (scaled.square().sum(1) > _NEAR**2 * free.sum(1)) | (scaled > _NEAR_IN_EACH).any(1)
