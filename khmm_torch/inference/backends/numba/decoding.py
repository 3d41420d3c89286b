"""The compiled passes that give something for every step. Their steps are the data's own."""

from khmm_torch.inference.backends.numba import table
from khmm_torch.inference.backends.numba.records import EVERY_STEP, Job
from khmm_torch.inference.backends.numba.recursion import (
    NONE,
    chunk_of,
    emissions_of,
    find_boundaries,
    hand_on,
    recur,
)
from khmm_torch.inference.backends.numba.vectors import mass, mix, rescale
from khmm_torch.markov.parameters import SAFE_ENTRY
from khmm_torch.runtime.simd import LANES, load, store, times
from khmm_torch.runtime.subroutines import inlined


@inlined
def _open(job: Job, sequence: int, first: int) -> None:
    """Each piece is one sequence, and those from `first` on have been opened in turn."""
    data, head = job.data, job.edges[sequence]
    if sequence == first or data.problem[head] != data.problem[head - 1]:
        model = job.distributions + data.problem[head] * job.rows * job.states
        table.build(job, model, emissions_of(job, head))


def find_posteriors(job: Job, first: int, stop: int) -> None:
    """Writes them to `sums.score`. They are smoothed if the task is a score, and else filtered."""
    for sequence in range(first, stop):
        _open(job, sequence, first)
        if job.task.score:
            find_boundaries(job, job.edges[sequence], False, True)
        for c in range(job.edges[sequence], job.edges[sequence + 1]):
            if job.halt[0]:
                return
            recur(job, c, c if job.task.score else NONE, EVERY_STEP)
            hand_on(job, c, EVERY_STEP)
            _write_posteriors(job, c)


@inlined
def _write_posteriors(job: Job, c: int) -> None:
    states, width, chunk, joint = job.states, job.width, chunk_of(job, c), job.table.vectors
    found = job.sums.score + job.data.start[c] * states
    for t in range(chunk.steps + job.data.closes[c]):
        rescale(joint, 1.0, job.track.filters + t * width, width)
        if job.task.score and t < chunk.steps:
            matrix = job.table.transposed + chunk.entries[t] * states * width
            for v in range(0, width, LANES):
                later = mix(job, job.track.beta + (t + 1) * width, matrix + v)
                store(joint + v, times(later, load(joint + v)))
        total = mass(joint, width)
        for j in range(states):
            found[t * states + j] = joint[j] / total


def find_path(job: Job, first: int, stop: int) -> None:
    """Writes it over `data.rows`, from the end, with -1 where it cannot be trusted."""
    states, width = job.states, job.width
    for sequence in range(first, stop):
        _open(job, sequence, first)
        state, head = 0, job.edges[sequence]
        find_boundaries(job, head, True, False)
        for c in range(job.edges[sequence + 1] - 1, head - 1, -1):
            if job.halt[0]:
                return
            recur(job, c, NONE, EVERY_STEP)
            chunk = chunk_of(job, c)
            for t in range(chunk.steps - 1 + job.data.closes[c], -1, -1):
                into_next, filters = chunk.beta, job.track.filters + t * width
                if t < chunk.steps:
                    into_next = job.table.transposed + (chunk.entries[t] * states + state) * width
                state, highest = 0, filters[0] * into_next[0]
                for i in range(1, states):
                    joint = filters[i] * into_next[i]
                    state, highest = (i, joint) if joint > highest else (state, highest)
                chunk.rows[t] = state if highest > 0 and into_next[state] >= SAFE_ENTRY else -1
        if job.table.matrices[(job.rows - 1) * width + state] < SAFE_ENTRY:
            job.data.rows[job.data.start[head]] = -1
