"""Step two: a Newton step that stays on the simplex and never lowers the objective."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.arguments import CPU
from khmm_torch.estimators.objective import Chain, Local, Objective
from khmm_torch.estimators.qp import (
    Answer,
    Constraints,
    Dense,
    Face,
    Products,
    Program,
    Vector,
    minimise,
)
from khmm_torch.likelihood.chunks import HESSIAN, SCORE, SQUARES

RIDGE = 1e-10
"""Added to the curvature's diagonal, in units of that diagonal."""
_SLACK, _HALVINGS = 1e-9, 30


class Step(NamedTuple):
    """`program` includes `shift`, which was added to the diagonal to make it convex."""

    program: Program
    answer: Answer
    shift: Vector
    indefinite: Bool[Tensor, " G"]


def expand(objective: Objective, chain: Chain, dense: bool) -> Local:
    return objective.around(chain, HESSIAN if dense else SQUARES)


def quadratic_model(
    objective: Objective, chain: Chain, local: Local, precision: float = 1e-10
) -> Program:
    """Without a Hessian in `local`, the curvature comes from differences of the score.

    Those step by a small share of a standard error. For a rough `precision` they are one-sided.
    """
    count, rows, states = chain.shape
    # Rounded to a power of two, the scale does not vary with the inputs, so gradients ignore it.
    diagonal = local.squares.flatten(1).nan_to_num(1.0).clamp(1, 1e90).log2().round().exp2()
    scale, score, rough = diagonal.rsqrt(), local.score.flatten(1), precision > 1e-4

    def product(problems: Tensor, vectors: Vector) -> Vector:
        length = (1e-5 if rough else 1e-3) / (vectors / scale[problems]).abs().amax(1, keepdim=True)
        own, move = objective.take(problems), (length * vectors).reshape(-1, rows, states)
        ahead = own.around(chain[problems] + move, SCORE).score.flatten(1)
        if rough:
            return (score[problems] - ahead) / length
        return (own.around(chain[problems] - move, SCORE).score.flatten(1) - ahead) / (2 * length)

    curvature: Dense | Products = Dense(-local.hessian)
    if not local.hessian.shape[1]:
        curvature = Products(product, torch.arange(count, device=CPU), 0 * scale, precision)
    sums = torch.eye(rows, dtype=chain.dtype, device=CPU).repeat_interleave(states, 1)
    totals = chain.sum(2)
    constraints = Constraints(sums.expand(count, -1, -1), totals, totals < 0)
    # Only differences within a row matter, and they are far smaller than the score itself.
    force = excess(objective, chain, local.score).flatten(1)
    return Program(
        curvature, force, chain.flatten(1), scale, objective.free.flatten(1), constraints
    )


def excess(objective: Objective, chain: Chain, score: Chain) -> Chain:
    """The slope of moving probability into an entry from the other free ones of its row."""
    return (score - (shares(objective, chain) * score).sum(2, keepdim=True)) * objective.free


def shares(objective: Objective, chain: Chain) -> Chain:
    own = chain * objective.free
    return own / own.sum(2, keepdim=True).clamp(min=1e-300)


def face_of(program: Program, zero: Bool[Tensor, "G n"]) -> Face:
    return program.face(torch.cat([zero, program.constraints.inequality], 1))


def lowest_curvature(program: Program, zero: Bool[Tensor, "G n"]) -> Float[Tensor, " G"]:
    """The least eigenvalue on a face, or zero where that is positive."""
    assert isinstance(program.curvature, Dense)
    matrix = face_of(program, zero).restrict(program.curvature.matrix)
    lowest, failed = matrix.new_zeros(len(matrix)), torch.linalg.cholesky_ex(matrix).info > 0
    lowest[failed] = torch.linalg.eigvalsh(matrix[failed].nan_to_num(0.0, 0.0, 0.0))[:, 0]
    return lowest.clamp(max=0)


def propose(program: Program, rounds: int = 100, least_damping: Tensor | None = None) -> Step:
    """The maximum of the quadratic model over the simplex, made concave first where it is not."""
    binding = (program.origin == 0) & (program.force <= 0)
    damping = program.force.new_zeros(len(binding))
    indefinite = damping > 0
    if isinstance(program.curvature, Dense):
        lowest = lowest_curvature(program, binding & False)
        indefinite = lowest < -100 * RIDGE
        # Upward curvature often lies only along entries that the slope keeps at zero anyway.
        program = program._replace(movable=program.movable & ~(binding & indefinite[:, None]))
        if indefinite.any():
            lowest = lowest_curvature(program, binding & False)
        damping = (-1.5 * lowest).log2().ceil().exp2()
    if least_damping is not None:
        damping = damping.maximum(least_damping)
    pinned = torch.cat([binding, program.constraints.inequality], 1)

    def damped() -> tuple[Program, Vector]:
        shift = (damping[:, None] + RIDGE) / program.scale.square()
        return program._replace(curvature=program.curvature.plus(shift)), shift

    answer = minimise(damped()[0], pinned, rounds, _SLACK)
    for _ in range(20):
        if not (bent := answer.bent.clone()).any():
            break
        indefinite, damping = (
            indefinite | bent,
            damping.where(~bent, (4 * damping).clamp(min=2**-6)),
        )
        latest = minimise(damped()[0].take(bent), pinned[bent], rounds, _SLACK)
        for whole, part in zip(answer, latest, strict=True):
            whole[bent] = part
    convex, shift = damped()
    return Step(convex, answer, shift, indefinite)


def backtrack(
    objective: Objective,
    chain: Chain,
    target: Chain,
    floor: Float[Tensor, " G"],
    at_target: Float[Tensor, " G"],
) -> tuple[Float[Tensor, " G"], Float[Tensor, " G"]]:
    """The share of the way to `target` that first reaches a value of `floor`, and that value.

    Where halving never gets there, the share is zero and the value is `floor`.
    """
    share, value = torch.zeros_like(floor), floor.clone()
    pending = torch.ones_like(floor, dtype=torch.bool)
    for halvings in range(_HALVINGS):
        point = chain[pending].lerp(target[pending], 0.5**halvings)
        trial = objective.take(pending).value(point) if halvings else at_target
        enough = (trial >= floor[pending]) & trial.isfinite()
        reached = pending.nonzero()[enough, 0]
        share[reached], value[reached], pending[reached] = 0.5**halvings, trial[enough], False
        if not pending.any():
            break
    return share, value


def bare_step(program: Program) -> Step:
    """The paper's step: the stationary point of the quadratic model, wherever it lies."""
    none, shift = program.movable & False, RIDGE / program.scale.square()
    indefinite = lowest_curvature(program, none) < -100 * RIDGE
    program = program._replace(curvature=program.curvature.plus(shift))
    answer = minimise(program, torch.cat([none, program.constraints.inequality], 1), 1, _SLACK)
    return Step(program, answer, shift, indefinite)
