"""Narrow maxima, where the chain keeps its class or its phase across long gaps.

Any small entry that lets the chain forget makes the gaps say nothing, so the likelihood is level
around such a maximum, and no search climbs toward it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.core.rows import are_sparse
from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize.solution import Solution
from khmm_torch.runtime.batches import take

_CUTS = (0.03, 0.1, 0.3, 1.0)  # as shares of the largest entry in a row


class Pruned(NamedTuple):
    problems: Int[np.ndarray, " problems"]
    theta: Theta


@torch.no_grad()
def pruned_above(problem: Problem, solution: Solution, least_gain: float) -> Pruned | None:
    """The problems with sparse visits that gain by all but removing the small entries of P."""
    if not (sparse := are_sparse(problem)).any():
        return None
    objective, theta = problem.objective.take(sparse), solution.theta.detach()[sparse]
    model, one_move = objective.parameterization, 1 / objective.steps[:, None, None]
    transition, initial = model.transition(theta), model.initial(theta)
    value, best = solution.value[sparse], torch.zeros_like(objective.steps)
    for cut in _CUTS:
        kept = transition >= cut * transition.amax(2, keepdim=True)
        pruned = model.start(partial(transition.where, kept, one_move), initial)
        gain = objective.value(pruned) - value
        theta, best = pruned.where((gain > best)[:, None], theta), gain.fmax(best)
    higher = best.numpy() > least_gain
    return take(Pruned(sparse.nonzero()[0], theta), higher) if higher.any() else None
