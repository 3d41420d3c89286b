"""The table of matrices, and the chain rule from its entries back to the model's own."""

from khmm_torch.inference.backends.numba.parsing import FIRST_DERIVED
from khmm_torch.inference.backends.numba.records import Doubles, Job
from khmm_torch.inference.backends.numba.vectors import clear, mass, mix, multiply, rescale
from khmm_torch.runtime.simd import (
    LANES,
    exponent_of,
    load,
    multiply_add,
    power_of_two,
    store,
    times,
)
from khmm_torch.runtime.subroutines import inlined, subroutine

_BELOW_ONE = 0.999  # so that rounding does not decide whether a stochastic matrix is halved


@inlined
def first_derived(job: Job) -> int:
    return (job.rows - 1) // job.states + 1


@inlined
def parts(job: Job, entry: int) -> tuple[int, int, int]:
    """A derived entry is two earlier ones, with a row of the emissions between them."""
    index, words = entry - FIRST_DERIVED, job.table.words
    if index < words:
        shorter = index // job.table.symbols
        left = shorter + FIRST_DERIVED - 1 if shorter else 0
        return left, index - shorter * job.table.symbols + 1, 0
    half = entry - 1 if index > words else 0
    return half, 0, half


@inlined
def shrinkage(job: Job, entry: int, left: int, right: int) -> float:
    """The factor between an entry as it is kept, and the product of its parts as they are kept."""
    exponents = job.table.exponents
    return power_of_two(exponents[left] + exponents[right] - exponents[entry])


@subroutine
def build(job: Job, distributions: Doubles, emissions: Doubles) -> None:
    """Each derived matrix is scaled to row sums of at most one, so that messages never grow."""
    states, width, table = job.states, job.width, job.table
    size, weights = states * width, table.vectors
    for r in range(job.rows):
        for j in range(states):
            table.matrices[r * width + j] = distributions[r * states + j] + job.leak
    for entry in range(table.size):
        matrix = table.matrices + entry * size
        if entry >= first_derived(job):
            (left, row, right), largest = parts(job, entry), 0.0
            for i in range(0, size, width):
                multiply(weights, table.matrices + left * size + i, emissions + row * width, width)
                for v in range(0, width, LANES):
                    store(matrix + i + v, mix(job, weights, table.matrices + right * size + v))
                total = mass(matrix + i, width)
                largest = total if total > largest else largest
            shift = exponent_of(largest * _BELOW_ONE) if largest else 0
            table.exponents[entry] = table.exponents[left] + table.exponents[right] + shift
            rescale(matrix, power_of_two(-shift), matrix, size)
        for i in range(states):
            for j in range(states):
                table.transposed[entry * size + j * width + i] = matrix[i * width + j]
    clear(table.score, table.size * size)


@subroutine
def pull_back(job: Job, emissions: Doubles, emission_score: Doubles) -> None:
    """Add each derived entry's score to those of its parts, from the last to the first."""
    states, width, table = job.states, job.width, job.table
    size = states * width
    for entry in range(table.size - 1, first_derived(job) - 1, -1):
        left, row, right = parts(job, entry)
        factor, between = shrinkage(job, entry, left, right), emissions + row * width
        score = table.score + entry * size
        for i in range(states):
            before, after = left * size + i * width, right * size + i * width
            for v in range(0, width, LANES):
                ahead = mix(job, score + i * width, table.transposed + right * size + v)
                ahead, sums = times(factor, ahead), table.score + before + v
                store(sums, multiply_add(load(between + v), ahead, load(sums)))
                if job.task.emission_score:
                    sums = emission_score + row * width + v
                    store(sums, multiply_add(load(table.matrices + before + v), ahead, load(sums)))
                behind = mix(job, table.transposed + before, score + v)
                sums = table.score + after + v
                store(sums, multiply_add(factor * between[i], behind, load(sums)))
