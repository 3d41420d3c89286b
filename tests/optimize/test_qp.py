import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, tensor

from khmm_torch.optimize.curvature import Dense, MatrixFree, apply
from khmm_torch.optimize.qp import Constraints, Program, minimise

pytestmark = pytest.mark.one_backend
curvatures = pytest.mark.parametrize("matrix_free", [False, True], ids=["dense", "matrix-free"])


def random_program(size, equalities, inequalities, seed, count=3):
    """Feasible at its origin, with variables of very different scales, some of them fixed."""
    generator = np.random.default_rng(seed)
    root = generator.standard_normal((count, size, size + 2))
    scale = 10 ** generator.uniform(-1, 1, (count, size))
    matrix = root @ root.mT / size / scale[:, None] / scale[..., None]
    origin = scale * generator.random((count, size)) * (generator.random((count, size)) < 0.8)
    rows = generator.standard_normal((count, equalities + inequalities, size)) / scale[:, None]
    inequality = np.arange(equalities + inequalities) >= equalities
    target = (rows @ origin[..., None])[..., 0] - inequality * generator.random(rows.shape[:2]) / 4
    constraints = Constraints(
        tensor(rows), tensor(target), torch.tensor(inequality).expand(count, -1)
    )
    gradient = generator.standard_normal((count, size)) / scale
    movable = torch.from_numpy(generator.random((count, size)) < 0.9)
    return Program(
        Dense(tensor(matrix)), *map(tensor, (gradient, origin, scale)), movable, constraints
    )


def without_the_matrix(program):
    matrix = program.curvature.matrix
    product = MatrixFree(
        lambda problems, x: apply(matrix[problems], x),
        torch.arange(len(matrix)),
        0 * program.origin,
        1e-13,
    )
    return program._replace(curvature=product)


def plain_cvxpy(program, index):
    gradient, origin, scale, movable = (x[index].numpy() for x in program[1:5])
    matrix, target, inequality = (x[index].numpy() for x in program.constraints)
    scaled = cp.Variable(len(origin))
    step = cp.multiply(scale, scaled)
    root = np.linalg.cholesky(program.curvature.matrix[index].numpy())
    residual = matrix @ (origin + step) - target
    constraints = [
        origin / scale + scaled >= 0,
        cp.multiply(~movable * 1.0, scaled) == 0,
        cp.multiply(~inequality * 1.0, residual) == 0,
        cp.multiply(inequality * 1.0, residual) >= 0,
    ]
    problem = cp.Problem(
        cp.Minimize(gradient @ step + cp.sum_squares(root.T @ step) / 2), constraints
    )
    problem.solve(cp.OSQP, eps_abs=1e-11, eps_rel=1e-11, max_iter=10**6)
    return scaled.value, -problem.value


@curvatures
@given(
    size=st.integers(8, 16),
    equalities=st.integers(1, 2),
    inequalities=st.integers(0, 2),
    seed=st.integers(0, 999),
    guess=st.booleans(),
)
def test_equals_plain_cvxpy_from_any_guess(
    matrix_free, size, equalities, inequalities, seed, guess
):
    program = random_program(size, equalities, inequalities, seed)
    active = program.active((program.origin == 0) & guess)
    answer = minimise(without_the_matrix(program) if matrix_free else program, active, 200, 1e-10)
    assert answer.optimal.all()
    for index, x in enumerate(answer.x):
        step, gain = plain_cvxpy(program, index)
        close((x - program.origin[index]) / program.scale[index], step, 1e-7, 1e-9)
        close(answer.gain[index], gain, 1e-8, 1e-10)


@curvatures
def test_a_repeated_equality_changes_nothing(matrix_free):
    program = random_program(10, 2, 1, seed=0)
    twice = program._replace(
        constraints=Constraints(*(x[:, [0, 0, 1, 2]] for x in program.constraints))
    )
    twice = without_the_matrix(twice) if matrix_free else twice
    close(
        minimise(twice, twice.active(), 100, 1e-10).x,
        minimise(program, program.active(), 100, 1e-10).x,
    )


def test_an_answer_that_ran_out_of_rounds_is_not_called_optimal():
    program = random_program(12, 1, 2, seed=0)
    early, whole = (minimise(program, program.active(), rounds, 1e-10) for rounds in (1, 100))
    assert whole.active.any(1).all()
    assert (early.optimal.any(), whole.optimal.all()) == (False, True)


def test_contradictory_constraints_are_not_called_optimal():
    program = random_program(6, 2, 0, seed=0)
    program.constraints.matrix[:, 1] = program.constraints.matrix[:, 0]
    assert not minimise(program, program.active(), 100, 1e-10).optimal.any()


def test_conjugate_gradients_report_negative_curvature():
    program = random_program(8, 1, 0, seed=0)
    program.curvature.matrix[1] *= -1
    answer = minimise(without_the_matrix(program), program.active(), 100, 1e-10)
    assert answer.negative_curvature.tolist() == (~answer.optimal).tolist() == [False, True, False]
