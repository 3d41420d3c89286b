"""`iterate.by_newton` for one problem at a time: a line search method that saves on Hessians.

After some EM steps, each iteration maximises a quadratic model under the constraints, and
backtracks along that step. The model's curvature is one of three:

- exact: the Hessian at θ, which makes the step Newton's;
- sampled: the Hessian of a part of the data, which serves while the maximum is far;
- quasi-Newton: an earlier curvature with BFGS updates, for as long as its steps do well.

A step's `gain` is the rise that the model predicts.
"""

import math

from khmm_torch.markov.parameters import NO_COUNT, STEEPEST_SCORE
from khmm_torch.optimize import rules
from khmm_torch.optimize.compiled.direction import find_direction
from khmm_torch.optimize.compiled.records import Model, Search
from khmm_torch.runtime.algebra import Vector, add_multiple, copy, dot
from khmm_torch.runtime.compiled import call
from khmm_torch.runtime.subroutines import inlined, subroutine

_SAMPLED_HESSIANS = 2  # a search that needs more is badly served by its sample
_LAST_EXACT_STEPS = 10  # before the cap on iterations, since exact steps are fewer, if dearer
_EM_STRIDE = 2  # plain EM steps that one with momentum is worth
_SLOW_RATIO = 0.4  # a quasi-Newton step is slow if its gain is above this share of the last one's
_SLOW_SHARE = 4  # a Hessian is made anew once slow steps have cost this part of it
# A quasi-Newton step does not square the error. So it must also be this share of the tolerance
# long, or else, where the objective is flat, promise this share of it.
_POLISHED_STEP, _POLISHED_GAIN = 0.1, 1e-8
# A step that promises as little as the first, and ends as near to a known maximum's value as the
# second, has found that maximum again.
_REFOUND_GAIN, _REFOUND_GAP = 1e-2, 1e-3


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
        remembered = problems.curvature + at * model.size
        copy(model.curvature, remembered, model.size * model.size)
        value = _iterate(search, problem, value)
        if problems.converged[problem]:
            problems.known_value[problem] = value
            copy(remembered, model.curvature, model.size * model.size)
    problems.value[problem] = value


@inlined
def _warm_up(search: Search, problem: int, value: float) -> float:
    """EM with momentum, in which each step goes about as far as `_EM_STRIDE` plain ones."""
    with_momentum = False
    for _ in range(0, search.warm_up_steps, _EM_STRIDE):
        before = value
        value = _try_em(search, problem, value, with_momentum)
        overshot = with_momentum and value <= before  # so a plain step may still gain
        least_gain = rules.WARM_UP_GAIN * (_EM_STRIDE if with_momentum else 1)
        if search.objective.halt[0] or (value < before + least_gain and not overshot):
            break
        with_momentum = value > before
    return value


@inlined
def _iterate(search: Search, problem: int, value: float) -> float:
    """Newton and quasi-Newton steps. An earlier search may have left its curvature in the model."""
    model, objective, problems = search.model, search.objective, search.problems
    known_value = problems.known_value[problem]
    needs_hessian = math.isnan(known_value)
    exact_after = search.max_iterations - (_LAST_EXACT_STEPS if needs_hessian else 0)
    hessians = slow_steps = 0
    damping, last_gain = 0.0, math.inf
    while problems.iterations[problem] < search.max_iterations and not objective.halt[0]:
        problems.iterations[problem] += 1

        # Choose the curvature.
        near_cap = problems.iterations[problem] > exact_after
        quasi_newton = not (needs_hessian or near_cap)
        exact = False
        if not quasi_newton:
            exact = near_cap or hessians >= _SAMPLED_HESSIANS or not objective.sampled[problem]
            _set_curvature(search, objective.hessian if exact else objective.sample, problem)
            hessians += 1
            slow_steps = 0
        _set_diagonal(model, problems.steps[problem])

        # Find the step, and its length.
        gain, optimal, indefinite = find_direction(model, damping)
        polished = _is_polished(search, gain)
        before = value
        length, value = _backtrack(search, problem, value)

        # Take it. Update a curvature that served well, and help a poor one with an EM step.
        mispredicted = exact and _is_mispredicted(gain, value - before)
        poor_model = length < 1 or indefinite or damping > 0 or mispredicted
        slow = quasi_newton and gain > _SLOW_RATIO * last_gain
        slow_steps += slow
        needs_hessian = poor_model or slow_steps > objective.hessian_cost // _SLOW_SHARE
        if not poor_model:
            _update_curvature(search)
        if length > 0:
            _accept(search, problem)
        if needs_hessian and gain > rules.GAIN_WORTH_EM:
            value = _try_em(search, problem, value, False)

        # Stop at a maximum, or where even a damped Newton step leads nowhere.
        stagnant = slow and needs_hessian  # further quasi-Newton steps would polish nothing
        within_tolerance = gain < search.tolerance and (exact or polished or stagnant)
        if within_tolerance and hessians == 0 and known_value < math.inf:
            # Another maximum's curvature cannot vouch for this point.
            within_tolerance = False
            needs_hessian = True
        refound = gain < _REFOUND_GAIN and 0 <= known_value - value < _REFOUND_GAP
        if optimal and damping == 0 and (within_tolerance or refound):
            problems.converged[problem] = True
            break
        if exact and damping >= 1 and length == 0 and value <= before:
            problems.converged[problem] = gain <= rules.NEGLIGIBLE_GAIN
            break

        damping = (
            _next_damping(damping, exact and length < 0.5) if gain >= search.tolerance else 0.0
        )
        last_gain = gain
    return value


@inlined
def _is_polished(search: Search, gain: float) -> bool:
    """Whether the model's step is small enough to end on, whatever its curvature."""
    model, tolerance = search.model, search.tolerance
    is_short = dot(model.step, model.step, model.size) < (_POLISHED_STEP * tolerance) ** 2
    return is_short or gain < _POLISHED_GAIN * tolerance


@inlined
def _is_mispredicted(gain: float, rise: float) -> bool:
    """As in a trust region method, the actual rise is held against the predicted one."""
    return gain > rules.GAIN_WORTH_EM and abs(rise - gain) > rules.POOR_MODEL * gain


@inlined
def _next_damping(damping: float, raised: bool) -> float:
    """As Levenberg and Marquardt's."""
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
            is_updated = model.free[k] and total > NO_COUNT
            weights[k] = weights[k] / total * (1 - share) if is_updated else model.theta[k]


@subroutine
def _try_em(search: Search, problem: int, value: float, with_momentum: bool) -> float:
    """Take an EM step if it gains. Returns the value at the model's θ."""
    model, trial = search.model, search.objective.theta
    for k in range(model.size):
        trial[k] = model.theta[k] * model.gradient[k]
        trial[k] *= math.sqrt(search.momentum[k]) if with_momentum else 1.0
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
    """The negated Hessian in the free entries, by the objective's `hessian` or `sample` record."""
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
    """BFGS, from the model's θ to the point last tried. It uses up the model's step and slope.

    In Nocedal and Wright's letters, `step` is s, `found` is y, and `expected` is Bs.
    """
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
