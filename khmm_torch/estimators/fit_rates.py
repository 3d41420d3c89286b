"""The estimator of a chain in continuous time."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch.distributions import Distribution

from khmm_torch.data.arguments import as_tensor
from khmm_torch.data.calibration import Calibration
from khmm_torch.data.design import Design
from khmm_torch.data.observations import ArrayLike, Censored, Observations
from khmm_torch.data.preparation import prepare
from khmm_torch.estimators.core.maximum_likelihood import maximum_likelihood
from khmm_torch.estimators.core.options import explains_options
from khmm_torch.estimators.core.problem import pose
from khmm_torch.estimators.core.report import report
from khmm_torch.estimators.core.stopping import stopping_rule
from khmm_torch.estimators.rate_start import with_likeliest_pace
from khmm_torch.markov.constraints import rate_matrix
from khmm_torch.results.rate_estimate import RateEstimate
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transformable import transformable
from khmm_torch.runtime.transforms import with_ordinary_tensors

_REMEDY = "Allow the transition with NaN in known, check the zeros in sensor and initial"
_NO_WAY_OUT = ", drop or correct any steps after a state of exact_entry, which is never left"
_EVERY_MOVE = ", see that every move has a row, as exact_times needs"


@eager
@transformable
@with_ordinary_tensors
@explains_options
def fit_rates(
    y: Observations,
    times: ArrayLike,
    sensor: ArrayLike | Distribution | Calibration | None = None,
    initial: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    known: ArrayLike | None = None,
    tied: ArrayLike | None = None,
    exact_entry: Sequence[int | str] | None = None,
    covariates: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    clustered: bool = False,
    tolerance: float = 1e-8,
    max_iterations: int = 200,
    progress: bool = False,
    censored: Censored | None = None,
    exact_times: bool = False,
    cuts: ArrayLike | None = None,
    initial_covariates: bool = False,
    known_coefficients: ArrayLike | Mapping[Any, Any] | None = None,
    carry_forward: bool = False,
) -> RateEstimate:
    """The maximum-likelihood rates of a chain in continuous time, seen at any times.

    It finds its own start, and searches from several where the data leaves doubt. The result does
    not depend on the unit of time. The times of the visits must not depend on the state, except
    for those of `exact_entry` and `exact_times`.

    Args:
        y: Symbols from 0 to Y - 1 of shape (..., steps), with `MISSING` for a visit that showed
            nothing; a list of such sequences; or `Evidence`. Leading axes are independent problems.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
        times: When each step was observed, laid out as `y` is, or of shape (steps,) for all
            sequences. They may repeat, but not go backwards. With a long frame, this, `covariates`
            and `weights` may name its columns, and dates count in days.
        sensor: Shape (..., X, Y). Entry [i, k] is the probability of seeing symbol k in state i.
            Or a `Distribution` of batch shape (..., X): `y` then holds its readings, or NaN.
            None with `Evidence`. With a `Calibration` the sensor is estimated too, from its counts
            and `y` together, and the errors allow for that.
        initial: The distribution of the state at the first visit, of shape (..., X). None estimates
            it where several sequences are pooled, and takes it as uniform otherwise.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which share their rates.
        known: Shape (..., X, X): NaN where a rate is free, 0 where the transition is not allowed,
            and the rate where it is held. The diagonal is ignored, and the default allows all.
        tied: Shape (X, X), of whole numbers. Rates with the same positive one are equal, and share
            their coefficients. The diagonal is ignored.
        exact_entry: The absorbing states whose time of entry is exact, as that of a death is, by
            label, or by number from 0 unless the labels are numbers. The sensor must never confuse
            them with the others.
        covariates: Shape (steps, K) for each sequence, or (1, K) if they never change. The row at a
            step holds until the next step, and has a log-linear effect on each free rate.
        weights: One per sequence, of shape (...): it counts that many times.
        clustered: Whether errors come from the spread between sequences, as survey weights need.
            The weights are then scaled to a mean of one.
        tolerance: A problem is done when a step promises a smaller gain in log-likelihood.
        max_iterations: The most steps from a start. More would be `NOT_CONVERGED`.
        progress: Whether to show a progress bar on standard error.
        censored: A mapping from a code in `y` to the states that it allows, by label or number,
            as in `{99: ["well", "ill"]}` for "alive, state unknown". A missing step allows all.
        exact_times: Whether the rows are a log of moves, and no visits: the state is constant
            between them. With a sensor that errs, end each sequence in a row without a symbol.
        cuts: Times or dates, in ascending order, at each of which every free rate takes a new
            value. `rates` is then that of the first period, and each later period adds a matrix
            to the end of `coefficients`.
        initial_covariates: Whether the first state depends on the first row's covariates, by a
            multinomial logit. It takes the place of `initial`.
        known_coefficients: Shape (..., K, X, X): NaN where a coefficient is free, and its value
            where it is held, as at 0 on the moves that a covariate leaves alone. Or a mapping from
            some covariates' names to such matrices.
        carry_forward: Whether a covariate that is NaN takes its last value in that sequence.

    Returns:
        A `RateEstimate` whose `rates` has shape (..., X, X). It is differentiable in `sensor`,
            `initial`, `Evidence` and `covariates`, to any order, and its errors are so once.

    Raises:
        ValueError: If the input is wrong, or the model forbids what a sequence shows. The message
            names the sequence.

    Examples:
        >>> import torch
        >>> import khmm_torch as khmm
        >>> model = khmm.RateModel([[0, 0.2], [0.4, 0]], [[0.9, 0.1], [0.2, 0.8]], [1, 0])
        >>> gaps = torch.tensor([0.0, 0.3, 1.0, 0.5, 2.0]).expand(10_000, -1)
        >>> y, times = khmm.sample_visits(model, gaps.cumsum(1), seed=0)
        >>> estimate = khmm.fit_rates(y, times, model.sensor, pooled=True)
        >>> estimate.rates.round(decimals=1).tolist(), int(estimate.status)
        ([[-0.2, 0.2], [0.4, -0.4]], 0)
    """
    if times is None:
        raise TypeError("fit_rates needs the time of each step; on a regular grid there is fit")
    if known is not None and as_tensor(known, "known").dtype == torch.bool:
        raise TypeError(
            "known holds rates at its values, and is no mask of the moves that are allowed: "
            "write numpy.where(allowed, numpy.nan, 0)"
        )
    panel = prepare(
        y,
        sensor,
        {"known": known, "initial": initial, "tied": tied},
        lengths=lengths,
        pooled=pooled,
        weights=weights,
        clustered=clustered,
        times=times,
        covariates=covariates,
        counted=True,
        exact_entry=exact_entry,
        design=Design(censored, exact_times, cuts, initial_covariates, carry_forward),
    ).centred()
    remedy = _REMEDY + _NO_WAY_OUT * bool(panel.exact_entry) + _EVERY_MOVE * bool(exact_times)
    problem = pose(panel, rate_matrix(panel, known_coefficients), remedy=remedy)
    problem = with_likeliest_pace(problem)
    with stopping_rule(problem, "fit_rates", tolerance, max_iterations, progress) as stopping:
        maximum = maximum_likelihood(problem, stopping)
    return report(problem, maximum, "fit_rates")
