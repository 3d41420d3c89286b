"""The paper's estimator: the moment estimate, and one Newton step."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data.arguments import whole_number
from khmm_torch.data.observations import ArrayLike, Observations
from khmm_torch.data.preparation import prepare
from khmm_torch.data.sequences import Sequences
from khmm_torch.estimators.core.diagnose import Diagnosis, diagnose, diagnose_maximum
from khmm_torch.estimators.core.likelihood import Likelihood
from khmm_torch.estimators.core.maximise import examined
from khmm_torch.estimators.core.options import explains_options
from khmm_torch.estimators.core.problem import Problem, in_blocks, pose
from khmm_torch.estimators.core.report import report
from khmm_torch.estimators.core.starts import checked_start
from khmm_torch.estimators.moments.bounds import Bound, checked_bound
from khmm_torch.estimators.moments.estimator import moment_estimate
from khmm_torch.estimators.shortfall import errors_short_of_maximum, looked_ahead
from khmm_torch.inference.autograd import SharedPass, closed_form
from khmm_torch.markov.constraints import free_matrix
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Derivatives, Order, Parameters
from khmm_torch.optimize.implicit import through_step
from khmm_torch.optimize.model import expand
from khmm_torch.optimize.newton import expand_start, newton_step
from khmm_torch.optimize.objective import Expansion, Objective, pulled_inside
from khmm_torch.optimize.rules import NEGLIGIBLE_GAIN
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.estimate import Estimate
from khmm_torch.runtime.batches import choose, each
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.eager import eager, import_compiler
from khmm_torch.runtime.forward_mode import forward_mode
from khmm_torch.runtime.private_torch import without_function_modes
from khmm_torch.runtime.transformable import transformable
from khmm_torch.status import Status, flag

_STEEPEST = 1e3  # score for each step of the data; at a maximum it is below one


@eager
@transformable
@explains_options
def two_step(
    y: Observations,
    sensor: ArrayLike | Distribution | None = None,
    initial: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
    bound: Bound = None,
    stationary: bool | None = None,
    constrained: bool = True,
    weights: ArrayLike | None = None,
    start: ArrayLike | Estimate | None = None,
    steps: int = 1,
) -> Estimate:
    """The moment estimate and one Newton step: asymptotically as good as the maximum.

    With little data or a slow chain, one step falls short. The errors then grow to include the
    distance that is left, and `FAR_FROM_MAXIMUM` says when that is large. With `start` or several
    `steps`, a constrained step first moves away from zeros that the data all but rules out.

    Args:
        y: Symbols from 0 to Y - 1 of shape (..., steps), with `MISSING` for a step that passed
            unseen; a list of such sequences; or `Evidence`. Leading axes are independent problems.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
        sensor: Shape (..., X, Y). Entry [i, k] is the probability of seeing symbol k in state i.
            Or a `Distribution` of batch shape (..., X): `y` then holds its readings, or NaN.
            None with `Evidence`.
        initial: The distribution of the first state, of shape (..., X). None estimates it where
            several sequences are pooled, and takes it as uniform otherwise.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which share one transition matrix.
        known: Shape (..., X, X): NaN where the transition matrix is free, and a probability where
            it is held.
        pseudocount: Added to the count of every free entry, those of an estimated `initial`
            included, which keeps them all positive.
        bound: Limits the stationary distribution in the moment problem: a floor, as a number or
            of shape (..., X), or a `Polytope`. The default has no limit.
        stationary: Whether the moment problem enters each state as often as it leaves it. By
            default that applies to a single sequence without gaps or held entries.
        constrained: Whether the step keeps the matrix stochastic, and no less likely than its
            start. False takes the paper's bare step, which promises neither.
        weights: One per sequence, of shape (...): it counts that many times.
        start: A matrix of shape (..., X, X), or an `Estimate`, to step from in place of the moment
            estimate. It goes without `bound` and `stationary`.
        steps: How many Newton steps to take. A bare step that leaves the simplex is the last.

    Returns:
        An `Estimate` whose `transition` has shape (..., X, X). It is differentiable in `sensor`,
            `initial`, `Evidence` and `start`.

    Raises:
        ValueError: If the input is wrong, the data is impossible, the bound is infeasible, or the
            sensor is rank-deficient and there is no `start`.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.random_hmm(3, 3, batch=8, seed=0)
        >>> estimate = khmm.two_step(khmm.sample(model, 20_000, seed=1), model.sensor)
        >>> bool((estimate.transition - model.transition).abs().max() < 0.05)
        True
    """
    chain = {"known": known, "initial": initial}
    panel = prepare(y, sensor, chain, lengths=lengths, pooled=pooled, weights=weights)
    problem, polytope = pose(panel, free_matrix(panel), pseudocount), checked_bound(bound, panel)
    matrices, steps = checked_start(start, panel), whole_number(steps, "steps", 1)
    if start is not None and not (bound is None and stationary is None):
        raise ValueError("bound and stationary shape the moment problem, which start= replaces")
    # One step from the moment estimate is the paper's estimator, and stays exactly that.
    off_cliffs = bool(constrained) and (start is not None or steps > 1)

    def solve(part: slice, block: Problem) -> Diagnosis:
        block = replace(block, objective=block.objective.remembering(Order.FISHER_DIAGONAL))
        if matrices is None:
            moments = moment_estimate(part, block, polytope, stationary)
            theta, status = moments.theta, moments.status
        else:
            theta = block.model.of(matrices[part], block.first_states)
            status = torch.zeros(len(block), dtype=torch.int64, device=CPU)
        solution, here = _stepped(partial(_one_step, block, constrained, off_cliffs), theta, steps)
        solution = solution.flagged(status)
        ahead = looked_ahead(block, solution, here)
        status = ahead.status | diagnose_maximum(block, examined(block, ahead), confirmed=False)
        return diagnose(block, solution.flagged(status))

    return report(problem, in_blocks(problem, solve), "two_step", errors_short_of_maximum)


def _stepped(
    step: Callable[[Theta], tuple[Solution, Expansion]], start: Theta, steps: int
) -> tuple[Solution, Expansion]:
    """The end of the last step, and the expansion at its start."""
    solution, here = step(start)
    for _ in range(steps - 1):
        # Off the simplex there is no likelihood, so a bare step that leaves it is the last.
        inside = (solution.theta >= 0).all(1)
        further, there = step(choose(inside, solution.theta, start))
        further = further._replace(iterations=solution.iterations + 1)
        solution, here = choose(inside, further, solution), choose(inside, there, here)
    return solution, here


def _off_cliffs(objective: Objective, theta: Theta, here: Expansion) -> tuple[Theta, Expansion]:
    """Moved inward where a free entry is so much too small that each step would only double it."""
    steepest = here.gradient.where(objective.parameterization.free, 0).amax(1)
    if not (steep := steepest > _STEEPEST * objective.steps).any():
        return theta, here
    inward = pulled_inside(objective, theta, steep.numpy())
    there = expand(objective, inward.detach(), here.hessian is not None)
    better = steep & (there.value > here.value)
    return choose(better, inward, theta), choose(better, there, here)


def _one_step(
    problem: Problem, constrained: bool, off_cliffs: bool, start: Theta
) -> tuple[Solution, Expansion]:
    plain = problem.objective
    objective = _AutogradLikelihood(
        problem.model, plain.sequences, plain.counts, recent=plain.recent
    )
    dense = objective.has_cheap_hessian or not constrained
    start, here = expand_start(objective, start, dense)
    if off_cliffs:
        start, here = _off_cliffs(objective, start, here)
    step = newton_step(objective, start.detach(), here, constrained=constrained)
    answer, indefinite = step.direction.answer, step.direction.indefinite
    stuck = ~answer.optimal | ((step.length == 0) & (answer.gain > NEGLIGIBLE_GAIN))
    status = flag(stuck & bool(constrained), Status.NOT_CONVERGED)
    status |= flag(indefinite, Status.INDEFINITE_HESSIAN)
    theta = through_step(objective, start, step)
    return Solution(theta, step.value, here.visits, torch.ones_like(status), status), here


class _AutogradLikelihood(Likelihood):
    """Takes its Hessian from `torch.func.hessian`, as a user's own Newton step would."""

    def pass_over(self, parameters: Parameters, order: Order, with_emissions: bool) -> Derivatives:
        if order < Order.HESSIAN:
            return super().pass_over(parameters, order, with_emissions)
        shared, (codes, *layout, picks) = SharedPass(Order.HESSIAN, exact=False), self.sequences

        def value(distributions: Tensor, emissions: Tensor, *layout: Tensor) -> Tensor:
            sequences = Sequences._make([codes, *layout, picks])
            return closed_form(shared, Parameters(distributions, emissions), sequences)

        inputs = (*each(Tensor.detach, parameters), *layout)
        result = shared.up_to(Order.HESSIAN, parameters, self.sequences)
        import_compiler()
        with forward_mode() as available:
            if not available:  # the pass has the same numbers
                return result
            with without_function_modes():  # torch 2.7 fails here under a default device
                hessian = torch.func.vmap(torch.func.hessian(value))(*inputs)
        return result._replace(hessian=hessian.flatten(3).flatten(1, 2))
