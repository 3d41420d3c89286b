"""Iterating to the maximum, by Newton steps or by EM. A problem that is done leaves the batch."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.optimize import compiled, rules
from khmm_torch.optimize.model import expand
from khmm_torch.optimize.newton import Step, expand_start, newton_step
from khmm_torch.optimize.objective import Expansion, Objective
from khmm_torch.optimize.solution import Memory, Solution, Stopping
from khmm_torch.runtime.batches import put, take
from khmm_torch.runtime.devices import CPU, on_host
from khmm_torch.status import Status, flag

# A step that promises a large gain is far from the maximum, where a rough direction serves as well.
_FAR_GAIN, _FAR_PRECISION, _NEAR_PRECISION = 30, 0.1, 0.01
_LOOK_EVERY = 10  # EM iterations on a GPU, where a look waits for all that has been launched


@torch.no_grad()
def by_em(objective: Objective, theta: Theta, stopping: Stopping) -> Solution:
    """Stops once an iteration gains less than the tolerance.

    θ may be on the objective's GPU. A problem that is done then stands still there until the host
    next looks, so the result is the same. The solution is on the CPU.
    """
    solution = _unsolved(theta.new_zeros(theta.shape, device=CPU))
    pending, value = torch.arange(len(theta), device=CPU), theta.new_full((len(theta),), -torch.inf)
    done, idle = value > 0, torch.zeros_like(value, dtype=torch.int64)
    for iteration in range(stopping.max_iterations + 1):
        here, last = objective.expand(theta, Order.SCORE), iteration == stopping.max_iterations
        idle += done
        done |= (here.value - value).abs() < stopping.tolerance
        point, value = theta, here.value
        theta = theta.where(
            done[:, None], objective.parameterization.em_update(theta, here.gradient)
        )
        if not (theta.is_cpu or last or (iteration and iteration % _LOOK_EVERY == 0)):
            continue
        point, reached, visits, waited, ended = on_host(point, value, here.visits, idle, done)
        status = flag(~ended, Status.NOT_CONVERGED)
        put(solution, pending, Solution(point, reached, visits, iteration - waited, status))
        stopping.progress(finished := int(ended.sum()), iteration)
        if finished == len(pending):
            break
        if finished:
            going = (~ended).nonzero()[:, 0]
            objective, pending = objective.take(going), pending[going]
            theta, value, done, idle = (x[going] for x in (theta, value, done, idle))
    return solution


def _warmed_up(objective: Objective, theta: Theta, steps: int) -> Theta:
    """After EM steps while they gain much. Far from a maximum, Newton's may jump onto a zero."""
    theta, pending = theta.clone(), torch.arange(len(theta), device=CPU)
    trial, reached = theta.clone(), torch.full_like(objective.steps, -torch.inf)
    for _ in range(steps):
        here = objective.expand(trial, Order.SCORE)
        better, going = here.value > reached, here.value > reached + rules.WARM_UP_GAIN
        theta[pending[better]] = trial[better]
        if not going.any():
            break
        trial = objective.parameterization.em_update(trial, here.gradient)[going]
        objective, pending, reached = objective.take(going), pending[going], here.value[going]
    return theta


@torch.no_grad()
def by_newton(
    objective: Objective,
    theta: Theta,
    stopping: Stopping,
    warm_up: int = 0,
    memory: Memory | None = None,
    polish: bool = True,
) -> Solution:
    """Stops once a step promises a gain below the tolerance, after taking that step too.

    It begins with up to `warm_up` EM steps, which a start that may be far off needs. A compiled
    search reads and then overwrites the `memory`. Without `polish`, the last step may be left out.
    """
    if objective.is_compiled:
        return compiled.by_newton(objective, theta, stopping, warm_up, memory)
    dense, has_em = objective.has_cheap_hessian, objective.parameterization.unbounded is None
    if warm_up and has_em:
        theta = _warmed_up(objective, theta, min(warm_up, stopping.max_iterations))
    theta, here = expand_start(objective, theta, dense)
    solution, pending = _unsolved(theta), here.value.isfinite().nonzero()[:, 0]
    if len(pending) < len(theta):  # no step leads anywhere from a model that is not valid
        stopping.progress(len(theta) - len(pending), 0)
        if not len(pending):
            return solution
        objective, theta, here = objective.take(pending), theta[pending], take(here, pending)
    damping = theta.new_zeros(len(theta))
    precision, least_gain = _FAR_PRECISION, None if polish else stopping.tolerance
    for iteration in range(1, stopping.max_iterations + 1):
        last = iteration == stopping.max_iterations
        step = newton_step(
            objective,
            theta,
            here,
            precision=precision,
            damping=damping,
            lax=True,
            least_gain=least_gain,
        )
        theta, value = theta.lerp(step.target, step.length[:, None]), step.value.clone()
        gain, small = step.direction.answer.gain, step.direction.answer.gain < stopping.tolerance
        converged = step.direction.answer.optimal & small & (damping == 0)
        # Where the quadratic model is poor, an EM step sets the scale of small entries at once.
        if not last and has_em and (poor := _is_poor(step, here) & ~converged).any():
            theta[poor], value[poor] = _try_em(objective.take(poor), theta[poor], value[poor])

        done = converged | ((step.length == 0) & (value <= here.value) & (damping >= 1))
        status = flag(~done | (~converged & (gain > rules.NEGLIGIBLE_GAIN)), Status.NOT_CONVERGED)
        count = torch.full_like(pending, iteration)
        put(solution, pending, Solution(theta, value, here.visits, count, status))
        stopping.progress(int(done.sum()), iteration)
        if done.all() or last:
            break

        damping = _next_damping(damping, step.length).where(gain >= stopping.tolerance, 0)[~done]
        objective, theta, pending = objective.take(~done), theta[~done], pending[~done]
        precision = _FAR_PRECISION if gain.max() > _FAR_GAIN else _NEAR_PRECISION
        if step.ahead is not None and torch.equal(theta, step.target[~done]):
            here = take(step.ahead, ~done)
        else:
            here = expand(objective, theta, dense)
    return solution


def _is_poor(step: Step, before: Expansion) -> Bool[Tensor, " problems"]:
    promised = step.direction.answer.gain
    missed = (step.value - before.value - promised).abs() > rules.POOR_MODEL * promised
    return (promised > rules.GAIN_WORTH_EM) & (
        missed | step.direction.indefinite | (step.length < 1)
    )


def _try_em(objective: Objective, theta: Theta, value: Tensor) -> tuple[Theta, Tensor]:
    gradient = objective.expand(theta, Order.SCORE).gradient
    updated = objective.parameterization.em_update(theta, gradient)
    better = (reached := objective.value(updated)) > value
    return updated.where(better[:, None], theta), reached.where(better, value)


def _next_damping(damping: Tensor, length: Tensor) -> Float[Tensor, " problems"]:
    raised = (rules.DAMPING_FACTOR * damping).clamp(min=rules.FIRST_DAMPING)
    damping = raised.where(length < 0.5, damping / rules.DAMPING_FACTOR)
    return damping.where(damping >= rules.LEAST_DAMPING, 0)


def _unsolved(theta: Theta) -> Solution:
    zeros = theta.new_zeros(len(theta))
    status = flag(zeros == 0, Status.NOT_CONVERGED)
    return Solution(theta.clone(), zeros - torch.inf, theta.clone(), zeros.long(), status)
