"""The moment estimate, on its own and as the start of other estimators."""

from __future__ import annotations  # help() then shows the short names of the types

import numpy as np
from torch.distributions import Distribution

from khmm_torch.data.arguments import indexed
from khmm_torch.data.observations import ArrayLike, Observations
from khmm_torch.data.preparation import prepare
from khmm_torch.estimators.core.diagnose import Diagnosis, diagnose
from khmm_torch.estimators.core.options import explains_options
from khmm_torch.estimators.core.problem import Problem, in_blocks, pose
from khmm_torch.estimators.core.report import report
from khmm_torch.estimators.moments.bounds import Bound, Polytope, checked_bound
from khmm_torch.estimators.moments.errors import moment_errors
from khmm_torch.estimators.moments.joint import match_pairs
from khmm_torch.markov.constraints import free_matrix
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.estimate import Estimate
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transformable import transformable


@eager
@transformable
@explains_options
def method_of_moments(
    y: Observations,
    sensor: ArrayLike | Distribution | None = None,
    initial: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
    bound: Bound = None,
    stationary: bool | None = None,
    weights: ArrayLike | None = None,
) -> Estimate:
    """The convex fit to the frequencies of pairs: consistent, very fast, and not efficient.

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
        bound: Limits the stationary distribution in the moment problem: a floor, as a number or
            of shape (..., X), or a `Polytope`. The default has no limit.
        stationary: Whether the moment problem enters each state as often as it leaves it. By
            default that applies to a single sequence without gaps or held entries.
        weights: One per sequence, of shape (...): it counts that many times.

    Returns:
        An `Estimate` whose `transition` has shape (..., X, X). It is differentiable in `sensor`,
            `initial` and `Evidence`.

    Raises:
        ValueError: If the input is wrong, the data is impossible, the bound is infeasible, or the
            sensor is rank-deficient.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[0.9, 0.1], [0.2, 0.8]], [[0.9, 0.1], [0.1, 0.9]], [0.5, 0.5])
        >>> y = khmm.sample(model, 100_000, seed=0)
        >>> khmm.method_of_moments(y, model.sensor).transition.round(decimals=1).tolist()
        [[0.9, 0.1], [0.2, 0.8]]
    """
    chain = {"known": known, "initial": initial}
    panel = prepare(y, sensor, chain, lengths=lengths, pooled=pooled, weights=weights)
    problem, polytope = pose(panel, free_matrix(panel), pseudocount), checked_bound(bound, panel)

    def solve(part: slice, block: Problem) -> Diagnosis:
        return diagnose(block, moment_estimate(part, block, polytope, stationary))

    return report(problem, in_blocks(problem, solve), "method_of_moments", moment_errors)


def moment_estimate(
    part: slice, block: Problem, bound: Polytope, stationary: bool | None
) -> Solution:
    """Of a block of problems. A rank-deficient sensor would leave a guess, and is refused."""
    panel = block.panel
    if (deficient := (~block.pairs.full_rank).nonzero()).numel():
        place = np.unravel_index(part.start + int(deficient[0]), panel.batch)
        name = indexed("evidence" if panel.sensor is None else "sensor", tuple(map(int, place)))
        raise ValueError(
            f"{name} is rank-deficient: its rank is below the {panel.states} states, so pairs of "
            "observations cannot tell them apart. Merge the states that look alike, or use fit"
        )
    return match_pairs(block, bound.take(part), stationary)
