"""Whether a larger model explains the data better than chance would let it."""

from __future__ import annotations  # help() then shows the short names of the types

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.arguments import common_batch
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.fitted import Fitted
from khmm_torch.results.rate_estimate import RateEstimate
from khmm_torch.runtime.eager import eager

_SHORT_OF_THE_MAXIMUM = 0.01  # how far a search that has converged may end below it
_ROUNDING = 1e-9  # of a sum over the same steps, in another order


class LikelihoodRatio(NamedTuple):
    """What `likelihood_ratio_test` returns. Each field has the estimates' batch shape (...).

    Attributes:
        p_value: The chance of so large a gain if the smaller model is right.
        statistic: Twice the gain in log-likelihood.
        degrees_of_freedom: How many more free parameters the larger model has.
    """

    p_value: Float[Tensor, "*batch"]
    statistic: Float[Tensor, "*batch"]
    degrees_of_freedom: Int[Tensor, "*batch"]


@eager
def likelihood_ratio_test(
    smaller: Estimate | RateEstimate, larger: Estimate | RateEstimate
) -> LikelihoodRatio:
    """Test a model against one that contains it, where both were fitted to the same data.

    The statistic is taken as chi-squared. Where the smaller model holds an entry at zero, the true
    p-value is lower: by half for one entry. For models that are not nested, compare their `aic`.

    Args:
        smaller: The fit with fewer free parameters, of batch shape (...).
        larger: The fit with more.

    Returns:
        A named tuple of `p_value`, `statistic` and `degrees_of_freedom`, each of shape (...).

    Raises:
        ValueError: If either is no maximum of the likelihood, or they cannot be nested fits to the
            same data.

    Examples:
        >>> import khmm_torch as khmm
        >>> y, sensor = [0, 0, 0, 1, 1] * 100, [[1, 0], [0, 1]]
        >>> symmetric = khmm.fit(y, sensor, tied=[[0, 1], [1, 0]])
        >>> test = khmm.likelihood_ratio_test(symmetric, khmm.fit(y, sensor))
        >>> int(test.degrees_of_freedom), bool(test.p_value < 0.001)
        (1, True)
    """
    if not (isinstance(smaller, Fitted) and isinstance(larger, Fitted)):
        raise TypeError("likelihood_ratio_test compares two estimates")
    common_batch(smaller=smaller.status.shape, larger=larger.status.shape)
    few, many = (x._of_maximum("likelihood_ratio_test") for x in (smaller, larger))
    exact = [
        (x._design.exact_times or getattr(x.model, "exact_entry", None), x._design.censored)
        for x in (smaller, larger)
    ]
    is_apart = (few.checksums - many.checksums).abs() > _ROUNDING * few.checksums.abs()
    if is_apart.any() or exact[0] != exact[1]:
        raise ValueError(
            "the two were fitted to different data, so neither their likelihoods nor their aic can "
            "be compared: they need the same y, weights, calibration, censored, exact_entry and "
            "exact_times, and with those two the same unit of time"
        )
    freedom, gain = many.free_parameters - few.free_parameters, many.maximum - few.maximum
    if (freedom <= 0).any():
        raise ValueError(
            "the second estimate must have more free parameters than the first: swap them, or "
            "compare their aic if neither model contains the other"
        )
    if not set(smaller._design.cuts) <= set(larger._design.cuts):
        raise ValueError("the larger model lacks a cut of the smaller: compare their aic")
    if smaller.model[0].shape == larger.model[0].shape:
        forbidden = (larger.model[0] == 0) & ~larger._free
        if (forbidden & (smaller.model[0].to(forbidden.device) > _ROUNDING)).any():
            raise ValueError(
                "the larger model forbids a transition that the smaller one makes, so they are not "
                "nested: compare their aic"
            )
    if (gain < -_SHORT_OF_THE_MAXIMUM).any():
        raise ValueError(
            "the larger model fits worse, so it does not contain the smaller or its search ended "
            "on a lower maximum: compare their aic if they are not nested"
        )
    gain = gain.clamp(min=0)
    values = (torch.special.gammaincc(freedom.double() / 2, gain), 2 * gain)
    p_value, statistic = (larger._statistic(x, smaller) for x in values)
    return LikelihoodRatio(p_value, statistic, freedom.to(p_value.device))
