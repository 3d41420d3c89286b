"""Records as compiled code sees them, and the algebra that works on their pointers."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
from jaxtyping import Bool, Float64, Int32
from reference import close

from khmm_torch.runtime.algebra import solve_positive
from khmm_torch.runtime.compiled import routine
from khmm_torch.runtime.records import Packed, room


class Line(NamedTuple):
    slope: float
    offset: int


class Points(NamedTuple):
    shift: int
    line: Line
    x: Int32[np.ndarray, " n"]
    wanted: Bool[np.ndarray, " n"]
    zeros: Float64[np.ndarray, " n"]
    y: Float64[np.ndarray, " n"]


def evaluate(points, first, stop):
    for k in range(first, stop):
        if points.wanted[k]:
            x = (points.x + points.shift)[k]
            points.y[k] = points.line.slope * x + points.line.offset + points.zeros[k]


def points(**changes):
    given = (np.arange(9, dtype=np.int32), np.arange(5) != 2, room(5), np.full(5, 7.0))
    return Points(1, Line(0.5, -3), *given)._replace(**changes)


def test_a_routine_reads_every_kind_of_field():
    record = Packed(own := points())
    routine(evaluate, Points)(record, 1, 4)
    assert own.y.tolist() == [7, -2, 7, -1, 7]
    routine(evaluate, Points)(record.replace("line", Packed(Line(2.0, 0))), 0, 1)
    routine(evaluate, Points, shift=4)(record, 4, 5)
    assert own.y.tolist() == [2, -2, 7, -1, 1]


def test_threads_that_ask_at_once_get_the_one_routine_that_is_kept():
    with ThreadPoolExecutor(4) as pool:
        found = set(pool.map(lambda _: routine(evaluate, Points, shift=2), range(4)))
    assert found == {routine(evaluate, Points, shift=2)}


@pytest.mark.parametrize("x", [np.arange(9), np.arange(18, dtype=np.int32)[::2]])
def test_an_array_of_another_type_or_layout_is_refused(x):
    with pytest.raises(TypeError, match="contiguous array of int32"):
        Packed(points(x=x))


class System(NamedTuple):
    matrix: Float64[np.ndarray, "n n"]
    right: Float64[np.ndarray, " n"]


def solve(system, _, size):
    if not solve_positive(system.matrix, system.right, size):
        system.right[0] = np.nan


@pytest.mark.parametrize("size", [1, 3, 8, 21])
def test_cholesky_solves_a_positive_system_and_refuses_another(size):
    root = np.random.default_rng(size).standard_normal((size, size))
    matrix, right = root @ root.T + np.eye(size), root[0].copy()
    routine(solve, System)(Packed(System(np.tril(matrix), right)), 0, size)
    close(right, np.linalg.solve(matrix, root[0]), 1e-12)
    matrix -= 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(size)
    routine(solve, System)(Packed(System(matrix, right)), 0, size)
    assert np.isnan(right[0])
