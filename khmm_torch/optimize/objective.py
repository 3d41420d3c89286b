"""The seam between the optimiser and whatever it maximises."""

from typing import NamedTuple, Protocol, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.parameterization import Parameterization, Theta
from khmm_torch.markov.parameters import Derivatives, Order
from khmm_torch.runtime.batches import Absent, Index

_PULL = 4  # a start is pulled inside as if by this many observations of each reported entry
_LEAST_PULL, _MOST_PULL = 0.01, 0.5  # enough to open every path, and not to lose the start


class Expansion(NamedTuple):
    """An objective around θ, up to the order asked for. Held entries have no derivatives here.

    The value is -inf where the free entries make the data impossible, or next to it.
    """

    value: Float[Tensor, " problems"]
    gradient: Theta | Absent = None
    visits: Theta | Absent = None
    fisher_diagonal: Theta | Absent = None
    hessian: Float[Tensor, "problems n n"] | Absent = None


class Objective(Protocol):
    """A batch of independent functions of θ, each a log-likelihood plus a log-prior."""

    @property
    def parameterization(self) -> Parameterization: ...

    @property
    def steps(self) -> Float[Tensor, " problems"]:
        """How many observations there are."""

    @property
    def has_cheap_hessian(self) -> bool:
        """Whether the whole Hessian costs less than the products with it that a step needs."""

    def take(self, problems: Index) -> Self: ...

    def value(self, theta: Theta) -> Float[Tensor, " problems"]:
        """The value that `expand` gives with a gradient, at the least cost."""

    def expand(self, theta: Theta, order: Order) -> Expansion: ...

    def likelihood(self, theta: Theta, order: Order, with_emissions: bool = False) -> Derivatives:
        """The data's term alone, with derivatives in the held entries too."""

    def prior_third_derivative(self, theta: Theta) -> Theta:
        """Entry by entry. The gradient of a Newton step needs it."""


def pulled_inside(objective: Objective, theta: Theta, which: Bool[Tensor, " problems"]) -> Theta:
    """Mix in the centre of the feasible set: the more, the less data there is behind θ's zeros."""
    parameterization = objective.parameterization
    entries = theta[:, parameterization.reported].shape[1]
    share = (_PULL * entries / objective.steps[:, None]).clamp(_LEAST_PULL, _MOST_PULL)
    mixed = theta.lerp(parameterization.project(torch.ones_like(theta)), share)
    return mixed.where(which[:, None] & parameterization.free, theta)
