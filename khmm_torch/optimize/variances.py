"""The diagonal of a model's inverse curvature, with a Hessian or without."""

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize.curvature import Dense
from khmm_torch.optimize.model import inverse_curvature
from khmm_torch.optimize.qp import Program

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

    def bounds(right: Theta) -> Theta:
        """By Cauchy-Schwarz, any direction gives one for each entry."""
        step, product, negative = curvature.solve(working, right)
        found = (step.square() / (step * product).sum(1, keepdim=True)).nan_to_num(0.0)
        return found.masked_fill(negative[:, None] & working.free, torch.inf)

    # A solve magnifies the flattest directions of a random vector, and shows whose they are.
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal(zero.shape[1]))
    rough, worst = bounds(noise / model.scale), torch.zeros_like(model.scale)
    worst[:, wanted].scatter_(1, rough[:, wanted].argmax(1, keepdim=True), 1.0)
    return rough.maximum(bounds(worst * rough.isfinite()))
