"""One forward-backward pass: the log-likelihood and its derivatives, on the data's backend."""

from collections.abc import Sequence
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.backends import backend_for, tensor
from khmm_torch.inference.backends.chunks import Chunks
from khmm_torch.inference.backends.protocol import Backend
from khmm_torch.inference.backends.totals import add_up
from khmm_torch.markov.parameters import LEAK, Derivatives, Order, Parameters
from khmm_torch.runtime.batches import concatenate, each, take
from khmm_torch.runtime.memory import blocks, halving_blocks, require, share_of_budget


@halving_blocks
def forward_backward(
    parameters: Parameters,
    sequences: Sequences,
    order: Order,
    with_emissions: bool = False,
    backend: Backend | None = None,
) -> Derivatives:
    """The results have no graph, and are right only where they say that they are `reliable`."""
    if order == Order.HESSIAN:
        size = parameters.distributions.shape[1:].numel()
        require(8 * size**2, f"the Hessian for {parameters.states} states")
    backend = backend or backend_for(sequences.codes.device)
    parts = []
    parameters = each(Tensor.detach, parameters)
    for part in _problem_blocks(parameters, sequences):
        model = leaking(take(parameters, part))
        pieces = backend.pieces(model, sequences.take(part), order, with_emissions)
        parts.append(add_up(pieces, model, order, with_emissions))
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
    terms = (sequences.lengths * sequences.weights.abs()).sum(1)
    least = found.score.square() / terms.clamp(min=1)[:, None, None]
    diagonal = found.hessian.diagonal(dim1=1, dim2=2).abs().reshape(least.shape).maximum(least)
    within = (
        found.hessian.reshape(count, rows, states, rows, states)[:, :-1, :, :-1]
        .diff(dim=2)
        .diff(dim=4)
    )
    if (hard := torch.linalg.cholesky_ex(-within.flatten(3).flatten(1, 2)).info > 0).any():
        exact = forward_backward(
            take(parameters, hard), sequences.take(hard), Order.FISHER_DIAGONAL
        )
        diagonal[hard] = exact.fisher_diagonal
    return diagonal


def leaking(parameters: Parameters) -> Parameters:
    return Parameters(parameters.distributions + LEAK, parameters.emissions)


@halving_blocks
def directional(
    parameters: Parameters, sequences: Sequences, directions: Sequence[Parameters]
) -> Parameters:
    """The score's derivative along each direction in turn. Their emissions may be None.

    This is forward-mode differentiation of the tensor backend: exact, and in bounded memory.
    """

    def derivative(chunks: Chunks, directions: list[Parameters], *point: Tensor) -> Parameters:
        if not directions:
            model = Parameters(*point)
            pieces = tensor.planned_pieces(model, sequences, chunks, Order.SCORE, True)
            result = add_up(pieces, model, Order.SCORE, True)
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
