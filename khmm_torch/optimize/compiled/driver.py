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
_CUBE_A_STEP = 10  # finding a direction in n entries costs about n³ over this, in steps
_PASSES = 20  # what a search costs, when sharing work among threads
_STEPS_TO_BEGIN = 100  # what a pass costs before its first step
_SQUARES = ("curvature", "factor")


def by_newton(
    objective: Objective, theta: Theta, stopping: Stopping, warm_up: int, memory: Memory | None
) -> Solution:
    solution = _searched(objective, theta, stopping, warm_up, memory)
    # A start whose zeros make the data impossible was left as it is.
    if (stuck := solution.iterations.numpy() == 0).any():
        start = pulled_inside(objective, theta, stuck)[stuck]
        retried = _searched(objective.take(stuck), start, stopping.uncounted(), warm_up, None)
        put(solution, stuck, retried)
    return solution


def search_costs(objective: Objective) -> Steps:
    return (objective.steps.numpy() + _STEPS_TO_BEGIN) * _PASSES


def _searched(
    objective: Objective, theta: Theta, stopping: Stopping, warm_up: int, memory: Memory | None
) -> Solution:
    (count, size), steps = theta.shape, objective.steps.numpy()
    known_value, curvature = map(Tensor.numpy, memory or blank_memory(count, size))
    problems = Problems(
        free=np.ascontiguousarray(objective.parameterization.free.numpy()),
        steps=steps + 1,
        theta=theta.numpy(force=True).copy(),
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
        group = take(problems, slice(first, stop))
        compiled = objective.compiled(slice(first, stop))
        model = Model._make([size, compiled.width, *rooms])
        record = Packed(Search(compiled, group, model, *limits, room(size), room(size)))
        # At worst, every iteration that is allowed makes a Hessian and factors it several times.
        iteration = (
            compiled.steps * compiled.hessian_cost + (stop - first) * size**3 // _CUBE_A_STEP
        )
        worst = iteration * stopping.max_iterations
        interruptibly(lambda: kernel(record, 0, stop - first), compiled.halt, worst)
        stopping.progress(stop - first, int(group.iterations.max()))

    costs = search_costs(objective)
    threads = threads_for(costs.sum())
    spread(search, runs(costs, threads, _GROUP_STEPS * _PASSES), threads)
    status = ~problems.converged * int(Status.NOT_CONVERGED)
    return Solution(*map(torch.from_numpy, (*problems[2:6], status)))
