"""The estimator that needs only window counts."""

from __future__ import annotations  # help() then shows the short names of the types

from typing import Any, cast

import torch
from torch import Tensor

from khmm_torch.data import arguments
from khmm_torch.data.known import checked_known
from khmm_torch.data.labels import StateOrder
from khmm_torch.data.observations import ArrayLike
from khmm_torch.data.packing import emission_table
from khmm_torch.data.translation import translated
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.estimators.checks.restarts import highest_maximum
from khmm_torch.estimators.common.assemble import assemble
from khmm_torch.estimators.common.problem import Problem, checked_sensor
from khmm_torch.estimators.common.search import after_moments
from khmm_torch.estimators.moments.bounds import checked_bound
from khmm_torch.estimators.moments.joint import match_pairs
from khmm_torch.estimators.moments.pairs import pairs_of_counts
from khmm_torch.estimators.windows.objective import CompositeLikelihood, composite_likelihood
from khmm_torch.estimators.windows.sandwich import sandwich_errors
from khmm_torch.optimize.solution import Solution, Stopping
from khmm_torch.results.estimate import Estimate
from khmm_torch.runtime.batches import flat
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.memory import require

# The terms of a composite likelihood cancel, so its value is too rough for the tolerance of `fit`.
_STOPPING = Stopping(tolerance=1e-3, max_iterations=200)


@eager
def fit_counts(
    counts: WindowCounts,
    sensor: ArrayLike,
    *,
    known: ArrayLike | None = None,
    pseudocount: float = 0.0,
) -> Estimate:
    """Maximise the likelihood of each symbol given the rest of its window.

    Its cost does not depend on the amount of data. Gaps must be unrelated to the states.

    Args:
        counts: The counted windows, with the batch shape (...).
        sensor: Shape (..., X, Y). Entry [i, k] is the probability of seeing symbol k in state i.
        known: Shape (..., X, X): NaN where the transition matrix is free, and a probability where
            it is held.
        pseudocount: Added to the count of every free entry, which keeps them all positive.

    Returns:
        An `Estimate` whose `transition` has shape (..., X, X). It is not differentiable. Its
            `log_likelihood` is the composite likelihood, and its `model.initial` the mean
            distribution of a window's first state.

    Raises:
        ValueError: If the input is wrong, or no chain with the held entries can produce a word.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.HMM([[0.9, 0.1], [0.2, 0.8]], [[0.8, 0.2], [0.3, 0.7]], [0.5, 0.5])
        >>> counts = khmm.WindowCounts(2, window=6).update(khmm.sample(model, 100_000, seed=0))
        >>> khmm.fit_counts(counts, model.sensor).transition.round(decimals=1).tolist()
        [[0.9, 0.1], [0.2, 0.8]]
    """
    problem = _build_problem(counts, sensor, known, pseudocount)
    pairs, unbounded = flat(counts.words(2), problem.batch, 2), checked_bound(None, problem)

    @torch.no_grad()
    def solve(part: slice, block: Problem) -> Solution:
        objective, matrix = cast(CompositeLikelihood, block.objective), cast(Tensor, block.sensor)
        own = pairs_of_counts(pairs[part].to(block.offset), matrix)
        stationary = torch.zeros_like(own.full_rank)
        moments = match_pairs(block, own, unbounded.take(part), stationary, objective.initial)
        theta, status = after_moments(block, moments)
        solution = highest_maximum(block, theta, own, _STOPPING)
        value = solution.value - objective.first_symbols(solution.theta)
        return solution._replace(value=value, status=solution.status | status)

    return assemble(problem, "fit_counts", solve, sandwich_errors, differentiable=False)


def _build_problem(counts: Any, sensor: Any, known: Any, pseudocount: float) -> Problem:
    if not isinstance(counts, WindowCounts):
        raise TypeError(f"counts must be WindowCounts, not {type(counts).__name__}")
    _, sensor, labels = translated(None, sensor)
    table, dtype = counts._counts(), arguments.float_type(sensor)
    device = arguments.device_of(sensor=sensor if isinstance(sensor, Tensor) else table)
    sensor, known = StateOrder().align(sensor=sensor, known=known)
    states, symbols = (sensor := checked_sensor(sensor)).shape[-2:]
    if symbols != counts.symbols:
        raise ValueError(f"sensor has {symbols} symbols, but counts has {counts.symbols}")
    if not table[..., symbols:].any():
        raise ValueError("counts has too few observations: it holds no two adjacent symbols")
    purpose = f"fitting windows of {counts.window} from {symbols} symbols"
    require(table.shape[-1] * (counts.window + 24), purpose, "choose a shorter window")
    known = checked_known(known, states)
    batch = arguments.common_batch(
        counts=table.shape[:-1], sensor=sensor.shape[:-2], known=known.shape[:-2]
    )
    table, sensor, known = flat(table, batch, 1), flat(sensor, batch, 2), flat(known, batch, 2)
    pseudocount = arguments.non_negative(pseudocount, "pseudocount")
    emissions = emission_table(sensor).to(device)
    objective = composite_likelihood(table, counts.window, emissions, known, pseudocount)
    if (sensor == 0).any() and (found := objective.first_impossible()):
        start = int(objective.sequences_by_model.starts[found.problem, found.sequence])
        word = objective.sequences.codes[start : start + found.step + 1].tolist()
        raise ValueError(
            f"counts holds the symbols {word} in a row, and the last is impossible: "
            f"{found.cause}. Check the zeros in sensor and known"
        )
    offset = emissions.new_zeros(len(sensor))
    return Problem(objective, sensor, offset, batch, False, dtype, labels=labels)
