"""The highest maximum of a problem's likelihood: one search, and where that leaves doubt, more."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.core.pruning import pruned_above
from khmm_torch.estimators.core.rows import Rows, are_wide, rows_of
from khmm_torch.estimators.core.starts import Restarts, from_pairs, off_zeros
from khmm_torch.markov.parameterization import Initials, Matrices
from khmm_torch.markov.parameters import Order
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.rules import WARM_UP_STEPS
from khmm_torch.optimize.solution import Memory, Solution, Stopping, blank_memory
from khmm_torch.results.uncertainty import Curvature
from khmm_torch.runtime.batches import Absent, concatenate, each, put, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status, flag

_PILOT_TOLERANCE = 1e-3  # of a search that only gives the next its start
_PATIENCE = 30  # Newton steps from a further start, after which only the highest goes on
_FIRST_DRAWS, _FURTHER_DRAWS = range(1, 4), range(4, 10)  # the latter where the former disagree
# Differences in log-likelihood. The first is rounding, and the second is still the same maximum.
_TIE, _SAME_MAXIMUM = 1e-6, 0.005
_RIVAL = 5.0  # a maximum that is lower by more is 150 times less likely, and no answer
_VISITED, _ELSEWHERE = 5, 0.1  # ends are apart if an entry with so many visits differs by so much
_TOLERANCES = 10  # how many of them two searches that end on one maximum may differ by


class Maximum(NamedTuple):
    """The end of a search, with all that restarts, flags and errors ask about it."""

    solution: Solution
    rows: Rows


class _First(NamedTuple):
    """The first search: its end, and what the others begin with."""

    end: Solution
    initial: Initials
    memory: Memory | Absent = None
    disputed: Bool[Tensor, " problems"] | Absent = None  # by the restarts of a pilot


@torch.no_grad()
def maximise(
    problem: Problem,
    stopping: Stopping,
    start: Matrices | None = None,
    always_restart: bool = False,
) -> Maximum:
    """From `start` alone, or else from the pairs or a pilot, with restarts if in doubt."""
    if start is not None:
        theta = problem.model.start(start.clone, problem.first_states)
        return examined(problem, by_newton(problem.objective, theta, stopping))
    pilot = problem.pilot
    first = _from_pilot(problem, pilot, stopping) if pilot else _from_pairs(problem, stopping)
    maximum = examined(problem, first.end)
    if (doubtful := _in_doubt(problem, maximum, first).numpy() | always_restart).any():
        chosen = slice(0, len(doubtful)) if doubtful.all() else doubtful
        part, first = problem.take(chosen), take(first, chosen)
        if (best := _highest(part, first, stopping)) is not first.end:
            put(maximum, chosen, examined(part, best))
    if pruned := pruned_above(problem, maximum.solution, _SAME_MAXIMUM):
        part, so_far = problem.take(pruned.problems), take(maximum.solution, pruned.problems)
        found = by_newton(part.objective, pruned.theta, stopping.uncounted(), WARM_UP_STEPS)
        both = each(lambda new, old: torch.stack([old, new], 1), found, so_far)
        put(maximum, pruned.problems, examined(part, _best_of(part, both, stopping)))
    return maximum


def examined(problem: Problem, solution: Solution) -> Maximum:
    """A search's passes count the visits of direct entries. Without any, it takes further ones."""
    if not problem.model.direct_entries:
        precise = replace(problem.objective, diagonal=solution.visits)
        expansion = precise.expand(solution.theta, Order.HESSIAN)
        counts = precise.expected_counts(solution.theta)
        solution = solution._replace(expansion=expansion, counts=counts)
    return Maximum(solution, rows_of(problem, solution))


def _from_pairs(problem: Problem, stopping: Stopping) -> _First:
    objective, model = problem.objective, problem.model
    theta = off_zeros(objective, model.start(partial(from_pairs, problem), problem.first_states))
    memory = blank_memory(*theta.shape) if objective.is_compiled else None
    end = by_newton(objective, theta, stopping, memory=memory)
    return _First(end, model.initial(theta), memory)


def _from_pilot(problem: Problem, pilot: Problem, stopping: Stopping) -> _First:
    loose = stopping.uncounted()._replace(tolerance=max(stopping.tolerance, _PILOT_TOLERANCE))
    rough = maximise(pilot, loose).solution
    theta = off_zeros(pilot.objective, rough.theta)
    transition, initial = pilot.model.transition(theta), pilot.model.initial(theta)
    end = by_newton(problem.objective, problem.model.start(transition.clone, initial), stopping)
    end = end._replace(iterations=rough.iterations + end.iterations)
    return _First(end, initial, disputed=(rough.status & Status.SEVERAL_MAXIMA) > 0)


def _in_doubt(problem: Problem, maximum: Maximum, first: _First) -> Bool[Tensor, " problems"]:
    """A pilot's restarts have settled what the pairs leave open."""
    solution, rows = maximum
    doubtful = rows.in_doubt() if first.disputed is None else first.disputed.clone()
    if solution.expansion is not None:
        stderr = Curvature(problem.objective, solution.theta, solution.expansion).errors().stderr
        doubtful |= are_wide(stderr, solution.theta)[:, problem.model.reported].any(1)
        doubtful |= ((solution.status & Status.NOT_CONVERGED) > 0) | problem.panel.has_outliers
    return doubtful


