"""Standard errors and intervals, from the curvature at an estimate."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators import newton
from khmm_torch.estimators.objective import Chain, Objective
from khmm_torch.estimators.problem import pulled_inside
from khmm_torch.estimators.qp import Dense, Program
from khmm_torch.likelihood.chunks import HESSIAN

LEAST_VISITS = 0.5
"""A state with fewer expected departures has a row without evidence."""
LARGEST_ERROR = 0.5
"""No probability varies more than this; it stands for "unknown"."""
_ONE_SIGMA = math.erf(0.5**0.5)


class Errors(NamedTuple):
    """Moving an entry at zero up by t costs `slope * t + bend * t**2 / 2` in log-likelihood.

    Both are zero for every other entry.
    """

    covariance: Float[Tensor, "*batch X*X X*X"]
    slope: Float[Tensor, "*batch X X"]
    bend: Float[Tensor, "*batch X X"]

    @property
    def stderr(self) -> Float[Tensor, "*batch X X"]:
        variances = self.covariance.diagonal(dim1=-2, dim2=-1)
        return variances.clamp(min=0).sqrt().reshape(self.slope.shape)

    def reach(self, level: float) -> Float[Tensor, "*batch X X"]:
        """The one-sided limit of entries at zero.

        It is the rule of three where the slope decides, and the normal limit where the bend does.
        """
        linear = self.slope / -math.log1p(-level)
        square = self.bend / NormalDist().inv_cdf((1 + level) / 2) ** 2
        limit = 2 / (linear + (linear.square() + 4 * square).sqrt())
        return limit.clamp(max=1).where(self.bend > 0, 0)

    def interval(self, transition: Tensor, level: float) -> tuple[Tensor, Tensor]:
        stderr, reach = self.stderr, self.reach(level)
        width = (NormalDist().inv_cdf((1 + level) / 2) * stderr).where(self.bend == 0, reach)
        lower = (transition - width).minimum(
            transition * (1 - reach.sum(-1, keepdim=True) * (stderr > 0))
        )
        unknown = stderr >= LARGEST_ERROR * (1 - 1e-6)
        return lower.clamp(0, 1).where(~unknown, 0), (transition + width).clamp(0, 1).where(
            ~unknown, 1
        )


def from_curvature(
    objective: Objective, chain: Chain, variability: Float[Tensor, "G n n"] | None = None
) -> Errors:
    """The inverse observed information, or a sandwich around the score's `variability`."""
    count, _, states = chain.shape
    chain = objective.fill(chain)
    chain = pulled_inside(objective, chain, ~objective.value(chain).isfinite())
    local = objective.around(chain, HESSIAN)
    model, information = newton.quadratic_model(objective, chain, local), -local.hessian
    zero = (objective.free & (chain < 1e-3) & (chain * local.score < 1e-3)).flatten(1)
    covariance = inverse = _inverse_on_face(model, zero)
    if variability is not None:
        covariance = inverse @ variability @ inverse
        flat = (inverse.diagonal(dim1=1, dim2=2) > 1)[:, :, None]
        covariance = covariance.where(~(flat | flat.mT), inverse)

    # Row k of `release` moves probability into entry k from the other entries of its row.
    same_row = model.constraints.matrix[0].mT @ model.constraints.matrix[0]
    shares = newton.shares(objective, chain).flatten(1)[:, None]
    release = (
        torch.eye(len(same_row), dtype=chain.dtype, device=chain.device) - same_row * shares
    ) * zero[..., None]
    response = release @ information
    bend = (response * release).sum(2) - (response @ inverse * response).sum(2)
    size = states**2
    slope, bend = (
        (x * zero)[:, :size].reshape(count, states, states)
        for x in ((-model.force).clamp(min=0), bend.clamp(min=1e-12))
    )
    errors = Errors(covariance[:, :size, :size], slope, bend)
    lifts = release[:, :size, :size] * errors.reach(_ONE_SIGMA).flatten(1)[..., None]
    return capped(errors._replace(covariance=errors.covariance + lifts.mT @ lifts))


def capped(errors: Errors) -> Errors:
    shrink = (LARGEST_ERROR / errors.stderr.flatten(1)).clamp(max=1)
    return errors._replace(covariance=errors.covariance * shrink[:, None] * shrink[:, :, None])


def is_unidentified(
    model: Program, chain: Chain, visits: Float[Tensor, "G rows"]
) -> Bool[Tensor, " G"]:
    """Whether some entry of a row with evidence has a standard error above one."""
    if not isinstance(model.curvature, Dense):
        return torch.zeros_like(visits[:, 0], dtype=torch.bool)
    states = chain.shape[2]
    unvisited = (visits < LEAST_VISITS)[..., None].expand_as(chain)
    inverse = _inverse_on_face(model, ((chain == 0) | unvisited).flatten(1))
    return (inverse.diagonal(dim1=1, dim2=2)[:, : states**2] > 1).any(1)


def _inverse_on_face(model: Program, zero: Bool[Tensor, "G n"]) -> Float[Tensor, "G n n"]:
    """Directions that are flat, or curve upward, get an enormous variance."""
    assert isinstance(model.curvature, Dense)
    face = newton.face_of(model, zero)
    values, vectors = torch.linalg.eigh(
        face.restrict(model.curvature.matrix).nan_to_num(0.0, 0.0, 0.0)
    )
    root = (
        face.scale[..., None]
        * (face.projector() @ vectors)
        / values.clamp(min=1e-11).sqrt()[:, None]
    )
    return root @ root.mT
