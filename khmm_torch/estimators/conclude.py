"""From the solutions of blocks of problems to one `Estimate`."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.estimators.climb import Solution
from khmm_torch.estimators.estimate import Estimate
from khmm_torch.estimators.objective import Chain
from khmm_torch.estimators.problem import Problem
from khmm_torch.estimators.uncertainty import LARGEST_ERROR, LEAST_VISITS, Errors, from_curvature
from khmm_torch.likelihood.chunks import SCORE, VALUE
from khmm_torch.likelihood.rule import Passes, closed_form
from khmm_torch.model import HMM
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.transforms import is_tracked, not_differentiable
from khmm_torch.stationary import has_several_classes
from khmm_torch.status import Status, flag, warn, warn_about

ErrorsAt = Callable[[Problem, Chain], Errors]


def observed_information(problem: Problem, chain: Chain) -> Errors:
    return from_curvature(problem.objective, chain)


def conclude(
    problem: Problem,
    method: str,
    solve: Callable[[slice, Problem], Solution],
    errors_at: ErrorsAt = observed_information,
    differentiable: bool = True,
) -> Estimate:
    """Solve block by block. A solution's value is NaN where it is left to be computed on demand."""
    parts = [solve(part, block) for part, block in problem.blocks()]
    chain, value, visits, iterations, status = map(torch.cat, zip(*parts, strict=True))
    objective, states, device = problem.objective, problem.states, problem.offset.device
    free = objective.free[:, :states]
    unvisited = (visits[:, :states] < LEAST_VISITS) & (free.sum(2) > 1)
    off_simplex = (chain < 0).any((1, 2))
    status |= flag(unvisited.any(1), Status.ROW_WITHOUT_EVIDENCE) | flag(
        off_simplex, Status.OFF_SIMPLEX
    )
    status |= flag(has_several_classes(chain[:, :states].detach()), Status.REDUCIBLE)
    contradicted = _contradicted(problem, chain.detach(), value)
    status |= flag(contradicted, Status.HELD_ZEROS_CONTRADICTED)
    value = (value - objective.prior(chain.detach())).where(~contradicted, torch.nan)

    def shaped(tensor: Tensor) -> Tensor:
        tensor = tensor.reshape((*problem.batch, *tensor.shape[1:])).to(device)
        return tensor.to(problem.dtype) if tensor.is_floating_point() else tensor

    def guarded(tensor: Tensor) -> Tensor:
        if differentiable:
            return tensor
        message = f"{method} is not differentiable: use fit, two_step or method_of_moments"
        return not_differentiable(tensor, message, objective.table, objective.held)

    @torch.enable_grad()
    def log_likelihood() -> Tensor:
        result = value.to(device)
        if value.isnan().any() or (differentiable and is_tracked(chain, objective.table)):
            inside = objective.fill(torch.ones_like(chain)).where(off_simplex[:, None, None], chain)
            passes = Passes(VALUE, is_tracked(objective.table))
            result = closed_form(passes, inside.to(device), objective.table, objective.sequences)
        return shaped(guarded(result.where(~off_simplex.to(device), -torch.inf) + problem.offset))

    def errors() -> Errors:
        size = chain[0].numel()
        groups = blocks(len(chain), 16 * size**2 + 4 * objective.table[0].numel())
        pieces = [errors_at(problem.take(part), chain.detach()[part]) for part in groups]
        whole = Errors(*map(torch.cat, zip(*pieces, strict=True)))
        unknown = (whole.stderr > 0.999 * LARGEST_ERROR).any((1, 2))
        if (unknown & (status == 0)).any():
            warn(
                "UNIDENTIFIED: the data says next to nothing about the entries whose stderr is 0.5"
            )
        return Errors(*(x.reshape(*problem.batch, *x.shape[1:]) for x in whole))

    warn_about(status.reshape(problem.batch))
    sensor = None if problem.sensor is None else shaped(problem.sensor)
    return Estimate(
        model=HMM(shaped(guarded(chain[:, :states])), sensor, shaped(guarded(chain[:, states]))),
        method=method,
        iterations=shaped(iterations),
        status=shaped(status),
        rows_without_evidence=shaped(unvisited),
        _free=shaped(free),
        _pooled=problem.pooled,
        _get_log_likelihood=log_likelihood,
        _get_errors=errors,
    )


def _contradicted(problem: Problem, chain: Chain, value: Float[Tensor, " G"]) -> Tensor:
    """Where moves across held zeros, at 1e-100 each, would explain the data better than P does."""
    suspect = (problem.objective.held == 0).any((1, 2)) & value.isfinite()
    if suspect.any():
        reliable = problem.objective.take(suspect).sweep(chain[suspect], SCORE).reliable
        suspect = suspect.index_put((suspect,), ~reliable.cpu())
    return suspect
