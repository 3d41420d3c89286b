"""Batches of small convex quadratic programs, solved exactly by finding their active face.

Everything here is on the CPU, with the n variables of each problem in one axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

Vector = Float[Tensor, "G n"]
_FEASIBLE = 1e-13


class Constraints(NamedTuple):
    """`matrix @ x` equals `target`, or is at least that where `inequality` says. Also x >= 0."""

    matrix: Float[Tensor, "G m n"]
    target: Float[Tensor, "G m"]
    inequality: Bool[Tensor, "G m"]

    def take(self, problems: Tensor) -> "Constraints":
        return Constraints(*(part[problems] for part in self))

    def surplus(self, x: Vector) -> Float[Tensor, "G m"]:
        return apply(self.matrix, x) - self.target


def apply(matrix: Float[Tensor, "G m n"], vector: Vector) -> Float[Tensor, "G m"]:
    return (matrix @ vector[..., None])[..., 0]


class Face:
    """The directions that move only `free` variables and leave `matrix @ x` as it is.

    It works in variables divided by `scale`, in which the curvature's diagonal is near one.
    """

    def __init__(
        self, free: Bool[Tensor, "G n"], matrix: Float[Tensor, "G m n"], scale: Vector
    ) -> None:
        self.free, self.scale = free, scale
        rows = matrix * (scale * free)[:, None]
        norms = rows.norm(dim=2, keepdim=True)
        self._norms = norms.where(norms > 0, 1)
        self._rows = rows / self._norms
        self._dual, gram = self._rows, self._rows @ self._rows.mT
        if gram.triu(1).any():
            self._dual = torch.linalg.pinv(gram, rtol=1e-12, hermitian=True) @ self._rows

    def project(self, scaled: Vector) -> Vector:
        return scaled * self.free - apply(self._rows.mT, apply(self._dual, scaled))

    def projector(self) -> Float[Tensor, "G n n"]:
        return torch.diag_embed(self.free.double()) - self._rows.mT @ self._dual

    def restore(self, surplus: Float[Tensor, "G m"]) -> Vector:
        """The smallest move that removes the constraints' surplus."""
        return -self.scale * apply(self._dual.mT, surplus / self._norms[..., 0])

    def multipliers(self, gradient: Vector) -> Float[Tensor, "G m"]:
        return apply(self._dual, gradient * self.scale) / self._norms[..., 0]

    def restrict(self, matrix: Float[Tensor, "G n n"]) -> Float[Tensor, "G n n"]:
        """The scaled matrix along the face, and the identity across it."""
        projector = self.projector()
        basis = projector * self.scale[:, None]
        identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
        return basis @ matrix @ basis.mT + identity - projector


class Dense(NamedTuple):
    """A curvature held as a matrix."""

    matrix: Float[Tensor, "G n n"]

    def take(self, problems: Tensor) -> "Dense":
        return Dense(self.matrix[problems])

    def plus(self, diagonal: Vector) -> "Dense":
        return Dense(self.matrix + torch.diag_embed(diagonal))

    def times(self, vector: Vector) -> Vector:
        return apply(self.matrix, vector)

    def solve(self, face: Face, force: Vector) -> tuple[Vector, Vector, Bool[Tensor, " G"]]:
        """The move along the face that balances `force`, its product, and False throughout."""
        right = face.project(force * face.scale)
        scaled = torch.linalg.solve_ex(face.restrict(self.matrix), right)[0]
        move = face.scale * face.project(scaled.nan_to_num(0.0, 0.0, 0.0))
        return move, self.times(move), force.new_zeros(len(force), dtype=torch.bool)


class Products(NamedTuple):
    """A curvature known by its products, `product(problems, vectors)`, plus a diagonal."""

    product: Callable[[Tensor, Vector], Vector]
    problems: Int[Tensor, " G"]
    diagonal: Vector
    precision: float

    def take(self, problems: Tensor) -> "Products":
        return self._replace(problems=self.problems[problems], diagonal=self.diagonal[problems])

    def plus(self, diagonal: Vector) -> "Products":
        return self._replace(diagonal=self.diagonal + diagonal)

    def times(self, vector: Vector) -> Vector:
        result, moving = self.diagonal * vector, vector.any(1)
        if moving.any():
            result[moving] += self.product(self.problems[moving], vector[moving])
        return result

    def solve(self, face: Face, force: Vector) -> tuple[Vector, Vector, Bool[Tensor, " G"]]:
        """Conjugate gradients. The last result tells where they met negative curvature."""
        residual = direction = face.project(force * face.scale)
        size = residual.square().sum(1, keepdim=True)
        enough = (self.precision**2 * size).clamp(min=1e-30)
        move, product = torch.zeros_like(force), torch.zeros_like(force)
        bent = torch.zeros_like(size, dtype=torch.bool)
        for _ in range(2 * force.shape[1] + 50):
            running = (size > enough) & ~bent
            if not running.any():
                break
            probe = direction * face.scale * running
            response = self.times(probe)
            curvature = (probe * response).sum(1, keepdim=True)
            bent |= running & ~(curvature > 0)
            length = (size / curvature).where(running & ~bent, 0)
            move, product = move + length * probe, product + length * response
            residual = face.project(residual - length * response * face.scale)
            before, size = size, residual.square().sum(1, keepdim=True)
            direction = residual + (size / before).where(running, 0) * direction
        return move, product, bent[:, 0]


