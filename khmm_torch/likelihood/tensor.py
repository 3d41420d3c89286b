"""The closed-form derivatives in tensor operations, over many chunks at once: the GPU path.

Nothing here reads a value back from the device. docs/method.md derives the formulas.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.arguments import normalised
from khmm_torch.likelihood.chunks import HESSIAN, SCORE, SQUARES, Chunks, Pieces, cut
from khmm_torch.observations import Sequences
from khmm_torch.runtime.memory import blocks, fits
from khmm_torch.runtime.prefix import Elements, RunningProduct

_MOST_STEPS = 64


class _Block(NamedTuple):
    """The inputs of some chunks. Steps past a chunk's end emit ones and stay in place."""

    problem: Int[Tensor, " C"]
    opens: Bool[Tensor, " C"]
    closes: Bool[Tensor, " C"]
    weight: Float[Tensor, " C"]
    live: Bool[Tensor, "L C"]
    rows: Int[Tensor, "L+1 C"]
    emitted: Float[Tensor, "L+1 C X"]  # the extra step is the sequence's last, if it closes here
    move: Float[Tensor, "C X X"]
    initial: Float[Tensor, "C X"]
    shortest: int

    def moved(self, t: int, rows: Float[Tensor, "C n X"], back: bool = False) -> Tensor:
        result = rows @ (self.move.mT if back else self.move)
        return result if t < self.shortest else result.where(self.live[t, :, None, None], rows)


def pieces(
    chain: Float[Tensor, "G origins X"],
    table: Float[Tensor, "G rows X"],
    codes: Int[Tensor, " codes"],
    chunks: Chunks,
    order: int,
    with_table: bool = False,
) -> Iterator[Pieces]:
    states, length = chain.shape[-1], int(chunks.steps.max(initial=0))
    table = table.contiguous()
    left = right = None
    if not chunks.opens.all():
        left, right = _boundaries(chain, table, codes, chunks, order >= SCORE)
    size = (states + 1) * states
    floats = (length + 1) * states * (2 * size + 12 if order == HESSIAN else 12)
    floats += 4 * size * (size if order == HESSIAN else 2)
    for part in blocks(len(chunks.start), floats, chain.device):
        block = _gather(chain, table, codes, chunks, part)
        first, last = block.initial, block.emitted[-1]
        if left is not None:
            first = first.where(block.opens[:, None], left[part])
        if right is not None:
            last = last.where(block.closes[:, None], right[part])
        yield _sweep(block, first, last, order, with_table)


def plan(sequences: Sequences) -> Chunks:
    """Chunks about as long as the mean sequence, so that padding at most doubles the work."""
    lengths = sequences.lengths.numpy()
    mean = int(lengths.sum()) // max(int((lengths > 0).sum()), 1)
    return cut(sequences, min(max(mean, 1), _MOST_STEPS))


def _gather(chain: Tensor, table: Tensor, codes: Tensor, chunks: Chunks, part: slice) -> _Block:
    length, shortest = max(int(chunks.steps[part].max()), 1), int(chunks.steps[part].min())
    start, steps, problem, opens, closes, weight = (
        torch.as_tensor(field[part], device=chain.device) for field in chunks
    )
    time = torch.arange(length, device=chain.device)[:, None]
    live = time < steps
    places = start + torch.cat([time.minimum(steps), steps[None]])
    rows = (codes[places].long() + 1) * torch.cat([live, closes[None]]) + problem * table.shape[1]
    emitted = table.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)
    own = chain.index_select(0, problem)
    move = own[:, :-1].contiguous()
    return _Block(problem, opens, closes, weight, live, rows, emitted, move, own[:, -1], shortest)


def _product(first: Elements, second: Elements) -> Elements:
    product = first[0] @ second[0]
    return (product / product.sum((-2, -1), keepdim=True),)


