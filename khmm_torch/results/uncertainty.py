"""Standard errors and intervals, from the curvature at an estimate."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import one_hot

from khmm_torch.markov.parameterization import LinearMap, Parameterization, Theta, are_probabilities
from khmm_torch.markov.stochastic import TINY
from khmm_torch.optimize.curvature import Dense
from khmm_torch.optimize.implicit import through_expansion
from khmm_torch.optimize.model import UNKNOWN_VARIANCE, at_zero, inverse_curvature, quadratic_model
from khmm_torch.optimize.newton import expand_start
from khmm_torch.optimize.objective import Expansion, Objective
from khmm_torch.optimize.qp import Program
from khmm_torch.runtime.batches import Absent
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.gradients import implicit

LARGEST_ERROR = 0.5  # no probability varies more than this, so it stands for "unknown"
NEARLY_UNKNOWN = 0.999 * LARGEST_ERROR  # it reads as 0.5 at three decimals
_CAPPED = LARGEST_ERROR * (1 - 1e-6)  # the same after rounding
_ONE_SIGMA = math.erf(0.5**0.5)
_LEAST_CURVATURE = 1e-12  # keeps an entry at zero marked as one, even where the profile is flat
_ROUNDED_ZERO = 1e-12  # Newton's steps reach a zero exactly, but for rounding


class Errors(NamedTuple):
    """Raising an entry at zero by t costs `slope * t + curvature * t**2 / 2` in log-likelihood.

    Both are zero for every other entry. An estimate's are of its matrix, and where more than that
    was estimated, `joint` may have the covariance of it all. Those of θ have one axis for entries.
    """

    covariance: Float[Tensor, "*batch X*X X*X"]
    slope: Float[Tensor, "*batch X X"]
    curvature: Float[Tensor, "*batch X X"]
    joint: Float[Tensor, "*batch entries entries"] | Absent = None

    @property
    def stderr(self) -> Float[Tensor, "*batch X X"]:
        return deviations(self.covariance.diagonal(dim1=-2, dim2=-1)).reshape(self.slope.shape)

    def one_sided(self, level: float, most: Any = 1) -> Float[Tensor, "*batch X X"]:
        """The upper limit of entries at zero.

        It is the rule of three where the slope decides, and the normal limit where curvature does.
        """
        linear = self.slope / -math.log1p(-level)
        square = (
            self.curvature.where(self.curvature > 0, 1) / NormalDist().inv_cdf((1 + level) / 2) ** 2
        )
        limit = 2 / (linear + (linear.square() + 4 * square).sqrt())
        return limit.clamp(max=most).where(self.curvature > 0, 0)

    def interval(self, transition: Tensor, level: float) -> tuple[Tensor, Tensor]:
        limit, known = self.one_sided(level), (stderr := self.stderr) < _CAPPED
        width = (NormalDist().inv_cdf((1 + level) / 2) * stderr).where(self.curvature == 0, limit)
        # What a row's zeros may take, its other entries may lose.
        yielded = transition * (1 - limit.sum(-1, keepdim=True) * (stderr > 0))
        lower, upper = (transition - width).minimum(yielded), transition + width
        return lower.clamp(0, 1).where(known, 0), upper.clamp(0, 1).where(known, 1)

    def capped(self, are_probabilities: Bool[Tensor, " entries"] | bool = True) -> "Errors":
        shrink = LARGEST_ERROR / self.stderr.flatten(1).clamp(min=LARGEST_ERROR)
        shrink = shrink.where(torch.as_tensor(are_probabilities, device=CPU), 1)
        return self._replace(covariance=self.covariance * shrink[:, None] * shrink[:, :, None])

    def of(self, entries: slice) -> "Errors":
        covariance = self.covariance[:, entries, entries].contiguous()
        return Errors(covariance, self.slope[:, entries], self.curvature[:, entries])

    def carried(self, along: LinearMap, point: Theta, values: Tensor) -> "Errors":
        """From those of `point` to those of the `values` that a function has there."""
        covariance, is_zero = along(along(self.covariance).mT), self.curvature > 0
        if not is_zero.any():
            return Errors(covariance, torch.zeros_like(values), torch.zeros_like(values))
        # A value at zero is a multiple of the one entry at zero that raises it.
        sources = is_zero.any(0).nonzero()[:, 0]
        factor, source = along(one_hot(sources, point.shape[1]).double() * is_zero[:, None]).max(1)
        source = sources[source]
        is_multiple = values.abs() <= factor * (2 * point.gather(1, source) + _ROUNDED_ZERO)
        inverse = 1 / factor.where((factor > 0) & is_multiple, torch.inf)
        slope, curvature = (x.gather(1, source) for x in (self.slope, self.curvature))
        return Errors(covariance, slope * inverse, curvature * inverse**2)


@dataclass(frozen=True)
class Curvature:
    """An objective's quadratic model at θ, where it has the expansion `here`."""

    objective: Objective
    theta: Theta
    here: Expansion

    @classmethod
    def at(cls, objective: Objective, theta: Theta) -> "Curvature":
        """At the nearest point where the data is possible."""
        theta = objective.parameterization.project(theta)
        return cls.of(objective, *expand_start(objective, theta, dense=True))

    @classmethod
    def of(cls, objective: Objective, theta: Theta, here: Expansion) -> "Curvature":
        """Differentiable in θ and in the objective's inputs."""
        return cls(objective, theta, through_expansion(objective, theta, here))

    @cached_property
    def program(self) -> Program:
        return quadratic_model(self.objective, self.theta, self.here)

    @cached_property
    def zero(self) -> Bool[Tensor, "problems n"]:
        return at_zero(self.program, self.here)

    @cached_property
    def inverse(self) -> Float[Tensor, "problems n n"]:
        """With the entries at zero held there."""
        return inverse_curvature(self.program, self.zero)

    def errors(self, variability: Float[Tensor, "problems n n"] | None = None) -> Errors:
        """Of all θ: the inverse observed information, or a sandwich around the score's variance."""
        model, zero, inverse = self.objective.parameterization, self.zero, self.inverse
        covariance, is_probability = inverse, are_probabilities(model)
        if variability is not None:
            flat = (inverse.diagonal(dim1=1, dim2=2) > UNKNOWN_VARIANCE)[:, :, None]
            covariance = (inverse @ variability @ inverse).where(~(flat | flat.mT), inverse)
        if not zero.any():
            none = torch.zeros_like(self.theta)
            return Errors(covariance, none, none).capped(is_probability)
        assert isinstance(self.program.curvature, Dense)
        release = feasible_directions(model, self.theta) * zero[..., None]
        response = release @ self.program.curvature.matrix
        profile = (response * release).sum(2) - (response @ inverse * response).sum(2)
        slope, curvature = self.program.gradient.clamp(min=0), profile.clamp(min=_LEAST_CURVATURE)
        errors = Errors(covariance, slope * zero, curvature * zero)
        limits = errors.one_sided(_ONE_SIGMA, torch.where(is_probability, 1, torch.inf))
        release = release * limits[..., None]
        return errors._replace(covariance=covariance + release.mT @ release).capped(is_probability)


def deviations(variances: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """A held entry's is zero, and so is its gradient."""
    is_held = variances <= 0
    return variances.masked_fill(is_held, 1).sqrt().masked_fill(is_held, 0)


def feasible_directions(parameterization: Parameterization, theta: Theta) -> Tensor:
    """Row k of each problem's matrix raises entry k, while others give way."""
    identity = torch.eye(theta.shape[1], dtype=theta.dtype, device=theta.device)
    return parameterization.reduced_gradient(theta, identity[:, None]).permute(1, 2, 0)


def positive_part(matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch n n"]:
    """The nearest matrix that can be a variance, which a sum of autocovariances need not be."""
    values, vectors = torch.linalg.eigh(matrix.detach())
    kept = values.clamp(min=0)

    def pullback(cotangent: Tensor) -> list[Tensor]:
        """By divided differences, which unlike the eigenvectors' derivatives allow for ties."""
        rise, run = (x[..., None] + x[..., None, :] for x in (kept, values.abs()))
        return [vectors @ (vectors.mT @ cotangent @ vectors * rise / (run + TINY)) @ vectors.mT]

    return implicit(vectors * kept[..., None, :] @ vectors.mT, pullback, matrix)
