"""Standard errors of the moment estimate, from the influence of each pair of steps."""

from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.optimize.model import LEAST_VISITS
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.uncertainty import Errors, feasible_directions, positive_part
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.gradients import recomputed
from khmm_torch.runtime.memory import blocks

_UNKNOWN = 1e6  # a variance that is certain to be capped, and so to read as "unknown"


def moment_errors(_: slice, problem: Problem, solution: Solution) -> Errors:
    """The errors of the unconstrained solution; constraints that bind make them cautious."""
    model, pairs, theta = problem.model, problem.pairs, solution.theta
    states, reported = model.states, model.reported
    indicators = pairs.features @ pairs.response.inverse().to(pairs.features.device)
    directions = feasible_directions(model, theta)[:, reported, reported]
    covariances, largest = [], problem.objective.steps.clamp(min=1).square()
    for index, transition in enumerate(model.transition(theta)):
        sequences = problem.objective.sequences.take(slice(index, index + 1))
        steps, weights = sequences.steps(), sequences.weights_of_steps()[:-1, None]
        emitted = steps.emitted(indicators[index, None])
        before, after = emitted[:-1] * ~steps.opens[1:, None], emitted[1:]
        visits = (weights * before * after.sum(1, keepdim=True)).sum(0)
        visits = visits.to(CPU).repeat_interleave(states)
        # One stray transition's worth keeps an entry that was never seen from looking certain.
        stray = (transition == 0).flatten()
        unknown = (visits < LEAST_VISITS) | ~pairs.full_rank[index]
        spread = _spread(before * weights.sqrt(), after, transition.to(before.device))
        spread = spread + torch.diag(stray.double() + _UNKNOWN * unknown * largest[index])
        slopes = directions[index].mT / visits.clamp(min=LEAST_VISITS)
        covariances.append(slopes @ spread @ slopes.mT)
    zeros = torch.zeros_like(theta[:, reported])
    return Errors(torch.stack(covariances), zeros, zeros).capped()


def _spread(
    before: Float[Tensor, "steps X"],
    after: Float[Tensor, "steps X"],
    transition: Float[Tensor, "X X"],
) -> Float[Tensor, "X*X X*X"]:
    """A pair's influence has mean zero given the past, so only neighbours are correlated."""
    size = transition.numel()
    total = transition.new_zeros(size, size)
    for part in blocks(len(before), 4 * size, before.device):
        first, second = (x[part.start : part.stop + 1] for x in (before, after))
        total = total + recomputed(
            partial(_of_pairs, part.stop - part.start), first, second, transition
        )
    return positive_part(total.to(CPU))


def _of_pairs(count: int, first: Tensor, second: Tensor, transition: Tensor) -> Tensor:
    """Of the first `count`. One more may follow, as the neighbour of the last."""
    residual = second[:, None] - transition * second.sum(1)[:, None, None]
    influence = (first[..., None] * residual).flatten(1)
    inside, lagged = influence[:count], influence[:-1].mT @ influence[1:]
    return inside.mT @ inside + lagged + lagged.mT
