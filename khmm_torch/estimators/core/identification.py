"""Whether the data determines θ, and well enough for intervals from the curvature to hold."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.estimators.core.fast_rates import are_open
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.core.rows import Rows, are_wide
from khmm_torch.markov.parameterization import Theta, are_probabilities, may_be_negative
from khmm_torch.optimize.model import LEAST_VISITS, UNKNOWN_VARIANCE, expand
from khmm_torch.optimize.solution import Solution
from khmm_torch.optimize.variances import variances
from khmm_torch.results.uncertainty import LARGEST_ERROR, NEARLY_UNKNOWN, Curvature
from khmm_torch.runtime.batches import take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks
from khmm_torch.status import Status, flag

# Intervals missed too often in simulations where a row passed all three of these.
_WIDE = 0.125  # its largest error, as a share of its minor entries
_HIDDEN = 10  # that error's square, as a multiple of what it would be with the states in sight
# Its error from pairs alone must exceed its minor entries, taken within this range. The upper end
# keeps an estimate that overstates them from excusing itself.
_NOISY = (0.1, 0.3)
_ERRORS_AWAY, _LEAST_LOSS = 2, 0.75  # a parabola loses 2 there, and one Poisson count 0.9
_UNKNOWN_LOGARITHM = 3.0  # with this error it is open by a factor of 100,000
_INFLATED = 1e6  # a variance so many times that with the other entries held comes from rounding
_DENSE_ENTRIES = 420  # up to those of 20 states, a Hessian costs less than the restarts
_NOT_AT_A_MAXIMUM = Status.NOT_CONVERGED | Status.FAR_FROM_MAXIMUM | Status.INDEFINITE_HESSIAN


def identification(
    problem: Problem, solution: Solution, rows: Rows, confirmed: bool
) -> Int[np.ndarray, " problems"]:
    """By the curvature. Where that is not at hand, the pairs first say whether it is needed."""
    status, asked = np.zeros(len(problem), np.int64), solution.value.numpy() > -np.inf
    if solution.expansion is None:
        status, asked = _by_pairs(problem, solution, rows, confirmed)
    if not asked.any():
        return status
    size, places = solution.theta.shape[1], asked.nonzero()[0]
    dense = problem.objective.has_cheap_hessian or size <= _DENSE_ENTRIES
    for part in blocks(len(places), 16 * size**2 if dense else size):
        chosen = places[part]
        maxima, their_rows = take(solution, chosen), take(rows, chosen)
        status[chosen] |= _by_curvature(problem.take(chosen), maxima, their_rows, dense)
    return status


def _by_pairs(
    problem: Problem, solution: Solution, rows: Rows, confirmed: bool
) -> tuple[Int[np.ndarray, " problems"], Bool[np.ndarray, " problems"]]:
    """Their flags, and the maxima that are worth a Hessian.

    At one that restarts have `confirmed`, the errors are at most those of the pairs.
    """
    is_deficient, asked = ~problem.pairs.full_rank.numpy(), rows.in_doubt().numpy()
    status = flag(is_deficient, Status.RANK_DEFICIENT_SENSOR)
    if is_deficient.any():
        has_twins = _has_twins(problem).numpy()
        status, asked = status | flag(has_twins, Status.UNIDENTIFIED), asked & ~has_twins
    if asked.any():
        asked &= (solution.status.numpy() & int(_NOT_AT_A_MAXIMUM)) == 0
        asked &= (solution.theta.numpy() >= 0).all(1) & (_are_noisy(rows).any(1) | (not confirmed))
    return status, asked


def _has_twins(problem: Problem) -> Bool[Tensor, " problems"]:
    """Two states that emit alike, and that no held entry tells apart, can be mixed at no cost."""
    held = problem.model.transition(problem.model.held)
    emissions = problem.panel.emissions.detach().mT
    same = torch.cdist(emissions, emissions, p=torch.inf).to(CPU) == 0
    columns = held.nan_to_num(-1.0).mT
    same &= torch.cdist(columns, columns, p=torch.inf) == 0
    unheld = held.isnan().all(2).view(len(held), -1, held.shape[2]).all(1)
    return (same & unheld[:, None] & unheld[:, :, None]).triu(1).any((1, 2))


def _by_curvature(
    problem: Problem, solution: Solution, rows: Rows, dense: bool
) -> Int[np.ndarray, " problems"]:
    objective, model, theta = problem.objective, problem.model, solution.theta
    curvature = Curvature(objective, theta, solution.expansion or expand(objective, theta, dense))
    # A row that is never visited has a flag of its own, so it is held here.
    unused = model.free & (curvature.here.visits < LEAST_VISITS)
    unused[:, model.direct_entries :] = False
    if dense and not (unused & ~curvature.zero).any():
        variance = curvature.inverse.diagonal(dim1=1, dim2=2)
    else:
        variance = variances(curvature.program, curvature.zero | unused, model.reported)
    unknown, of_matrix = variance > UNKNOWN_VARIANCE, variance[:, model.reported]
    is_level = np.zeros(len(problem), bool)
    if dense:
        # These count the room above a zero, where a weakly identified maximum tends to lie.
        errors = curvature.errors()
        unknown = _are_unknown(curvature, unknown, errors.stderr)
        is_level = _is_level(problem, curvature, are_wide(errors.stderr, theta) & ~unknown)
        along = model.linearise(lambda point: model.transition(point).flatten(1), theta)
        of_matrix = along(along(errors.covariance).mT).diagonal(0, 1, 2).clamp(max=LARGEST_ERROR**2)
    worst = of_matrix.numpy().reshape(*rows.minor.shape, -1).max(2)
    hidden = _are_hidden(worst, rows)
    is_unknown = unknown[:, model.reported].any(1).numpy()
    is_unknown |= (hidden & (worst > NEARLY_UNKNOWN**2)).any(1)
    is_weak = hidden.any(1) | is_level
    if problem.panel.has_rates and not problem.panel.design.exact_times:
        asked = torch.from_numpy(~(is_weak | is_unknown)) & (solution.status == 0)
        is_weak |= are_open(problem, solution, errors.stderr, asked)
    return np.where(is_unknown, int(Status.UNIDENTIFIED), flag(is_weak, Status.WEAKLY_IDENTIFIED))


def _are_unknown(
    curvature: Curvature, as_probabilities: Bool[Tensor, "problems n"], stderr: Theta
) -> Bool[Tensor, "problems n"]:
    """Rates and logarithms have no upper limit, so their errors are measured against themselves."""
    model, variance = curvature.objective.parameterization, curvature.inverse.diagonal(0, 1, 2)
    relative = stderr / curvature.theta.abs().clamp(min=1)
    limit = torch.where(may_be_negative(model), _UNKNOWN_LOGARITHM, 1)
    inflated = variance * curvature.here.fisher_diagonal > _INFLATED
    inflated[:, : model.direct_entries] = False  # whose Hessian is exact
    return as_probabilities.where(are_probabilities(model), ~(relative < limit)) | inflated


def _is_level(
    problem: Problem, curvature: Curvature, wide: Bool[Tensor, "problems n"]
) -> Bool[np.ndarray, " problems"]:
    """Whether the likelihood falls far less than its curvature says, along some wide entry."""
    variance, model = curvature.inverse.diagonal(0, 1, 2), problem.model
    is_level = np.zeros(len(problem), bool)
    owners, entries = (wide & (variance > 0))[:, model.reported].nonzero().unbind(1)
    if not len(owners):
        return is_level
    one_error = curvature.inverse[owners, entries] / variance[owners, entries, None].sqrt()
    owners = owners.repeat(2)
    points = curvature.theta[owners] + _ERRORS_AWAY * torch.cat([one_error, -one_error])
    feasible = ((points >= 0) | may_be_negative(model)[owners]).all(1)
    owners, points = owners[feasible], points[feasible]
    for part in problem.blocks(len(owners)):
        values = problem.objective.take(owners[part]).value(points[part])
        losses = curvature.here.value[owners[part]] - values
        is_level[owners[part][losses < _LEAST_LOSS].numpy()] = True
    return is_level


@np.errstate(all="ignore")
def _are_hidden(
    variance: Float[np.ndarray, "problems X"], rows: Rows
) -> Bool[np.ndarray, "problems X"]:
    in_sight = (rows.minor * (1 - rows.minor) + 1 / rows.visits) / rows.visits
    wide = np.sqrt(variance) > _WIDE * _measure(rows)
    return wide & _are_noisy(rows) & (variance > _HIDDEN * in_sight)


def _are_noisy(rows: Rows) -> Bool[np.ndarray, "problems X"]:
    return rows.noise > _measure(rows).clip(*_NOISY)


@np.errstate(all="ignore")
def _measure(rows: Rows) -> Float[np.ndarray, "problems X"]:
    """A row that hardly moves is measured against the whole chain, or any error would be wide."""
    typical = np.vecdot(rows.minor, rows.visits) / rows.visits.sum(1)
    return np.maximum(rows.minor, typical[:, None])
