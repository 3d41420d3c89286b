"""The Newton step: it stays feasible, and a line search keeps it from lowering the objective."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize import rules
from khmm_torch.optimize.curvature import Dense
from khmm_torch.optimize.model import EXACT, expand, quadratic_model
from khmm_torch.optimize.objective import Expansion, Objective, pulled_inside
from khmm_torch.optimize.qp import Answer, Program, minimise
from khmm_torch.runtime.batches import put, take

# Eigenvalues are in units of the curvature's diagonal.
_INDEFINITE = -100 * rules.RIDGE  # a lowest eigenvalue that is clearly not rounding
# Conjugate gradients find negative curvature but not its size, so damping grows until it is gone.
_FIRST_DAMPING, _DAMPING_GROWTH, _DAMPING_TRIALS = 2**-6, 4, 20
_INEXACT_ROUNDS = 2  # of pivoting, since without a Hessian each costs several passes
_MORE_ROUNDS, _KEPT_GAIN = 8, 0.25  # for an unfinished answer that keeps less of its gain once cut
_NEARLY_BINDING = 0.1  # of a scaled gradient step; an entry that it takes to zero is guessed active
_REACH = 2.0  # of a step in an unbounded θ: a logit or rate that leaps lands on level ground


class Direction(NamedTuple):
    """The solution of `program`, which is the model with `shift` added to its diagonal."""

    program: Program
    answer: Answer
    shift: Theta
    indefinite: Bool[Tensor, " problems"]


class Step(NamedTuple):
    """A step of `length` times the way to `target`, where the objective has `value`.

    The length is zero where the line search failed. `ahead` is the expansion at the target, if
    that came almost free.
    """

    model: Program
    direction: Direction
    target: Theta
    length: Float[Tensor, " problems"]
    value: Float[Tensor, " problems"]
    ahead: Expansion | None = None


@torch.no_grad()
def newton_step(
    objective: Objective,
    theta: Theta,
    here: Expansion,
    *,
    constrained: bool = True,
    precision: float = EXACT,
    damping: Tensor | None = None,
    lax: bool = False,
    least_gain: float | None = None,
) -> Step:
    """Step toward the maximum of the quadratic model, which gets at least `damping`.

    A `lax` line search forgives a loss within rounding. A step that promises under `least_gain`
    stays at θ, whose value the objective may remember. Unless `constrained`, this is the paper's
    step: all the way to the model's stationary point, wherever that lies, and with no value.
    """
    model = quadratic_model(objective, theta, here, precision)
    if not constrained:
        indefinite = _lowest_eigenvalue(model) < _INDEFINITE
        program, shift = damped(model, torch.zeros_like(here.value))
        answer = minimise(program, model.active(), 1, rules.MULTIPLIER_TOLERANCE)
        whole = torch.ones_like(here.value)
        direction = Direction(program, answer, shift, indefinite)
        return Step(model, direction, answer.x, whole, whole * torch.nan)
    inexact = here.hessian is None and precision > EXACT
    direction = _feasible_direction(model, _INEXACT_ROUNDS if inexact else rules.ROUNDS, damping)
    target = objective.parameterization.project(direction.answer.x)
    if inexact and (spoilt := _is_spoilt(direction, target)).any():
        program, active = take(direction.program, spoilt), direction.answer.active[spoilt]
        latest = minimise(program, active, _MORE_ROUNDS, rules.MULTIPLIER_TOLERANCE)
        put(direction.answer, spoilt, latest)
        target = objective.parameterization.project(direction.answer.x)
    if model.unbounded is not None:
        reach = ((target - theta).abs() / (_REACH + theta.abs() / 2)).amax(1)
        target = target.lerp(theta, 1 - 1 / reach.clamp(min=1)[:, None])
    if least_gain is not None and here.hessian is not None:
        idle = direction.answer.optimal & (direction.answer.gain < least_gain)
        target = theta.where(idle[:, None], target)
    # Without a Hessian, the next expansion costs little more than the check of this step.
    ahead = expand(objective, target, dense=False) if inexact else None
    value = objective.value(target) if ahead is None else ahead.value
    noise = rules.RELATIVE_NOISE * here.value.abs() + rules.ABSOLUTE_NOISE if lax else 0
    length, value = _backtrack(objective, theta, target, here.value - noise, value)
    return Step(model, direction, target, length, value.where(length > 0, here.value), ahead)


def promised_gain(
    objective: Objective, theta: Theta, here: Expansion
) -> Float[Tensor, " problems"]:
    """What a step would gain in the quadratic model: infinite where that has no maximum."""
    direction = _feasible_direction(quadratic_model(objective, theta, here), rules.ROUNDS, None)
    return direction.answer.gain.where(direction.answer.optimal & ~direction.indefinite, torch.inf)


def expand_start(objective: Objective, theta: Theta, dense: bool) -> tuple[Theta, Expansion]:
    """A start, moved off its zeros if they make the data impossible, and the expansion there."""
    here = expand(objective, theta.detach(), dense)
    if (stuck := ~here.value.isfinite()).any():
        theta = pulled_inside(objective, theta, stuck.numpy())
        put(here, stuck, expand(objective.take(stuck), theta.detach()[stuck], dense))
    return theta, here


def _feasible_direction(model: Program, rounds: int, least_damping: Tensor | None) -> Direction:
    """The minimum of the model, made convex first where it is not."""
    binding = model.bounded((model.origin == 0) & (model.gradient >= 0))
    damping = model.gradient.new_zeros(len(binding))
    indefinite = damping > 0
    if not isinstance(model.curvature, Dense):
        # EM steps leave entries just above zero, which a few rounds of pivoting would not find.
        binding = model.origin <= _NEARLY_BINDING * model.gradient * model.scale.square()
    else:
        lowest = _lowest_eigenvalue(model)
        if (indefinite := lowest < _INDEFINITE).any():
            # Negative curvature often lies only along entries that the gradient keeps at zero.
            model = model._replace(movable=model.movable & ~(binding & indefinite[:, None]))
            lowest = _lowest_eigenvalue(model)
        damping = (-rules.DAMPING_MARGIN * lowest).log2().ceil().exp2()
    damping = damping if least_damping is None else damping.maximum(least_damping)
    (program, shift), active = damped(model, damping), model.active(binding)
    answer = minimise(program, active, rounds, rules.MULTIPLIER_TOLERANCE)
    for _ in range(_DAMPING_TRIALS):
        if not (again := answer.negative_curvature.clone()).any():
            break
        damping = damping.where(~again, (_DAMPING_GROWTH * damping).clamp(min=_FIRST_DAMPING))
        (program, shift), indefinite = damped(model, damping), indefinite | again
        latest = minimise(take(program, again), active[again], rounds, rules.MULTIPLIER_TOLERANCE)
        put(answer, again, latest)
    return Direction(program, answer, shift, indefinite)


def _is_spoilt(direction: Direction, target: Theta) -> Bool[Tensor, " problems"]:
    """Whether cutting an unfinished answer's negative entries loses most of its gain."""
    program, unfinished = direction.program, ~direction.answer.optimal
    step = (target - program.origin) * unfinished[:, None]
    gain = -(step * (program.gradient + program.curvature.times(step) / 2)).sum(1)
    return unfinished & (gain <= direction.answer.gain.abs() * _KEPT_GAIN)


