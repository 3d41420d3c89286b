"""The composite likelihood of window counts.

A word counts as log Pr(its last symbol | the others) = log Pr(word) - log Pr(all but the last): two
short sequences with weights of opposite sign. The data need not be stationary, so the words of each
length are a group with its own unknown initial distribution. A term log Pr(first symbol) identifies
that distribution.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from khmm_torch.data.counting import by_length
from khmm_torch.data.panel import Panel
from khmm_torch.data.sequences import Sequences, spell
from khmm_torch.estimators.core.likelihood import Likelihood
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.inference.impossible import Impossible
from khmm_torch.inference.mixture import occupancy
from khmm_torch.markov.constraints import held_transitions
from khmm_torch.markov.parameterization import Initials, Theta
from khmm_torch.markov.stochastic import SharedTransition
from khmm_torch.runtime.batches import Index
from khmm_torch.runtime.devices import CPU

_FEW_WORDS = 10  # too few to refine their initial distribution, which would only slow the search


@dataclass(frozen=True)
class CompositeLikelihood(Likelihood[SharedTransition]):
    """It has a group for each word length in `lengths`."""

    table: Int[Tensor, "problems words"]
    window: int
    lengths: tuple[int, ...]
    firsts: Float[Tensor, "problems groups Y"]  # how often each symbol begins a word
    initial: Float[Tensor, "problems groups X"]  # the distributions that those counts suggest

    @property
    def steps(self) -> Float[Tensor, " problems"]:
        return self.table.sum(1).double()

    def _taken(self, problems: Index) -> Self:
        table, firsts, initial = (x[problems] for x in (self.table, self.firsts, self.initial))
        return replace(super()._taken(problems), table=table, firsts=firsts, initial=initial)

    def words(self, length: int) -> Float[Tensor, "problems words"]:
        return by_length(self.table, self.firsts.shape[2], self.window)[length - 1].double()

    def further_terms(self, theta: Theta) -> Float[Tensor, " problems"]:
        """Those of the first symbols, which serve only to identify the initial distributions."""
        sensor = self.parameterization.emissions[:, 1:].cpu().mT
        return torch.xlogy(self.firsts, self.parameterization.initial(theta) @ sensor).sum((1, 2))


class WindowProblem(Problem):
    """Its objective is a `CompositeLikelihood`."""

    @property
    def first_states(self) -> Initials:
        return cast(CompositeLikelihood, self.objective).initial

    def impossible(self, found: Impossible, remedy: str) -> ValueError:
        start = int(self.objective.sequences_by_model.starts[found.problem, found.sequence])
        word = self.objective.sequences.codes[start : start + found.step + 1].tolist()
        return ValueError(
            f"counts holds the symbols {word} in a row, and the last is impossible: "
            f"{found.cause}. {remedy}"
        )


def composite_likelihood(panel: Panel, pseudocount: float) -> CompositeLikelihood:
    counts, emissions, window = panel.words.to(CPU), panel.emissions, cast(int, panel.window)
    known, symbols = held_transitions(panel), emissions.shape[1] - 1
    tables = by_length(counts.double(), symbols, window)
    lengths = tuple(k for k in range(window, 1, -1) if tables[k - 1].any()) or (2,)
    groups = [_terms(tables[k - 1], symbols, k, lengths[0]) for k in lengths]
    padded = (pad_sequence(list(x), batch_first=True) for x in zip(*groups, strict=True))
    starts, sizes, weights = (x.permute(2, 0, 1) for x in padded)
    codes = spell(symbols, lengths[0]).flatten().to(emissions.device)
    firsts = torch.stack([tables[k - 1].unflatten(1, (symbols, -1)).sum(2) for k in lengths], 1)
    sensors = emissions.detach()[:, 1:].to(CPU).repeat_interleave(len(lengths), 0)
    initial = occupancy(sensors, firsts.flatten(0, 1)).unflatten(0, (len(counts), -1))
    held = torch.cat([known, initial.where(firsts.sum(2, True) < _FEW_WORDS, torch.nan)], 1)
    common = SharedTransition(held.flatten(1), emissions), Sequences(codes, starts, sizes, weights)
    return CompositeLikelihood(*common, pseudocount, counts, window, lengths, firsts, initial)


def _terms(
    words: Float[Tensor, "problems words"], symbols: int, length: int, longest: int
) -> list[Float[Tensor, "sequences problems"]]:
    """The starts, lengths and weights of one group's sequences."""
    weighted = {length: words}
    if length > 2:  # a pair's prefix is its first symbol, so those two terms cancel
        weighted[length - 1] = -words.unflatten(1, (-1, symbols)).sum(2)
        weighted[1] = words.unflatten(1, (symbols, -1)).sum(2)
    # Every word is the beginning of one of the longest words, so all share their codes.
    firsts = [torch.arange(symbols**n, device=CPU) * symbols ** (longest - n) for n in weighted]
    starts = (torch.cat(firsts) * longest).expand(len(words), -1)
    sizes = torch.cat([(weights != 0) * n for n, weights in weighted.items()], 1)
    return [x[:, sizes.any(0)].mT for x in (starts, sizes, torch.cat([*weighted.values()], 1))]
