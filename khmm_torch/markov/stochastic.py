"""The parameterizations whose θ holds the probabilities themselves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.markov.parameterization import Initials, LinearMap, Matrices, Parts, Pass, Theta
from khmm_torch.markov.parameters import NO_COUNT, Derivatives, Order, Parameters
from khmm_torch.runtime.batches import Index, each
from khmm_torch.runtime.devices import CPU, on_host

TINY = 1e-300
"""Added to a denominator whose numerator vanishes with it, so that the ratio is zero."""
Array = Any  # a tensor, or an array of NumPy


class _Split(NamedTuple):
    """What is held, by rows. `even` stands in for weights that are all zero."""

    free: Bool[Tensor, "problems rows width"]
    even: Bool[Tensor, "problems rows width"]
    held: Float[Tensor, "problems rows width"]
    remainder: Float[Tensor, "problems rows 1"]


class Distributions:
    """The constraints on a θ that is a row of distributions, each over `width` outcomes."""

    held: Theta

    @property
    def unbounded(self) -> None:
        return None

    @property
    def width(self) -> int:
        raise NotImplementedError

    @cached_property
    def free(self) -> Bool[Tensor, "problems n"]:
        return self.held.isnan()

    @cached_property
    def equalities(self) -> Float[Tensor, "rows n"]:
        return torch.from_numpy(np.eye(self.held.shape[1] // self.width).repeat(self.width, 1))

    def rows(self, theta: Shaped[Array, "*problems n"]) -> Shaped[Array, "*problems rows width"]:
        *batch, size = theta.shape
        return theta.reshape(*batch, size // self.width, self.width)

    def project(self, weights: Theta) -> Theta:
        """Free entries share what their row's held ones leave, in proportion to `weights`."""
        return self._projected(self.rows(weights))

    def _projected(self, weights: Float[Tensor, "problems rows width"]) -> Theta:
        # A graph cannot be kept, since a backward pass frees it.
        rows = self._split() if self.held.requires_grad else self._kept_split
        weights = weights.clamp(min=0).where(rows.free, 0)
        weights = weights.where(weights.sum(2, keepdim=True) > 0, rows.even)
        shares = weights / weights.sum(2, keepdim=True)
        return rows.held.addcmul(shares, rows.remainder).flatten(1)

    def _split(self) -> _Split:
        free, held = self.rows(self.free), self.rows(self.held).nan_to_num(0.0)
        is_open = free.any(2, keepdim=True)
        remainder = (1 - held.sum(2, keepdim=True)).clamp(min=0) * is_open
        return _Split(free, free | ~is_open, held, remainder)

    _kept_split = cached_property(_split)

    def reduced_gradient(self, theta: Theta, gradient: Float[Tensor, "*many problems n"]) -> Tensor:
        """The other free entries of a row give way in proportion to their size."""
        sizes, gradient = self.rows(theta * self.free), self.rows(gradient)
        shares = sizes / sizes.sum(2, keepdim=True).clamp(min=TINY)
        return (gradient - (shares * gradient).sum(-1, keepdim=True)).flatten(-2) * self.free

    def visits(self, theta: Theta, score: Theta) -> Theta:
        counts = self.rows(theta * score)
        return counts.sum(2, keepdim=True).expand_as(counts).flatten(1)

    def em_update(self, theta: Theta, score: Theta) -> Theta:
        counts = self.rows(theta * score)
        weights = counts.where(counts.sum(2, keepdim=True) > NO_COUNT, self.rows(theta))
        return self._projected(weights)


