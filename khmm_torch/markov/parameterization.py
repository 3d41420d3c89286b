"""The seam between a kind of model and everything else."""

from typing import Protocol, Self

from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.parameters import Derivatives, Parameters
from khmm_torch.runtime.batches import Index

Theta = Float[Tensor, "problems n"]
"""What is optimised, or a vector of its shape. It lives on the CPU, except in EM on a GPU."""


class Parameterization(Protocol):
    """A map from θ to `Parameters`, with the constraints on θ.

    θ is feasible when it has no negative entry but the `unbounded` ones, keeps its held entries,
    and keeps the sums that `equalities` name.
    """

    @property
    def held(self) -> Theta:
        """NaN where an entry is free. Gradients of an estimate flow to the others."""

    @property
    def free(self) -> Bool[Tensor, "problems n"]:
        """Where `held` is NaN."""

    @property
    def unbounded(self) -> Bool[Tensor, "problems n"] | None:
        """The entries that may be negative. None says that θ has nothing but probabilities."""

    @property
    def emissions(self) -> Float[Tensor, "problems codes X"]:
        """The known sensor, on the data's device. Gradients of an estimate flow to it."""

    @property
    def reported(self) -> slice:
        """The entries that get errors. The others are nuisance parameters."""

    @property
    def equalities(self) -> Float[Tensor, "m n"]:
        """A matrix whose product with θ is the same at every feasible point."""

    def take(self, problems: Index) -> Self: ...

    def parameters(self, theta: Theta) -> Parameters:
        """One model per problem, or several in a row whose log-likelihoods add up."""

    def pull_back(self, theta: Theta, derivatives: Derivatives) -> Derivatives:
        """The chain rule: from derivatives in `parameters(theta)` to each problem's in θ."""

    def project(self, weights: Theta) -> Theta:
        """A feasible point near `weights`. Ones give the centre of the feasible set."""

    def reduced_gradient(self, theta: Theta, gradient: Float[Tensor, "*many problems n"]) -> Tensor:
        """The slope of raising each free entry, while others give way to keep the equalities."""

    def visits(self, theta: Theta, score: Theta) -> Theta:
        """The expected number of transitions that bear on each entry."""

    def em_update(self, theta: Theta, score: Theta) -> Theta:
        """The M step, or θ itself where that has no closed form."""
