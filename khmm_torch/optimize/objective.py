"""The seam between the optimiser and whatever it maximises."""

from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Float64
from torch import Tensor

from khmm_torch.markov.parameterization import Parameterization, Theta, are_probabilities
from khmm_torch.markov.parameters import Derivatives, Order
from khmm_torch.runtime.batches import Absent, Index
from khmm_torch.runtime.records import Packed
from khmm_torch.runtime.sharing import Halt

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


class CompiledObjective(NamedTuple):
    """A log-likelihood that compiled code can call, plus `pseudocount` times each free entry's log.

    `call(routine, record, p, p + 1)` expands problem p's log-likelihood around `theta`. The record
    is `score` or `hessian`, or else `sample` for a rough Hessian where that problem is `sampled`.
    θ is a row of distributions over `width` outcomes.
    """

    width: int
    pseudocount: float
    routine: int
    score: Packed
    hessian: Packed
    sample: Packed
    sampled: Bool[np.ndarray, " problems"]
    steps: int  # in the data of all its problems, whatever their weights
    hessian_cost: int  # in expansions for the score
    theta: Float64[np.ndarray, " n"]
    value: Float64[np.ndarray, " 1"]
    gradient: Float64[np.ndarray, " n"]
    half_hessian: Float64[np.ndarray, "n n"]  # the Hessian is this plus its transpose
    halt: Halt  # it ends the running expansion, and the search


class Objective(Protocol):
    """A batch of independent functions of θ, each a log-likelihood plus a log-prior."""

    @property
    def parameterization(self) -> Parameterization: ...

    @property
    def steps(self) -> Float[Tensor, " problems"]:
        """How many observations there are, each counted by its weight."""

    @property
    def has_cheap_hessian(self) -> bool:
        """Whether the whole Hessian costs less than the products with it that a step needs."""

    @property
    def is_compiled(self) -> bool:
        """Whether it offers `compiled`."""

    def compiled(self, problems: slice) -> CompiledObjective:
        """Some problems, with room of their own. Any thread may ask."""

    def take(self, problems: Index) -> Self: ...

    def value(self, theta: Theta) -> Float[Tensor, " problems"]:
        """The value that `expand` gives with a gradient, at the least cost."""

    def expand(self, theta: Theta, order: Order) -> Expansion: ...

    def likelihood(self, theta: Theta, order: Order) -> Derivatives:
        """The data's term alone, with derivatives in the held entries too."""

    # For the gradients of an estimate

    def slopes(self, theta: Theta) -> list[Tensor]:
        """Of the data's term: in all of θ, and in each of the parameterization's `inputs`."""

    def log_likelihood(self, theta: Theta) -> Float[Tensor, " problems"]:
        """The same term, differentiable in both to any order."""

    def with_inputs(self, *inputs: Tensor) -> Self: ...

    def prior_derivative(self, theta: Theta, order: int) -> Theta:
        """Entry by entry."""


def pulled_inside(
    objective: Objective, theta: Theta, which: Bool[np.ndarray, " problems"]
) -> Theta:
    """Mix θ's probabilities with even ones: the more, the less data there is behind their zeros."""
    if not which.any():
        return theta
    model = objective.parameterization
    free = model.free.numpy()
    entries = free[:, model.reported].shape[1]
    share = _PULL * entries / np.maximum(objective.steps.numpy()[:, None], 1)
    pulled = which[:, None] & free & are_probabilities(model).numpy()
    shares = torch.from_numpy(share.clip(_LEAST_PULL, _MOST_PULL) * pulled)
    return theta.lerp(model.project(torch.ones_like(theta)), shares)
