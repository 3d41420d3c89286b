"""Planning a pass for the kernels, and sharing it among threads."""

import math
from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.sequences import Sequences, Steps
from khmm_torch.inference.backends.chunks import Chunks, cut
from khmm_torch.inference.backends.numba import kernels
from khmm_torch.inference.backends.numba import records as r
from khmm_torch.inference.backends.protocol import Pieces
from khmm_torch.inference.semiring import LogScaled, Semiring
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.runtime.batches import each, take
from khmm_torch.runtime.compiled import in_threads
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.simd import NARROW

_HESSIAN_STEPS = 2**13  # within a chunk the Hessian's rounding error grows with its length
# A score's pass keeps two vectors a step. Chunks keep those in the cache, but cost a further pass.
_UNCUT_DOUBLES, _CHUNK_DOUBLES, _LEAST_CHUNK_STEPS = 2**20, 2**15, 256
STEPS_WORTH_COMPILING = 50_000  # less work never earns back the seconds that unrolling takes
_HESSIAN_COST = 8  # in passes for the score, when sharing work among threads


def pieces(
    parameters: Parameters, sequences: Sequences, order: Order, with_emissions: bool
) -> Iterator[Pieces]:
    sizes, second = _sizes(parameters), order == Order.HESSIAN
    most = longest = max(int(sequences.lengths.max()), 1)
    if order >= Order.SCORE and longest * sizes.width > _UNCUT_DOUBLES:
        most = max(_CHUNK_DOUBLES // sizes.width, _LEAST_CHUNK_STEPS)
    chunks = cut(sequences, _HESSIAN_STEPS if second else most)
    if not len(chunks.start):
        return iter(())
    inputs = _inputs(parameters, sequences, chunks, chunks.steps.sum() >= STEPS_WORTH_COMPILING)
    whole = _plan(inputs, sizes)
    steps = np.add.reduceat(chunks.steps + 1, whole.first)
    costs = steps * (sizes.width // NARROW) ** 2 * (_HESSIAN_COST if second else 1)

    def run(part: slice) -> Pieces:
        plan = take(whole, part)
        places = np.concatenate([[0], steps[part].cumsum()]) * with_emissions
        sums = _sums(sizes, order, len(plan.first), places[-1])

        def work(first: int, stop: int) -> None:
            if first < stop:
                written = slice(places[first], places[stop])
                own = take(sums, slice(first, stop))._replace(
                    emission_rows=sums.emission_rows[written],
                    emission_score=sums.emission_score[written],
                )
                length = chunks.steps[plan.first[first] : plan.stop[stop - 1]].max() + 1
                track = _track(sizes, length, with_emissions, order >= Order.SCORE)
                share = take(plan, slice(first, stop))
                kernels.sum_chunks(inputs, share, int(order), own, track, _scratch(sizes, second))

        in_threads(work, costs[part])
        return _unpadded(sums, sizes, chunks, plan)

    floats = sizes.rows * (4 * sizes.width + 5 * sizes.states * sizes.span * second)
    floats += with_emissions * 3 * sizes.width * int(steps.max())
    return map(run, blocks(len(steps), floats, CPU))


def messages(parameters: Parameters, steps: Steps, semiring: Semiring, backward: bool) -> LogScaled:
    sizes, (distributions, emissions) = _sizes(parameters), each(Tensor.detach, parameters)
    # A symbol that is rare in every state would otherwise take a message out of range.
    peaks = emissions.amax(2, keepdim=True)
    parameters = Parameters(distributions, emissions / peaks.where(peaks > 0, 1))
    starts, found = np.flatnonzero(steps.opens.numpy()), np.empty((len(steps.codes), sizes.states))
    lengths, whole = np.diff(starts, append=len(found)), np.ones(len(starts), bool)
    chunks = Chunks(starts, lengths - 1, steps.problem.numpy()[starts], whole, whole, whole * 1.0)
    inputs = _inputs(parameters, steps, chunks, unrolled=False)

    def work(first: int, stop: int) -> None:
        own = inputs._replace(chunks=take(chunks, slice(first, stop)))
        track = _track(sizes, lengths[first:stop].max(initial=1), not backward, backward)
        kernels.find_messages(own, semiring is Semiring.MAX, backward, found, track)

    in_threads(work, lengths)
    return LogScaled(torch.from_numpy(found), distributions.new_zeros(()).expand(found.shape))


def _sizes(parameters: Parameters) -> r.Sizes:
    return kernels.sizes_of.py_func(parameters.states, parameters.distributions.shape[1])


def _inputs(
    parameters: Parameters, data: Sequences | Steps, chunks: Chunks, unrolled: bool
) -> r.Inputs:
    states, rows, width, _ = _sizes(parameters)
    distributions, given = map(Tensor.numpy, parameters)
    matrices, emissions = _zeros(len(given), 2 * rows - 1, width), _zeros(*given.shape[:2], width)
    transposed = distributions[:, :-1].reshape(len(given), -1, states, states).mT
    matrices[:, :rows, :states], emissions[..., :states] = distributions, given
    matrices[:, rows:, :states] = transposed.reshape(len(given), -1, states)
    picks = data.picks.contiguous().numpy() if rows > states + 1 else None
    unroll = (0,) * (states + 1 if unrolled else 1)
    return r.Inputs(unroll, states, data.codes.numpy(), picks, matrices, emissions, chunks)


def _plan(inputs: r.Inputs, sizes: r.Sizes) -> r.Plan:
    """A chunk of a long sequence is a piece of its own; short sequences share one."""
    chunks = inputs.chunks
    whole, stretch = chunks.opens & chunks.closes, np.cumsum(chunks.steps + 1) // _HESSIAN_STEPS
    shared = whole[1:] & whole[:-1] & (np.diff(chunks.problem) == 0) & (np.diff(stretch) == 0)
    edges = np.flatnonzero(np.concatenate([[True], ~shared, [True]]))
    plan = r.Plan(edges[:-1], edges[1:], *_zeros(2, len(edges) - 1, sizes.width))
    if len(heads := np.flatnonzero(chunks.opens & ~chunks.closes)):
        piece = np.repeat(np.arange(len(edges) - 1), np.diff(edges))

        def work(first: int, stop: int) -> None:
            track = _track(sizes, 0, False, False)
            kernels.find_boundaries(inputs, heads[first:stop], piece, plan, track)

        in_threads(work, chunks.start[chunks.closes & ~chunks.opens] - chunks.start[heads])
    return plan


def _sums(sizes: r.Sizes, order: Order, count: int, steps: int) -> r.Sums:
    (states, rows, width, span), second = sizes, order == Order.HESSIAN
    return r.Sums(
        value=np.zeros(count),
        score=_zeros(count, rows * (order >= Order.SCORE), width),
        fisher_diagonal=_zeros(count, rows * (order >= Order.FISHER_DIAGONAL), width),
        half_hessian=_zeros(count, rows * states * second, span),
        carry=_zeros(count, states * second, span),
        emission_rows=np.empty(steps, np.int64),
        emission_score=np.empty((steps, width)),
    )


def _unpadded(sums: r.Sums, sizes: r.Sizes, chunks: Chunks, plan: r.Plan) -> Pieces:
    states, half, carry = sizes.states, None, None
    if sums.half_hessian.size:
        directions = np.arange(states * sizes.rows).reshape(states, -1).T.flatten()
        half = sums.half_hessian[:, directions[None], directions[:, None]]
        carry = None if chunks.opens.all() else sums.carry[..., directions].mT
    padded = (sums.score, sums.fisher_diagonal, sums.emission_score)
    score, fisher, slopes = (x[..., :states] if x.size else None for x in padded)
    where = (chunks.problem[plan.first], chunks.opens[plan.first])
    arrays = (*where, sums.value, score, fisher, half, carry, sums.emission_rows, slopes)
    return each(torch.from_numpy, Pieces._make(arrays))


def _track(sizes: r.Sizes, steps: int, every_alpha: bool, every_beta: bool) -> r.Track:
    """Allocated by NumPy, whose huge pages spare a pass thousands of page faults."""
    alphas, others = steps if every_alpha else 1, steps if every_beta else 2
    arrays = _aligned(np.empty, *(n * sizes.width for n in (alphas, others, others)), 2 * others)
    masks = (r.EVERY_STEP if every_alpha else r.LATEST, r.EVERY_STEP if every_beta else r.ENDS_ONLY)
    return r.Track._make([*arrays, *masks])


def _scratch(sizes: r.Sizes, second: bool) -> r.Scratch:
    (states, rows, width, span), steps = sizes, (kernels.HESSIAN_TILE + 2) * second
    tile = (width, kernels.TILE * width, 2 * kernels.TILE * width)
    hessian = (steps * states * span, steps * (span + width), steps * width)
    return r.Scratch(*_aligned(np.zeros, *tile, *hessian, rows * width, span))


def _aligned(allocate: Callable[[int], r.Flat], *sizes: int) -> list[r.Flat]:
    """Arrays in a row, of which the first starts on a cache line."""
    room = allocate(sum(sizes) + NARROW)
    edges = accumulate(sizes, initial=-room.ctypes.data // room.itemsize % NARROW)
    return [room[first:stop] for first, stop in pairwise(edges)]


def _zeros(*shape: int) -> Float[np.ndarray, "*shape"]:
    return _aligned(np.zeros, math.prod(shape))[0].reshape(shape)
