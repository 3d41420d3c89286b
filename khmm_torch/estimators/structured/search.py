"""The highest maximum of a structured model, with its errors in θ and its flags."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, cast

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.estimators.checks.restarts import judged
from khmm_torch.estimators.common.clusters import between_sequences
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.structured.objective import StructuredLikelihood
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.model import inverse_curvature, quadratic_model
from khmm_torch.optimize.solution import Solution, Stopping
from khmm_torch.results.uncertainty import NEARLY_UNKNOWN, Errors, of_all
from khmm_torch.runtime.batches import each, put, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status, flag

AT_ZERO = 1e-12  # Newton's steps reach a zero exactly, but for rounding
# Errors are measured against the entry, or against one if that is more.
_IN_DOUBT = 0.1  # with smaller ones, no further start found a higher maximum in simulations
_UNKNOWN_EFFECT = 3.0  # a logarithm with this error is open by a factor of 100,000
_FLAT = 1e6  # a variance so many times that with the other entries held comes from rounding
_FURTHER_STARTS = 4  # in opposite pairs, which find both sides of a symmetry
_ROUGH, _PATIENCE = 1e-3, 40  # their tolerance and Newton steps; only a higher end is polished
_ERRORS_AWAY, _LEAST_LOSS = 2, 0.75  # a parabola loses 2 there, and one Poisson count 0.9


class Restarts(Enum):
    NEVER = auto()
    IN_DOUBT = auto()
    ALWAYS = auto()  # for a user's model, where small errors rule out no other maximum


class Maximum(NamedTuple):
    solution: Solution
    errors: Errors  # of all θ


class _Spread(NamedTuple):
    """`inverse` is that of the curvature, and `relative` has the reported entries' errors."""

    errors: Errors
    inverse: Float[Tensor, "problems n n"]
    relative: Float[Tensor, "problems reported"]
    is_unknown: Bool[Tensor, " problems"]


@torch.no_grad()
def highest(problem: Problem, start: Theta, stopping: Stopping, restarts: Restarts) -> Maximum:
    """Search from `start`, and restart from points around it."""
    solution = by_newton(problem.objective, start, stopping)
    spread = _spread(problem, solution)
    doubtful = (spread.relative > _IN_DOUBT).any(1) | spread.is_unknown | (solution.status != 0)
    doubtful |= restarts is Restarts.ALWAYS
    if restarts is not Restarts.NEVER and doubtful.any():
        rough = Stopping(max(_ROUGH, stopping.tolerance), min(_PATIENCE, stopping.max_iterations))
        own, first = problem.take(doubtful), take(solution, doubtful)
        ends = _with_further_ends(own, start[doubtful], first, rough)
        best = judged(own, ends, rough).theta
        if (moved := doubtful.masked_scatter(doubtful, (best != first.theta).any(1))).any():
            objective = problem.objective.take(moved)
            put(solution, moved, by_newton(objective, best[moved[doubtful]], stopping.uncounted()))
            put(spread, moved, _spread(problem.take(moved), take(solution, moved)))
        # Ends on one ridge are one maximum: they must differ in an entry that is well determined.
        precision = 1 / spread.inverse[doubtful].diagonal(dim1=1, dim2=2)[:, None]
        verdict = judged(own, ends._replace(visits=precision.expand_as(ends.visits)), rough)
        solution.status[doubtful] |= verdict.status & Status.SEVERAL_MAXIMA
    status = solution.status | _identification(problem, solution, spread)
    return Maximum(solution._replace(status=status), spread.errors)


def _spread(problem: Problem, solution: Solution) -> _Spread:
    objective = replace(cast(StructuredLikelihood, problem.objective), diagonal=solution.visits)
    model, theta = objective.parameterization, solution.theta
    here, is_summed = objective.expand(theta, Order.HESSIAN), model.equalities.any(0)
    program = quadratic_model(objective, theta, here)
    zero = program.bounded(model.free & (theta < AT_ZERO))
    inverse = inverse_curvature(program, zero)
    variability = between_sequences(objective, theta) if problem.clustered else None
    most = torch.where(is_summed, 1, torch.inf)
    errors = of_all(model, program, zero, inverse, variability, most=most)
    relative = errors.stderr / theta.abs().clamp(min=1)
    limit = torch.where(is_summed, NEARLY_UNKNOWN, torch.where(model.unbounded, _UNKNOWN_EFFECT, 1))
    is_flat = inverse.diagonal(dim1=1, dim2=2) * here.fisher_diagonal > _FLAT
    is_unknown = (~(relative < limit) | is_flat)[:, model.reported].any(1)
    return _Spread(errors, inverse, relative[:, model.reported], is_unknown)


def _with_further_ends(
    problem: Problem, start: Theta, first: Solution, stopping: Stopping
) -> Solution:
    """The starts are the same in every call and batch, and their searches run as one.

    The fields have an axis for the starts, after that of the problems.
    """
    count, size = start.shape
    owners = torch.arange(count, device=CPU).repeat_interleave(_FURTHER_STARTS)
    objective, centre = problem.objective.take(owners), start[owners]
    model = objective.parameterization
    draws = np.random.default_rng(0).standard_normal((_FURTHER_STARTS // 2, size))
    noise = torch.from_numpy(np.concatenate([draws, -draws])).repeat(count, 1)
    inside = centre.lerp(model.project(torch.ones_like(centre)), _IN_DOUBT)
    starts = model.project((centre + noise).where(model.unbounded, inside * noise.exp()))
    # A custom model need not be valid everywhere, and then that start only repeats the first end.
    starts = starts.where(objective.value(starts).isfinite()[:, None], first.theta[owners])
    more = each(lambda x: x.unflatten(0, (count, -1)), by_newton(objective, starts, stopping))
    return each(lambda own, others: torch.cat([own[:, None], others], 1), first, more)


def _identification(
    problem: Problem, solution: Solution, spread: _Spread
) -> Int[Tensor, " problems"]:
    """Intervals are too narrow where the likelihood falls far less than its curvature says."""
    model, is_weak = problem.objective.parameterization, torch.zeros_like(spread.is_unknown)
    variances = spread.inverse.diagonal(dim1=1, dim2=2)[:, model.reported]
    wide = (spread.relative > _IN_DOUBT) & (variances > 0) & ~spread.is_unknown[:, None]
    owners, entries = wide.nonzero().unbind(1)
    step = _ERRORS_AWAY * spread.inverse[owners, entries] / variances[wide][:, None].sqrt()
    owners, points = (
        owners.repeat(2),
        solution.theta[owners].repeat(2, 1) + torch.cat([step, -step]),
    )
    if (feasible := ((points >= 0) | model.unbounded[owners]).all(1)).any():
        owners, points = owners[feasible], points[feasible]
        losses = solution.value[owners] - problem.objective.take(owners).value(points)
        is_weak[owners[losses < _LEAST_LOSS]] = True
    return flag(spread.is_unknown, Status.UNIDENTIFIED) | flag(is_weak, Status.WEAKLY_IDENTIFIED)
