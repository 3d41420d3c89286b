"""The guard for a sensor of which only the matrix is known.

Errors that come in runs look like changes of state, so from one step to the next the sensor acts
as a better one than it is. The guard lets the data choose a blend of it and a perfect sensor.
"""

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import one_hot, pad

from khmm_torch.data.arguments import normalised
from khmm_torch.estimators.core.likelihood import Likelihood
from khmm_torch.estimators.core.maximum_likelihood import flagged_maximum
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.core.rows import minor_entries
from khmm_torch.estimators.core.starts import off_zeros
from khmm_torch.estimators.core.stopping import USUAL
from khmm_torch.estimators.robust.outcome import (
    Outcome,
    at_maximum,
    normal_errors,
    of_distance,
    of_minor_entries,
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
    plain = at_maximum(problem, flagged_maximum(problem, USUAL))
    sensor, status = problem.panel.sensor[0].detach(), plain.solution.status
    if status & _CANNOT_APPLY or (pointed := pointed_states(sensor.numpy())) is None:
        return plain.flagged(Status.GUARD_ONLY | Status.UNGUARDED)
    points_to = one_hot(torch.from_numpy(pointed), len(sensor)).mT
    blended, best = _blend(problem, sensor, normalised((sensor + _SMALL_SHARE) * points_to), plain)
    guard = at_maximum(blended, best)
    # A counted sensor is off by chance too, so a gain over it shows nothing.
    gains = problem.panel.cases is None and best.value > plain.solution.value + _CLEAR_GAIN
    chosen = plain
    if gains or status & Status.DEPENDENT_ERRORS:
        chosen = guard.flagged(status & ~_OF_THE_SEARCH)

    def errors() -> Errors:
        chain = problem.model
        matrix, other = (chain.transition(x.solution.theta)[0] for x in (chosen, guard))
        free = chain.free_entries
        minor = torch.from_numpy(minor_entries(matrix[None].numpy(), free.numpy())[0])
        share = max(float(best.theta[0, -1]), _LEAST_SHARE * bool(status & Status.DEPENDENT_ERRORS))
        hidden = share * _hidden(matrix, minor, 1 - (sensor * points_to).sum(1))
        bias = of_minor_entries(hidden, minor, free[0]) + of_distance(matrix - other)
        return normal_errors(chosen.errors().covariance[0] + bias)

    return chosen._replace(errors=errors).flagged(Status.GUARD_ONLY)


def _blend(
    problem: Problem, sensor: Float[Tensor, "X Y"], perfect: Float[Tensor, "X Y"], plain: Outcome
) -> tuple[Problem, Solution]:
    """θ ends with the weights of the two sensors. The search starts halfway between them."""
    fixed = problem.plainest
    held = pad(fixed.model.held, (0, 2), value=torch.nan)
    model = BlendedSensor(held, fixed.model.emissions, torch.stack([sensor, perfect])[None])
    objective = Likelihood(model, problem.panel.sequences, 0.0)
    start = torch.cat([off_zeros(fixed.objective, plain.solution.theta), model.believed()], 1)
    return Problem(problem.panel, objective), by_newton(objective, start, USUAL, WARM_UP_STEPS)


def _hidden(
    matrix: Float[Tensor, "X X"], minor: Bool[Tensor, "X X"], error_rates: Float[Tensor, " X"]
) -> Float[Tensor, "X X"]:
    """The variance of the moves that a sensor may hide or make up, which no symbols can show.

    Half of it is in proportion to each move, and half is spread evenly. A row cannot lose more
    moves than the sensor makes errors.
    """
    totals = (matrix * minor).sum(1, keepdim=True)
    shares = (matrix + totals / minor.sum(1, keepdim=True).clamp(min=1)) / 2
    return _HIDDEN_SHARE**2 * totals.minimum(error_rates[:, None]) * shares
