"""Standard errors and intervals, from the curvature at an estimate."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.parameterization import Parameterization, Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.optimize.curvature import Dense
from khmm_torch.optimize.model import UNKNOWN_VARIANCE, at_zero, inverse_curvature, quadratic_model
from khmm_torch.optimize.objective import Objective, pulled_inside
from khmm_torch.optimize.qp import Program
from khmm_torch.runtime.batches import Absent

LARGEST_ERROR = 0.5  # no probability varies more than this, so it stands for "unknown"
NEARLY_UNKNOWN = 0.999 * LARGEST_ERROR  # it reads as 0.5 at three decimals
_CAPPED = LARGEST_ERROR * (1 - 1e-6)  # the same after rounding
_ONE_SIGMA = math.erf(0.5**0.5)
_LEAST_CURVATURE = 1e-12  # keeps an entry at zero marked as one, even where the profile is flat


class Errors(NamedTuple):
    """Raising an entry at zero by t costs `slope * t + curvature * t**2 / 2` in log-likelihood.

    Both are zero for every other entry. Where more than the matrix was estimated, `joint` may have
    the covariance of it all.
    """

    covariance: Float[Tensor, "*batch X*X X*X"]
    slope: Float[Tensor, "*batch X X"]
    curvature: Float[Tensor, "*batch X X"]
    joint: Float[Tensor, "*batch entries entries"] | Absent = None

    @property
    def stderr(self) -> Float[Tensor, "*batch X X"]:
        variances = self.covariance.diagonal(dim1=-2, dim2=-1)
        return variances.clamp(min=0).sqrt().reshape(self.slope.shape)

    def one_sided(self, level: float, most: Any = 1) -> Float[Tensor, "*batch X X"]:
        """The upper limit of entries at zero.

        It is the rule of three where the slope decides, and the normal limit where curvature does.
        """
        linear = self.slope / -math.log1p(-level)
        square = self.curvature / NormalDist().inv_cdf((1 + level) / 2) ** 2
        limit = 2 / (linear + (linear.square() + 4 * square).sqrt())
        return limit.clamp(max=most).where(self.curvature > 0, 0)

    def interval(self, transition: Tensor, level: float) -> tuple[Tensor, Tensor]:
        limit, known = self.one_sided(level), (stderr := self.stderr) < _CAPPED
        width = (NormalDist().inv_cdf((1 + level) / 2) * stderr).where(self.curvature == 0, limit)
        # What a row's zeros may take, its other entries may lose.
        yielded = transition * (1 - limit.sum(-1, keepdim=True) * (stderr > 0))
        lower, upper = (transition - width).minimum(yielded), transition + width
        return lower.clamp(0, 1).where(known, 0), upper.clamp(0, 1).where(known, 1)

    def capped(self) -> "Errors":
        shrink = (LARGEST_ERROR / self.stderr.flatten(1)).clamp(max=1)
        return self._replace(covariance=self.covariance * shrink[:, None] * shrink[:, :, None])


def from_curvature(
    objective: Objective,
    theta: Theta,
    variability: Float[Tensor, "problems n n"] | None = None,
    joint: bool = False,
) -> Errors:
    """The inverse observed information, or a sandwich around the score's `variability`.

    The errors are of the reported entries, which `slope` and `curvature` hold in one axis. They
    have the covariance of all θ too if `joint`.
    """
    theta = objective.parameterization.project(theta)
    theta = pulled_inside(objective, theta, ~objective.value(theta).isfinite())
    here, parameterization = objective.expand(theta, Order.HESSIAN), objective.parameterization
    model, zero = quadratic_model(objective, theta, here), at_zero(parameterization, theta, here)
    given = (parameterization, model, zero, inverse_curvature(model, zero), variability)
    if not joint:
        return from_inverse(*given)
    (covariance, slope, curvature, _), own = of_all(*given).capped(), parameterization.reported
    return Errors(covariance[:, own, own], slope[:, own], curvature[:, own], covariance)


def from_inverse(
    parameterization: Parameterization,
    model: Program,
    zero: Bool[Tensor, "problems n"],
    inverse: Float[Tensor, "problems n n"],
    variability: Float[Tensor, "problems n n"] | None = None,
) -> Errors:
    """`inverse` is that of the model's curvature, with the entries `zero` active."""
    reported = parameterization.reported
    return of_all(parameterization, model, zero, inverse, variability, reported).capped()


def of_all(
    parameterization: Parameterization,
    model: Program,
    zero: Bool[Tensor, "problems n"],
    inverse: Float[Tensor, "problems n n"],
    variability: Float[Tensor, "problems n n"] | None,
    wanted: slice = slice(None),
    most: Any = 1,
) -> Errors:
    """Of all `wanted` entries, however large. One at zero can be no more than `most`."""
    assert isinstance(model.curvature, Dense)
    covariance, theta = inverse, model.origin
    if variability is not None:
        flat = (inverse.diagonal(dim1=1, dim2=2) > UNKNOWN_VARIANCE)[:, :, None]
        covariance = (inverse @ variability @ inverse).where(~(flat | flat.mT), inverse)

    release = feasible_directions(parameterization, theta) * zero[..., None]
    response = release @ model.curvature.matrix
    profile = (response * release).sum(2) - (response @ inverse * response).sum(2)
    slope, curvature = model.gradient.clamp(min=0), profile.clamp(min=_LEAST_CURVATURE)
    errors = Errors(
        covariance[:, wanted, wanted], (slope * zero)[:, wanted], (curvature * zero)[:, wanted]
    )
    lifts = release[:, wanted, wanted] * errors.one_sided(_ONE_SIGMA, most)[..., None]
    return errors._replace(covariance=errors.covariance + lifts.mT @ lifts)


def feasible_directions(parameterization: Parameterization, theta: Theta) -> Tensor:
    """Row k of each problem's matrix raises entry k, while others give way."""
    identity = torch.eye(theta.shape[1], dtype=theta.dtype, device=theta.device)
    return parameterization.reduced_gradient(theta, identity[:, None]).permute(1, 2, 0)


def positive_part(matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch n n"]:
    """The nearest matrix that can be a variance, which a sum of autocovariances need not be."""
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=0)[..., None, :] @ vectors.mT
