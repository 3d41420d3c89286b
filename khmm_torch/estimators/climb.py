"""Iterating to the maximum: by Newton steps, or by EM."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.arguments import CPU
from khmm_torch.estimators import newton
from khmm_torch.estimators.objective import Chain, Local, Objective
from khmm_torch.estimators.problem import pulled_inside
from khmm_torch.estimators.uncertainty import is_unidentified
from khmm_torch.likelihood.chunks import SCORE
from khmm_torch.status import Status, flag

Progress = Callable[[int], None]
"""Told after each iteration how many problems it finished."""


class Solution(NamedTuple):
    """`value` is the objective's, and `visits` the expected number of moves out of each state."""

    chain: Chain
    value: Float[Tensor, " G"]
    visits: Float[Tensor, "G rows"]
    iterations: Int[Tensor, " G"]
    status: Int[Tensor, " G"]


def expand_start(objective: Objective, chain: Chain, dense: bool) -> tuple[Chain, Local]:
    """A start, moved off its zeros if they make the data impossible, and the expansion there."""
    with torch.no_grad():
        local = newton.expand(objective, chain, dense)
    if (stuck := ~local.value.isfinite()).any():
        chain = pulled_inside(objective, chain, stuck)
        with torch.no_grad():
            again = newton.expand(objective.take(stuck), chain[stuck], dense)
        for whole, part in zip(local, again, strict=True):
            whole[stuck] = part
    return chain, local


def em_update(objective: Objective, chain: Chain, score: Chain) -> Chain:
    """An entry times its score is its expected count. A row with no count stays as it is."""
    counts = chain * score
    return objective.fill(counts.where(counts.sum(2, keepdim=True) > 1e-30, chain))


@torch.no_grad()
def by_em(
    objective: Objective, chain: Chain, tolerance: float, cap: int, progress: Progress
) -> Solution:
    solution, pending = _unfinished(chain), torch.arange(len(chain), device=CPU)
    for iteration in range(cap + 1):
        local = objective.around(chain, SCORE)
        done = (local.value - solution.value[pending]).abs() < tolerance
        _record(solution, pending, chain, local.value, local.visits, iteration)
        solution.status[pending[done]] = 0
        progress(int(done.sum()))
        if done.all():
            break
        chain, pending = em_update(objective, chain, local.score)[~done], pending[~done]
        objective = objective.take(~done)
    return solution


@torch.no_grad()
def by_newton(
    objective: Objective, chain: Chain, tolerance: float, cap: int, progress: Progress
) -> Solution:
    """Stops once a step promises a gain below `tolerance`, after taking that step too."""
    solution, pending = _unfinished(chain), torch.arange(len(chain), device=CPU)
    dense, caution = objective.is_dense, chain.new_zeros(len(chain))
    chain, local = expand_start(objective, chain, dense)
    precision = 0.1
    for iteration in range(1, cap + 1):
        model = newton.quadratic_model(objective, chain, local, precision)
        step = newton.propose(model, 100 if dense else 2, caution)
        target = objective.fill(step.answer.x.reshape(chain.shape))
        noise = 1e-14 * local.value.abs() + 1e-13
        # Without a Hessian, the next expansion costs little more than the check of this step.
        ahead = None if dense else newton.expand(objective, target, dense)
        at_target = objective.value(target) if ahead is None else ahead.value
        share, value = newton.backtrack(objective, chain, target, local.value - noise, at_target)
        chain, gain = chain.lerp(target, share[:, None, None]), step.answer.gain
        value = value.where(share > 0, local.value)
        converged = step.answer.optimal & (gain < tolerance) & (caution == 0)

        # Where the quadratic model is poor, an EM step sets the scale of small entries at once.
        progress_made = value - local.value
        poor = (gain > 1e-4) & (
            ((progress_made - gain).abs() > 0.2 * gain) | step.indefinite | (share < 1)
        )
        if poor.any() and iteration < cap:
            chain[poor], value[poor] = _try_em(objective.take(poor), chain[poor], value[poor])
        stalled = (share == 0) & (value <= local.value) & (caution >= 1)
        caution = torch.where(share < 0.5, (16 * caution).clamp(min=1e-4), caution / 16)
        caution = caution.where((caution >= 1e-8) & (gain >= tolerance), 0)

        _record(solution, pending, chain, value, local.visits, iteration)
        done = converged | stalled
        if done.any():
            status = flag(~converged & (gain > 1e-5), Status.NOT_CONVERGED)[done]
            unidentified = is_unidentified(model.take(done), chain[done], local.visits[done])
            solution.status[pending[done]] = status | flag(unidentified, Status.UNIDENTIFIED)
        progress(int(done.sum()))
        if done.all() or iteration == cap:
            break
        objective, chain, pending, caution = (
            objective.take(~done),
            chain[~done],
            pending[~done],
            caution[~done],
        )
        precision = 0.1 if gain.max() > 30 else 0.01
        if ahead is not None and torch.equal(chain, target[~done]):
            local = ahead.take(~done)
        else:
            local = newton.expand(objective, chain, dense)
    return solution


def _try_em(objective: Objective, chain: Chain, value: Tensor) -> tuple[Chain, Float[Tensor, " G"]]:
    updated = em_update(objective, chain, objective.around(chain, SCORE).score)
    reached = objective.value(updated)
    better: Bool[Tensor, " G"] = reached > value
    return updated.where(better[:, None, None], chain), reached.where(better, value)


def _unfinished(chain: Chain) -> Solution:
    zeros = chain.new_zeros(len(chain))
    status = zeros.long() + Status.NOT_CONVERGED
    return Solution(chain.clone(), zeros - torch.inf, chain.sum(2), zeros.long(), status)


def _record(
    solution: Solution,
    problems: Tensor,
    chain: Chain,
    value: Tensor,
    visits: Tensor,
    iteration: int,
) -> None:
    solution.chain[problems], solution.value[problems] = chain, value
    solution.visits[problems], solution.iterations[problems] = visits, iteration