@dataclass(frozen=True)
class Stochastic(Distributions):
    """P itself: θ is the transition matrix row by row, and then the initial distribution.

    Unlike logits, this can reach a zero and leave it again. Several `matrices` follow each other.
    """

    held: Theta
    emissions: Float[Tensor, "problems codes X"]
    matrices: int = field(default=1, kw_only=True)

    @cached_property
    def states(self) -> int:
        return self.emissions.shape[2]

    @cached_property
    def width(self) -> int:
        return self.states

    @cached_property
    def height(self) -> int:
        """The rows of all its matrices."""
        return self.matrices * self.states

    @property
    def direct_entries(self) -> int:
        return self.held.shape[1]

    @property
    def floats_each(self) -> int:
        return 0

    @property
    def pilot(self) -> "Stochastic | None":
        return None

    @property
    def reported(self) -> slice:
        return slice(self.height * self.states)

    @cached_property
    def estimated(self) -> tuple[str, ...]:
        return ("initial",) if self.initial(self.free.numpy()).any() else ()

    @cached_property
    def free_entries(self) -> Bool[Tensor, "problems rows X"]:
        return self.transition(self.free)

    @property
    def is_saturated(self) -> Bool[Tensor, " problems"]:
        return self.free_entries.all((1, 2))

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return (self.emissions,)

    def with_inputs(self, *inputs: Tensor) -> Self:
        return replace(self, emissions=inputs[0])

    def take(self, problems: Index) -> Self:
        return replace(self, held=self.held[problems], emissions=self.emissions[problems])

    def transition(self, theta: Shaped[Array, "problems n"]) -> Shaped[Array, "problems rows X"]:
        return self.rows(theta)[:, : self.height]

    def initial(self, theta: Shaped[Array, "problems n"]) -> Shaped[Array, "problems initials X"]:
        return self.rows(theta)[:, self.height :]

    def parts(self, theta: Theta) -> Parts:
        rows = self.rows(theta)
        return {"matrix": rows[:, : self.height], "initial": rows[:, self.height]}

    def linearise(self, function: Callable[[Theta], Tensor], theta: Theta) -> LinearMap:
        """Every part is linear in θ already."""
        return lambda along: function(along.flatten(0, 1)).unflatten(0, along.shape[:2])

    def parameters(self, theta: Theta) -> Parameters:
        return Parameters(self.rows(theta).to(self.emissions.device), self.emissions)

    def log_scales(self, theta: Theta) -> None:
        return None

    def differentiate(self, theta: Theta, run: Pass, order: Order) -> Derivatives:
        value, score, fisher, hessian, slope = run(self.parameters(theta), order, False)
        parts = (value, *(each(lambda x: x.flatten(1), x) for x in (score, fisher)), hessian)
        return Derivatives._make([*(on_host(*parts) if theta.is_cpu else parts), slope])

    def shards(self, sequences: Sequences) -> Iterator[tuple[Self, Sequences]]:
        yield self, sequences

    def support(self) -> Parameters:
        return self.parameters(self.project(torch.ones_like(self.held)))

    def are_relabellings(self, theta: Theta, other: Theta) -> Bool[Tensor, " problems"]:
        return torch.zeros(len(theta), dtype=torch.bool, device=CPU)

    def prior_counts(
        self, pseudocount: float, cases: Float[Tensor, "problems X Y"] | None
    ) -> Theta | float:
        return pseudocount

    def of(self, transition: Matrices, initial: Initials) -> Theta:
        """θ from weights in the shapes that `transition` and `initial` return, or one matrix."""
        if transition.shape[1] < self.height:
            transition = transition.repeat(1, self.matrices, 1)
        return self._projected(torch.cat([transition, initial], 1))

    def start(self, guess: Callable[[], Matrices], initial: Initials, draw: int = 0) -> Theta:
        return self.of(guess(), initial)


def neutral(states: int) -> Float[Tensor, "1 X X"]:
    """Weights that know nothing. They lean to staying, and are uneven to be no saddle point."""
    uneven = 1 + np.random.default_rng(0).random((1, states, states)) / 2
    return torch.from_numpy(uneven + np.eye(states) * states / 2)


class SharedTransition(Stochastic):
    """One transition matrix for several groups of sequences, each with its initial distribution."""

    @cached_property
    def entries(self) -> Int[Tensor, "groups D"]:
        """Where in θ each group's model has its entries."""
        places = self.rows(torch.arange(self.held.shape[1], device=CPU))
        shared, initials = places[: self.states].flatten(), places[self.states :]
        return torch.cat([shared.expand(len(initials), -1), initials], 1)

    def parameters(self, theta: Theta) -> Parameters:
        rows = self.rows(theta[:, self.entries].flatten(0, 1)).to(self.emissions.device)
        return Parameters(rows, self.emissions.repeat_interleave(len(self.entries), 0))

    def differentiate(self, theta: Theta, run: Pass, order: Order) -> Derivatives:
        def add_vectors(vectors: Tensor) -> Theta:
            return torch.zeros_like(theta).index_add(1, self.entries.flatten(), vectors.flatten(1))

        whole = super().differentiate(theta, run, order)
        groups = each(lambda x: x.unflatten(0, (len(theta), -1)), whole)
        return Derivatives(
            groups.value.sum(1),
            each(add_vectors, groups.score),
            each(add_vectors, groups.fisher_diagonal),
            each(self.add_matrices, groups.hessian),
        )

    def add_matrices(self, matrices: Float[Tensor, "problems groups D D"]) -> Tensor:
        """Add up matrices over each group's own entries, in one over those of θ."""
        size = self.held.shape[1]
        cells = (self.entries[:, :, None] * size + self.entries[:, None]).flatten()
        total = matrices.new_zeros(len(matrices), size**2).index_add(1, cells, matrices.flatten(1))
        return total.unflatten(1, (size, size))
