"""One forward-backward pass: the log-likelihood and its derivatives, on the data's backend."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.backends import backend_for, tensor
from khmm_torch.inference.backends.chunks import Chunks
from khmm_torch.inference.backends.protocol import Pieces
from khmm_torch.markov.parameters import LEAK, Derivatives, Order, Parameters
from khmm_torch.runtime.batches import concatenate, each, take
from khmm_torch.runtime.memory import blocks, require, share_of_budget
from khmm_torch.runtime.prefix import RunningProduct


def forward_backward(
    parameters: Parameters, sequences: Sequences, order: Order, with_emissions: bool = False
) -> Derivatives:
    """The results have no graph, and are right only where they say that they are `reliable`."""
    if order == Order.HESSIAN:
        size = parameters.distributions[0].numel()
        require(8 * size**2, f"the Hessian for {parameters.states} states")
    backend = backend_for(sequences.codes.device)
    parts = []
    parameters = each(Tensor.detach, parameters)
    for part in _problem_blocks(parameters, sequences):
        own = leaking(take(parameters, part))
        pieces = backend.pieces(own, sequences.take(part), order, with_emissions)
        parts.append(_add_up(pieces, own, order, with_emissions))
        if order == Order.HESSIAN and parts[-1].fisher_diagonal is None:
            scale = _diagonal_for(parts[-1], take(parameters, part), sequences.take(part))
            parts[-1] = parts[-1]._replace(fisher_diagonal=scale)
    return concatenate(parts)


def _diagonal_for(
    found: Derivatives, parameters: Parameters, sequences: Sequences
) -> Float[Tensor, "problems rows X"]:
    """For a backend that left the Fisher diagonal out. A concave Hessian's own serves as well."""
    count, rows, states = found.score.shape
    # The score's terms sum to the score, so their squares sum to at least this.
    least = found.score.square() / sequences.lengths.sum(1).clamp(min=1)[:, None, None]
    diagonal = found.hessian.diagonal(dim1=1, dim2=2).abs().reshape(least.shape).maximum(least)
    within = (
        found.hessian.reshape(count, rows, states, rows, states)[:, :-1, :, :-1]
        .diff(dim=2)
        .diff(dim=4)
    )
    if (hard := torch.linalg.cholesky_ex(-within.flatten(3).flatten(1, 2)).info > 0).any():
        own = forward_backward(take(parameters, hard), sequences.take(hard), Order.FISHER_DIAGONAL)
        diagonal[hard] = own.fisher_diagonal
    return diagonal


def leaking(parameters: Parameters) -> Parameters:
    return Parameters(parameters.distributions + LEAK, parameters.emissions)


def directional(
    parameters: Parameters, sequences: Sequences, directions: Sequence[Parameters]
) -> Parameters:
    """The score's derivative along each direction in turn. Their emissions may be None.

    This is forward-mode differentiation of the tensor backend: exact, and in bounded memory.
    """

    def derivative(chunks: Chunks, directions: list[Parameters], *point: Tensor) -> Parameters:
        if not directions:
            own = Parameters(*point)
            pieces = tensor.planned_pieces(own, sequences, chunks, Order.SCORE, True)
            result = _add_up(pieces, own, Order.SCORE, True)
            return Parameters(result.score, result.emission_score)
        lower = partial(derivative, chunks, directions[:-1])
        tangents = tuple(x for x in directions[-1] if x is not None)
        moving, fixed = point[: len(tangents)], point[len(tangents) :]
        return torch.func.jvp(lambda *moved: lower(*moved, *fixed), moving, tangents)[1]

    parts = []
    with share_of_budget(0.5 ** len(directions)), torch.no_grad():
        for part in _problem_blocks(parameters, sequences):
            point = each(Tensor.contiguous, leaking(take(parameters, part)))
            chunks = tensor.plan(sequences.take(part))
            parts.append(derivative(chunks, [take(x, part) for x in directions], *point))
    return concatenate(parts)


def _problem_blocks(parameters: Parameters, sequences: Sequences) -> list[slice]:
    (count, codes, states), rows = parameters.emissions.shape, parameters.distributions.shape[1]
    floats = codes * (states + 8) + 8 * (rows - 1) * states + 8 * sequences.starts.shape[1]
    return blocks(count, floats, sequences.codes.device)


def _add_up(
    pieces: Iterator[Pieces], parameters: Parameters, order: Order, with_emissions: bool
) -> Derivatives:
    first = list(islice(pieces, 1))
    if first and (whole := first[0]).problem is None:
        hessian = each(lambda x: x + x.mT, whole.half_hessian)
        emissions = each(lambda x: x.reshape(parameters.emissions.shape), whole.emission_score)
        return Derivatives(whole.value, whole.score, whole.fisher_diagonal, hessian, emissions)
    (count, rows, states), zeros = parameters.distributions.shape, parameters.emissions.new_zeros
    value, score = zeros(count), zeros(count, rows, states) if order >= Order.SCORE else None
    fisher = zeros(count, rows, states) if order >= Order.FISHER_DIAGONAL else None
    half = zeros(count, rows * states, rows * states) if order == Order.HESSIAN else None
    emissions = zeros(parameters.emissions.shape).flatten(0, 1) if with_emissions else None
    in_a_matrix, links = torch.arange(rows, device=value.device) < rows - 1, RunningProduct(_link)
    for piece in chain(first, pieces):
        # Only a sequence's first message is the initial distribution.
        counted = (in_a_matrix | piece.opens[:, None])[:, :, None]
        value = value.index_add(0, piece.problem, piece.value)
        if score is not None:
            score = score.index_add(0, piece.problem, piece.score * counted)
        fisher = None if piece.fisher_diagonal is None else fisher
        if fisher is not None:
            fisher = fisher.index_add(0, piece.problem, piece.fisher_diagonal * counted)
        if half is not None:
            half.index_add_(0, piece.problem, _across_chunks(piece, counted, links))
        if emissions is not None:
            emissions = emissions.index_add(0, piece.emission_rows, piece.emission_score)
    emissions = each(lambda x: x.unflatten(0, (count, -1)), emissions)
    return Derivatives(value, score, fisher, each(lambda x: x + x.mT, half), emissions)


class _Link(NamedTuple):
    """The centred sensitivities of the message after some chunks."""

    to_message: Float[Tensor, "chunks X X"]  # the one before those chunks
    to_entries: Float[Tensor, "chunks D X"]


def _link(first: _Link, second: _Link) -> _Link:
    to_message, to_entries = (part @ second.to_message for part in first)
    return _Link(to_message, to_entries + second.to_entries)


def _across_chunks(
    piece: Pieces, counted: Bool[Tensor, "chunks rows 1"], links: RunningProduct[_Link]
) -> Float[Tensor, "chunks D D"]:
    """Half of each chunk's share of the Hessian: its own, and its pairs with all earlier chunks."""
    if piece.carry is None:
        return piece.half_hessian
    states, earlier = piece.carry.shape[2], links.last
    counted = counted.repeat_interleave(states, 1)
    after = links.feed(_Link(piece.carry[:, -states:], piece.carry * counted), piece.opens)
    before = torch.cat([(earlier or after).to_entries[:1], after.to_entries[:-1]])
    across = before.where(~piece.opens[:, None, None], 0) @ piece.half_hessian[:, -states:]
    return (piece.half_hessian * counted + across) * counted.mT
