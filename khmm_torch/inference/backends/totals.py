"""Adding a backend's pieces up to each problem's value and derivatives."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.inference.backends.protocol import Pieces
from khmm_torch.markov.parameters import Derivatives, Order, Parameters
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.prefix import RunningProduct


def add_up(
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
        value = value.index_add(0, piece.problem, piece.value)
        if piece.matrix_rows is not None:
            score = _with_terms(score, piece)
        elif score is not None:
            # Only a sequence's first message is the initial distribution.
            counted = (in_a_matrix | piece.opens[:, None])[:, :, None]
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


def _with_terms(score: Any, piece: Pieces) -> Float[Tensor, "problems rows X"]:
    rows = torch.cat([piece.matrix_rows.flatten(), (piece.problem + 1) * score.shape[1] - 1])
    terms = torch.cat([piece.matrix_score.flatten(0, 1), piece.score[:, 0] * piece.opens[:, None]])
    return score.flatten(0, 1).index_add(0, rows, terms).reshape(score.shape)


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
