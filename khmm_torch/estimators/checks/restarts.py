"""Searching from several starts, where the likelihood may have several maxima."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators.checks.doubts import are_faint, in_doubt, rows_of
from khmm_torch.estimators.checks.identification import with_identification
from khmm_torch.estimators.checks.pruning import pruned_above
from khmm_torch.estimators.checks.starts import Matrices, at_random, fast, near_identity
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.moments.pairs import Pairs
from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.rules import WARM_UP_STEPS
from khmm_torch.optimize.solution import Memory, Solution, Stopping, blank_memory
from khmm_torch.runtime.batches import concatenate, each, put, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status, flag

FromData = Callable[[Problem, Pairs], Matrices]
_PATIENCE = 30  # Newton steps from a further start, after which only the highest goes on
_RANDOM_STARTS = 6  # further ones, where the first four disagree
# Differences in log-likelihood. The first is rounding, and the second is still the same maximum.
_TIE, _SAME_MAXIMUM = 1e-6, 0.005
_RIVAL = 5.0  # a maximum that is lower by more is 150 times less likely, and no answer
_VISITED, _ELSEWHERE = 5, 0.1  # ends are apart if a row with so many visits differs by so much
_TOLERANCES = 10  # how many of them two searches that end on one maximum may differ by


def highest_maximum(
    problem: Problem,
    start: Theta,
    pairs: Pairs,
    stopping: Stopping,
    from_data: FromData | None = None,
) -> Solution:
    """Search from `start`, and where that leaves doubt from others, of which `from_data` is one.

    The status says how well the maximum is identified.
    """
    memory = blank_memory(*start.shape) if problem.objective.is_compiled else None
    solution = by_newton(problem.objective, start, stopping, memory=memory)
    if (doubtful := in_doubt(rows_of(problem, solution, pairs))).any():
        if memory is not None:  # a borrowed curvature makes searches more alike
            memory.value[are_faint(pairs)] = torch.nan
        own = slice(0, len(doubtful)) if doubtful.all() else doubtful
        first = take(_First(solution, problem.parameterization.initial(start), memory), own)
        put(
            solution, own, _highest(problem.take(own), first, take(pairs, own), stopping, from_data)
        )
    if (higher := pruned_above(problem, solution, pairs, _SAME_MAXIMUM)) is not None:
        sparse = problem.take(higher.problems)
        found = by_newton(sparse.objective, higher.theta, stopping.uncounted(), WARM_UP_STEPS)
        both = each(lambda *x: torch.stack(x, 1), take(solution, higher.problems), found)
        put(solution, higher.problems, judged(sparse, both, stopping))
    elif not doubtful.any() and pairs.full_rank.all():
        return solution
    return with_identification(problem, solution, pairs, confirmed=True)


class _First(NamedTuple):
    """The first search: its end, and what the others begin with."""

    end: Solution
    initial: Float[Tensor, "problems initials X"]
    memory: Memory | None


def _highest(
    problem: Problem, first: _First, pairs: Pairs, stopping: Stopping, from_data: FromData | None
) -> Solution:
    """Many searches are cut short, and only the highest goes on to its end."""
    quiet = stopping.uncounted()
    brief = quiet._replace(max_iterations=min(_PATIENCE, stopping.max_iterations))
    best = _best_of_several(problem, first, pairs, brief, from_data)
    cut = ((best.status & Status.NOT_CONVERGED) > 0) & (best.iterations == brief.max_iterations)
    if (left := stopping.max_iterations - brief.max_iterations) and cut.any():
        objective, so_far = problem.objective.take(cut), take(best, cut)
        end = by_newton(objective, so_far.theta, quiet._replace(max_iterations=left))
        status = end.status | (so_far.status & Status.SEVERAL_MAXIMA)
        put(best, cut, end._replace(iterations=so_far.iterations + end.iterations, status=status))
    return best


def _best_of_several(
    problem: Problem, first: _First, pairs: Pairs, stopping: Stopping, from_data: FromData | None
) -> Solution:
    slow = near_identity(problem, first.initial)
    third = from_data(problem, pairs) if from_data else at_random(slow, _RANDOM_STARTS)
    starts = [slow, fast(problem, pairs), third]
    ends = _with_more(problem, _one_each(first.end), starts, first, stopping)
    if _are_unanimous(ends):
        return first.end
    best, agreed = judged(problem, ends, stopping), _at_the_top(ends, stopping).all(1)
    if not agreed.all():
        starts = [at_random(slow[~agreed], draw) for draw in range(_RANDOM_STARTS)]
        problem, ends, first = problem.take(~agreed), take(ends, ~agreed), take(first, ~agreed)
        ends = _with_more(problem, ends, starts, first, stopping)
        put(best, ~agreed, judged(problem, ends, stopping))
    return best


def _are_unanimous(ends: Solution) -> bool:
    """Whether every search confirms the first, which is the rule and needs no judging."""
    theta, value, _, _, status = map(Tensor.numpy, ends)
    with np.errstate(invalid="ignore"):
        above = value - value[:, :1]
    level = above.min() > -_SAME_MAXIMUM / 2 and above.max() < _TIE
    return bool(level and not status.any() and abs(theta - theta[:, :1]).max() < _ELSEWHERE)


def _one_each(solution: Solution) -> Solution:
    """The fields of `ends` have an axis for the starts, after that of the problems."""
    return each(lambda x: x[:, None], solution)


def _with_more(
    problem: Problem,
    ends: Solution,
    starts: list[Matrices],
    first: _First,
    stopping: Stopping,
) -> Solution:
    """The searches from all starts run as one batch."""
    matrices, count, found = torch.stack(starts, 1).flatten(0, 1), len(first.initial), []
    owners = torch.arange(count, device=CPU).repeat_interleave(len(starts))
    for part in problem.blocks(len(owners)):
        objective, memory = problem.objective.take(owners[part]), take(first.memory, owners[part])
        theta = objective.parameterization.of(matrices[part], first.initial[owners[part]])
        found.append(by_newton(objective, theta, stopping, WARM_UP_STEPS, memory))
    more = each(lambda x: x.unflatten(0, (count, -1)), concatenate(found))
    return each(lambda *both: torch.cat(both, 1), ends, more)


def _shortfalls(ends: Solution) -> Float[Tensor, "problems starts"]:
    return (ends.value.amax(1, keepdim=True) - ends.value).nan_to_num(0.0)


def _at_the_top(ends: Solution, stopping: Stopping) -> Bool[Tensor, "problems starts"]:
    return _shortfalls(ends) <= max(_SAME_MAXIMUM, _TOLERANCES * stopping.tolerance)


def judged(problem: Problem, ends: Solution, stopping: Stopping) -> Solution:
    """The earliest of the highest ends, flagged unless others confirm it and none rivals it."""
    shortfalls, converged = _shortfalls(ends), (ends.status & Status.NOT_CONVERGED) == 0
    tied = shortfalls <= max(_TIE, _TOLERANCES * stopping.tolerance)
    winner = (tied.long() + (tied & converged)).argmax(1)
    best = each(lambda x: x[torch.arange(len(x), device=CPU), winner], ends)
    # Maxima can be equally high, as a chain and its mirror image are when seen at even lags.
    visited = ends.visits.minimum(best.visits[:, None]) > _VISITED
    apart = visited & ((ends.theta - best.theta[:, None]).abs() > _ELSEWHERE)
    top = _at_the_top(ends, stopping) & ~apart[..., problem.parameterization.reported].any(2)
    others = ~top & converged
    disputed = (others & (shortfalls < _RIVAL)).any(1) | (others.any(1) & (top.sum(1) == 1))
    return best._replace(status=best.status | flag(disputed, Status.SEVERAL_MAXIMA))
