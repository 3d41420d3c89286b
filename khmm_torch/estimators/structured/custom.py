"""The estimator of any model that a user can write."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from khmm_torch.data.observations import ArrayLike, Observations
from khmm_torch.estimators.common import search
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.structured.assemble import assemble_structured
from khmm_torch.estimators.structured.custom_checks import check_at_the_end
from khmm_torch.estimators.structured.custom_problem import build_custom
from khmm_torch.estimators.structured.discrete import dependence_status
from khmm_torch.estimators.structured.search import Maximum, Restarts, highest
from khmm_torch.markov.model import HMM
from khmm_torch.markov.rate_model import RateModel
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transforms import with_ordinary_tensors
from khmm_torch.status import Status


@eager
@with_ordinary_tensors
def fit_model(
    y: Observations,
    build: Callable[[Tensor], HMM | RateModel],
    start: ArrayLike,
    *,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    weights: ArrayLike | None = None,
    clustered: bool = False,
    tolerance: float = 1e-8,
    max_iterations: int = 200,
    progress: bool = False,
) -> Any:
    """The maximum-likelihood parameters of any model that is a smooth torch function of them.

    The search has no constraints, so write probabilities with `sigmoid` or `softmax`, and rates
    with `exp`. It searches from the start and from four points around it.

    Args:
        y: Symbols from 0 to Y - 1 of shape (..., steps), with `MISSING` for a step that passed
            unseen; a list of such sequences; or `Evidence`. Leading axes are independent problems.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
        build: From one problem's parameters, a float64 tensor of shape (n,), to an `HMM` or a
            `RateModel`. Any part may depend on them, the sensor included, and may be a nested list
            of numbers and tensors.
        start: The parameters to begin with, of shape (..., n).
        times: For a `RateModel`: when each step was observed, as for `fit_rates`.
        covariates: For a `RateModel` with coefficients: shape (steps, K) for each sequence.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which share their parameters.
        weights: One per sequence, of shape (...): it counts that many times.
        clustered: Whether errors come from the spread between sequences, as survey weights need.
            The weights are then scaled to a mean of one.
        tolerance: A problem is done when a step promises a smaller gain in log-likelihood.
        max_iterations: The most steps from a start. More would be `NOT_CONVERGED`.
        progress: Whether to show a progress bar on standard error.

    Returns:
        An `Estimate`, or for a `RateModel` a `RateEstimate`, whose `parameters` and
            `parameter_stderr` have shape (..., n). It is differentiable in `Evidence`, and in a
            sensor that does not depend on the parameters.

    Raises:
        ValueError: If the input is wrong, `build` gives no valid model or loses its gradient, or
            the model at the start forbids what a sequence shows.

    Examples:
        >>> import khmm_torch as khmm
        >>> def symmetric(theta):
        ...     p = theta[0].sigmoid()
        ...     return khmm.HMM([[1 - p, p], [p, 1 - p]], [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])
        >>> truth = khmm.HMM([[0.9, 0.1], [0.1, 0.9]], [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])
        >>> estimate = khmm.fit_model(khmm.sample(truth, 50_000, seed=0), symmetric, [0.0])
        >>> print(f"{estimate.parameters[0]:.1f} ± {estimate.parameter_stderr[0]:.2f}")
        -2.2 ± 0.02
    """
    layout = (lengths, pooled, weights, clustered)
    plain, problem, outside = build_custom(y, build, start, times, covariates, *layout)

    @torch.no_grad()
    def solve(part: slice, block: Problem) -> Maximum:
        origin = torch.zeros_like(block.objective.parameterization.held)
        solution, errors = highest(block, origin, stopping, Restarts.ALWAYS)
        converged = (solution.status & Status.NOT_CONVERGED) == 0
        check_at_the_end(block.objective.parameterization, solution.theta, converged)
        if times is None:
            status = solution.status | dependence_status(plain.take(part), block, solution)
            solution = solution._replace(status=status)
        return Maximum(solution, errors)

    title = "fit_model" if progress else None
    with search.stopping_rule(problem, tolerance, max_iterations, title) as stopping:
        return assemble_structured(problem, "fit_model", solve, outside)
