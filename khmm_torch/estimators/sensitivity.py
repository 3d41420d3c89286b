"""Gradients through a Newton step, and through a maximum, which is a step of length zero.

The step d from θ satisfies g + H d - shift * d = 0 along its face. Its adjoint λ solves the same
system, and the rest is two directional derivatives of the score: along λ, then along d.
"""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from khmm_torch.arguments import CPU
from khmm_torch.estimators import newton
from khmm_torch.estimators.implicit import implicit
from khmm_torch.estimators.objective import Chain, Objective
from khmm_torch.likelihood.chunks import SCORE, SQUARES
from khmm_torch.likelihood.sweep import Gradient, sweep


def through_step(objective: Objective, start: Chain, end: Chain, step: newton.Step) -> Chain:
    """`end`, differentiable in the emission table and in `start`, held entries included."""

    def adjoint(cotangent: Tensor) -> Tensor:
        return step.program.curvature.solve(step.program.face(step.answer.pinned), cotangent)[0]

    return _through(objective, start, end, adjoint, step.shift.reshape(end.shape))


def through_maximum(objective: Objective, maximum: Chain) -> Chain:
    """`maximum`, differentiable in the emission table and in the held entries."""

    def adjoint(cotangent: Tensor) -> Tensor:
        local = newton.expand(objective, maximum, objective.is_dense)
        model = newton.quadratic_model(objective, maximum, local)
        curvature = model.curvature.plus(newton.RIDGE / model.scale.square())
        return curvature.solve(newton.face_of(model, model.origin == 0), cotangent)[0]

    return _through(
        objective, maximum.where(objective.free, objective.held), maximum, adjoint, None
    )


def _through(
    objective: Objective,
    start: Chain,
    end: Chain,
    solve: Callable[[Tensor], Tensor],
    shift: Chain | None,
) -> Chain:
    origin, free = start.detach(), objective.free

    def pullback(cotangent: Tensor) -> tuple[Tensor, Tensor]:
        adjoint, move = solve(cotangent.flatten(1)).reshape(end.shape), end - origin
        directions = [adjoint] if shift is None else [adjoint, move]
        along_adjoint, along_both = _differences(objective, origin, directions)
        slope = (cotangent + along_adjoint[0]).where(~free, 0)
        if shift is None:
            return slope, along_adjoint[1]
        bend = shift + (2 * objective.pseudocount * move / origin**3).nan_to_num(0.0, 0.0, 0.0)
        return slope + along_both[0] + bend * adjoint, along_adjoint[1] + along_both[1]

    return implicit(end, pullback, start, objective.table)


def _differences(
    objective: Objective, chain: Chain, directions: list[Chain]
) -> tuple[Gradient, Gradient]:
    """The derivative of the gradient along the first direction, and along all of them.

    Central differences of the closed form reach about 1e-6 relative, in a few plain passes. They
    step by a fixed share of a standard error, which keeps them small even beside a zero.
    """
    table, local = objective.table.detach(), objective.around(chain, SQUARES)
    steps = objective.steps[:, None, None].clamp(min=1000)
    share = 10.0 ** (len(directions) - 5) * (steps / 1000) ** 0.25
    # A row that is never used has an enormous adjoint, and no effect.
    directions = [x * (local.visits > 1e-9)[..., None] for x in directions]
    sizes = [(x.abs() * local.squares.clamp(min=1).sqrt()).amax((1, 2), True) for x in directions]
    lengths = [share / size.where(size > 0, 1) for size in sizes]
    totals = [[torch.zeros_like(chain), torch.zeros_like(table)] for _ in range(2)]
    for signs in itertools.product((1, -1), repeat=len(directions)):
        strides = [sign * length for sign, length in zip(signs, lengths, strict=True)]
        moved = chain + sum(h * x for h, x in zip(strides, directions, strict=True))
        result = sweep(moved.to(table.device), table, objective.sequences, SCORE, with_table=True)
        for total, divisor in zip(totals, (strides[0], math.prod(strides)), strict=True):
            weight = torch.as_tensor(1 / (2 ** len(signs) * divisor), device=CPU)
            total[0] += weight * result.score.to(CPU)
            total[1] += weight.to(table.device) * result.table_score
    return (totals[0][0], totals[0][1]), (totals[1][0], totals[1][1])
