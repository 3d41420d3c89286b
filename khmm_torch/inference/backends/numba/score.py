"""A chunk's score: the sum over its steps of a filter's outer product with the next β."""

from khmm_torch.inference.backends.numba.records import Chunk, Doubles, Job
from khmm_torch.inference.backends.numba.recursion import row_at
from khmm_torch.inference.backends.numba.vectors import (
    add_multiple,
    add_products,
    dot,
    mass,
    mix,
    multiply,
    rescale,
)
from khmm_torch.runtime.simd import LANES, load, multiply_add, power_of_two, store, times
from khmm_torch.runtime.subroutines import inlined, subroutine


@inlined
def start(job: Job, chunk: Chunk, weight: float, afresh: bool) -> float:
    """Returns the weight over the likelihood. If `afresh`, it adds the term of the first α."""
    width, beta, at = job.width, job.track.beta, (job.rows - 1) * job.width
    factor = weight / dot(chunk.alpha, beta, width)
    if afresh:
        rescale(beta, factor, beta, width)
        add_multiple(job.table.score + at, 1.0, beta, width)
        if job.task.fisher_diagonal:
            multiply(beta, beta, beta, width)
            add_multiple(job.table.fisher_diagonal + at, 1 / abs(weight), beta, width)
    return factor


@inlined
def add(job: Job, chunk: Chunk, first: int, steps: int, factor: float, weight: float) -> float:
    """Scales a tile's β so that a filter times it is a term of the score, and adds those terms.

    Returns `factor`, which rescaling changes.
    """
    width, track, entries = job.width, job.track, chunk.entries + first
    filters, later = track.filters + first * width, track.beta + (first + 1) * width
    for k in range(steps):
        factor *= power_of_two(track.forward_shifts[first + k] - track.backward_shifts[first + k])
        rescale(later + k * width, factor, later + k * width, width)
    _add_terms(job, job.table.score, entries, filters, later, steps)
    if job.task.fisher_diagonal:
        squares, size, inverse = track.squares, steps * width, 1 / abs(weight)
        for v in range(0, size, LANES):
            store(squares + v, times(load(filters + v), load(filters + v)))
            store(squares + size + v, times(times(inverse, load(later + v)), load(later + v)))
        _add_terms(job, job.table.fisher_diagonal, entries, squares, squares + size, steps)
    return factor


@subroutine
def _add_terms(
    job: Job, sums: Doubles, entries: Doubles, filters: Doubles, later: Doubles, steps: int
) -> None:
    states, width = job.states, job.width
    if job.table.size == 2:  # one matrix, whose sums can stay in registers
        for v in range(0, width, LANES):
            add_products(sums + v, width, states, filters, width, later + v, width, steps)
        return
    for t in range(steps):
        entry_sums = sums + entries[t] * states * width
        for v in range(0, width, LANES):
            lanes = load(later + t * width + v)
            for i in range(states):
                at = entry_sums + i * width + v
                store(at, multiply_add(filters[t * width + i], lanes, load(at)))


@inlined
def add_emissions(job: Job, chunk: Chunk, steps: int, weight: float, sums: Doubles) -> None:
    """An emission may be zero, so α is made again, and not divided out of the filter."""
    width, size, table, track = job.width, job.states * job.width, job.table, job.track
    at_end = weight / mass(track.filters + chunk.steps * width, width)
    for t in range(steps):
        row_sums, factor = sums + row_at(chunk, t) * width, power_of_two(-track.forward_shifts[t])
        for v in range(0, width, LANES):
            alpha, later = load(chunk.alpha + v), times(at_end, load(chunk.beta + v))
            if t:
                matrix = table.matrices + chunk.entries[t - 1] * size + v
                alpha = mix(job, track.filters + (t - 1) * width, matrix)
            if t < chunk.steps:
                matrix = table.transposed + chunk.entries[t] * size + v
                later = mix(job, track.beta + (t + 1) * width, matrix)
            store(row_sums + v, multiply_add(times(factor, alpha), later, load(row_sums + v)))
