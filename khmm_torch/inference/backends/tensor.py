"""The backend of tensor operations, over many chunks at once. It runs on any device.

Nothing here reads a value back from the device. docs/method.md derives the formulas.
"""

from collections import deque
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.arguments import normalised
from khmm_torch.data.sequences import Sequences
from khmm_torch.inference import scan
from khmm_torch.inference.backends import adjoint
from khmm_torch.inference.backends.chunks import Chunks, cut
from khmm_torch.inference.backends.protocol import Pieces
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.runtime.batches import Absent, each, take
from khmm_torch.runtime.memory import blocks, fits
from khmm_torch.runtime.prefix import RunningProduct

_MOST_STEPS = 64  # each step of a chunk costs operator calls, and each chunk a matrix in the scan
_LITTLE_DATA, _FEW_STEPS = 8000, 16  # up to so many steps, the calls are all that costs
posteriors, best_path = scan.posteriors, scan.best_path  # they are parallel in time already
posterior_gradient = adjoint.posterior_gradient


class _Block(NamedTuple):
    """The inputs of some chunks. Steps past a chunk's end emit ones and stay in place."""

    chunks: Chunks  # on the device
    live: Bool[Tensor, "steps chunks"]
    rows: Int[Tensor, "steps+1 chunks"]
    emitted: Float[Tensor, "steps+1 chunks X"]  # the extra step is a closing sequence's last
    transitions: Float[Tensor, "#steps #chunks X X"]
    picks: Int[Tensor, "steps chunks"] | Absent
    matrices: int
    initial: Float[Tensor, "chunks X"]
    shortest: int

    def moved(self, t: int, rows: Float[Tensor, "chunks n X"], backward: bool = False) -> Tensor:
        matrix = self.transitions[t % len(self.transitions)].squeeze(0)
        result = rows @ (matrix.mT if backward else matrix)
        return result if t < self.shortest else result.where(self.live[t, :, None, None], rows)

    def spread(self, vectors: Float[Tensor, "steps chunks X"]) -> Tensor:
        """Each vector at the rows of its step's matrix, among zeros for the other matrices."""
        if self.picks is None:
            return vectors
        picked = self.picks[..., None] == torch.arange(self.matrices, device=vectors.device)
        return (picked[..., None] * vectors[:, :, None]).flatten(2)

    def matrix_rows(self) -> Int[Tensor, "terms X"]:
        """Those of each step's matrix, among the distributions of all problems."""
        states = self.initial.shape[1]
        first = self.chunks.problem * (self.matrices * states + 1) + self.picks * states
        return first.reshape(-1, 1) + torch.arange(states, device=first.device)


def pieces(
    parameters: Parameters, sequences: Sequences, order: Order, with_emissions: bool
) -> Iterator[Pieces]:
    return planned_pieces(parameters, sequences, plan(sequences), order, with_emissions)


def plan(sequences: Sequences) -> Chunks:
    """Chunks about as long as the mean sequence, so that padding at most doubles the work."""
    lengths = sequences.lengths.numpy()
    mean = int(lengths.sum()) // max(int((lengths > 0).sum()), 1)
    most = _MOST_STEPS if lengths.sum() > _LITTLE_DATA else _FEW_STEPS
    starts, weights = sequences.starts.numpy(), sequences.weights.numpy()
    return cut(starts, lengths, weights, min(max(mean, 1), most))


def planned_pieces(
    parameters: Parameters, data: Sequences, chunks: Chunks, order: Order, with_emissions: bool
) -> Iterator[Pieces]:
    """`pieces` with no call to NumPy on a tensor, so that `torch.func` can differentiate it."""
    parameters = parameters._replace(emissions=parameters.emissions.contiguous())
    forward = backward = None
    if not chunks.opens.all():
        forward, backward = _boundaries(parameters, data, chunks, order >= Order.SCORE)
    size, second = parameters.distributions[0].numel(), order == Order.HESSIAN
    size = size if order > Order.SCORE else parameters.states * (parameters.states + 1)
    each_step = parameters.states * (2 * size * second + 12) + 3 * size * (data.picks is not None)
    floats = (int(chunks.steps.max(initial=0)) + 1) * each_step + 4 * size * (size if second else 2)
    for part in blocks(len(chunks.start), floats, data.codes.device):
        block = _gather(parameters, data, take(chunks, part))
        first, last = block.initial, block.emitted[-1]
        if forward is not None:
            first = first.where(block.chunks.opens[:, None], forward[part])
        if backward is not None:
            last = last.where(block.chunks.closes[:, None], backward[part])
        yield _sum_chunks(block, first, last, order, with_emissions)


