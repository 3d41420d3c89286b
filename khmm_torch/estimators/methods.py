"""The estimators that read whole sequences. docs/interface.md describes their common arguments."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from jaxtyping import Float, Int
from torch import Tensor
from tqdm.auto import tqdm

from khmm_torch.arguments import non_negative, whole_number
from khmm_torch.estimators import climb, newton, sensitivity, starts
from khmm_torch.estimators.bounds import Polytope, checked_bound
from khmm_torch.estimators.climb import Progress, Solution
from khmm_torch.estimators.conclude import conclude
from khmm_torch.estimators.estimate import Estimate
from khmm_torch.estimators.moment_errors import moment_errors
from khmm_torch.estimators.objective import Chain, Objective
from khmm_torch.estimators.problem import Problem, neutral, pose
from khmm_torch.estimators.uncertainty import is_unidentified
from khmm_torch.model import ArrayLike, Observations
from khmm_torch.status import Status, flag

Bound = Polytope | ArrayLike | float | None


def method_of_moments(
    y: Observations,
    sensor: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
    bound: Bound = None,
    stationary: bool | None = None,
) -> Estimate:
    """The convex fit to the frequencies of pairs: consistent, very fast, and not efficient.

    `bound` is a floor on the stationary distribution, or a `Polytope` that holds it. `stationary`
    requires each state to be entered as often as it is left; by default that applies to a single
    sequence without gaps or held entries.
    """
    problem = pose(y, sensor, initial, lengths, pooled, known, pseudocount)
    polytope = checked_bound(bound, problem)

    def solve(part: slice, block: Problem) -> Solution:
        chain, visits, status = starts.from_moments(block, polytope.take(part), stationary)
        starts.require_full_rank(problem, part, status)
        unknown = torch.full_like(visits[:, 0], torch.nan)
        return Solution(chain, unknown, visits, torch.zeros_like(status), status)

    return conclude(problem, "method_of_moments", solve, moment_errors)


def two_step(
    y: Observations,
    sensor: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
    bound: Bound = None,
    stationary: bool | None = None,
    constrained: bool = True,
) -> Estimate:
    """The moment estimate and exactly one Newton step: asymptotically as good as the maximum.

    The result is a stochastic matrix, and no less likely than the moment estimate. With
    `constrained=False` it is the paper's bare step, which promises neither.
    """
    problem = pose(y, sensor, initial, lengths, pooled, known, pseudocount)
    polytope = checked_bound(bound, problem)

    def solve(part: slice, block: Problem) -> Solution:
        chain, _, status = starts.from_moments(block, polytope.take(part), stationary)
        starts.require_full_rank(problem, part, status)
        return _one_step(block.objective, chain, status, constrained)

    return conclude(problem, "two_step", solve)


def fit(
    y: Observations,
    sensor: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
    start: ArrayLike | Estimate | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = 200,
    progress: bool = False,
) -> Estimate:
    """The maximum-likelihood estimate: `two_step`, and more steps for the problems that need them.

    `start` replaces the moment estimate. A problem is done when a step promises to raise the
    log-likelihood by less than `tolerance`.
    """
    problem = pose(y, sensor, initial, lengths, pooled, known, pseudocount)
    given, polytope = problem.start(start), checked_bound(None, problem)
    limits = _limits(tolerance, max_iterations)

    def solve(part: slice, block: Problem) -> Solution:
        with torch.no_grad():
            if given is None:
                chain, _, status = starts.from_moments(block, polytope.take(part), None)
                # Zeros that are only noise can cut a state off, and trap the search.
                chain = starts.off_zeros(block.objective, chain)
            else:
                chain, status = starts.from_matrix(block, given[part])
        solution = climb.by_newton(block.objective, chain, *limits, report)
        chain = sensitivity.through_maximum(block.objective, solution.chain)
        return solution._replace(
            chain=chain, status=solution.status | status & ~Status.INEXACT_MOMENTS
        )

    with _progress_bar(problem, "fit", progress) as report:
        return conclude(problem, "fit", solve)


def baum_welch(
    y: Observations,
    sensor: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
    start: ArrayLike | Estimate | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 5000,
    progress: bool = False,
) -> Estimate:
    """EM with the sensor held fixed. It is the baseline, and is not differentiable.

    A problem is done when an iteration raises the log-likelihood by less than `tolerance`.
    """
    problem = pose(y, sensor, initial, lengths, pooled, known, pseudocount)
    given, limits = problem.start(start), _limits(tolerance, max_iterations)

    @torch.no_grad()
    def solve(part: slice, block: Problem) -> Solution:
        objective = block.objective
        moves = neutral(objective)[:, : block.states] if given is None else given[part]
        chain, status = starts.from_matrix(block, moves)
        # EM never leaves a zero.
        solution = climb.by_em(objective, starts.off_zeros(objective, chain), *limits, report)
        return solution._replace(status=solution.status | status)

    with _progress_bar(problem, "EM", progress) as report:
        return conclude(problem, "baum_welch", solve, differentiable=False)


def _one_step(
    objective: Objective, start: Chain, status: Int[Tensor, " G"], constrained: bool
) -> Solution:
    start, local = climb.expand_start(objective, start, objective.is_dense or not constrained)
    with torch.no_grad():
        origin = start.detach()
        model = newton.quadratic_model(objective, origin, local)
        step = newton.propose(model) if constrained else newton.bare_step(model)
        target = step.answer.x.reshape(origin.shape)
        share: Float[Tensor, " G"] = torch.ones_like(local.value)
        value = share * torch.nan
        if constrained:
            target = objective.fill(target)
            share, value = newton.backtrack(
                objective, origin, target, local.value, objective.value(target)
            )
            stuck = ~step.answer.optimal | ((share == 0) & (step.answer.gain > 1e-5))
            status = status | flag(stuck, Status.NOT_CONVERGED)
        flat = is_unidentified(model, origin, local.visits) & ~step.indefinite
        status = (
            status
            | flag(step.indefinite, Status.INDEFINITE_HESSIAN)
            | flag(flat, Status.UNIDENTIFIED)
        )
    chain = start.lerp(
        sensitivity.through_step(objective, start, target, step), share[:, None, None]
    )
    return Solution(chain, value, local.visits, torch.ones_like(status), status)


def _limits(tolerance: float, max_iterations: int) -> tuple[float, int]:
    return non_negative(tolerance, "tolerance"), whole_number(max_iterations, "max_iterations", 1)


@contextmanager
def _progress_bar(problem: Problem, name: str, shown: bool) -> Iterator[Progress]:
    if not shown:
        yield lambda finished: None
        return
    iterations = 0
    with tqdm(total=len(problem.offset), desc=name, unit="problem", miniters=0) as bar:

        def report(finished: int) -> None:
            nonlocal iterations
            iterations += 1
            bar.set_postfix(iteration=iterations, refresh=False)
            bar.update(finished)

        yield report
