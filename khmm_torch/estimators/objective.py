"""What the estimators maximise. Chains and derivatives are on the CPU; the data stays in place."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.arguments import CPU
from khmm_torch.likelihood.chunks import HESSIAN, SCORE, SQUARES, VALUE
from khmm_torch.likelihood.rule import DENSE_STATES, Passes, closed_form
from khmm_torch.likelihood.sweep import SAFE_ENTRY, STEEPEST_SCORE, Sweep, sweep
from khmm_torch.observations import Sequences

Chain = Float[Tensor, "G rows X"]
"""A transition matrix with one or more initial distributions as further rows."""

_CHEAP_HESSIAN = 3e8  # steps times X^4


class Local(NamedTuple):
    """The objective around a chain. Held entries have no derivatives here, except in `visits`."""

    value: Float[Tensor, " G"]
    score: Chain
    squares: Chain
    hessian: Float[Tensor, "G n n"]
    visits: Float[Tensor, "G rows"]

    def take(self, problems: Tensor) -> "Local":
        return Local(*(part[problems] for part in self))


@dataclass(frozen=True)
class Objective:
    """The log-likelihood, plus `pseudocount` times the log of every free entry."""

    sequences: Sequences
    table: Float[Tensor, "G symbols X"]
    held: Chain  # NaN where free
    pseudocount: float

    @property
    def free(self) -> Bool[Tensor, "G rows X"]:
        return self.held.isnan()

    @property
    def steps(self) -> Float[Tensor, " G"]:
        """How much data there is."""
        return self.sequences.lengths.sum(1).double()

    @property
    def is_dense(self) -> bool:
        """Whether the whole Hessian is worth its X^4 operations a step."""
        states, steps = self.table.shape[2], float(self.sequences.lengths.flatten(1).sum(1).max())
        return states <= DENSE_STATES or (steps + 4 * states**2) * states**4 < _CHEAP_HESSIAN

    def take(self, problems: slice | Tensor) -> Self:
        if isinstance(problems, Tensor) and problems.dtype == torch.bool and problems.all():
            return self
        sequences, table = self.sequences.take(problems), self.table[problems]
        return replace(self, sequences=sequences, table=table, held=self.held[problems])

    def fill(self, weights: Chain) -> Chain:
        """The chain whose free entries share each row's remainder in proportion to `weights`."""
        weights = weights.clamp(min=0).where(self.free, 0)
        weights = weights.where(weights.sum(2, keepdim=True) > 0, self.free.double())
        held = self.held.where(~self.free, 0)
        totals = weights.sum(2, keepdim=True)
        remainder = (1 - held.sum(2, keepdim=True)).clamp(min=0)
        return held + weights / totals.where(totals > 0, 1) * remainder

    def prior(self, chain: Chain) -> Float[Tensor, " G"]:
        return torch.xlogy(self.pseudocount, chain.where(self.free, 1)).sum((1, 2))

    def value(self, chain: Chain) -> Float[Tensor, " G"]:
        values = chain.new_empty(len(chain))
        safe = (chain.where(self.free, 1) >= SAFE_ENTRY).flatten(1).all(1)
        for group, order in ((safe, VALUE), (~safe, SCORE)):
            if group.any():
                values[group] = self.take(group).around(chain[group], order).value
        return values

    def around(self, chain: Chain, order: int) -> Local:
        """The value is -inf where the free entries make the data impossible, or next to it."""
        value, score, squares, hessian = (part.to(CPU) for part in self.sweep(chain, order)[:4])
        free, visits = self.free, score[..., 0]
        if order >= SCORE:
            visits = (score * chain).sum(2)
            score = score.where(free, 0)
            value = value.where(score.abs().sum((1, 2)) < STEEPEST_SCORE, -torch.inf)
            inverse = (1 / chain).where(free & (chain > 0) & (self.pseudocount > 0), 0)
            score = score + self.pseudocount * inverse
        if order >= SQUARES:
            bend = self.pseudocount * inverse.square()
            squares = squares.where(free, 0) + bend
        if order == HESSIAN:
            both = free.flatten(1)[:, None] & free.flatten(1)[:, :, None]
            hessian = hessian.where(both, 0) - torch.diag_embed(bend.flatten(1))
        value = (value + self.prior(chain)).nan_to_num(-torch.inf, neginf=-torch.inf)
        return Local(value, score, squares, hessian, visits)

    def sweep(self, chain: Chain, order: int) -> Sweep:
        chain, table = chain.detach().to(self.table.device), self.table.detach()
        if order < HESSIAN:
            return sweep(chain, table, self.sequences, order)
        passes = Passes(HESSIAN, exact=False)

        def likelihood(chain: Tensor, table: Tensor, *layout: Tensor) -> Tensor:
            return closed_form(passes, chain, table, Sequences(self.sequences.codes, *layout))

        hessian = torch.func.vmap(torch.func.hessian(likelihood))(chain, table, *self.sequences[1:])
        return passes.latest._replace(hessian=hessian.flatten(3).flatten(1, 2))
