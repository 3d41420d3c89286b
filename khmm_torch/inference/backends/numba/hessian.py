"""A chunk's Hessian, from the sensitivities S of its filters. docs/method.md has the formulas."""

from typing import Any

from khmm_torch.inference.backends.numba.records import Chunk, Doubles, Job
from khmm_torch.inference.backends.numba.recursion import row_at
from khmm_torch.inference.backends.numba.table import first_derived
from khmm_torch.inference.backends.numba.vectors import (
    PANEL,
    accumulate_wide,
    add_multiple,
    add_wide_products,
    clear,
    dot,
    mix,
    panel_rows,
    rescale,
)
from khmm_torch.runtime.simd import (
    LANES,
    WIDE,
    load_wide,
    multiply_add,
    power_of_two,
    store,
    times,
    zeros_like,
)
from khmm_torch.runtime.subroutines import inlined, subroutine


@inlined
def direction(job: Job, row: int, column: int, apart: int) -> int:
    """Where an entry's direction lies, among blocks that are so many doubles `apart`."""
    p = column * job.rows + row
    return p // WIDE * apart + p % WIDE


@inlined
def start(job: Job, chunk: Chunk, afresh: bool) -> None:
    """S goes on from the chunk before, unless this starts `afresh` from its own first message."""
    states, sensitivity, size = job.states, job.second.sensitivity, job.states * WIDE
    if afresh:
        clear(sensitivity, job.second.blocks * size)
        for j in range(states):
            sensitivity[direction(job, job.rows - 1, j, size) + j * WIDE] = 1
    emitted = chunk.emissions + row_at(chunk, 0) * job.width
    factor = power_of_two(-job.track.forward_shifts[0])
    for block in range(job.second.blocks):
        for j in range(states):
            at = sensitivity + block * size + j * WIDE
            store(at, times(emitted[j] * factor, load_wide(at)))


@subroutine
def add(job: Job, chunk: Chunk, first: int, steps: int, weight: float) -> None:
    """Add a tile's products of S with the later β to the table's pairs."""
    _lay_out(job, chunk, first, steps)
    for block in range(job.second.blocks):
        if job.halt[0]:
            return
        _carry(job, chunk.entries + first, steps, block)
        _add_pairs(job, block)
    _centre(job, chunk, first + steps, weight)


@inlined
def finish(job: Job, mass: float) -> None:
    """The next chunk begins with this one's last message, divided by its mass."""
    sensitivity = job.second.sensitivity
    rescale(sensitivity, 1 / mass, sensitivity, job.second.blocks * job.states * WIDE)


@inlined
def _lay_out(job: Job, chunk: Chunk, first: int, steps: int) -> None:
    """Give each step a place among those of its entry, so that their pairs are added at once."""
    width, second, track, entries = job.width, job.second, job.track, chunk.entries + first
    edges = second.edges
    clear(edges, job.table.size + 1)
    for k in range(steps):
        edges[entries[k]] += 1
    for entry in range(job.table.size):
        edges[entry + 1] += edges[entry]
    second.places[steps] = steps
    for k in range(steps):
        t = first + k
        place = second.places[k] = edges[entries[k]] = edges[entries[k]] - 1
        rescale(second.beta + place * width, 1.0, track.beta + (t + 1) * width, width)
        rescale(second.sources + k * (WIDE + width) + WIDE, 1.0, track.filters + t * width, width)
        factor = power_of_two(-track.forward_shifts[t + 1])
        emitted = chunk.emissions + row_at(chunk, t + 1) * width
        rescale(second.emitted + k * width, factor, emitted, width)


@inlined
def _source(job: Job, filter: Doubles, shift: int) -> Any:
    """A filter between zeros, read at a shift, is what a step adds to one state's row of S."""
    return load_wide(filter + (shift if -WIDE < shift < job.states else -WIDE))


