"""The guard for a sensor of which only the matrix is known.

Errors that come in runs look like changes of state, so from one step to the next the sensor acts
as a better one than it is. The guard lets the data choose a blend of it and a perfect sensor. The
two ends are the estimate of `fit`, and the symbols counted as if they were true.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from khmm_torch.data.packing import emission_table
from khmm_torch.estimators.core.likelihood import Likelihood
from khmm_torch.estimators.core.maximum_likelihood import flagged_maximum
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.core.starts import off_zeros
from khmm_torch.estimators.core.stopping import USUAL
from khmm_torch.estimators.robust.chain import Chain
from khmm_torch.estimators.robust.crf import Matrix
from khmm_torch.estimators.robust.outcome import Outcome, at_maximum, normal_errors
from khmm_torch.estimators.robust.pointing import pointed_states
from khmm_torch.estimators.robust.spread import of_distances, of_moves, total
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.rules import WARM_UP_STEPS
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.alternatives import Alternatives
from khmm_torch.results.uncertainty import Errors
from khmm_torch.runtime.threads import exclusive
from khmm_torch.status import Status

_PRECISION = 0.01  # of the blend's share
_SMALL_SHARE = 1e-9  # of the given sensor stays in every blend, so that no data becomes impossible
_CLEAR_LOSS = 3.3  # in log-likelihood: with independent errors, one true blend in 100 loses as much
_OF_AN_END = 1 / 3  # of its squared distance is a variance, so that a 95% interval just holds it
_HIDDEN_SHARE = 0.5  # of the moves, as a standard deviation: a sensor that smooths hides them
_LEAST_SHARE = 0.25  # of that variance, where errors are dependent in a way that no blend fits
_CANNOT_APPLY = Status.NO_PAIRS | Status.RANK_DEFICIENT_SENSOR
_OF_THE_SEARCH = Status.DEPENDENT_ERRORS | Status.NOT_CONVERGED | Status.SEVERAL_MAXIMA


class _Blend(NamedTuple):
    share: float  # of the perfect sensor
    solution: Solution

    @property
    def value(self) -> float:
        return float(self.solution.value)


def guarded(problem: Problem) -> Outcome:
    """One problem."""
    plain = at_maximum(problem, flagged_maximum(problem, USUAL))
    sensor, status = problem.panel.sensor[0].numpy(force=True), plain.solution.status
    if status & _CANNOT_APPLY or (pointed := pointed_states(sensor)) is None:
        return plain.flagged(Status.GUARD_ONLY | Status.UNGUARDED)
    model, points_to = problem.plainest.model, np.eye(len(sensor))[pointed].T
    blends = _blends(problem.plainest, sensor, points_to, plain.solution)
    given, best, perfect = blends[0], max(blends, key=lambda x: x.value), blends[-1]
    is_dependent = bool(status & Status.DEPENDENT_ERRORS)
    # The likelihood is about quadratic in the share, but says nothing where no blend fits.
    loss = 0 if is_dependent else best.value - perfect.value
    reach = np.sqrt(_CLEAR_LOSS / max(loss, _CLEAR_LOSS))  # of the way to the perfect sensor
    # The odds of any blend against the given sensor. A counted one is off by chance too.
    gain = (best.value - given.value) * (problem.panel.cases is None)
    weight = 1 if is_dependent else reach / (reach + np.exp(-gain))
    fitted, blended, naive = (
        model.transition(x.solution.theta)[0].numpy() for x in (plain, best, perfect)
    )
    matrix = fitted + weight * (blended - fitted)

    def errors() -> Errors:
        chain, share = Chain.like(matrix, model), max(best.share, _LEAST_SHARE * is_dependent)
        hidden = share * _hidden(matrix, chain, 1 - (sensor * points_to).sum(1))
        ends = of_distances(fitted - matrix, blended + reach * (naive - blended) - matrix)
        bias = total(of_moves(hidden, chain), ends.scaled(_OF_AN_END))
        chosen = plain
        if is_dependent:
            blend = _with_sensor(problem.plainest, sensor, points_to, best.share)
            chosen = at_maximum(blend, best.solution)
        return normal_errors(chosen.errors().covariance[0].numpy() + bias.covariance)

    def alternatives() -> Alternatives:
        return plain.alternatives()._replace(ends=torch.from_numpy(np.stack([fitted, naive]))[None])

    theta = plain.solution.theta.lerp(best.solution.theta, weight)
    status = status & ~_OF_THE_SEARCH | best.solution.status if is_dependent else status
    _, value, visits, iterations, *_ = best.solution
    solution = Solution(theta, value * torch.nan, visits, iterations, status | Status.GUARD_ONLY)
    return Outcome(solution, errors, alternatives)


def _blends(
    problem: Problem, sensor: np.ndarray, points_to: np.ndarray, start: Solution
) -> list[_Blend]:
    """The maxima at both ends and on the way to the best share, in the order of their shares.

    A search for the share and the chain at once crawls along a ridge, where these take a few steps.
    """
    with exclusive():
        from scipy.optimize import minimize_scalar
    blends = list[_Blend]()

    def loss(share: float) -> float:
        objective = _with_sensor(problem, sensor, points_to, share).objective
        nearest = min(blends, key=lambda x: abs(x.share - share), default=_Blend(0, start))
        theta = off_zeros(objective, nearest.solution.theta)
        blends.append(_Blend(share, by_newton(objective, theta, USUAL, WARM_UP_STEPS)))
        return -blends[-1].value

    for end in (0, 1):
        loss(end)
    minimize_scalar(loss, bounds=(0, 1), options={"xatol": _PRECISION})
    return sorted(blends, key=lambda x: x.share)


def _with_sensor(
    problem: Problem,
    sensor: Float[np.ndarray, "X Y"],
    points_to: Float[np.ndarray, "X Y"],
    share: float,
) -> Problem:
    """The perfect sensor shows only the symbols that point to its state."""
    perfect = (sensor + _SMALL_SHARE) * points_to
    perfect /= perfect.sum(1, keepdims=True)
    blend = torch.from_numpy(sensor + min(share, 1 - _SMALL_SHARE) * (perfect - sensor))
    model = replace(problem.model, emissions=emission_table(blend[None]).to(problem.panel.device))
    return Problem(problem.panel, Likelihood(model, problem.panel.sequences, 0.0))


def _hidden(matrix: Matrix, chain: Chain, error_rates: Float[np.ndarray, " X"]) -> Matrix:
    """The variance of the moves that a sensor may hide or make up, which no symbols can show.

    Half of it is in proportion to each move, and half is spread evenly. A row cannot lose more
    moves than the sensor makes errors.
    """
    totals = (matrix * chain.moves).sum(1, keepdims=True)
    shares = (matrix + totals / chain.moves.sum(1, keepdims=True).clip(min=1)) / 2
    return _HIDDEN_SHARE**2 * np.minimum(totals, error_rates[:, None]) * shares
