"""Whether groups of sequences, which were fitted as one batch, have the same chain."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.panel import Panel
from khmm_torch.estimators.core.likelihood import Likelihood
from khmm_torch.estimators.core.starts import off_zeros
from khmm_torch.estimators.core.stopping import USUAL
from khmm_torch.markov.constraints import free_matrix
from khmm_torch.markov.stochastic import SharedTransition
from khmm_torch.markov.structured import linearised
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.results.fitted import Fitted
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU

_RANK_TOLERANCE = 1e-7  # of correlations: less is a direction that a constraint holds
_NO_ERROR = 1e-12
_NEVER = 1e-6  # of the commonest move: what a search leaves of a move that is never made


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
    effects = 0 if groups.coefficients is None else groups.coefficients.shape[1]
    seen = (~groups.rows_without_evidence.to(CPU)).sum(0)
    freedom = int((_compared(groups).sum(1) * (seen - 1).clamp(min=0)).sum()) * (1 + effects)
    gain = float(groups.log_likelihood.sum()) - shared
    return Difference("likelihood ratio", max(2 * gain, 0), freedom)


@torch.no_grad()
def shared_maximum(panel: Panel, transition: Float[Tensor, "X X"], groups: Fitted) -> float:
    """With one matrix, and each group's own initial distribution, searched from those given."""
    apart = free_matrix(panel)
    held = torch.cat([apart.transition(apart.held)[0], apart.initial(apart.held)[:, 0]])
    model = SharedTransition(held.flatten()[None], apart.emissions[:1])
    objective = Likelihood(model, panel.sequences.arranged(lambda x: x[None]), 0)
    start = torch.cat([transition, groups.model.initial]).flatten()[None].to(held)
    return float(by_newton(objective, off_zeros(objective, start), USUAL).value)


def by_errors(groups: Fitted) -> Difference:
    """Wald's test, for estimates that are no maxima of a likelihood of independent sequences."""
    values, covariance = _at_one_point(groups)
    variances = covariance.diagonal(dim1=1, dim2=2)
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


def _compared(groups: Fitted) -> Bool[Tensor, "X X"]:
    """The free entries that some group shows, less one in each row that the others determine."""
    has_evidence = ~groups.rows_without_evidence.to(CPU)[..., None]
    matrix = groups._parts["matrix"].detach().to(CPU) * has_evidence
    largest, leaves = matrix.amax(0), ~torch.eye(matrix.shape[1], dtype=torch.bool, device=CPU)
    shown = groups._free.to(CPU).any(0) & (largest > _NEVER * (largest * leaves).max())
    return (
        shown if groups._has_rates else shown.scatter(1, (largest * shown).argmax(1, True), False)
    )


def _at_one_point(groups: Fitted) -> tuple[Tensor, Tensor]:
    """The entries that are compared, and their covariance, where all have the same covariates."""
    effects, compared = each(lambda x: x.detach().to(CPU), groups._effects), _compared(groups)
    if effects is None:
        entries, covariance = compared.flatten(), groups._covariance_of("matrix")
        return groups.model[0].detach().to(covariance)[:, compared], covariance[:, entries][
            ..., entries
        ]

    def moved(point: Tensor) -> Tensor:
        square = point.unflatten(1, (-1, *compared.shape))
        fitted = effects._replace(matrix=square[:, 0], coefficients=square[:, 1:])
        matrix = fitted.at(effects.centre.mean(0), groups._has_rates)
        # Coefficients are against staying, so they are compared wherever there are any.
        is_made = compared | (effects.matrix > _NEVER * effects.matrix.max()).any(0)
        return torch.cat([matrix[:, compared], square[:, 1:, is_made].flatten(1)], 1)

    point = torch.cat([effects.matrix[:, None], effects.coefficients], 1).flatten(1)
    along = linearised(moved, point)
    return moved(point), along(along(groups._covariance_of("matrix", "coefficients")).mT)