@inlined
def _carry(job: Job, entries: Any, steps: int, block: int) -> None:
    """The history of one block of S over a tile."""
    states, width, rows, second = job.states, job.width, job.rows, job.second
    history, places = second.history, second.places
    size, derived = states * WIDE, first_derived(job)
    tangents = second.tangents + block * job.table.size * states * size
    rescale(history + places[0] * size, 1.0, second.sensitivity + block * size, size)
    for k in range(steps):
        entry, filter = entries[k], second.sources + k * (WIDE + width) + WIDE
        before, matrix = history + places[k] * size, job.table.matrices + entry * states * width
        for j in range(0, states, PANEL):
            n = panel_rows(states - j)
            if entry < derived:
                shift = block * WIDE - j * rows - entry * states
                panel = (
                    _source(job, filter, shift),
                    _source(job, filter, shift - n[0] * rows),
                    _source(job, filter, shift - n[1] * rows),
                    _source(job, filter, shift - n[2] * rows),
                    _source(job, filter, shift - n[3] * rows),
                )
            else:
                panel = _moved(job, filter, tangents + entry * states * size + j * WIDE, n)
            a, b, c, d, e = accumulate_wide(panel, n, matrix + j, width, before, WIDE, states)
            after = history + places[k + 1] * size + j * WIDE
            emitted = second.emitted + k * width + j
            store(after, times(emitted[0], a))
            store(after + n[0] * WIDE, times(emitted[n[0]], b))
            store(after + n[1] * WIDE, times(emitted[n[1]], c))
            store(after + n[2] * WIDE, times(emitted[n[2]], d))
            store(after + n[3] * WIDE, times(emitted[n[3]], e))
    rescale(second.sensitivity + block * size, 1.0, history + steps * size, size)


@inlined
def _moved(job: Job, filter: Doubles, tangent: Doubles, n: Any) -> Any:
    """What a step by a derived entry adds to a panel of S: the filter times its tangent."""
    a = b = c = d = e = zeros_like(load_wide(tangent))
    for i in range(job.states):
        row, share = tangent + i * job.states * WIDE, filter[i]
        a = multiply_add(share, load_wide(row), a)
        b = multiply_add(share, load_wide(row + n[0] * WIDE), b)
        c = multiply_add(share, load_wide(row + n[1] * WIDE), c)
        d = multiply_add(share, load_wide(row + n[2] * WIDE), d)
        e = multiply_add(share, load_wide(row + n[3] * WIDE), e)
    return a, b, c, d, e


@inlined
def _add_pairs(job: Job, block: int) -> None:
    states, width, second, size = job.states, job.width, job.second, job.states * WIDE
    for entry in range(job.table.size):
        pairs = second.pairs + (block * job.table.size + entry) * states * size
        first, depth = second.edges[entry], second.edges[entry + 1] - second.edges[entry]
        if depth:
            later, history = second.beta + first * width, second.history + first * size
            for i in range(states):
                add_wide_products(
                    pairs + i * size, WIDE, states, later, width, history + i * WIDE, size, depth
                )


@inlined
def _centre(job: Job, chunk: Chunk, t: int, weight: float) -> None:
    """Take the score since the last centring out of S, and half its square out of the pairs."""
    states, width, second, size = job.states, job.width, job.second, job.states * WIDE
    filter, later = job.track.filters + t * width, chunk.beta
    if t < chunk.steps:
        later, matrix = job.table.vectors, job.table.transposed + chunk.entries[t] * states * width
        for v in range(0, width, LANES):
            store(later + v, mix(job, job.track.beta + (t + 1) * width, matrix + v))
    inverse = 1 / dot(filter, later, width)
    clear(second.score, second.blocks * WIDE)
    for block in range(second.blocks):
        sensitivities, score = second.sensitivity + block * size, second.score + block * WIDE
        for j in range(states):
            add_multiple(score, later[j] * inverse, sensitivities + j * WIDE, WIDE)
        for j in range(states):
            add_multiple(sensitivities + j * WIDE, -filter[j], score, WIDE)
    for block in range(second.blocks):
        pairs = second.pairs + block * job.table.size * states * size
        half = times(-weight / 2, load_wide(second.score + block * WIDE))
        for r in range(job.rows):
            for j in range(states):
                at = pairs + r * size + j * WIDE
                store(at, multiply_add(second.score[j * job.rows + r], half, load_wide(at)))
