"""The diagonal of a model's inverse curvature, with a Hessian or without."""

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize.curvature import Dense
from khmm_torch.optimize.model import inverse_curvature
from khmm_torch.optimize.qp import Program

_PROBES = 3
_PROBE_PRECISION = 1e-3  # far below the share of a random vector that lies in any one direction
_PROBE_RIDGE = 1e-9  # in units of the curvature's diagonal: a flat direction then has a solution


def variances(model: Program, zero: Bool[Tensor, "problems n"], wanted: slice) -> Theta:
    """With the entries `zero` active. Where the curvature is not positive, they are enormous.

    Without a Hessian they are lower bounds. Where some directions are far flatter than the rest,
    the bound is tight for the worst of the `wanted` entries.
    """
    if isinstance(model.curvature, Dense):
        return inverse_curvature(model, zero).diagonal(dim1=1, dim2=2)
    curvature = model.curvature._replace(precision=_PROBE_PRECISION)
    curvature = curvature.plus(_PROBE_RIDGE / model.scale.square())
    working = model.working_set(model.active(zero))

    # Each solve magnifies the flattest directions of a random vector, and shows whose they are.
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal(zero.shape[1]))
    right, bounds = noise / model.scale, torch.zeros_like(model.scale)
    for remaining in reversed(range(_PROBES)):
        step, product, negative = curvature.solve(working, right * bounds.isfinite())
        # By Cauchy-Schwarz, any direction gives a bound for every entry.
        found = (step.square() / (step * product).sum(1, keepdim=True)).nan_to_num(0.0)
        bounds = bounds.maximum(found).masked_fill(negative[:, None] & working.free, torch.inf)
        right = step if remaining > 1 else torch.zeros_like(step)
        if remaining == 1:  # the last solve gives the worst entry's variance exactly
            right[:, wanted].scatter_(1, bounds[:, wanted].argmax(1, keepdim=True), 1.0)
        right = torch.nn.functional.normalize(right)
    return bounds