def _gather(parameters: Parameters, data: Sequences, chunks: Chunks) -> _Block:
    device, emissions = data.codes.device, parameters.emissions
    on_device = each(lambda x: torch.as_tensor(x, device=device), chunks)
    start, steps, problem, _, closes, _ = on_device
    time = torch.arange(max(int(chunks.steps.max()), 1), device=device)[:, None]
    live, places = time < steps, start + torch.cat([time.minimum(steps), steps[None]])
    rows = (data.codes[places].long() + 1) * torch.cat([live, closes[None]])
    rows = rows + problem * emissions.shape[1]
    emitted = emissions.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)
    if data.picks is None:
        # With one problem, a step is one large product and not many small ones.
        owners = problem[:1] if chunks.problem[0] == chunks.problem[-1] else problem
        transitions, picks = parameters.transitions[:, 0].index_select(0, owners)[None], None
    else:
        picks = data.picks[places[:-1]]
        transitions = parameters.transitions[problem, picks]
    initial, shortest = parameters.initial.index_select(0, problem), int(chunks.steps.min())
    matrices = (parameters.distributions.shape[1] - 1) // parameters.states
    return _Block(on_device, live, rows, emitted, transitions, picks, matrices, initial, shortest)


def _forward(block: _Block, start: Float[Tensor, "chunks n X"]) -> Iterator[tuple[Tensor, Tensor]]:
    """The forward recursion of n row vectors: each step's scale, and the message after it."""
    message = start
    for t in range(len(block.live)):
        joint = message * block.emitted[t, :, None]
        # Any scale serves, so it need not be differentiated.
        scale = joint.detach().sum((1, 2), keepdim=True)
        message = block.moved(t, joint / scale)
        yield scale, message


def _product(first: Float[Tensor, "chunks X X"], second: Float[Tensor, "chunks X X"]) -> Tensor:
    product = first @ second
    return product / product.sum((-2, -1), keepdim=True)


def _boundaries(
    parameters: Parameters, data: Sequences, chunks: Chunks, both: bool
) -> tuple[Float[Tensor, "chunks X"], Float[Tensor, "chunks X"] | None]:
    """The messages between chunks, from scans over the chunks' transfer matrices."""
    count, states, device = len(chunks.start), parameters.states, data.codes.device
    each_step = states * (4 + states * (data.picks is not None))
    parts = blocks(count, _MOST_STEPS * each_step + 12 * states**2, device)

    def transfers(index: int) -> tuple[Float[Tensor, "_ X X"], Chunks]:
        block = _gather(parameters, data, take(chunks, parts[index]))
        identity = torch.eye(states, dtype=torch.float64, device=device)
        [(_, product)] = deque(_forward(block, identity[None]), maxlen=1)  # keeps only the last
        first = block.initial.where(block.chunks.opens[:, None], torch.ones_like(identity[0]))
        return first[:, :, None] * product * block.emitted[-1][:, None], block.chunks

    get = cache(transfers) if both and fits(count * states**2, device) else transfers

    def scanned(backward: bool) -> Float[Tensor, "chunks X"]:
        running, ends = RunningProduct(_product), []
        for index in range(len(parts))[:: -1 if backward else 1]:
            matrices, run_chunks = get(index)
            run = (
                (matrices.mT.flip(0), run_chunks.closes.flip(0))
                if backward
                else (matrices, run_chunks.opens)
            )
            ends.append(running.feed(*run).sum(1))
        return normalised(torch.cat(ends)).roll(1, 0)

    return scanned(False), scanned(True).flip(0) if both else None