def _boundaries(
    chain: Tensor, table: Tensor, codes: Tensor, chunks: Chunks, backward: bool
) -> tuple[Float[Tensor, "chunks X"], Float[Tensor, "chunks X"] | None]:
    """Every chunk's left and right vectors, from a scan over the chunks' transfer matrices."""
    count, states = len(chunks.start), chain.shape[-1]
    parts = blocks(count, (4 * _MOST_STEPS + 12 * states) * states, chain.device)

    def transfers(index: int) -> tuple[Tensor, Tensor, Tensor]:
        block = _gather(chain, table, codes, chunks, parts[index])
        product = torch.eye(states, dtype=chain.dtype, device=chain.device).expand_as(block.move)
        ones = torch.ones_like(block.initial[:1].detach())
        for t in range(len(block.live)):
            # Any scale serves, so it need not be differentiated.
            scale = product.detach().flatten(1).sum(1, keepdim=True)
            product = block.moved(t, product * (block.emitted[t] / scale)[:, None])
        first = block.initial.where(block.opens[:, None], ones)
        return first[:, :, None] * product * block.emitted[-1][:, None], block.opens, block.closes

    get = cache(transfers) if backward and fits(count * states**2) else transfers
    forward, ends = RunningProduct(_product), []
    for index in range(len(parts)):
        matrices, opens, _ = get(index)
        ends.append(forward.feed((matrices,), opens)[0].sum(1))
    left = normalised(torch.cat(ends)).roll(1, 0)
    if not backward:
        return left, None
    reverse, ends = RunningProduct(_product), []
    for index in reversed(range(len(parts))):
        matrices, _, closes = get(index)
        ends.append(reverse.feed((matrices.mT.flip(0),), closes.flip(0))[0].sum(1))
    return left, normalised(torch.cat(ends)).roll(1, 0).flip(0)


def _sweep(
    block: _Block,
    left: Float[Tensor, "C X"],
    right: Float[Tensor, "C X"],
    order: int,
    with_table: bool,
) -> Pieces:
    emitted, steps, weight = block.emitted, len(block.live), block.weight[:, None, None]
    priors, masses = [left], []
    for t in range(steps):
        joint = priors[-1] * emitted[t]
        masses.append(joint.detach().sum(1, keepdim=True))
        priors.append(block.moved(t, (joint / masses[-1])[:, None])[:, 0])
    mass, end = torch.stack(masses), priors[-1]
    value = mass.log().sum((0, 2)) + (end * emitted[-1]).sum(1).log()
    result = Pieces(block.problem, block.opens, value * block.weight)
    if order < SCORE:
        return result

    # Scaled so that prior * future sums to one at every step.
    closing = (end * right).sum(1, keepdim=True)
    scaled = block.emitted[:-1] / mass
    futures, ahead = [right / closing], []
    for t in reversed(range(steps)):
        ahead.append(block.moved(t, futures[-1][:, None], back=True)[:, 0])
        futures.append(scaled[t] * ahead[-1])
    prior = torch.stack(priors[:-1])
    filters = prior * (scaled * block.live[..., None])
    future, initial = torch.stack(futures[-2::-1], 1), futures[-1][:, None]
    score = torch.cat([filters.permute(1, 2, 0) @ future, initial], 1)
    result = result._replace(score=score * weight)
    if with_table:
        slopes = torch.cat([prior * torch.stack(ahead[::-1]) / mass, (end / closing)[None]])
        slopes = slopes * block.weight[:, None]
        result = result._replace(emissions=(block.rows.flatten(), slopes.flatten(0, 1)))
    if order >= SQUARES:
        squares = filters.square().permute(1, 2, 0) @ future.square()
        result = result._replace(squares=torch.cat([squares, initial.square()], 1) * weight.abs())
    if order == HESSIAN:
        half, carry = _second_order(block, scaled, filters, future, score.flatten(1), end)
        result = result._replace(half=half * weight, carry=carry)
    return result


def _second_order(
    block: _Block,
    scaled: Float[Tensor, "L C X"],
    filters: Float[Tensor, "L C X"],
    future: Float[Tensor, "C L X"],
    score: Float[Tensor, "C D"],
    end: Float[Tensor, "C X"],
) -> tuple[Float[Tensor, "C D D"], Float[Tensor, "C D X"]]:
    (count, size), states = score.shape, end.shape[1]
    identity = torch.eye(states, dtype=score.dtype, device=score.device)
    sensitivity = torch.nn.functional.pad(identity, (0, 0, size - states, 0)).expand(count, -1, -1)
    sources = torch.nn.functional.pad(filters, (0, 1))[..., None, None]
    history = []
    for t in range(len(scaled)):
        history.append(sensitivity * scaled[t, :, None])
        moved = block.moved(t, history[-1]).unflatten(1, (states + 1, states))
        sensitivity = moved.addcmul(sources[t], identity).flatten(1, 2)
    pairs = torch.stack(history, 1).flatten(2).mT @ (future * block.live.mT[..., None])
    pairs = torch.nn.functional.pad(pairs.reshape(count, size, -1), (0, states))
    half = pairs - score[:, :, None] * score[:, None] / 2
    return half, (sensitivity - score[:, :, None] * end[:, None]) / end.sum(1)[:, None, None]
