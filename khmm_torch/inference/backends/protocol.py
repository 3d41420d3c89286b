"""The seam between the forward-backward pass and the hardware that runs it."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.sequences import Sequences, Steps
from khmm_torch.inference.semiring import LogScaled, Semiring
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.runtime.batches import Absent


class Pieces(NamedTuple):
    """Weighted sums over consecutive pieces of the data: one chunk each, or several sequences.

    Derivatives are in the D entries of `Parameters.distributions`, but their last row is for the
    piece's first forward message, which is the initial distribution only if the piece `opens` a
    sequence. `half_hessian` plus its transpose is the piece's own Hessian, and `carry` is the
    centred sensitivity of the next piece's first message. docs/method.md derives both.
    """

    problem: Int[Tensor, " pieces"]
    opens: Bool[Tensor, " pieces"]
    value: Float[Tensor, " pieces"]
    score: Float[Tensor, "pieces rows X"] | Absent = None
    fisher_diagonal: Float[Tensor, "pieces rows X"] | Absent = None
    half_hessian: Float[Tensor, "pieces D D"] | Absent = None
    carry: Float[Tensor, "pieces D X"] | Absent = None
    emission_rows: Int[Tensor, " steps"] | Absent = None  # in all problems' emissions, end to end
    emission_score: Float[Tensor, "steps X"] | Absent = None


class Backend(Protocol):
    """A module with these functions. Problems lie along the first axis of every argument."""

    def pieces(
        self, parameters: Parameters, sequences: Sequences, order: Order, with_emissions: bool
    ) -> Iterator[Pieces]:
        """The log-likelihood and its derivatives up to `order`, in blocks that fit the budget."""

    def messages(
        self, parameters: Parameters, steps: Steps, semiring: Semiring, backward: bool
    ) -> LogScaled:
        """A vector over the states for each step, on any scale. It need not be differentiable.

        The forward message α leaves the step's own emission out, and the backward message β
        includes it. Entries below 1e-270 of their step's largest may be lost.
        """
