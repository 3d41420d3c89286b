"""Whether the first state depends on the covariates, in a model that says it does not.

If it does not, then neither does the first observation. So the test needs nothing of the fitted
moves, which would have taken up much of the difference.
"""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.panel import Panel
from khmm_torch.inference.mixture import responsibilities
from khmm_torch.markov.stochastic import TINY
from khmm_torch.results.innovations import chi_squared, tail
from khmm_torch.runtime.devices import CPU

_LEVEL = 0.003
_CONSTANT = 1e-9  # a spread this far below the values themselves is rounding
Columns = Float[Tensor, "problems sequences columns"]
Weights = Float[Tensor, "problems sequences 1"]


def vary_with_covariates(
    panel: Panel, initial: Float[Tensor, "problems X"]
) -> Bool[Tensor, " problems"]:
    """By the covariances of the first filter with the first row's covariates."""
    firsts = panel.schedule.firsts
    emitted = firsts.emitted(panel.emissions.detach()).to(CPU)
    weights = firsts.weights.to(CPU)[..., None] * (emitted != 1).any(2, keepdim=True)
    columns = (firsts.covariates.detach().to(CPU), responsibilities(emitted, initial))
    covariates, filters = both = [_deviations(x, weights) for x in columns]
    # A count of copies scales a term's variance, and any other weight the term itself.
    scales = torch.ones_like(weights) if panel.weights_are_counts else weights
    totals = ((covariates * weights).mT @ filters).flatten(1)
    # If the two are independent, the moments of their products are products of theirs.
    second = torch.vmap(torch.kron)(*(x.mT @ (x * _shares(weights * scales)) for x in both))
    third = torch.vmap(torch.kron)(*((x**3 * _shares(weights * scales**2)).sum(1) for x in both))
    variance = second * (weights * scales).sum(1, keepdim=True)
    sizes = third.abs() * (weights * scales**2).sum(1) / (variance.diagonal(0, 1, 2) + TINY)
    return tail(*chi_squared(totals, variance, sizes)) < _LEVEL


def _shares(weights: Weights) -> Weights:
    return weights / (weights.sum(1, keepdim=True) + TINY)


def _deviations(values: Columns, weights: Weights) -> Columns:
    """In standard units, or zero in a column that never changes."""

    def mean(terms: Columns) -> Float[Tensor, "problems 1 columns"]:
        return (terms * _shares(weights)).sum(1, keepdim=True)

    centred = values - mean(values)
    spread, size = (mean(x.square()).sqrt() for x in (centred, values))
    return (centred / spread).where(spread > _CONSTANT * size, 0)