def damped(model: Program, damping: Float[Tensor, " problems"]) -> tuple[Program, Theta]:
    shift = (damping[:, None] + rules.RIDGE) / model.scale.square()
    return model._replace(curvature=model.curvature.plus(shift)), shift


def _lowest_eigenvalue(model: Program) -> Float[Tensor, " problems"]:
    """Of the reduced curvature, or zero where that is positive definite."""
    assert isinstance(model.curvature, Dense)
    matrix = model.working_set(model.active()).reduce(model.curvature.matrix)
    lowest, failed = matrix.new_zeros(len(matrix)), torch.linalg.cholesky_ex(matrix).info > 0
    lowest[failed] = torch.linalg.eigvalsh(matrix[failed].nan_to_num(0.0, 0.0, 0.0))[:, 0]
    return lowest.clamp(max=0)


def _backtrack(
    objective: Objective, theta: Theta, target: Theta, floor: Tensor, at_target: Tensor
) -> tuple[Float[Tensor, " problems"], Float[Tensor, " problems"]]:
    """The step length at which halving first reaches a value of `floor`, and that value."""
    length, value = torch.zeros_like(floor), floor.clone()
    pending = torch.ones_like(floor, dtype=torch.bool)
    for halvings in range(rules.HALVINGS):
        point = theta[pending].lerp(target[pending], 0.5**halvings)
        trial = objective.take(pending).value(point) if halvings else at_target
        enough = (trial >= floor[pending]) & trial.isfinite()
        reached = pending.nonzero()[enough, 0]
        length[reached], value[reached], pending[reached] = 0.5**halvings, trial[enough], False
        if not pending.any():
            break
    return length, value
