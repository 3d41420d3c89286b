"""The compiled gradient of the filtered and smoothed probabilities, a sequence at a time.

It takes the steps of `backends/adjoint.py`, under the same names.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Float64, Int32, Int64
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.backends.numba.parsing import Grammar, parse
from khmm_torch.inference.backends.numba.planning import Shape, padded
from khmm_torch.inference.backends.numba.records import Doubles
from khmm_torch.inference.backends.numba.vectors import (
    add_multiple,
    clear,
    dot,
    mix_two,
    multiply,
    rescale,
)
from khmm_torch.markov.parameters import Parameters
from khmm_torch.runtime.compiled import routine
from khmm_torch.runtime.records import Packed, aligned_zeros, room
from khmm_torch.runtime.sharing import in_threads, interruptibly
from khmm_torch.runtime.simd import LANES, load, multiply_add, store, times
from khmm_torch.runtime.subroutines import inlined, subroutine

_PASSES = 3  # what it costs, in passes for the score


class _Job(NamedTuple):
    """Vectors are padded to `width`, and each step's lie end to end."""

    states: int
    width: int
    maximum: bool
    smooth: bool
    rows: int
    codes: int
    sequences: int
    starts: Int64[np.ndarray, "problems sequences"]
    lengths: Int64[np.ndarray, "problems sequences"]
    emitting: Int32[np.ndarray, " steps"]
    picks: Int32[np.ndarray, " steps"]
    cotangent: Float64[np.ndarray, "steps X"]
    distributions: Float64[np.ndarray, "problems rows width"]
    transposed: Float64[np.ndarray, "problems rows width"]
    emissions: Float64[np.ndarray, "problems codes width"]
    of_distributions: Float64[np.ndarray, "problems rows width"]
    of_emissions: Float64[np.ndarray, "problems codes width"]
    halt: Bool[np.ndarray, " 1"]
    inverse: Float64[np.ndarray, " longest"]
    alpha: Float64[np.ndarray, "longest width"]
    ahead: Float64[np.ndarray, "longest width"]
    of_ahead: Float64[np.ndarray, "longest width"]
    vectors: Float64[np.ndarray, "5 width"]


def posterior_gradient(
    parameters: Parameters, sequences: Sequences, smooth: bool, cotangent: Float[Tensor, "steps X"]
) -> Parameters:
    (_, codes, states), rows = parameters.emissions.shape, parameters.distributions.shape[1]
    shape, parsed = Shape(states, rows, codes), parse(sequences, Grammar(codes - 1))
    turned = torch.cat([parameters.transitions.mT.flatten(1, 2), parameters.initial[:, None]], 1)
    model = [
        padded(x.numpy(), shape) for x in (parameters.distributions, turned, parameters.emissions)
    ]
    totals = [aligned_zeros(*x.shape) for x in model[1:]]
    layout = (parsed.starts, parsed.lengths, parsed.rows, parsed.entries)
    data = (*layout, cotangent.contiguous().numpy(), *model, *totals)
    sizes = (states, shape.width, False, smooth, rows, codes, parsed.lengths.shape[1])
    costs, longest = parsed.lengths.sum(1) * shape.step_cost * _PASSES, parsed.lengths.max()
    kernel, track = routine(_pull_back, _Job, maximum=False), room(longest, shape.width)

    def of_problems(first: int, stop: int) -> None:
        halt, later = np.zeros(1, bool), track if smooth else room(shape.width)
        rooms = (room(longest), track, later, later, room(5, shape.width))
        job = Packed(_Job._make([*sizes, *data, halt, *rooms]))
        interruptibly(lambda: kernel(job, first, stop), halt, int(costs[first:stop].sum()))

    in_threads(of_problems, costs)
    return Parameters(*(torch.from_numpy(x[..., :states]) for x in totals))


def _pull_back(job: _Job, first: int, stop: int) -> None:
    for sequence in range(first * job.sequences, stop * job.sequences):
        problem, start = sequence // job.sequences, job.starts[sequence]
        if job.lengths[sequence]:
            _predict(job, problem, start, job.lengths[sequence])
            _through_the_filter(job, problem, start, job.lengths[sequence])
            if job.smooth:
                _through_the_future(job, problem, start, job.lengths[sequence])


@inlined
def _matrix_at(job: _Job, problem: int, step: int) -> int:
    return (problem * job.rows + job.picks[step] * job.states) * job.width


@inlined
def _emitted_at(job: _Job, problem: int, step: int) -> int:
    return (problem * job.codes + job.emitting[step]) * job.width


