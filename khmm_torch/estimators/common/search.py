"""Where an iterative search begins, and when it stops."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from jaxtyping import Float, Int
from torch import Tensor
from tqdm.auto import tqdm

from khmm_torch.data.arguments import has_full_rank, non_negative, probabilities, whole_number
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.inference.mixture import occupancy
from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize.objective import Objective, pulled_inside
from khmm_torch.optimize.solution import Solution, Stopping
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status, flag

_NEARLY_ZERO = 1e-9  # EM would take hundreds of iterations to leave such an entry


class Start(NamedTuple):
    theta: Theta
    status: Int[Tensor, " problems"]


def checked_start(start: Any, problem: Problem) -> Float[Tensor, "problems X X"] | None:
    if start is None:
        return None
    (matrix,) = problem.order.align(start=getattr(start, "transition", start))
    states = problem.parameterization.states
    return problem.spread(probabilities(matrix, "start", 2, CPU, states).detach(), "start", 2)


def from_matrix(problem: Problem, transition: Float[Tensor, "problems X X"]) -> Start:
    theta = problem.parameterization.of(transition, first_states(problem))
    full_rank = has_full_rank(problem.parameterization.emissions.mT).cpu()
    return Start(theta, flag(~full_rank, Status.RANK_DEFICIENT_SENSOR))


def after_moments(problem: Problem, moments: Solution) -> Start:
    """A search makes up for a moment estimate that is inexact."""
    status = moments.status & ~Status.INEXACT_MOMENTS
    return Start(off_zeros(problem.objective, moments.theta), status)


def off_zeros(objective: Objective, theta: Theta) -> Theta:
    """EM never leaves a zero, and one that is only noise can cut a state off from any search."""
    at_zero = objective.parameterization.free & (theta < _NEARLY_ZERO)
    return pulled_inside(objective, theta, at_zero.any(1))


def first_states(problem: Problem) -> Float[Tensor, "problems 1 X"]:
    """The held initial distribution, or a consistent estimate from the sequences' first steps."""
    parameterization, sequences = problem.parameterization, problem.objective.sequences
    if not (held := parameterization.initial(parameterization.held)).isnan().any():
        return held.detach()
    codes, emissions = sequences.codes, parameterization.emissions
    rows = codes[sequences.starts.clamp(max=len(codes) - 1).to(codes.device)].long() + 1
    counts = (sequences.weights * (sequences.lengths > 0)).to(codes.device) * (rows > 0)
    if emissions.shape[1] <= rows.shape[1]:
        counts = counts.new_zeros(emissions.shape[:2]).scatter_add(1, rows, counts)
    else:
        emissions = emissions.gather(1, rows[..., None].expand(-1, -1, emissions.shape[2]))
    return occupancy(emissions, counts).to(CPU)[:, None]


@contextmanager
def stopping_rule(
    problem: Problem, tolerance: float, max_iterations: int, bar_title: str | None
) -> Iterator[Stopping]:
    """The checked limits, with a progress bar if that has a title."""
    tolerance = non_negative(tolerance, "tolerance")
    stopping = Stopping(tolerance, whole_number(max_iterations, "max_iterations", 1))
    if bar_title is None:
        yield stopping
        return
    with tqdm(total=len(problem.offset), desc=bar_title, unit="problem", miniters=0) as bar:

        def report(finished: int, iteration: int) -> None:
            bar.set_postfix(iteration=iteration, refresh=False)
            bar.update(finished)

        yield stopping._replace(progress=report)
