"""Whether the first state depends on the covariates, in a model that says it does not.

If it does not, then neither does the first observation. So the test needs nothing of the fitted
moves, which would have taken up much of the difference.
"""

from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.panel import Panel
from khmm_torch.inference.mixture import responsibilities
from khmm_torch.markov.stochastic import TINY
from khmm_torch.results.innovations import chi_squared, tail
from khmm_torch.runtime.devices import CPU

_LEVEL = 0.007
_CONSTANT = 1e-9  # a spread this far below the values themselves is rounding
Columns = Float[Tensor, "problems sequences columns"]


def vary_with_covariates(
    panel: Panel, initial: Float[Tensor, "problems X"]
) -> Bool[Tensor, " problems"]:
    """By the covariances of the first filter with the first row's covariates."""
    firsts = panel.schedule.firsts
    emitted = panel.emissions.detach().take_along_dim(firsts.rows[..., None], 1).to(CPU)
    weights = firsts.weights.to(CPU)[..., None] * (emitted != 1).any(2, keepdim=True)
    filters = _deviations(responsibilities(emitted, initial), weights)
    covariates = _deviations(firsts.covariates.detach().to(CPU), weights)
    terms = (covariates[..., None] * filters[:, :, None]).flatten(2)
    # A count of copies scales a term's variance, and any other weight the term itself.
    copies = weights if panel.weights_are_counts else (weights > 0).double()
    terms = terms * weights / (copies + TINY)
    sums = ((terms * copies).sum(1), (terms * copies).mT @ terms, terms.abs().amax(1))
    return tail(*chi_squared(*sums)) < _LEVEL


def _deviations(values: Columns, weights: Float[Tensor, "problems sequences 1"]) -> Columns:
    """In standard units, or zero in a column that never changes."""

    def mean(terms: Columns) -> Float[Tensor, "problems 1 columns"]:
        return (terms * weights).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + TINY)

    centred = values - mean(values)
    spread, size = (mean(x.square()).sqrt() for x in (centred, values))
    return (centred / spread).where(spread > _CONSTANT * size, 0)
