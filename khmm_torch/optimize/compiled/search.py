"""`iterate.by_newton` for one problem at a time. While its steps do well, it keeps its Hessian."""

import math

from khmm_torch.markov.parameters import NO_COUNT, STEEPEST_SCORE
from khmm_torch.optimize import rules
from khmm_torch.optimize.compiled.direction import find_direction
from khmm_torch.optimize.compiled.records import Model, Search
from khmm_torch.runtime.algebra import Vector, add_multiple, copy, dot
from khmm_torch.runtime.compiled import call
from khmm_torch.runtime.subroutines import inlined, subroutine

_ROUGH_HESSIANS = 2  # a search that needs more is badly served by its sample
_LAST_STEPS = 10  # before the cap are exact, since those are fewer, if dearer
_EM_STRIDE = 2  # plain EM steps that one with momentum is worth
# A step that promises as little as the first, and ends as near to a known maximum's value as the
# second, has found that maximum again.
_LAST_GAIN, _ARRIVED = 1e-2, 1e-3
_FAST = 0.4  # a step is slow if it promises more than this share of the last one's gain
_SLOW_SHARE = 4  # a Hessian is made anew once slow steps have cost this part of it
# A quasi-Newton step does not square the error. So it must also be this share of the tolerance
# long, or else, where the objective is flat, promise this share of it.
_POLISHED_STEP, _POLISHED_GAIN = 0.1, 1e-8


def search_problems(search: Search, first: int, stop: int) -> None:
    for problem in range(first, stop):
        if not search.objective.halt[0]:
            _search(search, problem)


@inlined
def _search(search: Search, problem: int) -> None:
    model, problems, trial = search.model, search.problems, search.objective.theta
    at = problem * model.size
    for k in range(model.size):
        trial[k], model.free[k] = problems.theta[at + k], problems.free[at + k]
    value = _try(search, problem)
    _accept(search, problem)
    if value > -math.inf:
        value = _warm_up(search, problem, value)
        size, kept = model.size * model.size, problems.curvature + at * model.size
        copy(model.curvature, kept, size)
        value = _iterate(search, problem, value)
        if problems.converged[problem]:
            problems.known_value[problem] = value
            copy(kept, model.curvature, size)
    problems.value[problem] = value


@inlined
def _warm_up(search: Search, problem: int, value: float) -> float:
    """EM with momentum, in which each step goes about as far as `_EM_STRIDE` plain ones."""
    coasting = False
    for _ in range(0, search.warm_up_steps, _EM_STRIDE):
        before, value = value, _try_em(search, problem, value, coasting)
        overshot, worth = coasting and value <= before, _EM_STRIDE if coasting else 1
        if search.objective.halt[0] or (
            value < before + rules.WARM_UP_GAIN * worth and not overshot
        ):
            break
        coasting = value > before
    return value


@inlined
def _iterate(search: Search, problem: int, value: float) -> float:
    """`slack` counts the slow steps that the curvature may still take before it is made anew."""
    model, objective, problems = search.model, search.objective, search.problems
    damping, gain, hessians, known = 0.0, math.inf, 0, problems.known_value[problem]
    slack = -1 if math.isnan(known) else objective.hessian_cost // _SLOW_SHARE
    unhurried = search.max_iterations - _LAST_STEPS * math.isnan(known)
    while problems.iterations[problem] < search.max_iterations and not objective.halt[0]:
        problems.iterations[problem] += 1
        hurried = problems.iterations[problem] > unhurried
        fresh, last_gain, before = slack < 0 or hurried, gain, value
        rough = hessians < _ROUGH_HESSIANS and objective.sampled[problem] != 0 and not hurried
        exact = fresh and not rough
        if fresh:
            _set_curvature(search, objective.sample if rough else objective.hessian, problem)
            hessians, slack = hessians + 1, objective.hessian_cost // _SLOW_SHARE
        _set_diagonal(model, problems.steps[problem])
        gain, optimal, indefinite = find_direction(model, damping)
        short = dot(model.step, model.step, model.size) < (_POLISHED_STEP * search.tolerance) ** 2
        length, value = _backtrack(search, problem, value)
        missed = gain > rules.GAIN_WORTH_EM and abs(value - before - gain) > rules.POOR_MODEL * gain
        slow = not fresh and gain > _FAST * last_gain
        slack -= slow
        if length < 1 or indefinite or damping or (missed and exact):
            slack = -1
        else:
            _update_curvature(search)
        if length:
            _accept(search, problem)
        if gain > rules.GAIN_WORTH_EM and slack < 0:
            value = _try_em(search, problem, value, False)
        settled = exact or short or gain < _POLISHED_GAIN * search.tolerance or (slow and slack < 0)
        if settled and gain < search.tolerance and not hessians and known < math.inf:
            settled, slack = False, -1  # another maximum's curvature cannot vouch for this point
        arrived = gain < _LAST_GAIN and 0 <= known - value < _ARRIVED
        if optimal and not damping and (arrived or (settled and gain < search.tolerance)):
            problems.converged[problem] = True
            break
        if exact and not length and value <= before and damping >= 1:
            problems.converged[problem] = gain <= rules.NEGLIGIBLE_GAIN
            break
        damping = _next_damping(damping, length < 0.5 and exact) * (gain >= search.tolerance)
    return value


