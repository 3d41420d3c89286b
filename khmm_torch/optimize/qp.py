"""Batches of small convex quadratic programs, solved exactly by an active-set method on the CPU."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.optimize.curvature import Dense, MatrixFree, Vector, WorkingSet, apply
from khmm_torch.optimize.rules import FEASIBLE, PATIENCE
from khmm_torch.runtime.batches import Absent, put, take

Active = Bool[Tensor, "problems constraints"]
"""The variables that are held at zero, and then the inequalities that are held tight."""

_NO_RESIDUAL = 1e-15  # restoring a residual of this size would only add rounding
_CONSISTENT = 1e-9  # a larger residual after restoring means that the constraints contradict


class Constraints(NamedTuple):
    """`matrix @ x` equals `target`, or is at least that where `inequality` says. Also x >= 0."""

    matrix: Float[Tensor, "problems m n"]
    target: Float[Tensor, "problems m"]
    inequality: Bool[Tensor, "problems m"]

    def residual(self, x: Vector) -> Float[Tensor, "problems m"]:
        return apply(self.matrix, x) - self.target


class Program(NamedTuple):
    """Minimise gradient'd + d'Cd / 2 over x = origin + d, with only `movable` entries changed.

    The `unbounded` entries are exempt from x >= 0.
    """

    curvature: Dense | MatrixFree
    gradient: Vector
    origin: Vector
    scale: Vector
    movable: Bool[Tensor, "problems n"]
    constraints: Constraints
    unbounded: Bool[Tensor, "problems n"] | Absent = None

    def bounded(self, entries: Bool[Tensor, "problems n"]) -> Bool[Tensor, "problems n"]:
        return entries if self.unbounded is None else entries & ~self.unbounded

    def active(self, zero: Bool[Tensor, "problems n"] | None = None) -> Active:
        """Some variables at zero, or none, and no tight inequality."""
        zero = torch.zeros_like(self.movable) if zero is None else self.bounded(zero)
        return torch.cat([zero, torch.zeros_like(self.constraints.inequality)], 1)

    def working_set(self, active: Active) -> WorkingSet:
        size = self.origin.shape[1]
        binding = active[:, size:] | ~self.constraints.inequality
        matrix = self.constraints.matrix * binding[..., None]
        return WorkingSet(self.movable & ~active[:, :size], matrix, self.scale)

    def solve(self, active: Active, right: Vector) -> Vector:
        """The curvature's inverse on a working set, applied to a vector."""
        return self.curvature.solve(self.working_set(active), right).step


class Answer(NamedTuple):
    """`gain` is how far the program's objective falls from its origin to x."""

    x: Vector
    active: Active
    gain: Float[Tensor, " problems"]
    optimal: Bool[Tensor, " problems"]
    negative_curvature: Bool[Tensor, " problems"]


def minimise(program: Program, active: Active, rounds: int, tolerance: float) -> Answer:
    """Block principal pivoting from a guess at the active set, with Murty's rule against cycles.

    An answer is optimal when it is feasible and no scaled multiplier is below `-tolerance`.
    """
    no = active.new_zeros(len(active))
    answer = Answer(program.origin.clone(), active.clone(), no.double(), no.clone(), no.clone())
    fewest, patience = no.long() + active.shape[1] + 1, no.long()
    pending = torch.arange(len(active), device=active.device)
    for _ in range(rounds):
        latest, wrong = _subproblem(take(program, pending), answer.x[pending], active, tolerance)
        put(answer, pending, latest)
        faults = wrong.sum(1)
        patience = torch.where(faults < fewest, PATIENCE, patience - 1)
        fewest = fewest.minimum(faults)
        active = active ^ (wrong & ((patience > 0)[:, None] | (wrong.cumsum(1) == 1)))
        going = (faults > 0) & ~latest.negative_curvature
        pending, active, fewest, patience = (x[going] for x in (pending, active, fewest, patience))
        if not len(pending):
            break
    return answer


def _subproblem(
    program: Program, near: Vector, active: Active, tolerance: float
) -> tuple[Answer, Active]:
    """The minimum on one working set, and which constraints should enter or leave it."""
    size, constraints, working = near.shape[1], program.constraints, program.working_set(active)
    zero, tight = active[:, :size] & program.movable, active[:, size:]
    binding, x = tight | ~constraints.inequality, near.where(~zero, 0)
    residual = constraints.residual(x) * binding
    x = x + working.restore(residual.where(residual.abs() > _NO_RESIDUAL, 0))
    gradient = program.curvature.times(x - program.origin) + program.gradient
    step, product, negative = program.curvature.solve(working, -gradient)
    x, gradient = x + step, gradient + product
    multipliers, residual = working.multipliers(gradient) * binding, constraints.residual(x)
    reduced = (gradient - apply(constraints.matrix.mT, multipliers)) * program.scale
    below_zero = program.bounded(working.free & (x < -FEASIBLE))
    wrong_variables = torch.where(zero, reduced < -tolerance, below_zero)
    wrong_rows = torch.where(tight, multipliers < -tolerance, residual < -FEASIBLE)
    wrong = torch.cat([wrong_variables, constraints.inequality & wrong_rows], 1)
    gain = ((program.origin - x) * (program.gradient + gradient)).sum(1) / 2
    optimal = ~wrong.any(1) & ~negative & ((residual * binding).abs() < _CONSISTENT).all(1)
    return Answer(x, active, gain, optimal, negative), wrong