@subroutine
def _move(job: _Job, target: Doubles, vector: Doubles, matrix: Doubles) -> None:
    for v in range(0, job.width, 2 * LANES):
        w = v + LANES if v + LANES < job.width else v
        first, second = mix_two(job, vector, matrix + v, matrix + w)
        store(target + v, first), store(target + w, second)


@subroutine
def _add_pair(job: _Job, sums: Doubles, before: Doubles, after: Doubles) -> None:
    for i in range(job.states):
        add_multiple(sums + i * job.width, before[i], after, job.width)


@inlined
def _product(target: Doubles, factor: float, first: Doubles, second: Doubles, width: int) -> None:
    for v in range(0, width, LANES):
        store(target + v, times(factor, times(load(first + v), load(second + v))))


@inlined
def _add_product(
    target: Doubles, factor: float, first: Doubles, second: Doubles, width: int
) -> None:
    for v in range(0, width, LANES):
        term = times(factor, load(first + v))
        store(target + v, multiply_add(term, load(second + v), load(target + v)))


@inlined
def _predict(job: _Job, problem: int, start: int, steps: int) -> None:
    width, filter = job.width, job.vectors
    rescale(job.alpha, 1.0, job.distributions + ((problem + 1) * job.rows - 1) * width, width)
    for t in range(steps):
        if job.halt[0]:
            return
        alpha, emitted = job.alpha + t * width, job.emissions + _emitted_at(job, problem, start + t)
        job.inverse[t] = 1 / dot(alpha, emitted, width)
        if t + 1 < steps:
            _product(filter, job.inverse[t], alpha, emitted, width)
            matrix = job.distributions + _matrix_at(job, problem, start + t)
            _move(job, alpha + width, filter, matrix)


@inlined
def _through_the_filter(job: _Job, problem: int, start: int, steps: int) -> None:
    """Backward in time. `beta` and `of_alpha` are those of the step after."""
    states, width, vectors = job.states, job.width, job.vectors
    filter, beta, centred = vectors, vectors + width, vectors + 2 * width
    of_filter, of_alpha = vectors + 3 * width, vectors + 4 * width
    for t in range(steps - 1, -1, -1):
        if job.halt[0]:
            return
        alpha, at = job.alpha + t * width, _emitted_at(job, problem, start + t)
        ahead = job.ahead + t * width * job.smooth  # for the filter, it stays one
        _product(filter, job.inverse[t], alpha, job.emissions + at, width)
        if t + 1 < steps:
            matrix = _matrix_at(job, problem, start + t)
            _move(job, of_filter, of_alpha, job.transposed + matrix)
            _add_pair(job, job.of_distributions + matrix, filter, of_alpha)
            if job.smooth:
                _move(job, ahead, beta, job.transposed + matrix)
        else:
            clear(of_filter, width)
            for j in range(states):
                ahead[j] = 1
        cotangent, mean = job.cotangent + (start + t) * states, 0.0
        for j in range(states):
            mean += cotangent[j] * filter[j] * ahead[j]
        for j in range(states):
            centred[j] = cotangent[j] - mean
        _add_product(of_filter, 1.0, centred, ahead, width)
        _add_product(job.of_emissions + at, job.inverse[t], alpha, of_filter, width)
        _product(of_alpha, job.inverse[t], job.emissions + at, of_filter, width)
        if job.smooth:
            multiply(job.of_ahead + t * width, centred, filter, width)
            _product(beta, job.inverse[t], job.emissions + at, ahead, width)
    add_multiple(
        job.of_distributions + ((problem + 1) * job.rows - 1) * width, 1.0, of_alpha, width
    )


@inlined
def _through_the_future(job: _Job, problem: int, start: int, steps: int) -> None:
    width, of_beta, beta = job.width, job.vectors, job.vectors + job.width
    for t in range(1, steps):
        if job.halt[0]:
            return
        matrix, at = _matrix_at(job, problem, start + t - 1), _emitted_at(job, problem, start + t)
        ahead, of_ahead = job.ahead + t * width, job.of_ahead + t * width
        before = job.of_ahead + (t - 1) * width
        _move(job, of_beta, before, job.distributions + matrix)
        _product(beta, job.inverse[t], job.emissions + at, ahead, width)
        _add_pair(job, job.of_distributions + matrix, before, beta)
        _add_product(job.of_emissions + at, job.inverse[t], of_beta, ahead, width)
        _add_product(of_ahead, job.inverse[t], job.emissions + at, of_beta, width)
