"""The quadratic model of an objective, and what its curvature says about θ."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.optimize.curvature import Dense, MatrixFree
from khmm_torch.optimize.objective import Expansion, Objective
from khmm_torch.optimize.qp import Constraints, Program
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.gradients import implicit

EXACT = 1e-10  # the precision of conjugate gradients that leaves only the differences' own error
LEAST_VISITS = 0.5  # fewer expected transitions round to none, and are no evidence
UNKNOWN_VARIANCE = 1.0  # a probability with more is not identified
_AT_ZERO = 1e-3  # EM only nears a zero: an entry counts as one if it and its count are below this
_LARGEST_DIAGONAL = 1e90  # above any reliable score's square, and still finite when multiplied
# Steps of the differences, in standard errors: each balances its truncation against rounding.
_ONE_SIDED_STEP, _CENTRAL_STEP = 1e-5, 1e-3
_FLAT = 1e-11  # a scaled eigenvalue that rounding cannot tell from zero


def expand(objective: Objective, theta: Theta, dense: bool) -> Expansion:
    """As far as `quadratic_model` needs."""
    return objective.expand(theta, Order.HESSIAN if dense else Order.FISHER_DIAGONAL)


def quadratic_model(
    objective: Objective, theta: Theta, here: Expansion, precision: float = EXACT
) -> Program:
    """Of the negated objective. Without a Hessian it takes differences of the gradient."""
    # Rounded to a power of two, the scale does not vary with the inputs, so gradients ignore it.
    diagonal = here.fisher_diagonal.nan_to_num(1.0).clamp(1, _LARGEST_DIAGONAL)
    scale, exact = diagonal.log2().round().exp2().rsqrt(), precision <= EXACT

    def product(problems: Tensor, vectors: Theta) -> Theta:
        size = (vectors / scale[problems]).abs().amax(1, keepdim=True)
        taken = objective.take(problems)
        length = (_CENTRAL_STEP if exact else _ONE_SIDED_STEP) / size
        ahead = taken.expand(theta[problems] + length * vectors, Order.SCORE).gradient
        if not exact:
            return (here.gradient[problems] - ahead) / length
        behind = taken.expand(theta[problems] - length * vectors, Order.SCORE).gradient
        return (behind - ahead) / (2 * length)

    products = MatrixFree(product, torch.arange(len(theta), device=CPU), 0 * scale, precision)
    curvature = products if here.hessian is None else Dense(-here.hessian)
    parameterization = objective.parameterization
    matrix = parameterization.equalities
    totals = theta @ matrix.mT
    constraints = Constraints(matrix.expand(len(theta), -1, -1), totals, totals.bool() & False)
    # The reduced gradient is far smaller than the gradient, and so loses fewer digits.
    gradient = -parameterization.reduced_gradient(theta, here.gradient)
    free, unbounded = parameterization.free, parameterization.unbounded
    return Program(curvature, gradient, theta, scale, free, constraints, unbounded)


def inverse_curvature(
    model: Program, zero: Bool[Tensor, "problems n"]
) -> Float[Tensor, "problems n n"]:
    """With the entries `zero` active. Where the curvature is not positive, it is enormous."""
    assert isinstance(model.curvature, Dense)
    working, matrix = model.working_set(model.active(zero)), model.curvature.matrix
    reduced = working.reduce(matrix.detach()).nan_to_num(0.0, 0.0, 0.0)
    (factor, failed), projector = torch.linalg.cholesky_ex(reduced), working.projector()
    root = torch.linalg.solve_triangular(factor.mT, projector, upper=True, left=False)
    # Eigenvalues cost several times as much, and are needed only where one may be near zero.
    if (hard := failed.bool() | ~(root.square().sum((1, 2)) < 1 / _FLAT)).any():
        values, vectors = torch.linalg.eigh(reduced[hard])
        root[hard] = projector[hard] @ vectors / values.clamp(min=_FLAT).sqrt()[:, None]
    root = working.scale[..., None] * root
    inverse = root @ root.mT
    return implicit(inverse, lambda cotangent: [-inverse @ cotangent @ inverse], matrix)


def at_zero(program: Program, here: Expansion) -> Bool[Tensor, "problems n"]:
    """The free entries that are tiny, and that next to no expected count or curvature holds up."""
    theta = program.origin
    count = (theta * here.gradient).fmax(theta.square() * here.fisher_diagonal)
    return program.bounded(program.movable & (theta < _AT_ZERO) & (count < _AT_ZERO))
