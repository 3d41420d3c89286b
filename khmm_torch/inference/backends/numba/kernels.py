"""The compiled pass over pieces of the data."""

import math

from khmm_torch.inference.backends.numba import hessian, score, table, tangents
from khmm_torch.inference.backends.numba.records import ENDS_ONLY, EVERY_STEP, Doubles, Job
from khmm_torch.inference.backends.numba.recursion import (
    NONE,
    chunk_of,
    emissions_of,
    find_boundaries,
    hand_on,
    recur,
)
from khmm_torch.inference.backends.numba.vectors import add_multiple, clear, mass
from khmm_torch.runtime.simd import power_of_two
from khmm_torch.runtime.subroutines import inlined

_LOG_TWO = math.log(2)


def sum_pieces(job: Job, first: int, stop: int) -> None:
    task, sums, entries = job.task, job.sums, job.rows * job.states
    for piece in range(first, stop):
        head, n = job.edges[piece], piece * job.apart
        emissions = emissions_of(job, head)
        emission_score = sums.emission_score + n * job.data.codes * job.width
        table.build(
            job, job.distributions + job.data.problem[head] * job.apart * entries, emissions
        )
        if task.fisher_diagonal:
            clear(job.table.fisher_diagonal, job.table.size * job.states * job.width)
        if task.emission_score:
            clear(emission_score, job.data.codes * job.width)
        if task.hessian:
            tangents.build(job, emissions)
        value = 0.0
        for c in range(head, job.edges[piece + 1]):
            if task.boundaries and job.data.opens[c] and (task.score or not task.value):
                find_boundaries(job, c, not task.value, True)
            if job.halt[0]:
                return
            if task.value:
                value += _add_chunk(job, c, c == head or job.data.opens[c], emission_score)
        sums.value[n] = value
        if task.score:
            table.pull_back(job, emissions, emission_score)
            _write(job, sums.score + n * entries, job.table.score)
        if task.fisher_diagonal:
            _spread_over_gaps(job)
            _write(job, sums.fisher_diagonal + n * entries, job.table.fisher_diagonal)
        if task.hessian:
            tangents.pull_back(job, emissions)
            tangents.write(
                job,
                sums.half_hessian + n * entries * entries,
                sums.carry + n * entries * job.states,
            )


@inlined
def _add_chunk(job: Job, c: int, afresh: bool, emission_score: Doubles) -> float:
    """Returns its value. The score in its first message counts if it starts `afresh`."""
    task, weight, mask = job.task, job.data.weight[c], EVERY_STEP if job.task.score else ENDS_ONLY
    exponent = recur(job, c, c if task.score else NONE, mask)
    if task.boundaries:
        hand_on(job, c, mask)
    rest = mass(job.track.filters + (job.data.steps[c] & mask) * job.width, job.width)
    if task.score:
        chunk, tile = chunk_of(job, c), job.track.tile
        factor = score.start(job, chunk, weight, afresh)
        if task.hessian:
            hessian.start(job, chunk, afresh)
        for first in range(0, chunk.steps if chunk.steps else 1, tile):
            steps = tile if first + tile < chunk.steps else chunk.steps - first
            factor = score.add(job, chunk, first, steps, factor, weight)
            if task.hessian:
                hessian.add(job, chunk, first, steps, weight)
        if task.hessian:
            hessian.finish(job, rest)
        if task.emission_score:
            score.add_emissions(
                job, chunk, chunk.steps + job.data.closes[c], weight, emission_score
            )
    return weight * (exponent * _LOG_TWO + math.log(rest))


@inlined
def _spread_over_gaps(job: Job) -> None:
    """Inside a long gap, the messages around a step stand for those around each transition."""
    size, sums = job.states * job.width, job.table.fisher_diagonal
    derived = table.first_derived(job)
    for entry in range(derived, job.table.size):
        add_multiple(sums, power_of_two(entry - derived + 1), sums + entry * size, size)


@inlined
def _write(job: Job, target: Doubles, padded: Doubles) -> None:
    for r in range(job.rows):
        for j in range(job.states):
            target[r * job.states + j] = padded[r * job.width + j]
