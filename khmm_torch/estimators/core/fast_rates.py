"""Whether some rate could be far faster than its interval says.

Visits cannot tell a stay that is short beside their gaps from none. So the likelihood levels off
toward fast rates, where its curvature at the maximum knows nothing of it, and often only once the
other rates have given way.
"""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.markov.parameterization import Theta, may_be_negative
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.solution import Stopping
from khmm_torch.runtime.devices import CPU

_ERRORS_AWAY, _LEAST_LOSS = 4, 4.0  # in a rate's logarithm, where a parabola loses twice that
_UNCERTAIN = 0.1  # a smaller error, of a logarithm or in moves per gap, leaves no such doubt
_INSTANT = 20  # moves in a gap, beyond which nothing changes
_ROUGH = Stopping(tolerance=0.05, max_iterations=15)


def may_be_faster(
    problem: Problem, theta: Theta, stderr: Theta, value: Tensor, asked: Bool[Tensor, " problems"]
) -> Bool[np.ndarray, " problems"]:
    """By the profile likelihood: each uncertain rate is held far above its interval in turn."""
    found = np.zeros(len(problem), bool)
    owners, entries, points = _probes(problem, theta, stderr, asked)
    for part in problem.blocks(len(owners)) if len(owners) else ():
        objective, chosen = problem.objective.take(owners[part]), entries[part, None]
        model = objective.parameterization
        held = model.held.scatter(1, chosen, points[part].gather(1, chosen))
        objective = replace(objective, parameterization=replace(model, held=held))
        losses = value[owners[part]] - by_newton(objective, points[part], _ROUGH).value
        found[owners[part][losses < _LEAST_LOSS].numpy()] = True
    return found


def _probes(
    problem: Problem, theta: Theta, stderr: Theta, asked: Bool[Tensor, " problems"]
) -> tuple[Int[Tensor, " probes"], Int[Tensor, " probes"], Theta]:
    """Points at which one entry of θ has raised some rate to over a move in a usual gap."""
    model, reach = problem.model, _ERRORS_AWAY * stderr
    is_uncertain = asked[:, None] & (stderr > _UNCERTAIN) & ~model.equalities.any(0)
    is_logarithm, step = may_be_negative(model), reach.clamp(max=np.log(_INSTANT) * 2)
    raised = (theta * (reach / theta).exp()).fmin((theta + reach).clamp(min=_INSTANT))
    # A custom model's rates may fall as its parameters rise.
    values = torch.stack([(theta + step).where(is_logarithm, raised), theta - step])
    side, owners, entries = torch.stack([is_uncertain, is_uncertain & is_logarithm]).nonzero().mT
    points = theta[owners].scatter(1, entries[:, None], values[side, owners, entries, None])
    if not len(owners):
        return owners, entries, points
    before, after = model.parts(theta)["matrix"][owners], model.take(owners).parts(points)["matrix"]
    gaps = problem.panel.schedule.gap_quantiles([0.5]).to(CPU)[owners, None]
    is_fast = ((after > before) & (after * gaps > 1)).any((1, 2))
    return owners[is_fast], entries[is_fast], points[is_fast]
