"""What a forward-backward pass takes from a parameterization, and what it gives back."""

import enum
from typing import NamedTuple

from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.runtime.batches import Absent

LEAK = 1e-100
"""A pass adds this to every transition and initial probability. Rescaled messages would otherwise
lose a state for good once its probability underflows."""
STEEPEST_SCORE = 1e40
"""Below this score, the paths that need the leak weigh under 1e-60 of the others."""
SAFE_ENTRY = 1 / STEEPEST_SCORE
"""A score is an expected count over its entry, so entries this large are reliable for any data."""
NO_COUNT = 1e-30
"""A row with a smaller expected count has it from the leak alone."""


class Order(enum.IntEnum):
    """How much a pass computes. Each order includes those before it."""

    VALUE = 0
    SCORE = 1
    FISHER_DIAGONAL = 2
    HESSIAN = 3


class Parameters(NamedTuple):
    """An initial distribution, a table of K transition matrices, and emissions.

    `distributions` stacks the rows of each matrix and then the initial distribution, so that one
    Hessian covers them all. Row c + 1 of `emissions` is the likelihood of code c in each state.
    """

    distributions: Float[Tensor, "*batch K*X+1 X"]
    emissions: Float[Tensor, "*batch codes X"]

    @property
    def states(self) -> int:
        return self.distributions.shape[-1]

    @property
    def transitions(self) -> Float[Tensor, "*batch K X X"]:
        return self.distributions[..., :-1, :].unflatten(-2, (-1, self.states))

    @property
    def initial(self) -> Float[Tensor, "*batch X"]:
        return self.distributions[..., -1, :]


class Derivatives(NamedTuple):
    """The log-likelihood and its derivatives in `distributions`, or in θ once pulled back.

    An entry times its score is its expected count. The diagonal of the empirical Fisher
    information sums the squares of the score's terms, and is a cheap stand-in for the Hessian's.
    It serves only as a scale. So it may be rough inside long gaps, and beside a Hessian that is
    concave within the rows it may come from that one's diagonal.
    """

    value: Float[Tensor, " problems"]
    score: Float[Tensor, "problems *entries"] | Absent = None
    fisher_diagonal: Float[Tensor, "problems *entries"] | Absent = None
    hessian: Float[Tensor, "problems n n"] | Absent = None
    emission_score: Float[Tensor, "problems codes X"] | Absent = None

    @property
    def leaked(self) -> Float[Tensor, " problems"]:
        """The expected number of transitions that only the leak allows."""
        return LEAK * self.score.abs().flatten(1).sum(1)

    @property
    def reliable(self) -> Bool[Tensor, " problems"]:
        """False where the data is impossible, or so near it that the leak matters."""
        if self.score is None:
            return self.value.isfinite()
        return self.value.isfinite() & (self.score.abs().flatten(1).sum(1) < STEEPEST_SCORE)
