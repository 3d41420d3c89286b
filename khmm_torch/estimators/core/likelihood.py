"""The likelihood as an `Objective`. Its derivatives are beside θ; the data stays in place."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Generic, Self, TypeVar

import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.autograd import DENSE_STATES, SharedPass, closed_form
from khmm_torch.inference.backends.numba.repeated import repeated_passes
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.inference.impossible import Impossible, first_impossible
from khmm_torch.markov.parameterization import Parameterization, Theta, may_be_negative
from khmm_torch.markov.parameters import SAFE_ENTRY, STEEPEST_SCORE, Derivatives, Order, Parameters
from khmm_torch.optimize.implicit import summed
from khmm_torch.optimize.objective import CompiledObjective, Expansion
from khmm_torch.optimize.recent import Recent
from khmm_torch.runtime import compiled
from khmm_torch.runtime.batches import Absent, Index, concatenate, each, is_all, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.gradients import as_leaves, pulled_back
from khmm_torch.runtime.memory import blocks, require
from khmm_torch.runtime.transforms import is_tracked, recording

_CHEAP_HESSIAN = 3e8  # steps times X^4: a tenth of a second, less than conjugate gradients take
_CHEAP_DIFFERENCES = 64  # entries that each cost the Hessian a pass
# Differences go upward, away from any zero. A search steps by a share of the entry, which leaves
# the Hessian right to about as much. Two steps of a share of a standard error leave 1e-8.
_SEARCH_STEP, _PRECISE_STEP, _LARGEST_PRECISE_STEP = 1e-6, 1e-3, 1e-4
_HESSIAN_COPIES = 12  # that a Newton step or the errors hold at once
Model = TypeVar("Model", bound=Parameterization)


@dataclass(frozen=True)
class Likelihood(Generic[Model]):
    """The log-likelihood, plus `counts` times the log of every free entry.

    A pass gives the Hessian in the direct entries of θ, and differences of the score the rest.
    Given a rough `diagonal` of the curvature, those are precise, and cost twice as much.

    Where the parameterization gives each problem several models, `sequences` has an axis for them
    after that of the problems. With `recent`, a `value` brings along the derivatives that mostly
    follow it.
    """

    parameterization: Model
    sequences: Sequences
    counts: Theta | float
    diagonal: Theta | Absent = field(default=None, kw_only=True)
    recent: Recent | None = field(default=None, kw_only=True)

    @cached_property
    def steps(self) -> Float[Tensor, " problems"]:
        return (self.sequences.lengths * self.sequences.weights).flatten(1).sum(1)

    @property
    def indirect_entries(self) -> int:
        return self.parameterization.held.shape[1] - self.parameterization.direct_entries

    @cached_property
    def has_cheap_hessian(self) -> bool:
        states, direct = (
            self.parameterization.emissions.shape[2],
            self.parameterization.direct_entries,
        )
        if not direct:  # conjugate gradients would have no scale
            return True
        if self.indirect_entries > _CHEAP_DIFFERENCES:
            return False
        entries = states**2 if self.sequences.picks is None else direct - states
        if entries <= DENSE_STATES**2:
            return True
        steps = float(self.sequences.lengths.flatten(1).sum(1).max())
        return (steps * states**2 + 4 * entries**2) * entries < _CHEAP_HESSIAN

    @cached_property
    def is_compiled(self) -> bool:
        """The kernels know free matrices and one initial distribution, for one run of sequences."""
        sequences = self.sequences
        is_plain = sequences.starts.ndim == 2 and not self.indirect_entries
        return is_plain and compiled.has_kernels(sequences.codes.device) and self.has_cheap_hessian

    def compiled(self, problems: slice) -> CompiledObjective:
        emissions = self.parameterization.emissions[problems].detach().numpy()
        passes = repeated_passes(
            emissions, self.sequences.take(problems), self.parameterization.direct_entries
        )
        return CompiledObjective(emissions.shape[2], float(self.counts), *passes)

    @property
    def floats_each(self) -> int:
        """What a problem takes beside its pass."""
        model = self.parameterization
        return 8 * model.held.shape[1] + 4 * self.sequences.lengths[0].numel() + model.floats_each

    def hessian_floats(self) -> int:
        """What a problem takes with its whole Hessian. One that is too large is refused."""
        size = self.parameterization.held.shape[1]
        remedy = "merge rare symbols of the calibration, or pass its .matrix as the sensor"
        is_sensor = 0 < self.parameterization.direct_entries < self.indirect_entries
        require(8 * size**2, f"the Hessian for {size} parameters", remedy * is_sensor)
        return _HESSIAN_COPIES * size**2

    @cached_property
    def sequences_by_model(self) -> Sequences:
        return self.sequences.arranged(lambda x: x.flatten(0, -2))

    def take(self, problems: Index) -> Self:
        if isinstance(problems, slice):
            is_whole = is_all(problems, self.sequences.starts)
        else:
            is_whole = problems.dtype in (torch.bool, bool) and bool(problems.all())
        return self if is_whole else self._taken(problems)

    def _taken(self, problems: Index) -> Self:
        return replace(
            self,
            parameterization=self.parameterization.take(problems),
            sequences=self.sequences.take(problems),
            counts=take(self.counts, problems),
            diagonal=take(self.diagonal, problems),
            recent=None if self.recent is None else self.recent.take(problems),
        )

    def remembering(self, order: Order) -> Self:
        """For a search with few passes, where each waits for the device."""
        if compiled.has_kernels(self.sequences.codes.device):
            return self
        return replace(self, recent=Recent.blank(self.parameterization.held, order))

    def value(self, theta: Theta) -> Float[Tensor, " problems"]:
        if self.recent is not None:
            self.recent.keep(theta, here := self.expand(theta, self.recent.order))
            return here.value
        values = theta.new_empty(len(theta))
        safe = (theta.where(self.parameterization.free, 1) >= SAFE_ENTRY).all(1)
        if not self.sequences.codes.is_cpu:  # a second pass would be a second wait
            safe &= safe.all()
        for group, order in ((safe, Order.VALUE), (~safe, Order.SCORE)):
            if group.any():
                values[group] = self.take(group).expand(theta[group], order).value
        return values

    def expand(self, theta: Theta, order: Order) -> Expansion:
        if self.recent is not None and (found := self.recent.find(theta, order)):
            return found
        value, score, fisher, hessian, _ = self.likelihood(theta, order)
        model, gradient, visits = self.parameterization, None, None
        value = self._unscaled(value, theta)
        if order >= Order.SCORE:
            gradient, visits = score.where(model.free, 0), model.visits(theta, score)
            steepness = torch.linalg.vector_norm(gradient, 1, 1)
            value = value.where(steepness < STEEPEST_SCORE, -torch.inf)
        if order >= Order.FISHER_DIAGONAL:
            fisher = fisher.where(model.free, 0)
        if order == Order.HESSIAN:
            hessian = hessian.where(model.free[:, None] & model.free[:, :, None], 0)
        if isinstance(self.counts, Tensor) or self.counts:
            value = value + self.prior(theta)
            inverse = (1 / theta).where(model.free & (theta > 0), 0)
            gradient = each(lambda x: x + self.counts * inverse, gradient)
            curvature = self.counts * inverse * inverse  # the square may overflow beside a zero
            fisher = each(lambda x: x + curvature, fisher)
            hessian = each(lambda x: x - torch.diag_embed(curvature), hessian)
        if order == Order.HESSIAN and not model.direct_entries:
            visits = fisher  # the curvature says how much data bears on such an entry
        return Expansion(
            value.nan_to_num(-torch.inf, neginf=-torch.inf), gradient, visits, fisher, hessian
        )

    def likelihood(self, theta: Theta, order: Order) -> Derivatives:
        if order == Order.HESSIAN and self.indirect_entries:
            return self._with_differences(theta.detach())
        found = (x._by_chain_rule(theta.detach(), order) for x in self.shards())
        return reduce(partial(each, torch.add), found)

    def pass_over(self, parameters: Parameters, order: Order, with_emissions: bool) -> Derivatives:
        return forward_backward(parameters, self.sequences_by_model, order, with_emissions)

    def shards(self) -> Iterator[Self]:
        """Of the same problems, with some of their sequences each."""
        for model, sequences in self.parameterization.shards(self.sequences):
            is_whole = sequences is self.sequences
            yield self if is_whole else replace(self, parameterization=model, sequences=sequences)

    def prior(self, theta: Theta) -> Float[Tensor, " problems"]:
        return torch.xlogy(self.counts, theta.where(self.parameterization.free, 1)).sum(1)

    def prior_derivative(self, theta: Theta, order: int) -> Theta:
        is_counted = self.parameterization.free & (theta > 0)
        factor = self.counts * (-1) ** (order - 1) * math.factorial(order - 1) * is_counted
        return (factor / theta.where(factor != 0, 1) ** order).nan_to_num(0.0, 0.0, 0.0)

    def log_likelihood(self, theta: Theta) -> Float[Tensor, " problems"]:
        """The data's term alone, on its device: exact over any range, and differentiable."""
        values = (x._closed_form(theta, Order.VALUE, True) for x in self.shards())
        return self._unscaled(reduce(torch.add, values), theta)

    def _unscaled(self, value: Tensor, theta: Theta) -> Float[Tensor, " problems"]:
        """With what the emissions leave out. That adds nothing to any derivative."""
        if (scales := self.parameterization.log_scales(theta)) is None:
            return value
        steps = self.sequences.steps()
        terms = steps.emitted(scales) * self.sequences.weights_of_steps()
        return value + terms.new_zeros(len(value)).index_add(0, steps.problem, terms).to(
            value.device
        )

    def with_inputs(self, *inputs: Tensor) -> Self:
        return replace(self, parameterization=self.parameterization.with_inputs(*inputs))

    def slopes(self, theta: Theta) -> list[Tensor]:
        inputs = self.parameterization.inputs
        with recording():
            leaves = as_leaves([theta, *inputs], [True, *(x.requires_grad for x in inputs)])
            shards = self.with_inputs(*leaves[1:]).shards()
            values = (x._closed_form(leaves[0], Order.SCORE, False).sum() for x in shards)
            found = (pulled_back([value], leaves, [None], False) for value in values)
            return reduce(summed, found)

    def _closed_form(self, theta: Theta, order: Order, exact: bool) -> Float[Tensor, " problems"]:
        parameters = self.parameterization.parameters(theta)
        shared = SharedPass(order, is_tracked(parameters.emissions), exact)
        by_model = closed_form(shared, parameters, self.sequences_by_model)
        return by_model.reshape(len(theta), -1).sum(1)

    def further_terms(self, theta: Theta) -> Float[Tensor, " problems"] | float:
        """What `log_likelihood` has beyond the one that is reported."""
        return 0.0

    def expected_counts(self, theta: Theta) -> Float[Tensor, "problems X+1"]:
        """The transitions out of each state, and then those that only the leak allows."""

        def of(shard: Self) -> Tensor:
            parameters = shard.parameterization.parameters(theta)
            found = shard.pass_over(parameters, Order.SCORE, False)
            counts = parameters._replace(distributions=parameters.distributions * found.score)
            by_model = torch.cat([counts.transitions.sum((1, 3)), found.leaked[:, None]], 1)
            return by_model.unflatten(0, (len(theta), -1)).sum(1)

        return reduce(torch.add, map(of, self.shards())).to(CPU)

    def first_impossible(self) -> Impossible | None:
        """A step that no feasible θ can produce. Its `problem` counts the models."""
        parameters, sequences = self.parameterization.support(), self.sequences_by_model
        if parameters.distributions.all() & parameters.emissions.any(2).all():
            return None  # some state emits each step, and may follow any other
        reliable = self.pass_over(parameters, Order.SCORE, False).reliable
        for index in (~reliable).nonzero()[:, 0].tolist():
            one = slice(index, index + 1)
            if found := first_impossible(take(parameters, one), sequences.take(one)):
                return found._replace(problem=index)
        return None

    def _by_chain_rule(self, theta: Theta, order: Order) -> Derivatives:
        return self.parameterization.differentiate(theta, self.pass_over, order)

    def _with_differences(self, theta: Theta) -> Derivatives:
        """All points share their passes, since a small problem's time goes into each call."""
        self.hessian_floats()
        (count, size), first = theta.shape, self.parameterization.direct_entries
        steps, multiples = self._difference_steps(theta), (1,) if self.diagonal is None else (1, 2)
        problem, entry = steps.nonzero().unbind(1)
        step = steps[problem, entry, None]
        moved = (theta[problem].scatter_add(1, entry[:, None], k * step) for k in multiples)
        # Without direct entries, θ itself is one more of those points.
        base = torch.arange(0 if first else count, device=CPU)
        owners = torch.cat([base, problem.repeat(len(multiples))])
        found = self._scores_at(owners, torch.cat([theta[base], *moved]))
        here = self._by_chain_rule(theta, Order.HESSIAN) if first else take(found, base)
        ahead = found.score[len(base) :].unflatten(0, (len(multiples), len(problem)))
        rises = ahead - here.score[problem]
        rise = rises[0] if self.diagonal is None else 2 * rises[0] - rises[1] / 2
        half = theta.new_zeros(count, size, size)
        half[problem, entry] = rise / step
        half[..., first:] /= 2
        hessian = (half + half.mT).nan_to_num_(0.0, 0.0, 0.0)
        if first:
            hessian[:, :first, :first] = here.hessian
            return here._replace(hessian=hessian)
        return here._replace(fisher_diagonal=hessian.diagonal(0, 1, 2).abs(), hessian=hessian)

    def _difference_steps(self, theta: Theta) -> Theta:
        model, least = self.parameterization, 1 / self.steps[:, None].clamp(min=1)
        if self.diagonal is not None:
            steps = (_PRECISE_STEP / self.diagonal.sqrt()).fmin(
                _LARGEST_PRECISE_STEP * (1 + theta.abs())
            )
        else:
            steps = _SEARCH_STEP * (theta.abs() + least.where(~may_be_negative(model), 1))
        steps[:, : model.direct_entries] = 0
        return steps * model.free

    def _scores_at(self, owners: Int[Tensor, " points"], points: Theta) -> Derivatives:
        def of(shard: Self) -> Derivatives:
            parts = blocks(len(points), shard.floats_each, self.sequences.codes.device)
            return concatenate(
                [shard.take(owners[x])._by_chain_rule(points[x], Order.SCORE) for x in parts]
            )

        return reduce(partial(each, torch.add), map(of, self.shards()))