def _highest(problem: Problem, first: _First, stopping: Stopping) -> Solution:
    """Many searches are cut short, and only the highest goes on to its end."""
    if first.memory is not None:  # with noisy pairs the searches must be independent
        first.memory.value[problem.pairs.are_noisy()] = torch.nan
    quiet = stopping.uncounted()
    brief = quiet._replace(max_iterations=min(_PATIENCE, stopping.max_iterations))
    best = _best_of_several(problem, first, brief)
    cut = ((best.status & Status.NOT_CONVERGED) > 0) & (best.iterations == brief.max_iterations)
    if (left := stopping.max_iterations - brief.max_iterations) and cut.any():
        objective, so_far = problem.objective.take(cut), take(best, cut)
        end = by_newton(objective, so_far.theta, quiet._replace(max_iterations=left))
        end = end._replace(iterations=so_far.iterations + end.iterations)
        put(best, cut, end.flagged(so_far.status & Status.SEVERAL_MAXIMA))
    return best


def _best_of_several(problem: Problem, first: _First, stopping: Stopping) -> Solution:
    """The fields of `ends` have an axis for the starts, after that of the problems."""
    ends = _with_more(problem, each(lambda x: x[:, None], first.end), _FIRST_DRAWS, first, stopping)
    if _are_unanimous(ends):
        return first.end
    best, agreed = _best_of(problem, ends, stopping), _at_the_top(ends, stopping).all(1)
    if not agreed.all():
        problem, ends, first = problem.take(~agreed), take(ends, ~agreed), take(first, ~agreed)
        ends = _with_more(problem, ends, _FURTHER_DRAWS, first, stopping)
        put(best, ~agreed, _best_of(problem, ends, stopping))
    return best


def _are_unanimous(ends: Solution) -> bool:
    """Whether every search confirms the first, which is the rule and needs no comparing."""
    theta, value = ends.theta.numpy(), ends.value.numpy()
    with np.errstate(invalid="ignore"):
        above = value - value[:, :1]
    level = above.min() > -_SAME_MAXIMUM / 2 and above.max() < _TIE
    return bool(level and not ends.status.any() and abs(theta - theta[:, :1]).max() < _ELSEWHERE)


def _with_more(
    problem: Problem, ends: Solution, draws: range, first: _First, stopping: Stopping
) -> Solution:
    """The searches from all starts run as one batch."""
    restarts, found = Restarts(problem, first.initial), []
    starts = torch.stack([restarts.start(draw) for draw in draws], 1).flatten(0, 1)
    owners = torch.arange(len(problem), device=CPU).repeat_interleave(len(draws))
    for part in problem.blocks(len(owners)):
        objective, memory = problem.objective.take(owners[part]), take(first.memory, owners[part])
        found.append(by_newton(objective, starts[part], stopping, WARM_UP_STEPS, memory))
    more = each(lambda x: x.unflatten(0, (len(problem), -1)), concatenate(found))
    return each(lambda *both: torch.cat(both, 1), ends, more)


def _shortfalls(ends: Solution) -> Float[Tensor, "problems starts"]:
    return (ends.value.amax(1, keepdim=True) - ends.value).nan_to_num(0.0)


def _at_the_top(ends: Solution, stopping: Stopping) -> Bool[Tensor, "problems starts"]:
    return _shortfalls(ends) <= max(_SAME_MAXIMUM, _TOLERANCES * stopping.tolerance)


def _earliest(ends: Solution, merits: Int[Tensor, "problems starts"]) -> Solution:
    return each(lambda x: x[torch.arange(len(x), device=CPU), merits.argmax(1)], ends)


def _relabellings(
    problem: Problem, ends: Solution, best: Solution
) -> Bool[Tensor, "problems starts"]:
    return torch.stack(
        [problem.model.are_relabellings(x, best.theta) for x in ends.theta.unbind(1)], 1
    )


def _best_of(problem: Problem, ends: Solution, stopping: Stopping) -> Solution:
    """The earliest of the highest ends, flagged unless others confirm it and none rivals it."""
    shortfalls, converged = _shortfalls(ends), (ends.status & Status.NOT_CONVERGED) == 0
    tied = shortfalls <= max(_TIE, _TOLERANCES * stopping.tolerance)
    best = _earliest(ends, tied.long() + (tied & converged))
    if (same := _relabellings(problem, ends, best)).any():
        best = _earliest(ends, (tied | (same & (shortfalls < _RIVAL))) * (1 + converged))
        same |= _relabellings(problem, ends, best)
    # Maxima can be equally high, as a chain and its mirror image are when seen at even lags.
    visited = ends.visits.minimum(best.visits[:, None]) > _VISITED
    apart = visited & ((ends.theta - best.theta[:, None]).abs() > _ELSEWHERE)
    top = (_at_the_top(ends, stopping) & ~apart[..., problem.model.reported].any(2)) | same
    others = ~top & converged
    disputed = (others & (shortfalls < _RIVAL)).any(1) | (others.any(1) & (top.sum(1) == 1))
    return best.flagged(flag(disputed, Status.SEVERAL_MAXIMA))
