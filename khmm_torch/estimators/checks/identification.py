"""Whether the data determines P, and well enough for intervals from the curvature to hold."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.estimators.checks.doubts import Rows, in_doubt, rows_of
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.moments.pairs import Pairs
from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize.model import (
    LEAST_VISITS,
    UNKNOWN_VARIANCE,
    at_zero,
    expand,
    inverse_curvature,
    quadratic_model,
)
from khmm_torch.optimize.solution import Solution
from khmm_torch.optimize.variances import variances
from khmm_torch.results.uncertainty import LARGEST_ERROR, NEARLY_UNKNOWN, from_inverse
from khmm_torch.runtime.batches import take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks
from khmm_torch.status import Status, flag

# Intervals missed too often in simulations where a row passed all three of these.
_WIDE = 0.125  # its largest error, as a share of its moves
_HIDDEN = 10  # that error's square, as a multiple of what it would be with the states in sight
# Its error from pairs alone must exceed its moves, taken within this range. The upper end keeps an
# estimate that overstates the moves from excusing itself.
_NOISY = (0.1, 0.3)
_DENSE_STATES = 20  # up to here one Hessian costs less than the searches of a problem in doubt
_NOT_AT_A_MAXIMUM = Status.NOT_CONVERGED | Status.FAR_FROM_MAXIMUM | Status.INDEFINITE_HESSIAN


@torch.no_grad()
def with_identification(
    problem: Problem, solution: Solution, pairs: Pairs, confirmed: bool = False
) -> Solution:
    """Adds `UNIDENTIFIED` or `WEAKLY_IDENTIFIED` to the status of the maxima that earn it.

    At a `confirmed` maximum the errors are at most those of the pairs, so only noisy pairs count.
    """
    rows, status = rows_of(problem, solution, pairs), solution.status.clone()
    asked = in_doubt(rows) & ((status & _NOT_AT_A_MAXIMUM) == 0) & (solution.theta >= 0).all(1)
    asked &= torch.from_numpy(_are_noisy(rows).any(1) | (not confirmed))
    twins = ~pairs.full_rank if pairs.full_rank.all() else _has_twins(problem)
    asked, size = (asked & ~twins).nonzero()[:, 0], solution.theta.shape[1]
    dense = problem.objective.has_cheap_hessian or problem.parameterization.states <= _DENSE_STATES
    for part in blocks(len(asked), 16 * size**2 if dense else size):
        own = asked[part]
        status[own] |= _status(
            problem.take(own), solution.theta[own], take(rows, own.numpy()), dense
        )
    return solution._replace(status=status | flag(twins, Status.UNIDENTIFIED))


def _has_twins(problem: Problem) -> Bool[Tensor, " problems"]:
    """Two states that emit alike, and that no held entry tells apart, can be mixed at no cost."""
    parameterization = problem.parameterization
    held = parameterization.transition(parameterization.held)
    emissions = parameterization.emissions.detach().mT
    same = torch.cdist(emissions, emissions, p=torch.inf).to(CPU) == 0
    columns = held.nan_to_num(-1.0).mT
    same &= torch.cdist(columns, columns, p=torch.inf) == 0
    unheld = held.isnan().all(2)
    return (same & unheld[:, None] & unheld[:, :, None]).triu(1).any((1, 2))


def _status(problem: Problem, theta: Theta, rows: Rows, dense: bool) -> Int[Tensor, " problems"]:
    objective, parameterization = problem.objective, problem.parameterization
    here = expand(objective, theta, dense)
    model, zero = quadratic_model(objective, theta, here), at_zero(parameterization, theta, here)
    unused = zero | (parameterization.free & (here.visits < LEAST_VISITS))
    inverse, reported = inverse_curvature(model, zero) if dense else None, parameterization.reported
    if inverse is not None and torch.equal(unused, zero):
        variance = inverse.diagonal(dim1=1, dim2=2)
    else:
        variance = variances(model, unused, reported)
    flat = (variance[:, reported] > UNKNOWN_VARIANCE).any(1).numpy()
    if inverse is not None and unused.any():
        # These count the room above a zero, where a weakly identified maximum tends to lie.
        variance = from_inverse(parameterization, model, zero, inverse).stderr.square()
    worst = variance[:, reported].numpy().reshape(*rows.moves.shape, -1).max(2)
    weak = _is_weak(np.minimum(worst, LARGEST_ERROR**2) if dense else worst, rows)
    flat |= (weak & (worst > NEARLY_UNKNOWN**2)).any(1)
    weakly = (weak.any(1) & ~flat) * int(Status.WEAKLY_IDENTIFIED)
    return torch.from_numpy(flat * int(Status.UNIDENTIFIED) + weakly)


@np.errstate(all="ignore")
def _is_weak(
    variance: Float[np.ndarray, "problems X"], rows: Rows
) -> Bool[np.ndarray, "problems X"]:
    in_sight = (rows.moves * (1 - rows.moves) + 1 / rows.visits) / rows.visits
    wide = np.sqrt(variance) > _WIDE * _measure(rows)
    return wide & _are_noisy(rows) & (variance > _HIDDEN * in_sight)


def _are_noisy(rows: Rows) -> Bool[np.ndarray, "problems X"]:
    return rows.noise > _measure(rows).clip(*_NOISY)


@np.errstate(all="ignore")
def _measure(rows: Rows) -> Float[np.ndarray, "problems X"]:
    """A row that hardly moves is measured against the whole chain, or any error would be wide."""
    typical = np.vecdot(rows.moves, rows.visits) / rows.visits.sum(1)
    return np.maximum(rows.moves, typical[:, None])