Curvature = Dense | Products


class Program(NamedTuple):
    """Minimise d'Cd / 2 - force'd over x = origin + d, with only `movable` entries changed."""

    curvature: Curvature
    force: Vector
    origin: Vector
    scale: Vector
    movable: Bool[Tensor, "G n"]
    constraints: Constraints

    def take(self, problems: Tensor) -> "Program":
        vectors = (self.force, self.origin, self.scale, self.movable)
        force, origin, scale, movable = (vector[problems] for vector in vectors)
        curvature, constraints = self.curvature.take(problems), self.constraints.take(problems)
        return Program(curvature, force, origin, scale, movable, constraints)

    def face(self, pinned: Bool[Tensor, "G pins"]) -> Face:
        """`pinned` marks the variables at zero, then the inequalities that are tight."""
        size = self.force.shape[1]
        active = pinned[:, size:] | ~self.constraints.inequality
        matrix = self.constraints.matrix * active[..., None]
        return Face(self.movable & ~pinned[:, :size], matrix, self.scale)


class Answer(NamedTuple):
    x: Vector
    pinned: Bool[Tensor, "G pins"]
    gain: Float[Tensor, " G"]
    optimal: Bool[Tensor, " G"]
    bent: Bool[Tensor, " G"]


def minimise(program: Program, pinned: Bool[Tensor, "G pins"], rounds: int, slack: float) -> Answer:
    """Block principal pivoting from a guess at the face, with Murty's rule against cycles.

    An answer is optimal when it is feasible and no scaled multiplier is below `-slack`.
    """
    count = len(pinned)
    no = pinned.new_zeros(count)
    answer = Answer(program.origin.clone(), pinned.clone(), no.double(), no.clone(), no.clone())
    fewest, patience = no.long() + pinned.shape[1] + 1, no.long()
    pending = torch.arange(count, device=pinned.device)
    for _ in range(rounds):
        latest, wrong = _solve_face(program.take(pending), answer.x[pending], pinned, slack)
        for whole, part in zip(answer, latest, strict=True):
            whole[pending] = part
        faults = wrong.sum(1)
        patience = torch.where(faults < fewest, 4, patience - 1)
        fewest = fewest.minimum(faults)
        pinned = pinned ^ (wrong & ((patience > 0)[:, None] | (wrong.cumsum(1) == 1)))
        going = (faults > 0) & ~latest.bent
        pending, pinned, fewest, patience = (x[going] for x in (pending, pinned, fewest, patience))
        if not len(pending):
            break
    return answer


def _solve_face(
    program: Program, near: Vector, pinned: Tensor, slack: float
) -> tuple[Answer, Bool[Tensor, "G pins"]]:
    """The minimum on one face, and which of its pins and free variables are wrong."""
    size, constraints, face = near.shape[1], program.constraints, program.face(pinned)
    zero, tight = pinned[:, :size] & program.movable, pinned[:, size:]
    active = tight | ~constraints.inequality
    x = near.where(~zero, 0)
    surplus = constraints.surplus(x) * active
    x = x + face.restore(surplus.where(surplus.abs() > 1e-15, 0))
    gradient = program.curvature.times(x - program.origin) - program.force
    move, product, bent = program.curvature.solve(face, -gradient)
    x, gradient = x + move, gradient + product
    multipliers, surplus = face.multipliers(gradient) * active, constraints.surplus(x)
    reduced = (gradient - apply(constraints.matrix.mT, multipliers)) * program.scale
    wrong_variables = torch.where(zero, reduced < -slack, face.free & (x < -_FEASIBLE))
    wrong_rows = constraints.inequality & torch.where(
        tight, multipliers < -slack, surplus < -_FEASIBLE
    )
    wrong = torch.cat([wrong_variables, wrong_rows], 1)
    gain = ((x - program.origin) * (program.force - gradient)).sum(1) / 2
    optimal = ~wrong.any(1) & ~bent & ((surplus * active).abs() < 1e-9).all(1)
    return Answer(x, pinned, gain, optimal, bent), wrong
