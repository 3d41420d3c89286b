"""The way from a problem to its estimate, for every estimator that finds the highest maximum."""

import torch

from khmm_torch.estimators.core.diagnose import Diagnosis, diagnose, diagnose_maximum
from khmm_torch.estimators.core.maximise import maximise
from khmm_torch.estimators.core.problem import Problem, in_blocks
from khmm_torch.markov.parameterization import Matrices
from khmm_torch.optimize.compiled import search_costs
from khmm_torch.optimize.implicit import through_maximum
from khmm_torch.optimize.solution import Solution, Stopping
from khmm_torch.runtime.batches import concatenate, take
from khmm_torch.runtime.sharing import in_parts


def maximum_likelihood(
    problem: Problem,
    stopping: Stopping,
    start: Matrices | None = None,
    *,
    always_restart: bool = False,
    differentiable: bool = True,
) -> Diagnosis:
    def solve(part: slice, block: Problem) -> Diagnosis:
        solution = flagged_maximum(block, stopping, take(start, part), always_restart)
        if differentiable:
            solution = solution._replace(theta=through_maximum(block.objective, solution))
        return diagnose(block, solution)

    return in_blocks(problem, solve)


def flagged_maximum(
    problem: Problem,
    stopping: Stopping,
    start: Matrices | None = None,
    always_restart: bool = False,
) -> Solution:
    """Threads share a large batch of compiled searches."""

    def of_part(part: slice) -> Solution:
        with torch.no_grad():
            some = problem.take(part)
        maximum = maximise(some, stopping, take(start, part), always_restart)
        return maximum.solution.flagged(diagnose_maximum(some, maximum, confirmed=start is None))

    costs = search_costs(problem.objective) * problem.objective.is_compiled
    return concatenate(in_parts(of_part, costs))
