"""Solving x = f(x), where plain iteration would converge slowly, by Anderson acceleration."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.optimize.solution import Stopping

Points = Float[Tensor, "problems n"]
_MEMORY = 6  # earlier iterates that are combined
_RIDGE = 1e-8  # relative: the residuals of a converging iteration become collinear
_FURTHEST = 20  # times the latest plain step, since a map may be far from linear


class FixedPoint(NamedTuple):
    value: Points
    iterations: int
    converged: bool


def fixed_point(
    function: Callable[[Points], Points], start: Points, weights: Points, stopping: Stopping
) -> FixedPoint:
    """It stops once no entry of any problem, times its weight, moves by the tolerance."""
    point, history = start, deque[tuple[Points, Points]](maxlen=_MEMORY)
    for iteration in range(1, stopping.max_iterations + 1):
        value = function(point)
        history.append((value, (value - point) * weights))
        if (step := history[-1][1].abs().amax(1, keepdim=True)).max() < stopping.tolerance:
            return FixedPoint(value, iteration, True)
        values, residuals = (torch.stack(x, 1) for x in zip(*history, strict=True))
        gram = residuals @ residuals.mT
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += _RIDGE * (diagonal + stopping.tolerance**2)
        shares = torch.linalg.solve(gram, torch.ones_like(diagonal))
        leap = (shares[:, None] @ values)[:, 0] / shares.sum(1, keepdim=True) - value
        excess = (leap * weights).abs().amax(1, keepdim=True) / (_FURTHEST * step)
        point = value + leap / excess.nan_to_num(1.0).clamp(min=1)
    return FixedPoint(value, stopping.max_iterations, False)
