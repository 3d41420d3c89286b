"""Can this sensor and a Markov chain explain the data?"""

from __future__ import annotations  # help() then shows the short names of the types

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import normalised, whole_number
from khmm_torch.data.observations import ArrayLike, Censored, Observations
from khmm_torch.data.panel import Panel
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.markov.model import HMM
from khmm_torch.markov.query import Query, build_query
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.fitted import Fitted
from khmm_torch.results.innovations import innovation_test
from khmm_torch.results.rate_estimate import RateEstimate
from khmm_torch.results.simulated_test import simulated_test
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.eager import eager
from khmm_torch.status import Status, warn

_LEAST_SIMULATIONS = 20  # fewer give no usable variance


class GoodnessOfFit(NamedTuple):
    """What `goodness_of_fit` returns. Each field has the estimate's batch shape (...).

    Attributes:
        p_value: The chance of so large a misfit if the model is right.
        effect_size: Cohen's w, less its value by chance.
        statistic: The sum of the squared, standardised residuals.
    """

    p_value: Float[Tensor, "*batch"]
    effect_size: Float[Tensor, "*batch"]
    statistic: Float[Tensor, "*batch"]


@eager
@torch.no_grad()
def goodness_of_fit(
    y: Observations | WindowCounts,
    estimate: Estimate | RateEstimate,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool | None = None,
    simulations: int = 200,
    seed: int = 0,
    weights: ArrayLike | None = None,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    controls: ArrayLike | None = None,
    censored: Censored | None = None,
    exact_times: bool | None = None,
) -> GoodnessOfFit:
    """Test whether the sensor and a Markov chain can explain the data that an estimate came from.

    It compares how often each symbol follows the two before it, or more in a small alphabet, with
    what the model predicts. Long records reject nearly any model, so read the effect size too:
    below 0.05 the misfit is slight.

    With rates, covariates, controls, censored steps, densities, clusters or fractional weights, it
    asks instead whether what each step adds to the filter could have been foreseen. That needs no
    simulation, and its p-value errs on the high side.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, `Evidence`, or
            `WindowCounts`.
        estimate: The fit to `y`, with the batch shape (...).
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: As for the estimators. The default is what the estimate was fitted with.
        simulations: How many data sets are drawn from the estimate, at least 20.
        seed: Of those simulations.
        weights: Those of the fit, of shape (...).
        times: Those of a fit of rates.
        covariates: Those of the fit, if it had any.
        controls: Those of the fit, if it had any.
        censored: The default is what the estimate was fitted with.
        exact_times: The same.

    Returns:
        A named tuple of `p_value`, `effect_size` and `statistic`, each of shape (...). Where the
            data is too short or too broken to test they are NaN, with a warning.

    Examples:
        >>> import warnings
        >>> import khmm_torch as khmm
        >>> model = khmm.random_hmm(3, 3, seed=0)
        >>> doubled = khmm.sample(model, 5000, seed=1).repeat_interleave(2)
        >>> with warnings.catch_warnings(action="ignore"):  # fit objects too
        ...     test = khmm.goodness_of_fit(doubled, khmm.fit(doubled, model.sensor))
        >>> bool(test.p_value < 0.001), bool(test.effect_size > 0.1)
        (True, True)
    """
    simulations = whole_number(simulations, "simulations", _LEAST_SIMULATIONS)
    seed = whole_number(seed, "seed", 0)
    beside: dict[str, Any] = {
        "weights": weights,
        "times": times,
        "covariates": covariates,
        "controls": controls,
    }
    beside |= {"censored": censored, "exact_times": exact_times}
    parameters, sequences, panel = query_of_fit(y, estimate, lengths, pooled, **beside)
    if panel.has_word_counts:
        table = _by_words(panel, estimate, simulations, seed)
    else:
        test = innovation_test(panel, [(parameters, sequences)])
        effect = ((test.statistic - test.degrees_of_freedom).clamp(min=0) / test.steps).sqrt()
        table = torch.stack([test.p_value, effect, test.statistic]).where(test.steps > 0, torch.nan)
    if table.isnan().any():
        warn("the fit test is NaN where the data has too few adjacent symbols to count")
    return GoodnessOfFit._make(x.reshape(panel.batch).to(estimate.model.initial) for x in table)


def query_of_fit(y: Any, estimate: Any, lengths: Any, pooled: bool | None, **beside: Any) -> Query:
    """An estimate beside the data that it came from."""
    if not isinstance(estimate, Fitted):
        raise TypeError(f"estimate must be an Estimate, not {type(estimate).__name__}")
    if (estimate.status & Status.OFF_SIMPLEX).any():
        raise ValueError("estimate has negative entries: test a constrained one")
    counts = y if isinstance(y, WindowCounts) else None
    if counts is not None and (given := [name for name, x in beside.items() if x is not None]):
        raise TypeError(f"WindowCounts has no sequences to give {given[0]} to")
    query = build_query(
        y if counts is None else None,
        estimate,
        lengths=lengths,
        pooled=estimate._pooled if pooled is None else pooled,
        clustered=estimate._clustered and counts is None,
        counts=counts,
        **beside,
    )
    if query.panel.batch != (batch := tuple(estimate.status.shape)):
        raise ValueError(f"y has the batch shape {query.panel.batch}, but the estimate has {batch}")
    return query


def _by_words(
    panel: Panel, estimate: Fitted, simulations: int, seed: int
) -> Float[Tensor, "3 problems"]:
    results = []
    for problem, place in enumerate(np.ndindex(panel.batch)):
        model = HMM(*(normalised(x[place].to(CPU, torch.float64)) for x in estimate.model))
        one, free = panel.take(slice(problem, problem + 1)), estimate._free[place].to(CPU)
        results.append(simulated_test(one, model, free, simulations, seed))
    return torch.tensor(results, dtype=torch.float64, device=CPU).mT
