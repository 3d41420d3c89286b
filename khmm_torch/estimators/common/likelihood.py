"""The likelihood as an `Objective`. Its derivatives are beside θ; the data stays in place."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.autograd import DENSE_STATES
from khmm_torch.inference.backends.numba.repeated import repeated_passes
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.inference.impossible import Impossible, first_impossible
from khmm_torch.markov.parameterization import Parameterization, Theta
from khmm_torch.markov.parameters import SAFE_ENTRY, STEEPEST_SCORE, Derivatives, Order, Parameters
from khmm_torch.markov.stochastic import Stochastic
from khmm_torch.optimize.objective import CompiledObjective, Expansion
from khmm_torch.optimize.recent import Recent
from khmm_torch.runtime import compiled
from khmm_torch.runtime.batches import Index, each, take

_CHEAP_HESSIAN = 3e8  # steps times X^4: a tenth of a second, less than conjugate gradients take
Model = TypeVar("Model", bound=Parameterization)


@dataclass(frozen=True)
class Likelihood(Generic[Model]):
    """The log-likelihood, plus `pseudocount` times the log of every free entry.

    Where the parameterization gives each problem several models, `sequences` has an axis for them
    after that of the problems. With `recent`, a `value` brings along the derivatives that mostly
    follow it.
    """

    parameterization: Model
    sequences: Sequences
    pseudocount: float
    recent: Recent | None = field(default=None, kw_only=True)

    @cached_property
    def steps(self) -> Float[Tensor, " problems"]:
        return (self.sequences.lengths * self.sequences.weights).flatten(1).sum(1)

    @cached_property
    def has_cheap_hessian(self) -> bool:
        states = self.parameterization.emissions.shape[2]
        if states <= DENSE_STATES:
            return True
        steps = float(self.sequences.lengths.flatten(1).sum(1).max())
        return (steps + 4 * states**2) * states**4 < _CHEAP_HESSIAN

    @property
    def is_compiled(self) -> bool:
        """A subclass, or another parameterization, has terms that the kernels do not know."""
        plain = type(self) is Likelihood and type(self.parameterization) is Stochastic
        return (
            plain and compiled.has_kernels(self.sequences.codes.device) and self.has_cheap_hessian
        )

    def compiled(self, problems: slice) -> CompiledObjective:
        emissions = self.parameterization.emissions[problems].detach().numpy()
        passes = repeated_passes(emissions, self.sequences.take(problems))
        return CompiledObjective(emissions.shape[2], self.pseudocount, *passes)

    @property
    def prior_counts(self) -> Theta | float:
        """What multiplies the log of each free entry."""
        return self.pseudocount

    @cached_property
    def sequences_by_model(self) -> Sequences:
        return self.sequences.arranged(lambda x: x.flatten(0, -2))

    def take(self, problems: Index) -> Self:
        if isinstance(problems, Tensor) and problems.dtype == torch.bool and problems.all():
            return self
        parameterization = self.parameterization.take(problems)
        sequences = self.sequences.take(problems)
        recent = None if self.recent is None else self.recent.take(problems)
        return replace(self, parameterization=parameterization, sequences=sequences, recent=recent)

    def remembering(self, order: Order) -> Self:
        """For a search with few passes, where each waits for the device."""
        if compiled.has_kernels(self.sequences.codes.device):
            return self
        return replace(self, recent=Recent.blank(self.parameterization.held, order))

    def beside_data(self: "Likelihood[Stochastic]") -> "Likelihood[Stochastic]":
        """For a θ on the data's device, whose value and gradient then never wait for it."""
        held = self.parameterization.held.detach().to(self.sequences.codes.device)
        return replace(self, parameterization=replace(self.parameterization, held=held))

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
        free, gradient, visits = self.parameterization.free, None, None
        if order >= Order.SCORE:
            gradient, visits = score.where(free, 0), self.parameterization.visits(theta, score)
            value = value.where(
                torch.linalg.vector_norm(gradient, 1, 1) < STEEPEST_SCORE, -torch.inf
            )
        if order >= Order.FISHER_DIAGONAL:
            fisher = fisher.where(free, 0)
        if order == Order.HESSIAN:
            hessian = hessian.where(free[:, None] & free[:, :, None], 0)
        if isinstance(counts := self.prior_counts, Tensor) or counts:
            value, inverse = value + self.prior(theta), (1 / theta).where(free & (theta > 0), 0)
            gradient = each(lambda x: x + counts * inverse, gradient)
            curvature = counts * inverse * inverse  # the square may overflow where counts is zero
            fisher = each(lambda x: x + curvature, fisher)
            hessian = each(lambda x: x - torch.diag_embed(curvature), hessian)
        value = value.nan_to_num(-torch.inf, neginf=-torch.inf)
        return Expansion(value, gradient, visits, fisher, hessian)

    def likelihood(self, theta: Theta, order: Order, with_emissions: bool = False) -> Derivatives:
        parameters = self.parameterization.parameters(theta.detach())
        derivatives = self.pass_over(parameters, order, with_emissions)
        return self.parameterization.pull_back(theta, derivatives)

    def pass_over(self, parameters: Parameters, order: Order, with_emissions: bool) -> Derivatives:
        return forward_backward(parameters, self.sequences_by_model, order, with_emissions)

    @property
    def floats_each(self) -> int:
        """What a problem takes beside its pass."""
        model = self.parameterization
        return 8 * model.held.shape[1] + 4 * self.sequences.lengths[0].numel()

    def prior(self, theta: Theta) -> Float[Tensor, " problems"]:
        return torch.xlogy(self.prior_counts, theta.where(self.parameterization.free, 1)).sum(1)

    def prior_third_derivative(self, theta: Theta) -> Theta:
        return (2 * self.prior_counts / theta**3).nan_to_num(0.0, 0.0, 0.0)

    def first_impossible(self) -> Impossible | None:
        """A step that no feasible θ can produce. Its `problem` counts the models."""
        theta = self.parameterization.project(torch.ones_like(self.parameterization.held))
        parameters, sequences = self.parameterization.parameters(theta), self.sequences_by_model
        reliable = self.pass_over(parameters, Order.SCORE, False).reliable
        for index in (~reliable).nonzero()[:, 0].tolist():
            one = slice(index, index + 1)
            if found := first_impossible(take(parameters, one), sequences.take(one)):
                return found._replace(problem=index)
        return None


def one_entry_moved(
    theta: Theta, steps: Theta
) -> tuple[Int[Tensor, " points"], Int[Tensor, " points"], Theta]:
    """For differences of the score: the problem, entry and point of each step that is not zero."""
    problem, entry = steps.nonzero().unbind(1)
    step = steps[problem, entry, None]
    return problem, entry, theta.detach()[problem].scatter_add(1, entry[:, None], step)
