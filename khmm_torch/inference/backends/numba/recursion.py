"""The forward and backward recursions: every compiled pass runs this one loop."""

from khmm_torch.inference.backends.numba.records import ENDS_ONLY, Chunk, Doubles, Job
from khmm_torch.inference.backends.numba.vectors import mass, mix_two, multiply, rescale
from khmm_torch.runtime.simd import (
    LANES,
    exceeds,
    exponent_of,
    load,
    multiply_add,
    power_of_two,
    store,
    times,
    zeros,
)
from khmm_torch.runtime.subroutines import inlined, subroutine

NONE = -1  # in place of a chunk
_SMALL = 1e-35  # a message is rescaled below this, so that two of them and a leak stay in range


@inlined
def emissions_of(job: Job, c: int) -> Doubles:
    """Those of the problem that chunk c belongs to."""
    return job.data.emissions + job.data.problem[c] * job.data.codes * job.width


@inlined
def chunk_of(job: Job, c: int) -> Chunk:
    """Row 0 of the emissions is all ones, and so also serves as a sequence's last β."""
    data, width, emissions = job.data, job.width, emissions_of(job, c)
    rows, steps, closes = data.rows + data.start[c], data.steps[c], data.closes[c]
    alpha = job.table.matrices + (job.rows - 1) * width if data.opens[c] else data.alpha + c * width
    beta, last_row = emissions if closes else data.beta + c * width, rows[steps] * closes
    return Chunk(rows, data.entries + data.start[c], steps, last_row, emissions, alpha, beta)


@inlined
def row_at(chunk: Chunk, t: int) -> int:
    return chunk.rows[t] if t < chunk.steps else chunk.last_row


@inlined
def _normalise(message: Doubles, width: int) -> int:
    shift = exponent_of(mass(message, width))
    rescale(message, power_of_two(-shift), message, width)
    return shift


@inlined
def _advance(job: Job, message: Doubles, before: Doubles, matrix: Doubles, emitted: Doubles) -> int:
    """One step in either direction. Returns the exponent that it scaled out."""
    width, size = job.width, zeros()
    for v in range(0, width, 2 * LANES):
        w = v + LANES if v + LANES < width else v
        first, second = mix_two(job, before, matrix + v, matrix + w)
        first, second = times(load(emitted + v), first), times(load(emitted + w), second)
        store(message + v, first), store(message + w, second)
        both = multiply_add(1.0, first, second)
        size = multiply_add(1.0, both, size) if v else both
    return 0 if exceeds(size, _SMALL) else _normalise(message, job.width)


@subroutine
def recur(job: Job, forward: int, backward: int, mask: int) -> int:
    """Run the filters over one chunk, and β over another. Either may be `NONE`.

    Returns the exponent that was scaled out of the last filter. Each recursion waits on its own
    previous step, so the two share a loop, and rescale only when they must.
    """
    width, size, table, track = job.width, job.states * job.width, job.table, job.track
    ahead = chunk_of(job, backward if forward == NONE else forward)
    behind = chunk_of(job, forward if backward == NONE else backward)
    steps, left = ahead.steps * (forward != NONE), behind.steps * (backward != NONE)
    filters, betas = track.filters, track.beta
    multiply(filters, ahead.alpha, ahead.emissions + row_at(ahead, 0) * width, width)
    exponent = track.forward_shifts[0] = _normalise(filters, width)
    end = betas + (left & mask) * width
    multiply(end, behind.beta, behind.emissions + behind.last_row * width, width)
    track.backward_shifts[left & mask] = _normalise(end, width)
    for t in range(steps if steps > left else left):
        if t < steps:
            entry, emitted = ahead.entries[t], ahead.emissions + row_at(ahead, t + 1) * width
            before, after = filters + (t & mask) * width, filters + (t + 1 & mask) * width
            shift = _advance(job, after, before, table.matrices + entry * size, emitted)
            track.forward_shifts[t + 1 & mask] = shift
            exponent += shift + table.exponents[entry]
        if t < left:
            s = left - 1 - t
            matrix = table.transposed + behind.entries[s] * size
            now, after = betas + (s & mask) * width, betas + (s + 1 & mask) * width
            emitted = behind.emissions + behind.rows[s] * width
            track.backward_shifts[s & mask] = _advance(job, now, after, matrix, emitted)
    return exponent


@inlined
def find_boundaries(job: Job, head: int, forward: bool, backward: bool) -> None:
    """The messages between the chunks of the sequence that begins with chunk `head`.

    Whoever takes the chunks in order needs no `forward` ones, and can `hand_on` its own.
    """
    data, width, tail = job.data, job.width, head
    while not data.closes[tail]:
        tail += 1
    for k in range(tail - head):
        if job.halt[0]:
            return
        recur(job, head + k if forward else NONE, tail - k if backward else NONE, ENDS_ONLY)
        if forward:
            hand_on(job, head + k, ENDS_ONLY)
        if backward:
            rescale(data.beta + (tail - k - 1) * width, 1.0, job.track.beta, width)


@inlined
def hand_on(job: Job, c: int, mask: int) -> None:
    """Keep the last forward message of chunk c as the first of the next."""
    if not job.data.closes[c]:
        width, alpha = job.width, job.track.filters + (job.data.steps[c] & mask) * job.width
        rescale(job.data.alpha + (c + 1) * width, 1 / mass(alpha, width), alpha, width)
