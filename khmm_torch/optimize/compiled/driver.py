"""Sharing a batch of searches among threads, in groups that keep Ctrl-C and progress alive."""

import numpy as np
import torch
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize.compiled.records import Model, Problems, Search
from khmm_torch.optimize.compiled.search import search_problems
from khmm_torch.optimize.objective import Objective, pulled_inside
from khmm_torch.optimize.solution import Memory, Solution, Stopping, blank_memory
from khmm_torch.runtime.batches import put, take
from khmm_torch.runtime.compiled import routine
from khmm_torch.runtime.records import Packed, room
from khmm_torch.runtime.sharing import Steps, interruptibly, runs, spread, threads_for
from khmm_torch.status import Status

_GROUP_STEPS = 1_000_000  # enough to pay for making room, and their searches take a moment
_QUICK_STEPS = 50_000  # a search of so few ends before anyone would interrupt it
_PASSES = 20  # what a search costs, when sharing work among threads
_STEPS_TO_BEGIN = 100  # what a pass costs before its first step
_SQUARES = ("curvature", "factor")


def by_newton(
    objective: Objective, theta: Theta, stopping: Stopping, warm_up: int, memory: Memory | None
) -> Solution:
    solution = _searched(objective, theta, stopping, warm_up, memory)
    # A start whose zeros make the data impossible was left as it is.
    if not solution.iterations.all():
        stuck = solution.iterations == 0
        own, start = objective.take(stuck), pulled_inside(objective, theta, stuck)[stuck]
        put(solution, stuck, _searched(own, start, stopping.uncounted(), warm_up, None))
    return solution


def search_costs(objective: Objective) -> Steps:
    return (objective.steps.numpy() + _STEPS_TO_BEGIN) * _PASSES


def _searched(
    objective: Objective, theta: Theta, stopping: Stopping, warm_up: int, memory: Memory | None
) -> Solution:
    (count, size), steps, halt = theta.shape, objective.steps.numpy(), np.zeros(1, bool)
    known_value, curvature = map(Tensor.numpy, memory or blank_memory(count, size))
    problems = Problems(
        free=np.ascontiguousarray(objective.parameterization.free.numpy()),
        steps=steps + 1,
        theta=theta.detach().numpy().copy(),
        value=np.empty(count),
        visits=np.empty((count, size)),
        iterations=np.zeros(count, np.int64),
        converged=np.zeros(count, bool),
        known_value=known_value,
        curvature=curvature,
    )
    rooms = [room(size, size if name in _SQUARES else 1) for name in Model._fields[2:]]
    limits = (stopping.tolerance, stopping.max_iterations, min(warm_up, stopping.max_iterations))
    kernel = routine(search_problems, Search)

    def search(first: int, stop: int) -> None:
        if halt[0]:
            return
        own = take(problems, slice(first, stop))
        compiled = objective.compiled(slice(first, stop))
        model = Model._make([size, compiled.width, *rooms])
        kernel(
            Packed(Search(compiled, own, model, *limits, halt, room(size), room(size))),
            0,
            stop - first,
        )
        stopping.progress(stop - first, int(own.iterations.max()))

    costs = search_costs(objective)
    threads = threads_for(costs.sum())
    calls = runs(costs, threads, _GROUP_STEPS * _PASSES)
    if steps.max() > _QUICK_STEPS:
        interruptibly(lambda: spread(search, calls, threads), lambda: halt.fill(True))
    else:
        spread(search, calls, threads)
    status = ~problems.converged * int(Status.NOT_CONVERGED)
    return Solution(*map(torch.from_numpy, (*problems[2:6], status)))
