"""EM, the baseline."""

from __future__ import annotations  # help() then shows the short names of the types

from dataclasses import replace

import torch
from torch.distributions import Distribution

from khmm_torch.data.observations import ArrayLike, Observations
from khmm_torch.data.preparation import prepare
from khmm_torch.estimators.core.diagnose import Diagnosis, diagnose, diagnose_maximum
from khmm_torch.estimators.core.maximise import examined
from khmm_torch.estimators.core.options import explains_options
from khmm_torch.estimators.core.problem import Problem, in_blocks, pose
from khmm_torch.estimators.core.report import report
from khmm_torch.estimators.core.starts import checked_start, off_zeros
from khmm_torch.estimators.core.stopping import stopping_rule
from khmm_torch.markov.constraints import free_matrix
from khmm_torch.markov.stochastic import neutral
from khmm_torch.optimize.iterate import by_em
from khmm_torch.results.estimate import Estimate
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transformable import transformable


@eager
@transformable
@explains_options
def baum_welch(
    y: Observations,
    sensor: ArrayLike | Distribution | None = None,
    initial: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
    start: ArrayLike | Estimate | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 5000,
    progress: bool = False,
    weights: ArrayLike | None = None,
    controls: ArrayLike | None = None,
) -> Estimate:
    """EM with the sensor held fixed. It is the baseline; `fit` reaches its maximum sooner.

    Args:
        y: Symbols from 0 to Y - 1 of shape (..., steps), with `MISSING` for a step that passed
            unseen; a list of such sequences; or `Evidence`. Leading axes are independent problems.
            Labels, in lists, Series or a long frame, are matched to those of the sensor.
        sensor: Shape (..., X, Y). Entry [i, k] is the probability of seeing symbol k in state i.
            Or a `Distribution` of batch shape (..., X): `y` then holds its readings, or NaN.
            None with `Evidence`.
        initial: The distribution of the first state, of shape (..., X). None estimates it where
            several sequences are pooled, and takes it as uniform otherwise.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: Whether the axis before time, or the list, holds the sequences of one problem,
            which share one transition matrix.
        known: Shape (..., X, X): NaN where the transition matrix is free, and a probability where
            it is held.
        pseudocount: Added to the count of every free entry, those of an estimated `initial`
            included, which keeps them all positive.
        start: A matrix of shape (..., X, X), or an `Estimate`. The default leans to staying. A
            start with zeros is mixed with the uniform matrix, since EM never leaves a zero.
        tolerance: A problem is done when an iteration gains less in log-likelihood.
        max_iterations: The most iterations. A problem that needs more is `NOT_CONVERGED`.
        progress: Whether to show a progress bar on standard error.
        weights: One per sequence, of shape (...): it counts that many times.
        controls: A whole number from 0 for each step, laid out as `y` is, such as an action or a
            wave. It picks the matrix of the transition that follows that step, and each matrix is
            estimated. `known`, `start` and `transition` then have shape (..., K, X, X).

    Returns:
        An `Estimate` whose `transition` has shape (..., X, X). It is not differentiable.

    Raises:
        ValueError: If the input is wrong, or no chain with the held entries can produce the data.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.random_hmm(3, 3, seed=0)
        >>> y = khmm.sample(model, 5000, seed=1)
        >>> em, newton = khmm.baum_welch(y, model.sensor), khmm.fit(y, model.sensor)
        >>> bool((em.transition - newton.transition).abs().max() < 1e-3)
        True
    """
    chain = {"known": known, "initial": initial}
    panel = prepare(
        y, sensor, chain, lengths=lengths, pooled=pooled, weights=weights, controls=controls
    )
    problem, matrices = pose(panel, free_matrix(panel), pseudocount), checked_start(start, panel)
    if matrices is None:
        matrices = neutral(panel.states).expand(len(panel), -1, -1)

    @torch.no_grad()
    def solve(part: slice, block: Problem) -> Diagnosis:
        theta = off_zeros(block.objective, block.model.of(matrices[part], block.first_states))
        # With θ beside the data, an iteration never waits for a GPU.
        model = replace(block.model, held=block.model.held.detach().to(panel.device))
        solution = by_em(
            replace(block.objective, parameterization=model), theta.to(panel.device), stopping
        )
        status = diagnose_maximum(block, examined(block, solution), confirmed=False)
        return diagnose(block, solution.flagged(status))

    with stopping_rule(problem, "EM", tolerance, max_iterations, progress) as stopping:
        return report(problem, in_blocks(problem, solve), "baum_welch", differentiable=False)