def _sum_chunks(
    block: _Block,
    first: Float[Tensor, "chunks X"],
    last: Float[Tensor, "chunks X"],
    order: Order,
    with_emissions: bool,
) -> Pieces:
    emitted, weight = block.emitted, block.chunks.weight[:, None, None]
    scales, later = zip(*_forward(block, first[:, None]), strict=True)
    scale, end = torch.stack(scales)[..., 0], later[-1][:, 0]
    value = scale.log().sum((0, 2)) + (end * emitted[-1]).sum(1).log()
    result = Pieces(block.chunks.problem, block.chunks.opens, value * block.chunks.weight)
    if order < Order.SCORE:
        return result

    # Scaled so that the two messages of every step have an inner product of one.
    likelihood, scaled = (end * last).sum(1, keepdim=True), emitted[:-1] / scale
    backward, ahead = [last / likelihood], []
    for t in reversed(range(len(scaled))):
        ahead.append(block.moved(t, backward[-1][:, None], backward=True)[:, 0])
        backward.append(scaled[t] * ahead[-1])
    alpha = torch.stack([first[:, None], *later[:-1]])[:, :, 0]
    beta = torch.stack(backward[-2::-1], 1)
    filters, initial = alpha * (scaled * block.live[..., None]), backward[-1][:, None]
    if block.picks is not None and order == Order.SCORE:  # the table may be as long as the data
        terms = (filters[..., None] * beta.transpose(0, 1)[:, :, None] * weight).flatten(0, 1)
        score, result = (
            initial,
            result._replace(matrix_rows=block.matrix_rows(), matrix_score=terms),
        )
    else:
        filters = block.spread(filters)
        score = torch.cat([filters.permute(1, 2, 0) @ beta, initial], 1)
    result = result._replace(score=score * weight)
    if with_emissions:
        slopes = torch.cat([alpha * torch.stack(ahead[::-1]) / scale, (end / likelihood)[None]])
        slopes = (slopes * block.chunks.weight[:, None]).flatten(0, 1)
        result = result._replace(emission_rows=block.rows.flatten(), emission_score=slopes)
    if order >= Order.FISHER_DIAGONAL:
        fisher = torch.cat([filters.square().permute(1, 2, 0) @ beta.square(), initial.square()], 1)
        result = result._replace(fisher_diagonal=fisher * weight.abs())
    if order == Order.HESSIAN:
        pairs, sensitivity = _second_order(block, scaled, filters, beta)
        score = score.flatten(1)[:, :, None]
        carry = (sensitivity - score * end[:, None]) / end.sum(1)[:, None, None]
        result = result._replace(half_hessian=(pairs - score * score.mT / 2) * weight, carry=carry)
    return result


def _second_order(
    block: _Block,
    scaled: Float[Tensor, "steps chunks X"],
    filters: Float[Tensor, "steps chunks rows"],
    beta: Float[Tensor, "chunks steps X"],
) -> tuple[Float[Tensor, "chunks D D"], Float[Tensor, "chunks D X"]]:
    """The sums T over ordered pairs of entries, and the sensitivity S of the last message."""
    (_, count, rows), states = filters.shape, scaled.shape[2]
    identity = torch.eye(states, dtype=beta.dtype, device=beta.device)
    sensitivity = pad(identity, (0, 0, rows * states, 0)).expand(count, -1, -1)
    sources, history = pad(filters, (0, 1))[..., None, None], []
    for t in range(len(scaled)):
        history.append(sensitivity * scaled[t, :, None])
        moved = block.moved(t, history[-1]).unflatten(1, (rows + 1, states))
        sensitivity = moved.addcmul(sources[t], identity).flatten(1, 2)
    later = block.spread(beta.transpose(0, 1) * block.live[..., None]).transpose(0, 1)
    pairs = torch.stack(history, 1).flatten(2).mT @ later
    pairs = pairs.reshape(count, (rows + 1) * states, states, -1, states).transpose(2, 3)
    return pad(pairs.flatten(2), (0, states)), sensitivity
