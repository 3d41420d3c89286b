"""The constraints on a θ whose sums overlap, as those of rows with tied entries do."""

from functools import cached_property

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.stochastic import TINY

_MET = 1e-14  # a sum this close to one needs no further step
MISSED = 1e-9  # and one that stays this far away cannot be met
_MOST_STEPS = 100  # an entry that the sums force to zero falls by a factor e in each
_DEPENDENT = 1e-13  # sums this close to dependent count as one
_OPENING = 1e-3  # added to weights whose zeros leave no feasible point


class LinearSums:
    """Each row of `equalities`, which has no negative entry, times θ is one."""

    held: Theta
    equalities: Float[Tensor, "m n"]
    may_be_negative: Bool[Tensor, " n"]

    @cached_property
    def free(self) -> Bool[Tensor, "problems n"]:
        return self.held.isnan()

    @property
    def unbounded(self) -> Bool[Tensor, "problems n"]:
        return self.may_be_negative.expand_as(self.held)

    def shortfalls(self, theta: Theta) -> Float[Tensor, "problems m"]:
        return 1 - theta @ self.equalities.mT

    def project(self, weights: Theta) -> Theta:
        """The feasible point nearest in relative entropy. So a lone row is simply rescaled."""
        weights = weights.where(self.unbounded, weights.clamp(min=0))
        weights = weights.where(self.free, self.held.detach())
        theta = self._rescaled(weights)
        if (stuck := (self.shortfalls(theta).abs() > MISSED).any(1, keepdim=True)).any():
            summed = self.free & self.equalities.any(0)
            theta = self._rescaled(weights + _OPENING * summed).where(stuck, theta)
        return theta

    def _rescaled(self, theta: Theta) -> Theta:
        """Newton's method on the multipliers of the sums."""
        matrix, uses = self.equalities, self.equalities.sum(0).clamp(min=1)
        for _ in range(_MOST_STEPS):
            sizes, shortfalls = theta * self.free, self.shortfalls(theta)
            sums = sizes @ matrix.mT
            if not ((shortfalls.abs() > _MET) & (sums > 0)).any():
                break
            # In logarithms, one step settles a sum that shares no entry.
            wanted = sums * (shortfalls / (sums + TINY)).clamp(min=_MET - 1).log1p()
            multipliers = self._solved(sizes / uses, wanted)
            theta = theta * (multipliers @ matrix / uses * self.free).clamp(max=1).exp()
        return theta

    def reduced_gradient(self, theta: Theta, gradient: Float[Tensor, "*many problems n"]) -> Tensor:
        """The other free entries of its sums give way in proportion to their size."""
        sizes = theta * self.free * self.equalities.any(0)
        if sizes.any():
            multipliers = self._solved(sizes, (sizes * gradient) @ self.equalities.mT)
            gradient = gradient - multipliers @ self.equalities
        return gradient * self.free

    def _solved(self, weights: Theta, right: Float[Tensor, "*many problems m"]) -> Tensor:
        gram = (self.equalities * weights[:, None]) @ self.equalities.mT
        diagonal = gram.diagonal(dim1=1, dim2=2)
        scale = diagonal.where(diagonal > 0, torch.inf).rsqrt()
        scaled = (gram * scale[:, None] * scale[..., None]).nan_to_num(0.0, 0.0, 0.0)
        inverse = torch.linalg.pinv(scaled, rtol=_DEPENDENT, hermitian=True)
        return scale * (inverse @ (scale * right)[..., None])[..., 0]
