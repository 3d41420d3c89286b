"""From the solutions of blocks of problems to one `Estimate`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from khmm_torch.estimators.common.clusters import between_sequences, few_clusters
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.common.tally import tally
from khmm_torch.inference.autograd import SharedPass, closed_form
from khmm_torch.markov.model import HMM
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.markov.stationary import has_several_classes
from khmm_torch.markov.unknown_sensor import UnknownSensor
from khmm_torch.optimize.model import LEAST_VISITS
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.uncertainty import NEARLY_UNKNOWN, Errors, from_curvature
from khmm_torch.runtime.batches import choose, concatenate, each
from khmm_torch.runtime.memory import blocks, halving_blocks
from khmm_torch.runtime.transforms import is_tracked, not_differentiable
from khmm_torch.status import Status, warn, warn_about

ErrorsAt = Callable[[Problem, Theta], Errors]


def likelihood_errors(problem: Problem, theta: Theta) -> Errors:
    """The errors of a maximum of the likelihood, which cover all that was estimated."""
    objective = problem.objective
    variability = between_sequences(objective, theta) if problem.clustered else None
    return from_curvature(objective, theta, variability, joint=bool(_estimated(problem)))


def _estimated(problem: Problem) -> tuple[str, ...]:
    """The parts of θ after the transition matrix, unless they are all held."""
    parameterization = problem.parameterization
    if isinstance(parameterization, UnknownSensor):
        return "initial", "sensor"
    return ("initial",) if parameterization.free.numpy()[:, -1].any() else ()


def assemble(
    problem: Problem,
    method: str,
    solve: Callable[[slice, Problem], Solution],
    errors_at: ErrorsAt = likelihood_errors,
    differentiable: bool = True,
) -> Estimate:
    """`solve` gets each block of problems, and its place among them.

    If memory runs out, it begins again from the first problem, in smaller blocks.
    """
    solution = _solved(problem, solve)
    theta, parameterization = solution.theta, problem.parameterization
    transition, free = map(parameterization.transition, (theta, parameterization.free))
    # NumPy's calls cost a fraction of torch's, and a small fit is little but such calls.
    visits = parameterization.transition(solution.visits.numpy())[..., 0]
    unvisited = (visits < LEAST_VISITS) & (free.numpy().sum(2) > 1)
    off_simplex = (theta.detach().numpy() < 0).any(1)
    contradicted = _contradicts_held_zeros(problem, solution)
    flags = (
        (unvisited.any(1), Status.ROW_WITHOUT_EVIDENCE),
        (has_several_classes(transition.detach()).numpy(), Status.REDUCIBLE),
        (off_simplex, Status.OFF_SIMPLEX),
        (contradicted, Status.HELD_ZEROS_CONTRADICTED),
    )
    status = torch.from_numpy(solution.status.numpy() | sum(found * int(x) for found, x in flags))
    if problem.clustered:
        status |= few_clusters(problem.objective.sequences)

    shaped = problem.shaped

    def guarded(tensor: Tensor) -> Tensor:
        message = f"{method} is not differentiable: use fit, two_step or method_of_moments"
        sources = () if differentiable else (parameterization.emissions, parameterization.held)
        return shaped(not_differentiable(tensor, message, *sources))

    @torch.enable_grad()
    def log_likelihood() -> Tensor:
        value = solution.value.where(torch.from_numpy(~contradicted), torch.nan)
        value, outside = (
            value - problem.objective.prior(theta.detach()),
            torch.from_numpy(off_simplex),
        )
        result, emissions = value.to(problem.offset.device), parameterization.emissions
        if value.isnan().any() or (differentiable and is_tracked(theta, emissions)):
            centre = parameterization.project(torch.ones_like(theta))
            parameters = parameterization.parameters(choose(outside, centre, theta))
            shared = SharedPass(Order.VALUE, is_tracked(parameters.emissions))
            result = closed_form(shared, parameters, problem.objective.sequences)
        return guarded(result.where(~outside.to(result.device), -torch.inf) + problem.offset)

    warn_about(status.reshape(problem.batch))
    initial, sensor = parameterization.initial(theta)[:, 0], problem.sensor
    if isinstance(parameterization, UnknownSensor):
        sensor = parameterization.sensor(theta)
    return Estimate(
        model=HMM(guarded(transition), each(shaped, sensor), guarded(initial)),
        method=method,
        iterations=shaped(solution.iterations),
        status=shaped(status),
        rows_without_evidence=shaped(torch.from_numpy(unvisited)),
        _free=shaped(free),
        _pooled=problem.pooled,
        _labels=problem.labels,
        _get_log_likelihood=log_likelihood,
        _get_errors=lambda: _errors(problem, theta.detach(), errors_at, status == 0),
        _estimated=_estimated(problem),
        _get_tally=partial(tally, problem, theta.detach())
        if errors_at is likelihood_errors
        else None,
    )


@halving_blocks
def _solved(problem: Problem, solve: Callable[[slice, Problem], Solution]) -> Solution:
    parts = problem.blocks(len(problem.offset))
    return concatenate([solve(part, problem.take(part)) for part in parts])


@halving_blocks
def _errors(problem: Problem, theta: Theta, errors_at: ErrorsAt, unflagged: Tensor) -> Errors:
    emissions = problem.parameterization.emissions
    groups = blocks(len(theta), 16 * theta.shape[1] ** 2 + 4 * emissions[0].numel())
    errors = concatenate([errors_at(problem.take(part), theta[part]) for part in groups])
    if ((errors.stderr > NEARLY_UNKNOWN).any(1) & unflagged).any():
        warn("UNIDENTIFIED: the data says next to nothing about the entries whose stderr is 0.5")
    return in_batch_shape(errors, problem)


def in_batch_shape(errors: Errors, problem: Problem) -> Errors:
    states = problem.objective.parameterization.states
    slope, curvature = (x.reshape(-1, states, states) for x in (errors.slope, errors.curvature))
    square = errors._replace(slope=slope, curvature=curvature)
    return each(lambda x: x.reshape(*problem.batch, *x.shape[1:]), square)


def _contradicts_held_zeros(problem: Problem, solution: Solution) -> Bool[np.ndarray, " problems"]:
    """Where the leak across held zeros would explain the data better than P does."""
    held = problem.parameterization.held.detach().numpy()
    suspect = (held == 0).any(1) & np.isfinite(solution.value.numpy())
    if suspect.any():
        own = torch.from_numpy(suspect.copy())
        result = problem.objective.take(own).likelihood(solution.theta.detach()[own], Order.SCORE)
        suspect[own.numpy()] = ~result.reliable.numpy()
    return suspect
