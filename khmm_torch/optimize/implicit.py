"""Gradients through a Newton step, through a maximum, and through the curvature at a point.

The step d from θ satisfies g + H d - shift * d = 0 on its working set. Its adjoint λ solves the
same system, and the rest is two directional derivatives of the score: along λ, then along d. A
maximum is a step of length zero.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.optimize.model import at_zero, expand, quadratic_model
from khmm_torch.optimize.newton import Step, damped
from khmm_torch.optimize.objective import Expansion, Objective
from khmm_torch.optimize.solution import Solution
from khmm_torch.runtime.gradients import implicit, self_adjoint
from khmm_torch.runtime.transforms import is_tracked

# Central differences step by these shares of a standard error, by the number of directions. With
# more data the score's rounding grows, and so do the steps, by a power that keeps the errors level.
_DIFFERENCE_STEPS, _BASE_STEPS, _GROWTH = {1: 1e-4, 2: 1e-3}, 1000, 0.25
_UNUSED = 1e-9  # an entry with fewer visits has an enormous adjoint, and no effect
_NEGLIGIBLE = 1e-10  # of the largest eigenvalue of a cotangent: far below the differences' error
Slopes = list[Tensor]
"""In θ, and then in each of the parameterization's inputs."""


def through_step(objective: Objective, start: Theta, step: Step) -> Theta:
    """The step's end, differentiable in the inputs and in `start`, held entries included."""
    origin, direction, model = start.detach(), step.direction, objective.parameterization

    def pullback(cotangent: Theta) -> Slopes:
        adjoint = direction.program.solve(direction.answer.active, cotangent)
        d = direction.answer.x - origin  # the target has lost any tiny step across a zero
        here = objective.expand(origin, Order.FISHER_DIAGONAL)
        once, twice = differences(objective, origin, here, [adjoint, d])
        diagonal = direction.shift + objective.prior_derivative(origin, 3) * d
        in_theta = (cotangent + once[0]).where(~model.free, 0) + twice[0] + diagonal * adjoint
        return [in_theta, *summed(once[1:], twice[1:])]

    target = implicit(step.target, pullback, start, *model.inputs)
    return start.lerp(target, step.length[:, None])


def through_maximum(objective: Objective, solution: Solution) -> Theta:
    """Its θ, differentiable in the inputs and in the held entries, to any order."""
    model, maximum = objective.parameterization, solution.theta

    @cache
    @torch.no_grad()
    def linearised() -> tuple[Expansion, Callable[[Theta], Theta]]:
        here = solution.expansion or expand(objective, maximum, objective.has_cheap_hessian)
        program = quadratic_model(objective, maximum, here)
        program, _ = damped(program, torch.zeros_like(here.value))
        return here, partial(program.solve, program.active(at_zero(program, here)))

    def pullback(cotangent: Theta) -> Slopes:
        here, solve = linearised()
        once, _ = differences(objective, maximum, here, [solve(cotangent)])
        return [(cotangent + once[0]).where(~model.free, 0), *once[1:]]

    def exact(order: int, held: Theta, *inputs: Tensor) -> Theta:
        """Each Newton step with the curvature at the maximum makes one more order right."""
        (here, solve), moved = linearised(), objective.with_inputs(*inputs)
        theta, used = maximum.where(model.free, held).requires_grad_(), here.visits > _UNUSED
        for _ in range(max(order, 2)):  # a second makes up for a curvature from differences
            value = moved.log_likelihood(theta).sum()
            (score,) = torch.autograd.grad(value, theta, create_graph=True)
            score = score + moved.prior_derivative(theta, 1)
            theta = theta + self_adjoint(solve)((score - score.detach()) * used) * used
        return theta

    return implicit(maximum, pullback, model.held, *model.inputs, exact=exact)


def through_expansion(objective: Objective, theta: Theta, here: Expansion) -> Expansion:
    """With its gradient and Hessian differentiable in θ and in the inputs."""
    model, point = objective.parameterization, theta.detach()
    if not is_tracked(theta):
        return here
    scale = here.fisher_diagonal.nan_to_num(1.0).clamp(min=1).sqrt()
    is_used = model.free & (here.visits > _UNUSED)

    def pullback(cotangents: tuple[Theta, Tensor]) -> Slopes:
        along, weights = cotangents[0] * is_used, (cotangents[1] + cotangents[1].mT) / 2
        total, _ = differences(objective, point, here, [along])
        total[0] += objective.prior_derivative(point, 2) * along
        total[0] += objective.prior_derivative(point, 3) * weights.diagonal(0, 1, 2)
        # The weights are a sum of squares of directions, and one error needs only one of those.
        factors = scale * is_used
        sizes, vectors = torch.linalg.eigh(weights * factors[:, None] * factors[..., None])
        matters = (sizes.abs() > _NEGLIGIBLE * sizes.abs().amax(1, keepdim=True)).any(0)
        for k in matters.nonzero()[:, 0].tolist():
            direction = vectors[..., k] / scale
            both = [direction, direction * sizes[:, k, None]]
            total = summed(total, differences(objective, point, here, both)[1])
        return total

    gradient, hessian = implicit((here.gradient, here.hessian), pullback, theta, *model.inputs)
    return here._replace(gradient=gradient, hessian=hessian)


def summed(first: Slopes, second: Slopes) -> Slopes:
    return list(map(torch.add, first, second))


def differences(
    objective: Objective, theta: Theta, here: Expansion, directions: list[Theta]
) -> list[Slopes]:
    """The derivative of the likelihood's slopes along the first direction, and along all of them.

    Central differences of the closed form reach about 1e-6 relative, in a few plain passes. They
    step by a fixed share of a standard error, which keeps them small even beside a zero.
    """
    growth = (objective.steps / _BASE_STEPS).clamp(min=1) ** _GROWTH
    directions = [x * (here.visits > _UNUSED) for x in directions]
    sizes = [(x.abs() * here.fisher_diagonal.clamp(min=1).sqrt()).amax(1) for x in directions]
    inverses = [x / (_DIFFERENCE_STEPS[len(sizes)] * growth) for x in sizes]
    strides = [x / y.where(y > 0, 1)[:, None] for x, y in zip(directions, inverses, strict=True)]
    like = (theta, *objective.parameterization.inputs)
    totals = [[torch.zeros_like(x) for x in like] for _ in range(2)]
    for signs in itertools.product((1, -1), repeat=len(directions)):
        slopes = objective.slopes(theta + sum(map(torch.mul, strides, signs)))
        factors = list(map(torch.mul, inverses, signs))
        for total, factor in zip(totals, (factors[0], math.prod(factors)), strict=True):
            weight = torch.as_tensor(factor / 2 ** len(signs))
            for part, slope in zip(total, slopes, strict=True):
                part.addcmul_(slope, weight.to(part.device).view(-1, *[1] * (part.ndim - 1)))
    return totals
