"""The seam between a kind of model and everything else."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.markov.parameters import Derivatives, Order, Parameters
from khmm_torch.runtime.batches import Index

Theta = Float[Tensor, "problems n"]
"""What is optimised, or a vector of its shape. It lives on the CPU, except in EM on a GPU."""
Matrices = Float[Tensor, "problems rows X"]
"""One matrix for each problem, or the rows of one for each control in turn."""
Initials = Float[Tensor, "problems initials X"]
Parts = dict[str, Tensor]
"""A model by name: its "matrix" and "initial", then any "sensor", "coefficients", "parameters"."""
Pass = Callable[[Parameters, Order, bool], Derivatives]
"""A forward-backward pass over some data. The last argument asks for the emissions' score too."""
LinearMap = Callable[[Float[Tensor, "problems m n"]], Float[Tensor, "problems m entries"]]


class Parameterization(Protocol):
    """A map from θ to `Parameters`, with the constraints on θ, its starts and its named parts.

    θ is feasible when it has no negative entry but the `unbounded` ones, keeps its held entries,
    and keeps the sums that `equalities` name. The entries in those sums are probabilities.
    """

    # The constraints

    @property
    def held(self) -> Theta:
        """NaN where an entry is free. Gradients of an estimate flow to the others."""

    @property
    def free(self) -> Bool[Tensor, "problems n"]:
        """Where `held` is NaN."""

    @property
    def unbounded(self) -> Bool[Tensor, "problems n"] | None:
        """The entries that may be negative. None says that θ is distributions, with an M step."""

    @property
    def equalities(self) -> Float[Tensor, "m n"]:
        """A matrix whose product with θ is the same at every feasible point."""

    def take(self, problems: Index) -> Self: ...

    def project(self, weights: Theta) -> Theta:
        """A feasible point near `weights`. Ones give the centre of the feasible set."""

    def reduced_gradient(self, theta: Theta, gradient: Float[Tensor, "*many problems n"]) -> Tensor:
        """The slope of raising each free entry, while others give way to keep the equalities."""

    # The likelihood

    @property
    def emissions(self) -> Float[Tensor, "problems codes X"]:
        """The known sensor, on the data's device."""

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """What an estimate's gradients reach, beside `held`: the emissions and any covariates."""

    def with_inputs(self, *inputs: Tensor) -> Self: ...

    @property
    def direct_entries(self) -> int:
        """θ begins with so many entries of a pass's own distributions, whose Hessian it gives."""

    @property
    def floats_each(self) -> int:
        """What one problem's `parameters` and their chain rule take, beyond θ."""

    def parameters(self, theta: Theta) -> Parameters:
        """One model per problem, or several in a row whose log-likelihoods add up."""

    def log_scales(self, theta: Theta) -> Float[Tensor, "problems codes"] | None:
        """The logarithm of what each row of their emissions was divided by, if θ bears on that."""

    def differentiate(self, theta: Theta, run: Pass, order: Order) -> Derivatives:
        """The pass at θ, with its derivatives carried back to θ by the chain rule.

        The Hessian is that of the direct entries alone.
        """

    def shards(self, sequences: Any) -> Iterator[tuple[Self, Any]]:
        """Parts of the `Sequences` whose log-likelihoods add up, each with its own model."""

    def support(self) -> Parameters:
        """Positive wherever some θ makes the model so, and far from underflow."""

    def prior_counts(
        self, pseudocount: float, cases: Float[Tensor, "problems X Y"] | None
    ) -> Theta | float:
        """What multiplies the log of each free entry. `cases` are those of a calibration."""

    def visits(self, theta: Theta, score: Theta) -> Theta:
        """The expected number of transitions that bear on each direct entry."""

    def em_update(self, theta: Theta, score: Theta) -> Theta:
        """The M step, or θ itself where that has no closed form."""

    # The starts

    @property
    def pilot(self) -> "Parameterization | None":
        """A simpler model of one matrix, whose maximum is the place to start."""

    def start(self, guess: Callable[[], Matrices], initial: Initials, draw: int = 0) -> Theta:
        """θ near the chain with these weights, if such a guess is of any use.

        What the guess leaves open has its usual value in draw 0, and is random in the others.
        """

    def are_relabellings(self, theta: Theta, other: Theta) -> Bool[Tensor, " problems"]:
        """Whether two points differ only in which state is which, where nothing else tells."""

    # The named parts

    @property
    def reported(self) -> slice:
        """The entries that flags are about. The others are nuisance parameters."""

    @property
    def estimated(self) -> tuple[str, ...]:
        """The parts beside the matrix that θ bears on."""

    @property
    def free_entries(self) -> Bool[Tensor, "problems rows X"]:
        """Those of the matrix that θ bears on."""

    @property
    def is_saturated(self) -> Bool[Tensor, " problems"]:
        """Whether the matrices are known to be free of all constraints."""

    def parts(self, theta: Theta) -> Parts:
        """The matrix has probabilities or rates, where the schedule's covariates are zero."""

    def transition(self, theta: Theta) -> Matrices:
        """The probabilities of a typical step."""

    def initial(self, theta: Theta) -> Initials:
        """In the shape that `start` takes."""

    def linearise(self, function: Callable[[Theta], Tensor], theta: Theta) -> LinearMap:
        """How some entries of `parts` or `transition`, flattened, change along directions in θ."""


def are_probabilities(model: Parameterization) -> Bool[Tensor, " n"]:
    return torch.from_numpy(model.equalities.numpy().any(0))


def may_be_negative(model: Parameterization) -> Bool[Tensor, "problems n"]:
    return model.free & False if model.unbounded is None else model.unbounded
