"""The linear algebra of a quadratic program: working sets, and curvature held in two ways."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

Vector = Float[Tensor, "problems n"]
_DEPENDENT = 1e-12  # constraints this close to dependent count as one
_NO_RESIDUAL = 1e-30  # a squared residual that is rounding of a right-hand side of zero
_EXTRA_ITERATIONS = 50  # beyond 2n, since rounding keeps conjugate gradients from ending at n


def apply(matrix: Float[Tensor, "problems m n"], vector: Vector) -> Float[Tensor, "problems m"]:
    return (matrix @ vector[..., None])[..., 0]


class WorkingSet:
    """Constraints taken as equalities: only `free` variables move, and `matrix @ x` stays.

    It works in variables divided by `scale`, in which the curvature's diagonal is near one.
    """

    def __init__(
        self, free: Bool[Tensor, "problems n"], matrix: Float[Tensor, "problems m n"], scale: Vector
    ) -> None:
        self.free, self.scale = free, scale
        rows = matrix * (scale * free)[:, None]
        norms = rows.norm(dim=2)
        self._norms = norms.where(norms > 0, 1)
        self._rows = rows / self._norms[..., None]
        self._dual, gram = self._rows, self._rows @ self._rows.mT
        if gram.triu(1).any():
            self._dual = torch.linalg.pinv(gram, rtol=_DEPENDENT, hermitian=True) @ self._rows

    def project(self, scaled: Vector) -> Vector:
        """Onto the null space of the constraints."""
        return scaled * self.free - apply(self._rows.mT, apply(self._dual, scaled))

    def projector(self) -> Float[Tensor, "problems n n"]:
        return torch.diag_embed(self.free.double()) - self._rows.mT @ self._dual

    def restore(self, residual: Float[Tensor, "problems m"]) -> Vector:
        """The shortest step that removes the constraints' residual."""
        return -self.scale * apply(self._dual.mT, residual / self._norms)

    def multipliers(self, gradient: Vector) -> Float[Tensor, "problems m"]:
        return apply(self._dual, gradient * self.scale) / self._norms

    def reduce(self, matrix: Float[Tensor, "problems n n"]) -> Float[Tensor, "problems n n"]:
        """The scaled matrix in the null space, and the identity across it."""
        projector = self.projector()
        basis = projector * self.scale[:, None]
        identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
        return basis @ matrix @ basis.mT + identity - projector


class Solved(NamedTuple):
    """A step in the null space whose `product` with the curvature matches a right-hand side."""

    step: Vector
    product: Vector
    negative_curvature: Bool[Tensor, " problems"]


class Dense(NamedTuple):
    """A curvature held as a matrix."""

    matrix: Float[Tensor, "problems n n"]

    def plus(self, diagonal: Vector) -> "Dense":
        return Dense(self.matrix + torch.diag_embed(diagonal))

    def times(self, vector: Vector) -> Vector:
        return apply(self.matrix, vector)

    def solve(self, working: WorkingSet, right: Vector) -> Solved:
        """It does not look for negative curvature, which the caller finds from the matrix."""
        projected = working.project(right * working.scale)
        scaled = torch.linalg.solve_ex(working.reduce(self.matrix), projected).result
        step = working.scale * working.project(scaled.nan_to_num(0.0, 0.0, 0.0))
        return Solved(step, self.times(step), right.new_zeros(len(right), dtype=torch.bool))


class MatrixFree(NamedTuple):
    """A curvature known by its products, `product(problems, vectors)`, plus a diagonal."""

    product: Callable[[Tensor, Vector], Vector]
    problems: Int[Tensor, " problems"]
    diagonal: Vector
    precision: float

    def plus(self, diagonal: Vector) -> "MatrixFree":
        return self._replace(diagonal=self.diagonal + diagonal)

    def times(self, vector: Vector) -> Vector:
        result, moving = self.diagonal * vector, vector.any(1)
        if moving.any():
            result[moving] += self.product(self.problems[moving], vector[moving])
        return result

    def solve(self, working: WorkingSet, right: Vector) -> Solved:
        """Projected conjugate gradients, which stop where they meet negative curvature."""
        residual = direction = working.project(right * working.scale)
        size = residual.square().sum(1, keepdim=True)
        enough = (self.precision**2 * size).clamp(min=_NO_RESIDUAL)
        step, product = torch.zeros_like(right), torch.zeros_like(right)
        negative = torch.zeros_like(size, dtype=torch.bool)
        for _ in range(2 * right.shape[1] + _EXTRA_ITERATIONS):
            if not (running := (size > enough) & ~negative).any():
                break
            probe = direction * working.scale * running
            response = self.times(probe)
            curvature = (probe * response).sum(1, keepdim=True)
            negative |= running & ~(curvature > 0)
            length = (size / curvature).where(running & ~negative, 0)
            step, product = step + length * probe, product + length * response
            residual = working.project(residual - length * response * working.scale)
            before, size = size, residual.square().sum(1, keepdim=True)
            direction = residual + (size / before).where(running, 0) * direction
        return Solved(step, product, negative[:, 0])
