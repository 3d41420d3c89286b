"""The composite likelihood of window counts, as an objective for the Newton machinery.

A word counts as log Pr(its last symbol | the others) = log Pr(word) - log Pr(all but the last): two
short sequences with weights of opposite sign. The data need not be stationary, so the words of each
length have their own unknown distribution of first states, as a further row of the chain. A term
log Pr(first symbol) pins that row down.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.arguments import CPU, normalised
from khmm_torch.estimators.counting import by_length
from khmm_torch.estimators.mixture import occupancy
from khmm_torch.estimators.objective import Chain, Objective
from khmm_torch.likelihood.chunks import HESSIAN, SCORE
from khmm_torch.likelihood.sweep import Sweep, sweep
from khmm_torch.observations import Sequences

_FEW_WORDS = 10  # too few to refine their first states, which would only slow the search
_HORIZON = 200  # lags over which the correlation of the windows' scores is summed


@dataclass(frozen=True)
class Composite(Objective):
    """`sequences` has a further axis after the problems: one item per word length in `lengths`."""

    counts: Int[Tensor, "G words"]
    window: int
    lengths: tuple[int, ...]
    firsts: Float[Tensor, "G classes Y"]  # how often each symbol begins a word
    initial: Float[Tensor, "G classes X"]  # the first states that those counts suggest

    @property
    def steps(self) -> Float[Tensor, " G"]:
        return self.counts.sum(1).double()

    def take(self, problems: slice | Tensor) -> Self:
        counts, firsts, initial = (x[problems] for x in (self.counts, self.firsts, self.initial))
        return replace(super().take(problems), counts=counts, firsts=firsts, initial=initial)

    def words(self, length: int) -> Float[Tensor, "G words"]:
        return by_length(self.counts, self.table.shape[1] - 1, self.window)[length - 1].double()

    def rows(self) -> Int[Tensor, "classes X+1"]:
        """The rows of the whole chain that each word length uses."""
        states = self.table.shape[2]
        rows = [[*range(states), states + k] for k in range(len(self.lengths))]
        return torch.tensor(rows, device=CPU)

    def sweep(self, chain: Chain, order: int) -> Sweep:
        count, rows = len(chain), self.rows()
        chains = chain.detach()[:, rows].flatten(0, 1).to(self.table.device)
        parts = sweep(
            chains, self.table.detach().repeat_interleave(len(rows), 0), self._merged(), order
        )
        value, score, squares, hessian = (x.to(CPU).unflatten(0, (count, -1)) for x in parts[:4])
        score, squares = (
            torch.zeros_like(chain).index_add(1, rows.flatten(), x.flatten(1, 2))
            if x.numel()
            else x[:, 0]
            for x in (score, squares)
        )
        hessian = self.embed(hessian) if order == HESSIAN else hessian[:, 0]
        return Sweep(value.sum(1), score, squares, hessian, parts.table_score)

    def embed(self, matrices: Float[Tensor, "G classes D D"]) -> Float[Tensor, "G n n"]:
        """Add up matrices over each word length's own entries, in the whole chain's."""
        states, size = self.table.shape[2], self.held[0].numel()
        entries = (self.rows()[..., None] * states + torch.arange(states, device=CPU)).flatten(1)
        cells = (entries[:, :, None] * size + entries[:, None]).flatten()
        total = matrices.new_zeros(len(matrices), size**2).index_add(1, cells, matrices.flatten(1))
        return total.unflatten(1, (size, size))

    def _merged(self) -> Sequences:
        return Sequences(self.sequences.codes, *(x.flatten(0, 1) for x in self.sequences[1:]))


def composite(
    counts: Int[Tensor, "G words"],
    window: int,
    table: Float[Tensor, "G Y+1 X"],
    moves: Float[Tensor, "G X X"],
    pseudocount: float,
) -> Composite:
    count, symbols = len(counts), table.shape[1] - 1
    tables = by_length(counts.to(CPU).double(), symbols, window)
    lengths = tuple(k for k in range(window, 1, -1) if tables[k - 1].any()) or (2,)
    longest, terms = lengths[0], []
    for k in lengths:
        words = tables[k - 1]
        prefixes, firsts = (
            words.unflatten(1, (-1, symbols)).sum(2),
            words.unflatten(1, (symbols, -1)).sum(2),
        )
        # Every word is the beginning of one of the longest words, so all share their codes.
        parts = [(k, words), (k - 1, -prefixes), (1, firsts)][: 1 if k == 2 else 3]
        starts = [
            torch.arange(symbols**n, device=CPU) * symbols ** (longest - n) * longest
            for n, _ in parts
        ]
        weights = torch.cat([weight for _, weight in parts], 1)
        sizes = torch.cat([(weight != 0) * n for n, weight in parts], 1)
        used = sizes.any(0)
        terms.append([x[:, used].mT for x in (torch.cat(starts).expand(count, -1), sizes, weights)])
    layout = (
        torch.nn.utils.rnn.pad_sequence(list(x), True).permute(2, 0, 1)
        for x in zip(*terms, strict=True)
    )
    sequences = Sequences(_spell(symbols, longest, table.device), *layout)
    firsts = torch.stack([tables[k - 1].unflatten(1, (symbols, -1)).sum(2) for k in lengths], 1)
    emissions = table.detach()[:, 1:].to(CPU).repeat_interleave(len(lengths), 0)
    initial = occupancy(emissions, firsts.flatten(0, 1)).unflatten(0, (count, -1))
    held = torch.cat([moves, initial.where(firsts.sum(2, True) < _FEW_WORDS, torch.nan)], 1)
    return Composite(
        sequences, table, held, pseudocount, counts.to(CPU), window, lengths, firsts, initial
    )


def _spell(symbols: int, length: int, device: torch.device) -> Int[Tensor, " codes"]:
    """Every word of one length, end to end."""
    powers = symbols ** torch.arange(length - 1, -1, -1, device=CPU)
    digits = torch.arange(symbols**length, device=CPU)[:, None] // powers % symbols
    return digits.flatten().to(device, torch.int8 if symbols < 127 else torch.int32)


def variability(objective: Composite, chain: Chain) -> Float[Tensor, "G n n"]:
    """The variance of the composite score, in which overlapping windows are correlated."""
    table, rows, states = objective.table.detach().to(CPU), objective.rows(), chain.shape[2]
    size = (states + 1) * states
    variances = chain.new_zeros(len(chain), len(rows), size, size)
    for g, own in enumerate(chain):
        for k, length in enumerate(objective.lengths):
            counts, part = objective.words(length)[g], own[rows[k]]
            scores = _word_scores(part, table[g], length)
            # Only differences between a row's free entries matter, and they have mean zero.
            free = objective.free[g, rows[k]]
            scores = scores.where(free, 0)
            scores = scores - (scores * normalised(part * free + 1e-300)).sum(2, keepdim=True)
            scores = (scores * (free & (part > 0))).flatten(1)
            variances[g, k] = (scores.mT * counts) @ scores
            if length == objective.window and counts.any():
                runs = objective.words(length - 1)[g].sum()
                survival = float((1 - runs / counts.sum()).clamp(0, 1))
                lagged = _lagged(part, table[g, 1:], scores, counts, length, survival)
                variances[g, k] += lagged + lagged.mT
    values, vectors = torch.linalg.eigh(variances)
    return objective.embed(vectors * values.clamp(min=0)[..., None, :] @ vectors.mT)


def _word_scores(
    chain: Float[Tensor, "origins X"], table: Float[Tensor, "Y+1 X"], length: int
) -> Float[Tensor, "words origins X"]:
    symbols = len(table) - 1
    count = symbols**length
    starts = (torch.arange(count, device=CPU) * length)[:, None].expand(-1, 3)
    lengths = torch.tensor([length, length - 1, 1], device=CPU).expand(count, -1)
    weights = chain.new_tensor([1, -1, 1]).expand(count, -1)
    words = Sequences(_spell(symbols, length, CPU), starts, lengths, weights)
    result = sweep(chain.expand(count, -1, -1), table.expand(count, -1, -1), words, SCORE)
    return result.score.where(result.score.abs() < 1e40, 0)


def _lagged(
    chain: Float[Tensor, "origins X"],
    emissions: Float[Tensor, "Y X"],
    scores: Float[Tensor, "words D"],
    counts: Float[Tensor, " words"],
    length: int,
    survival: float,
) -> Float[Tensor, "D D"]:
    """Each window's score times the sum of the later ones', which the fitted model predicts.

    `survival` is the share of windows that another one follows.
    """
    (symbols, states), moves, size = emissions.shape, chain[:-1], scores.shape[1]
    joint = chain[-1] * emissions
    for _ in range(length - 1):
        joint = ((joint @ moves)[:, None] * emissions).flatten(0, 1)
    weights = joint / joint.sum(1, keepdim=True).clamp(min=1e-300) * counts[:, None]
    # expected[context, state]: the mean score `lag` windows after that context and state.
    expected, total = scores[:, None].expand(-1, states, -1), 0 * scores[0]
    for lag in range(_HORIZON):
        if len(expected) > 1:
            expected = (expected.unflatten(0, (-1, symbols)) * emissions[..., None]).sum(1)
        expected = survival * moves @ expected
        if lag >= length and not expected.abs().max() > 1e-9:
            break
        # Only the context's last symbols still reach that far.
        total = total + expected.repeat(symbols ** (length - 1) // len(expected), 1, 1)
    later = total.repeat(symbols, 1, 1)
    return scores.mT @ (weights[..., None] * later).sum(1).reshape(-1, size)
