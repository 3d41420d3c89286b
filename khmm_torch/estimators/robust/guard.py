"""The guard for a sensor of which only the matrix is known.

Errors that come in runs look like changes of state, so from one step to the next the sensor acts
as a better one than it is. The guard lets the data choose a blend of it and a perfect sensor.
"""

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import one_hot, pad

from khmm_torch.data.arguments import normalised
from khmm_torch.estimators.checks.doubts import moves_of
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.common.search import off_zeros
from khmm_torch.estimators.maximum.calibrated import cases_of
from khmm_torch.estimators.maximum.joint import jointly, with_known_sensor
from khmm_torch.estimators.maximum.search import checked_maximum
from khmm_torch.estimators.robust.outcome import (
    STOPPING,
    Outcome,
    at_maximum,
    normal_errors,
    of_distance,
    of_moves,
)
from khmm_torch.estimators.robust.pointing import pointed_states
from khmm_torch.markov.unknown_sensor import BlendedSensor
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.rules import WARM_UP_STEPS
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.uncertainty import Errors
from khmm_torch.status import Status

_CLEAR_GAIN = 3.3  # in log-likelihood: with independent errors, one blend in 200 gains as much
_HIDDEN_SHARE = 0.5  # of the moves, as a standard deviation: a sensor that smooths hides them
_LEAST_SHARE = 0.25  # of that variance, where errors are dependent in a way that no blend fits
_CANNOT_APPLY = Status.NO_PAIRS | Status.RANK_DEFICIENT_SENSOR
_OF_THE_SEARCH = Status.DEPENDENT_ERRORS | Status.NOT_CONVERGED | Status.SEVERAL_MAXIMA
_SMALL_SHARE = 1e-9  # lets a state whose symbols were never counted still show them


def guarded(problem: Problem) -> Outcome:
    """One problem."""
    assert problem.sensor is not None
    plain = at_maximum(problem, checked_maximum(problem, STOPPING))
    sensor, status = problem.sensor[0].detach(), plain.solution.status
    if status & _CANNOT_APPLY or (pointed := pointed_states(sensor.numpy())) is None:
        return plain.flagged(Status.GUARD_ONLY | Status.UNGUARDED)
    own = one_hot(torch.from_numpy(pointed), len(sensor)).mT
    blended, best = _blend(problem, sensor, normalised((sensor + _SMALL_SHARE) * own), plain)
    guard = at_maximum(blended, best)
    # A counted sensor is off by chance too, so a gain over it shows nothing.
    gains = cases_of(problem) is None and best.value > plain.solution.value + _CLEAR_GAIN
    chosen = plain
    if gains or status & Status.DEPENDENT_ERRORS:
        chosen = guard.flagged(status & ~_OF_THE_SEARCH)

    def errors() -> Errors:
        chain = problem.parameterization
        matrix, other = (chain.transition(x.solution.theta)[0] for x in (chosen, guard))
        free = chain.transition(chain.free)
        moves = torch.from_numpy(moves_of(matrix[None].numpy(), free.numpy())[0])
        share = max(float(best.theta[0, -1]), _LEAST_SHARE * bool(status & Status.DEPENDENT_ERRORS))
        hidden = share * _hidden(matrix, moves, 1 - (sensor * own).sum(1))
        doubt = of_moves(hidden, moves, free[0]) + of_distance(matrix - other)
        return normal_errors(chosen.errors().covariance[0] + doubt)

    return chosen._replace(errors=errors).flagged(Status.GUARD_ONLY)


def _blend(
    problem: Problem, sensor: Float[Tensor, "X Y"], perfect: Float[Tensor, "X Y"], plain: Outcome
) -> tuple[Problem, Solution]:
    """θ ends with the weights of the two sensors. The search starts halfway between them."""
    fixed = with_known_sensor(problem)
    held, candidates = pad(fixed.parameterization.held, (0, 2), value=torch.nan), [sensor, perfect]
    model = BlendedSensor(held, fixed.parameterization.emissions, torch.stack(candidates)[None])
    blended = jointly(fixed, model, sensor.new_zeros(1, 2))
    start = pad(off_zeros(fixed.objective, plain.solution.theta), (0, 2), value=0.5)
    return blended, by_newton(blended.objective, start, STOPPING, WARM_UP_STEPS)


def _hidden(
    matrix: Float[Tensor, "X X"], moves: Bool[Tensor, "X X"], error_rates: Float[Tensor, " X"]
) -> Float[Tensor, "X X"]:
    """The variance of the moves that a sensor may hide or make up, which no symbols can show.

    Half of it is in proportion to each move, and half is spread evenly. A row cannot lose more
    moves than the sensor makes errors.
    """
    totals = (matrix * moves).sum(1, keepdim=True)
    shares = (matrix + totals / moves.sum(1, keepdim=True).clamp(min=1)) / 2
    return _HIDDEN_SHARE**2 * totals.minimum(error_rates[:, None]) * shares