@inlined
def _next_damping(damping: float, raised: bool) -> float:
    if raised:
        damping *= rules.DAMPING_FACTOR
        return damping if damping > rules.FIRST_DAMPING else rules.FIRST_DAMPING
    damping /= rules.DAMPING_FACTOR
    return damping if damping >= rules.LEAST_DAMPING else 0.0


@subroutine
def _try(search: Search, problem: int) -> float:
    """The value and gradient at the objective's θ."""
    objective, gradient, free = search.objective, search.gradient, search.model.free
    call(objective.routine, objective.score, problem, problem + 1)
    value, steepness = objective.value[0], 0.0
    for k in range(search.model.size):
        gradient[k] = objective.gradient[k] if free[k] else 0.0
        steepness += abs(gradient[k])
        if free[k] and objective.pseudocount:
            value += objective.pseudocount * math.log(objective.theta[k])
            gradient[k] += objective.pseudocount / objective.theta[k] if objective.theta[k] else 0.0
    return value if steepness < STEEPEST_SCORE and value > -math.inf else -math.inf


@subroutine
def _accept(search: Search, problem: int) -> None:
    """Move to the point last tried."""
    model, objective, at = search.model, search.objective, problem * search.model.size
    for row in range(0, model.size, model.width):
        visits = dot(objective.theta + row, objective.gradient + row, model.width)
        for k in range(row, row + model.width):
            model.theta[k] = search.problems.theta[at + k] = objective.theta[k]
            model.gradient[k], search.problems.visits[at + k] = search.gradient[k], visits


@subroutine
def _project(model: Model, weights: Vector) -> None:
    """In each row the free entries keep their sum. Without any weight they keep their values."""
    for row in range(0, model.size, model.width):
        total = share = 0.0
        for k in range(row, row + model.width):
            weights[k] = weights[k] if model.free[k] and weights[k] > 0 else 0.0
            total, share = total + weights[k], share + model.theta[k] * (not model.free[k])
        for k in range(row, row + model.width):
            moves = model.free[k] and total > NO_COUNT
            weights[k] = weights[k] / total * (1 - share) if moves else model.theta[k]


@subroutine
def _try_em(search: Search, problem: int, value: float, coasting: bool) -> float:
    model, trial = search.model, search.objective.theta
    for k in range(model.size):
        trial[k] = model.theta[k] * model.gradient[k]
        trial[k] *= math.sqrt(search.momentum[k]) if coasting else 1.0
    _project(model, trial)
    reached = _try(search, problem)
    if not reached > value:
        return value
    for k in range(model.size):
        search.momentum[k] = trial[k] / model.theta[k] if model.theta[k] else 0.0
    _accept(search, problem)
    return reached


@inlined
def _backtrack(search: Search, problem: int, value: float) -> tuple[float, float]:
    """The length at which the model's step loses no more than rounding, and the value there."""
    model, trial, length = search.model, search.objective.theta, 1.0
    floor = value - rules.RELATIVE_NOISE * abs(value) - rules.ABSOLUTE_NOISE
    for k in range(model.size):
        trial[k] = model.theta[k] + model.step[k]
    _project(model, trial)
    for _ in range(rules.HALVINGS):
        reached = _try(search, problem)
        if reached >= floor:
            return length, reached
        length /= 2
        for k in range(model.size):
            trial[k] = (trial[k] + model.theta[k]) / 2
    return 0.0, value


@inlined
def _set_curvature(search: Search, record: int, problem: int) -> None:
    model, objective, size = search.model, search.objective, search.model.size
    copy(objective.theta, model.theta, size)
    call(objective.routine, record, problem, problem + 1)
    for k in range(size):
        row = model.curvature + k * size
        for m in range(size):
            half = objective.half_hessian[k * size + m] + objective.half_hessian[m * size + k]
            row[m] = -half if model.free[k] and model.free[m] else 0.0
        if model.free[k] and model.theta[k]:
            row[k] += objective.pseudocount / model.theta[k] / model.theta[k]


@inlined
def _set_diagonal(model: Model, steps: float) -> None:
    for k in range(model.size):
        # The score's terms sum to the gradient, so their squares sum to at least this.
        least = 1 + model.gradient[k] * model.gradient[k] / steps
        entry = abs(model.curvature[k * model.size + k])
        model.diagonal[k] = entry if entry > least else least


@inlined
def _update_curvature(search: Search) -> None:
    """BFGS, from the model's θ to the point last tried. It uses up the model's step and slope."""
    model, size = search.model, search.model.size
    step, expected, found = model.step, model.slope, model.reduced
    for k in range(size):
        step[k] = search.objective.theta[k] - model.theta[k]
        found[k] = model.gradient[k] - search.gradient[k]
    for k in range(size):
        expected[k] = dot(model.curvature + k * size, step, size)
    along_found, along_expected = dot(step, found, size), dot(step, expected, size)
    if along_found > 0 and along_expected > 0:
        for k in range(size):
            add_multiple(model.curvature + k * size, found[k] / along_found, found, size)
            add_multiple(model.curvature + k * size, -expected[k] / along_expected, expected, size)
