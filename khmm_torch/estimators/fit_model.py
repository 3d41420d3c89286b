"""The estimator of any model that a user can write."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Callable
from typing import Any

from torch import Tensor

from khmm_torch.data.design import Design
from khmm_torch.data.observations import ArrayLike, Censored, Observations
from khmm_torch.estimators.core.maximum_likelihood import maximum_likelihood
from khmm_torch.estimators.core.options import explains_options
from khmm_torch.estimators.core.problem import pose
from khmm_torch.estimators.core.report import report
from khmm_torch.estimators.core.stopping import stopping_rule
from khmm_torch.markov.custom_checks import check_at_the_end
from khmm_torch.markov.custom_setup import custom_model
from khmm_torch.markov.model import HMM
from khmm_torch.markov.rate_model import RateModel
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transforms import RefusedError, active_transforms, with_ordinary_tensors
from khmm_torch.status import Status

_REMEDY = "Check the zeros in the model that build returns"
_HIDDEN = (
    "fit_model does not run under torch.func, since it cannot see which tensors build uses: give "
    "it batch axes, and take gradients through backward()"
)
_OUTSIDE = (
    "fit_model is differentiable in Evidence and in a sensor that does not depend on theta, but "
    "not in other tensors that build uses: detach them"
)


@eager
@with_ordinary_tensors
@explains_options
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
    censored: Censored | None = None,
    exact_times: bool = False,
    cuts: ArrayLike | None = None,
    carry_forward: bool = False,
) -> Any:
    """The maximum-likelihood parameters of any model that is a smooth torch function of them.

    The search has no constraints, so write probabilities with `sigmoid` or `softmax`, and rates
    with `exp`. It searches from the start and from several points around it.

    Args:
        y: Symbols from 0 to Y - 1 of shape (..., steps), with `MISSING` for a step that passed
            unseen; a list of such sequences; or `Evidence`. Leading axes are independent problems.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
        build: From one problem's parameters, a float64 tensor of shape (n,), to an `HMM` or a
            `RateModel`. Any part may depend on them, the sensor included, and may be a nested list
            of numbers and tensors. If the sensor is a `Distribution` of batch shape (X,), `y`
            holds its readings, with NaN for a step that passed unseen.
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
        censored: A mapping from a code in `y` to the states that it allows, by label or number,
            as in `{99: ["well", "ill"]}` for "alive, state unknown". A missing step allows all.
        exact_times: For a `RateModel`: whether the rows are a log of moves, as for `fit_rates`.
        cuts: For a `RateModel`: times at which its rates change. Its coefficients then end with a
            matrix for each period but the first.
        carry_forward: Whether a covariate that is NaN takes its last value in that sequence.

    Returns:
        An `Estimate`, or for a `RateModel` a `RateEstimate`, whose `parameters` and
            `parameter_stderr` have shape (..., n). It is differentiable in `Evidence`, in
            `covariates`, and in a sensor that does not depend on the parameters.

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
    if active_transforms():
        raise RefusedError(_HIDDEN)
    panel, model, outside = custom_model(
        y,
        build,
        start,
        times=times,
        covariates=covariates,
        lengths=lengths,
        pooled=pooled,
        weights=weights,
        clustered=clustered,
        design=Design(censored, exact_times, cuts, carry_forward=carry_forward),
    )
    problem = pose(panel, model, remedy=_REMEDY)
    with stopping_rule(problem, "fit_model", tolerance, max_iterations, progress) as stopping:
        maximum = maximum_likelihood(problem, stopping, always_restart=True)
    converged = (maximum.solution.status & Status.NOT_CONVERGED) == 0
    check_at_the_end(model, maximum.solution.theta.detach(), converged)
    return report(problem, maximum, "fit_model", refusal=(_OUTSIDE, *outside))
