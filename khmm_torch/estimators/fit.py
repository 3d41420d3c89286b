"""The maximum-likelihood estimator."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data.calibration import Calibration
from khmm_torch.data.design import Design
from khmm_torch.data.observations import ArrayLike, Censored, Observations
from khmm_torch.data.preparation import prepare
from khmm_torch.estimators.core.maximum_likelihood import maximum_likelihood
from khmm_torch.estimators.core.options import explains_options
from khmm_torch.estimators.core.problem import pose
from khmm_torch.estimators.core.report import report
from khmm_torch.estimators.core.starts import checked_start
from khmm_torch.estimators.core.stopping import stopping_rule
from khmm_torch.markov.constraints import transition_matrix
from khmm_torch.results.estimate import Estimate
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transformable import transformable
from khmm_torch.runtime.transforms import with_ordinary_tensors


@eager
@transformable
@with_ordinary_tensors
@explains_options
def fit(
    y: Observations,
    sensor: ArrayLike | Distribution | Calibration | None = None,
    initial: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
    start: ArrayLike | Estimate | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = 200,
    progress: bool = False,
    tied: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    clustered: bool = False,
    controls: ArrayLike | None = None,
    censored: Censored | None = None,
    initial_covariates: bool = False,
    known_coefficients: ArrayLike | Mapping[Any, Any] | None = None,
    carry_forward: bool = False,
) -> Estimate:
    """The maximum-likelihood estimate: the moment estimate, and Newton steps until it converges.

    Where pairs of adjacent symbols say little, the likelihood may have several maxima. There it
    searches from several starts, and returns the highest. It assumes that the sensor's errors are
    independent, and flags `DEPENDENT_ERRORS` where the data contradicts that; see `fit_robust`.

    Args:
        y: Symbols from 0 to Y - 1 of shape (..., steps), with `MISSING` for a step that passed
            unseen; a list of such sequences; or `Evidence`. Leading axes are independent problems.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
        sensor: Shape (..., X, Y). Entry [i, k] is the probability of seeing symbol k in state i.
            Or a `Distribution` of batch shape (..., X): `y` then holds its readings, or NaN.
            None with `Evidence`. With a `Calibration` the sensor is estimated too, from its counts
            and `y` together, and the errors allow for that.
        initial: The distribution of the first state, of shape (..., X). None estimates it where
            several sequences are pooled, and takes it as uniform otherwise.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which share one transition matrix.
        known: Shape (..., X, X): NaN where the transition matrix is free, and a probability where
            it is held.
        pseudocount: Added to the count of every free entry, which keeps them all positive. Those
            of an estimated `initial` are included, unless it depends on covariates.
        start: A matrix of shape (..., X, X), or an `Estimate`. The search then begins there alone.
        tolerance: A problem is done when a step promises a smaller gain in log-likelihood.
        max_iterations: The most steps from a start. More would be `NOT_CONVERGED`.
        progress: Whether to show a progress bar on standard error.
        tied: Shape (X, X), of whole numbers. Entries with the same positive one are equal.
        covariates: Shape (steps, K) for each sequence, or (1, K) if they never change. The row at a
            step acts on the transition that follows it, by a multinomial logit in each row.
            With a long frame, this, `weights` and `controls` may name its columns.
        weights: One per sequence, of shape (...): it counts that many times.
        clustered: Whether errors come from the spread between sequences, as survey weights need.
            The weights are then scaled to a mean of one.
        controls: A whole number from 0 for each step, laid out as `y` is, such as an action or a
            wave. It picks the matrix of the transition that follows that step, and each matrix is
            estimated. `known`, `start` and `transition` then have shape (..., K, X, X).
        censored: A mapping from a code in `y` to the states that it allows, by label or number,
            as in `{99: ["well", "ill"]}` for "alive, state unknown". A missing step allows all.
        initial_covariates: Whether the first state depends on the first row's covariates, by a
            multinomial logit. It takes the place of `initial`.
        known_coefficients: Shape (..., K, X, X): NaN where a coefficient is free, and its value
            where it is held, as at 0 on the moves that a covariate leaves alone. Or a mapping from
            some covariates' names to such matrices.
        carry_forward: Whether a covariate that is NaN takes its last value in that sequence.

    Returns:
        An `Estimate` whose `transition` has shape (..., X, X). It is differentiable in `sensor`,
            `initial`, `Evidence` and `covariates`, to any order, and its errors are so once.

    Raises:
        ValueError: If the input is wrong, or no chain with the held entries can produce the data.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[0.9, 0.1], [0.2, 0.8]], [[0.8, 0.2], [0.3, 0.7]], [0.5, 0.5])
        >>> estimate = khmm.fit(khmm.sample(model, 100_000, seed=0), model.sensor)
        >>> estimate.transition.round(decimals=1).tolist(), int(estimate.status)
        ([[0.9, 0.1], [0.2, 0.8]], 0)
    """
    panel = prepare(
        y,
        sensor,
        {"known": known, "initial": initial, "tied": tied},
        lengths=lengths,
        pooled=pooled,
        weights=weights,
        clustered=clustered,
        covariates=covariates,
        controls=controls,
        design=Design(censored, initial_covariates=initial_covariates, carry_forward=carry_forward),
        counted=True,
    ).centred()
    problem = pose(panel, transition_matrix(panel, known_coefficients), pseudocount)
    with stopping_rule(problem, "fit", tolerance, max_iterations, progress) as stopping:
        matrices = each(Tensor.detach, checked_start(start, panel))
        maximum = maximum_likelihood(problem, stopping, matrices)
    return report(problem, maximum, "fit")
