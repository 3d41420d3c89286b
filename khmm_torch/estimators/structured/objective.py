"""The likelihood of a structured model. Its score is exact, and its Hessian differences of that."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Self

import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.estimators.common.likelihood import Likelihood, one_entry_moved
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import LEAK, Derivatives, Order
from khmm_torch.markov.structured import Structured
from khmm_torch.optimize.objective import Expansion
from khmm_torch.runtime.batches import Absent, Index, concatenate, each, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks

# Steps go upward, away from any zero. A search takes them as a share of the entry, which leaves the
# Hessian right to about as much. Errors take two, a share of a standard error, for 1e-8.
_SEARCH_STEP, _FINE_STEP, _LARGEST_FINE_STEP = 1e-6, 1e-3, 1e-4
_NEGLIGIBLE_LEAK = 1e-10  # it then changes the log-likelihood by no more than this
_COPIES = 120  # of a lone matrix, that autograd may keep


@dataclass(frozen=True)
class StructuredLikelihood(Likelihood[Structured]):
    """`counts` multiply the log of each entry: pseudocounts, and the cases of a calibration.

    With `diagonal`, a rough one of the curvature, the Hessian is precise and costs twice as much.
    """

    counts: Theta | Absent
    diagonal: Theta | Absent = field(default=None, kw_only=True)

    @property
    def prior_counts(self) -> Theta | float:
        return 0.0 if self.counts is None else self.counts

    @property
    def has_cheap_hessian(self) -> bool:
        return True

    @property
    def floats_each(self) -> int:
        model = self.parameterization
        schedule, states = model.schedule, model.states
        table = _COPIES * states**2 if schedule is None else schedule.floats_each(states)
        return super().floats_each + table + 4 * model.emissions[0].numel()

    def take(self, problems: Index) -> Self:
        counts, diagonal = (take(x, problems) for x in (self.counts, self.diagonal))
        return replace(super().take(problems), counts=counts, diagonal=diagonal)

    def shards(self) -> Iterator[Self]:
        """Of the same problems, with some of their sequences each."""
        model = self.parameterization
        if model.schedule is None:
            yield self
            return
        for schedule, sequences in model.schedule.split(self.sequences):
            own = replace(model, schedule=schedule)
            yield replace(self, parameterization=own, sequences=sequences)

    def expand(self, theta: Theta, order: Order) -> Expansion:
        """The curvature says how much data bears on an entry, as its visits would."""
        here = super().expand(theta, order)
        return here if order <= Order.SCORE else here._replace(visits=here.fisher_diagonal)

    def likelihood(self, theta: Theta, order: Order, with_emissions: bool = False) -> Derivatives:
        problems = torch.arange(len(theta), device=CPU)
        if order <= Order.SCORE:
            return self._at(problems, theta, order, with_emissions)
        # All points share their passes, since a small problem's time goes into each call.
        steps, multiples = self._difference_steps(theta), (1,) if self.diagonal is None else (1, 2)
        moved = [one_entry_moved(theta, k * steps) for k in multiples]
        (problem, entry, _), points = moved[0], torch.cat([theta, *(x for _, _, x in moved)])
        owners = torch.cat([problems, problem.repeat(len(multiples))])
        found = self._at(owners, points, Order.SCORE, with_emissions)
        here = take(found, slice(len(theta)))
        ahead = found.score[len(theta) :].unflatten(0, (len(multiples), len(problem)))
        rises = ahead - here.score[problem]
        slopes = theta.new_zeros(*theta.shape, theta.shape[1])
        rise = rises[0] if self.diagonal is None else 2 * rises[0] - rises[1] / 2
        slopes[problem, entry] = rise / steps[problem, entry, None]
        hessian = ((slopes + slopes.mT) / 2).nan_to_num(0.0, 0.0, 0.0)
        diagonal = hessian.diagonal(dim1=1, dim2=2).abs()
        return here._replace(fisher_diagonal=diagonal, hessian=hessian)

    def _difference_steps(self, theta: Theta) -> Theta:
        model = self.parameterization
        if self.diagonal is None:
            least = (1 / self.steps[:, None].clamp(min=1)).where(~model.unbounded, 1)
            return _SEARCH_STEP * (theta.abs() + least) * model.free
        largest = _LARGEST_FINE_STEP * (1 + theta.abs())
        return (_FINE_STEP / self.diagonal.sqrt()).fmin(largest) * model.free

    def _at(
        self, owners: Int[Tensor, " points"], points: Theta, order: Order, with_emissions: bool
    ) -> Derivatives:
        def of(shard: Self) -> Derivatives:
            parts = blocks(len(points), shard.floats_each, self.sequences.codes.device)
            own = [
                shard.take(owners[x])._first_order(points[x], order, with_emissions) for x in parts
            ]
            return concatenate(own)

        return reduce(partial(each, torch.add), map(of, self.shards()))

    def _first_order(self, theta: Theta, order: Order, with_emissions: bool) -> Derivatives:
        model = self.parameterization
        parameters, is_valid, pull_back = model.linearised(theta)
        with_emissions = (with_emissions or model.moves_sensor) and order > Order.VALUE
        found = self.pass_over(
            parameters, Order.SCORE if model.has_rates else order, with_emissions
        )
        if model.has_rates:  # a long gap must be paid for by slow rates, and not by the leak
            is_valid = is_valid & (leaked(found) < _NEGLIGIBLE_LEAK)
        found = pull_back(found if order > Order.VALUE else Derivatives(found.value))
        return found._replace(value=found.value.where(is_valid, -torch.inf))


def leaked(found: Derivatives) -> Float[Tensor, " problems"]:
    """The expected number of transitions that only the leak allows."""
    return LEAK * found.score.sum((1, 2)).to(CPU)
