"""Gradients through a Newton step, and through a maximum, which is a step of length zero.

The step d from θ satisfies g + H d - shift * d = 0 on its working set. Its adjoint λ solves the
same system, and the rest is two directional derivatives of the score: along λ, then along d.
"""

import itertools
import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.optimize.model import at_zero, expand, quadratic_model
from khmm_torch.optimize.newton import Step, damped
from khmm_torch.optimize.objective import Expansion, Objective
from khmm_torch.runtime.transforms import implicit

# Central differences step by these shares of a standard error, by the number of directions. With
# more data the score's rounding grows, and so do the steps, by a power that keeps the errors level.
_DIFFERENCE_STEPS, _BASE_STEPS, _GROWTH = {1: 1e-4, 2: 1e-3}, 1000, 0.25
_UNUSED = 1e-9  # an entry with fewer visits has an enormous adjoint, and no effect


class _Slope(NamedTuple):
    theta: Theta
    emissions: Float[Tensor, "problems codes X"]


def through_step(objective: Objective, start: Theta, step: Step) -> Theta:
    """The step's end, differentiable in the emissions and in `start`, held entries included."""
    origin, direction, free = start.detach(), step.direction, objective.parameterization.free

    def pullback(cotangent: Theta) -> _Slope:
        adjoint = direction.program.solve(direction.answer.active, cotangent)
        d = step.target - origin
        here = objective.expand(origin, Order.FISHER_DIAGONAL)
        once, twice = _differences(objective, origin, here, [adjoint, d])
        diagonal = direction.shift + objective.prior_third_derivative(origin) * d
        in_theta = (cotangent + once.theta).where(~free, 0) + twice.theta + diagonal * adjoint
        return _Slope(in_theta, once.emissions + twice.emissions)

    target = implicit(step.target, pullback, start, objective.parameterization.emissions)
    return start.lerp(target, step.length[:, None])


def through_maximum(objective: Objective, maximum: Theta) -> Theta:
    """`maximum`, differentiable in the emissions and in the held entries."""
    parameterization = objective.parameterization

    def pullback(cotangent: Theta) -> _Slope:
        here = expand(objective, maximum, objective.has_cheap_hessian)
        model, _ = damped(quadratic_model(objective, maximum, here), torch.zeros_like(here.value))
        adjoint = model.solve(model.active(at_zero(model, here)), cotangent)
        once, _ = _differences(objective, maximum, here, [adjoint])
        return once._replace(theta=(cotangent + once.theta).where(~parameterization.free, 0))

    return implicit(maximum, pullback, parameterization.held, parameterization.emissions)


def _differences(
    objective: Objective, theta: Theta, here: Expansion, directions: list[Theta]
) -> list[_Slope]:
    """The derivative of the likelihood's score along the first direction, and along all of them.

    Central differences of the closed form reach about 1e-6 relative, in a few plain passes. They
    step by a fixed share of a standard error, which keeps them small even beside a zero.
    """
    growth = (objective.steps[:, None] / _BASE_STEPS).clamp(min=1) ** _GROWTH
    directions = [x * (here.visits > _UNUSED) for x in directions]
    sizes = [(x.abs() * here.fisher_diagonal.clamp(min=1).sqrt()).amax(1, True) for x in directions]
    lengths = [_DIFFERENCE_STEPS[len(sizes)] * growth / x.where(x > 0, 1) for x in sizes]
    emissions = objective.parameterization.emissions
    totals = [_Slope(torch.zeros_like(theta), torch.zeros_like(emissions)) for _ in range(2)]
    for signs in itertools.product((1, -1), repeat=len(directions)):
        strides = [sign * length for sign, length in zip(signs, lengths, strict=True)]
        moved = theta + sum(h * x for h, x in zip(strides, directions, strict=True))
        result = objective.likelihood(moved, Order.SCORE, with_emissions=True)
        for total, divisor in zip(totals, (strides[0], math.prod(strides)), strict=True):
            weight = torch.as_tensor(1 / (2 ** len(signs) * divisor), device=theta.device)
            total.theta.add_(weight * result.score)
            total.emissions.add_(weight[..., None].to(emissions.device) * result.emission_score)
    return totals
