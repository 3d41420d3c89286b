"""The feasible maximum of a quadratic model over a row of distributions, as `qp.minimise` finds it.

In each distribution one entry, its pivot, takes up what the others move by. That leaves a system
without constraints.
"""

import math

from khmm_torch.optimize import rules
from khmm_torch.optimize.compiled.records import Model
from khmm_torch.runtime.algebra import dot, solve_positive
from khmm_torch.runtime.subroutines import inlined, subroutine

# The least damping that makes the model concave is sought upward: fast at first, then by doubling.
_FAINT_DAMPING, _SLOW_FROM, _FAST_GROWTH, _HOPELESS_DAMPING = 2.0**-27, 2.0**-9, 8, 1e30


@inlined
def find_direction(model: Model, least_damping: float) -> tuple[float, bool, bool]:
    """Returns the step's gain, whether it is the maximum, and whether the model is indefinite."""
    damping, indefinite = least_damping, False
    while damping < _HOPELESS_DAMPING:
        gain, optimal = _maximise(model, damping, indefinite)
        if not math.isnan(gain):
            if indefinite and damping > least_damping:
                gain, optimal = _maximise(model, rules.DAMPING_MARGIN * damping, indefinite)
            if not math.isnan(gain):
                return gain, optimal, indefinite
        # Negative curvature often lies only along entries that the gradient keeps at zero.
        if indefinite:
            damping = damping * (_FAST_GROWTH if damping < _SLOW_FROM else 2) + _FAINT_DAMPING
        indefinite = True
    for k in range(model.size):
        model.step[k] = 0
    return math.inf, False, True


@subroutine
def _maximise(model: Model, damping: float, keep_zeros: bool) -> tuple[float, bool]:
    """Block principal pivoting. The gain is NaN if the model is not concave on a working set."""
    size, theta, gradient, slope = model.size, model.theta, model.gradient, model.slope
    for row in range(0, size, model.width):
        mean = total = 0.0
        for k in range(row, row + model.width):
            mean, total = mean + theta[k] * gradient[k], total + theta[k] * model.free[k]
        for k in range(row, row + model.width):
            model.active[k] = model.free[k] and theta[k] == 0 and gradient[k] * total <= mean
            model.kept[k] = model.active[k] * keep_zeros
    fewest, patience, faults = size + 1, 0, 0
    for _ in range(rules.ROUNDS):
        if not _solve(model, damping + rules.RIDGE):
            return math.nan, False
        faults = 0
        for k in range(size):
            rise = (slope[k] - slope[model.pivots[k]]) / math.sqrt(model.diagonal[k])
            releases = rise > rules.MULTIPLIER_TOLERANCE and not model.kept[k]
            crosses = theta[k] + model.step[k] < -rules.FEASIBLE
            model.wrong[k] = releases if model.active[k] else crosses
            faults += model.wrong[k]
        if not faults:
            break
        fewest, patience = (faults, rules.PATIENCE) if faults < fewest else (fewest, patience - 1)
        for k in range(size):
            model.active[k] ^= model.wrong[k]
            if model.wrong[k] and patience <= 0:
                break
    gain = 0.0
    for k in range(size):
        gain += model.step[k] * (gradient[k] + slope[k]) / 2
    return gain, not faults


@inlined
def _solve(model: Model, damping: float) -> bool:
    """The maximum on the working set, unless the model is not concave there."""
    theta, step, moving, pivots, count = model.theta, model.step, model.moving, model.pivots, 0
    for row in range(0, model.size, model.width):
        pivot, given_up, least = row, 0.0, math.inf
        for k in range(row, row + model.width):
            step[k] = -theta[k] * model.active[k]
            given_up -= step[k]
            if model.free[k] > model.active[k] and model.diagonal[k] < least:
                pivot, least = k, model.diagonal[k]
        step[pivot] += given_up
        for k in range(row, row + model.width):
            pivots[k], moving[count] = pivot, k
            count += model.free[k] > model.active[k] and k != pivot
    _find_slope(model, damping)
    _reduce(model, count, damping)
    if not solve_positive(model.factor, model.reduced, count):
        return False
    for a in range(count):
        step[moving[a]] += model.reduced[a]
        step[pivots[moving[a]]] -= model.reduced[a]
    _find_slope(model, damping)
    return True


@inlined
def _reduce(model: Model, count: int, damping: float) -> None:
    """The system in the entries that move."""
    for a in range(count):
        k, row = model.moving[a], model.factor + a * count
        pivot = model.pivots[k]
        of_entry, other = model.curvature + k * model.size, model.curvature + pivot * model.size
        for b in range(a + 1):
            m, giver = model.moving[b], model.pivots[model.moving[b]]
            row[b] = of_entry[m] - of_entry[giver] - other[m] + other[giver]
            row[b] += damping * model.diagonal[pivot] if giver == pivot else 0.0
        row[a] += damping * model.diagonal[k]
        model.reduced[a] = model.slope[k] - model.slope[pivot]


@subroutine
def _find_slope(model: Model, damping: float) -> None:
    for k in range(model.size):
        response = dot(model.curvature + k * model.size, model.step, model.size)
        model.slope[k] = model.gradient[k] - response - damping * model.diagonal[k] * model.step[k]
