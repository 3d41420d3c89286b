"""One pass over the data: the log-likelihood and its closed-form derivatives in the chain."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.likelihood import tensor
from khmm_torch.likelihood.chunks import HESSIAN, SCORE, SQUARES, Chunks, Pieces
from khmm_torch.likelihood.cpu import driver
from khmm_torch.observations import Sequences
from khmm_torch.runtime import compiled
from khmm_torch.runtime.memory import blocks, require, share_of_budget
from khmm_torch.runtime.prefix import Elements, RunningProduct

# Added to every entry of the chain. Rescaled recursions otherwise lose a state for good once its
# probability underflows. `Sweep.reliable` tells whether the paths that this adds carry weight.
_LEAK = 1e-100
SAFE_ENTRY = 1e-40
"""A chain with no entry below this is reliable whatever the data."""
STEEPEST_SCORE = 1 / SAFE_ENTRY

Direction = tuple[Float[Tensor, "G origins X"], Float[Tensor, "G rows X"] | None]
Gradient = tuple[Float[Tensor, "G origins X"], Float[Tensor, "G rows X"]]


class Sweep(NamedTuple):
    """Parts beyond the order asked for are empty.

    `squares` sums the squares of the score's terms, a cheap stand-in for the Hessian's diagonal.
    """

    value: Float[Tensor, " G"]
    score: Float[Tensor, "G origins X"]
    squares: Float[Tensor, "G origins X"]
    hessian: Float[Tensor, "G D D"]
    table_score: Float[Tensor, "G rows X"]

    @property
    def reliable(self) -> Bool[Tensor, " G"]:
        """False where the data is impossible, or next to it."""
        return self.value.isfinite() & (self.score.abs().flatten(1).sum(1) < STEEPEST_SCORE)


def sweep(
    chain: Float[Tensor, "G origins X"],
    table: Float[Tensor, "G rows X"],
    sequences: Sequences,
    order: int,
    with_table: bool = False,
) -> Sweep:
    states = chain.shape[2]
    if order == HESSIAN:
        require(8 * (states * (states + 1)) ** 2, f"the Hessian for {states} states")
    parts = []
    for part in _problem_blocks(table, sequences):
        own, inputs = sequences.take(part), (chain[part] + _LEAK, table[part])
        if compiled.has_kernels(chain.device):
            pieces = driver.pieces(*inputs, own, order, with_table)
        else:
            pieces = tensor.pieces(*inputs, own.codes, tensor.plan(own), order, with_table)
        parts.append(_add_up(pieces, inputs[0], order, table.shape[1] * with_table))
    return parts[0] if len(parts) == 1 else Sweep(*map(torch.cat, zip(*parts, strict=True)))


def directional(
    chain: Float[Tensor, "G origins X"],
    table: Float[Tensor, "G rows X"],
    sequences: Sequences,
    directions: Sequence[Direction],
) -> list[Gradient]:
    """The gradient in chain and table, then its derivatives along more and more directions.

    This is forward-mode differentiation of the tensor path: exact, and in bounded memory.
    """

    def derivatives(
        chunks: Chunks, part: slice, depth: int, chain: Tensor, table: Tensor
    ) -> list[Gradient]:
        if not depth:
            pieces = tensor.pieces(chain, table, sequences.codes, chunks, SCORE, with_table=True)
            result = _add_up(pieces, chain, SCORE, table.shape[1])
            return [(result.score, result.table_score)]
        lower = partial(derivatives, chunks, part, depth - 1)
        tangents = tuple(x[part] for x in directions[depth - 1] if x is not None)
        if len(tangents) == 1:
            lower = partial(lower, table=table)
        values, slopes = torch.func.jvp(lower, (chain, table)[: len(tangents)], tangents)[:2]
        return [*values, slopes[-1]]

    parts = []
    with share_of_budget(0.5 ** len(directions)), torch.no_grad():
        for part in _problem_blocks(table, sequences):
            point = (chain[part] + _LEAK, table[part].contiguous())
            parts.append(
                derivatives(tensor.plan(sequences.take(part)), part, len(directions), *point)
            )
    return [
        (torch.cat([x[0] for x in order]), torch.cat([x[1] for x in order]))
        for order in zip(*parts, strict=True)
    ]


def _problem_blocks(table: Tensor, sequences: Sequences) -> list[slice]:
    count, rows, states = table.shape
    floats = rows * (states + 8) + 8 * states**2 + 8 * sequences.starts.shape[1]
    return blocks(count, floats, table.device)


def _add_up(pieces: Iterator[Pieces], chain: Tensor, order: int, table_rows: int = 0) -> Sweep:
    count, rows, states = chain.shape
    size = rows * states
    value = chain.new_zeros(count)
    score = chain.new_zeros(count, rows * (order >= SCORE), states)
    squares = chain.new_zeros(count, rows * (order >= SQUARES), states)
    half = chain.new_zeros(count, size * (order == HESSIAN), size * (order == HESSIAN))
    table_score = chain.new_zeros(count * table_rows, states)
    moves = torch.arange(rows, device=chain.device) < states
    links = _Links()
    for piece in pieces:
        # Only a sequence's first left vector is the initial distribution.
        counted = (moves | piece.opens[:, None])[:, :, None]
        value = value.index_add(0, piece.problem, piece.value)
        if piece.score is not None:
            score = score.index_add(0, piece.problem, piece.score * counted)
        if piece.squares is not None:
            squares = squares.index_add(0, piece.problem, piece.squares * counted)
        if piece.half is not None:
            half.index_add_(0, piece.problem, links.join(piece, counted.expand(-1, -1, states)))
        if piece.emissions is not None:
            table_score = table_score.index_add(0, *piece.emissions)
    return Sweep(
        value, score, squares, half + half.mT, table_score.reshape(count, table_rows, states)
    )


class _Links:
    """Adds the Hessian's terms between chunks, which centring keeps free of cancellation."""

    def __init__(self) -> None:
        self._scan = RunningProduct(self._compose)
        self._last: Float[Tensor, "1 D X"] | None = None

    @staticmethod
    def _compose(first: Elements, second: Elements) -> Elements:
        return first[0] @ second[0], first[1] @ second[0] + second[1]

    def join(self, piece: Pieces, counted: Bool[Tensor, "C origins X"]) -> Float[Tensor, "C D D"]:
        assert piece.half is not None
        if piece.carry is None:
            return piece.half
        states, counted = counted.shape[2], counted.flatten(1)[:, :, None]
        _, after = self._scan.feed((piece.carry[:, -states:], piece.carry * counted), piece.opens)
        before = torch.cat([after[:1] if self._last is None else self._last, after[:-1]])
        self._last = after[-1:]
        across = before.where(~piece.opens[:, None, None], 0) @ piece.half[:, -states:]
        return (piece.half * counted + across) * counted.mT
