"""Whether groups of sequences, which were fitted as one batch, have the same chain."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.estimators.common.likelihood import Likelihood
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.common.search import off_zeros
from khmm_torch.markov.stochastic import SharedTransition
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.solution import Stopping
from khmm_torch.results.fitted import Fitted
from khmm_torch.runtime.devices import CPU

_STOPPING = Stopping(tolerance=1e-8, max_iterations=200)
_RANK_TOLERANCE = 1e-7  # of correlations: less is a direction that a constraint holds
_NO_ERROR = 1e-12


class Difference(NamedTuple):
    """`statistic` is chi-squared if the groups share their transitions, however each begins."""

    kind: str
    statistic: float
    degrees_of_freedom: int

    @property
    def p_value(self) -> float:
        halves = torch.tensor([self.degrees_of_freedom, self.statistic], device=CPU).double() / 2
        return float(torch.special.gammaincc(*halves)) if self.degrees_of_freedom > 0 else torch.nan


def by_likelihood(groups: Fitted, shared: float) -> Difference:
    """`shared` is the highest log-likelihood with one chain. Guessed rows count nothing."""
    free = groups._free.to(CPU).clone()
    if groups._has_rates:
        free &= ~torch.eye(free.shape[-1], dtype=torch.bool, device=CPU)
    in_row = (free.sum(2) - int(not groups._has_rates)).clamp(min=0).amax(0)
    effects = 0 if groups.coefficients is None else groups.coefficients.shape[1]
    seen = (~groups.rows_without_evidence.to(CPU)).sum(0)
    freedom = int((in_row * (seen - 1).clamp(min=0)).sum()) * (1 + effects)
    gain = float(groups.log_likelihood.sum()) - shared
    return Difference("likelihood ratio", max(2 * gain, 0), freedom)


@torch.no_grad()
def shared_maximum(problem: Problem, transition: Float[Tensor, "X X"], groups: Any) -> float:
    """With one matrix, and each group's own initial distribution, searched from those given."""
    own, sequences = problem.parameterization, problem.objective.sequences
    held = torch.cat([own.transition(own.held)[0], own.initial(own.held)[:, 0]]).flatten()[None]
    model = SharedTransition(held, own.emissions[:1])
    objective = Likelihood(model, sequences.arranged(lambda x: x[None]), 0)
    start = torch.cat([transition, groups.model.initial]).flatten()[None].to(held)
    return float(by_newton(objective, off_zeros(objective, start), _STOPPING).value)


def by_errors(groups: Fitted) -> Difference:
    """Wald's test, for estimates that are no maxima of a likelihood of independent sequences."""
    values, covariance = groups.model[0].flatten(1), groups._errors.covariance
    if groups.coefficients is not None:
        values = torch.cat([values, groups.coefficients.flatten(1)], 1)
        covariance = groups._errors.joint[:, : values.shape[1], : values.shape[1]]
    values, variances = values.detach().to(covariance), covariance.diagonal(dim1=1, dim2=2)
    scale = variances.median(0).values.clamp(min=0).sqrt()
    scale = torch.where(scale > _NO_ERROR * values.abs().mean(0), 1 / scale, 0)
    values, covariance = values * scale, covariance * scale * scale[:, None]
    options: dict[str, Any] = {"rtol": _RANK_TOLERANCE, "hermitian": True}
    precision = torch.linalg.pinv(covariance, **options)
    common = torch.linalg.pinv(precision.sum(0), **options) @ (precision @ values[..., None]).sum(0)
    apart = values[..., None] - common
    ranks = torch.linalg.matrix_rank(covariance, **options)
    freedom = int(ranks.sum() - torch.linalg.matrix_rank(precision.sum(0), **options))
    return Difference("Wald", max(float((apart.mT @ precision @ apart).sum()), 0), freedom)
