"""The seam between the forward-backward pass and the hardware that runs it."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.semiring import Semiring
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.runtime.batches import Absent


class Pieces(NamedTuple):
    """Weighted sums over consecutive pieces of the data: one chunk each, or several sequences.

    Derivatives are in the D entries of `Parameters.distributions`, but their last row is for the
    piece's first forward message, which is the initial distribution only if the piece `opens` a
    sequence. `half_hessian` plus its transpose is the piece's own Hessian, and `carry` is the
    centred sensitivity of the next piece's first message. docs/method.md derives both.

    Without `problem`, each problem is one whole piece that opens, and no others follow. With a
    Hessian, the `fisher_diagonal` may be left out. With `matrix_rows`, the score holds its last row
    only, and `matrix_score` has each step's term.
    """

    problem: Int[Tensor, " pieces"] | Absent
    opens: Bool[Tensor, " pieces"] | Absent
    value: Float[Tensor, " pieces"]
    score: Float[Tensor, "pieces rows X"] | Absent = None
    fisher_diagonal: Float[Tensor, "pieces rows X"] | Absent = None
    half_hessian: Float[Tensor, "pieces D D"] | Absent = None
    carry: Float[Tensor, "pieces D X"] | Absent = None
    emission_rows: Int[Tensor, " steps"] | Absent = None  # in all problems' emissions, end to end
    emission_score: Float[Tensor, "steps X"] | Absent = None
    matrix_rows: Int[Tensor, "steps X"] | Absent = None  # in all problems' distributions
    matrix_score: Float[Tensor, "steps X X"] | Absent = None


@runtime_checkable
class Backend(Protocol):
    """A module or object with these functions. Problems lie along every argument's first axis."""

    def pieces(
        self, parameters: Parameters, sequences: Sequences, order: Order, with_emissions: bool
    ) -> Iterator[Pieces]:
        """The log-likelihood and its derivatives up to `order`, in blocks that fit the budget."""

    def posteriors(
        self, parameters: Parameters, sequences: Sequences, semiring: Semiring, smooth: bool
    ) -> Float[Tensor, "steps X"]:
        """Each state's share of the paths up to each step, or if `smooth` of the whole paths.

        The sequences' steps lie end to end. The result need not be differentiable, and shares
        below 1e-200 may be lost. A step that no path reaches has no positive share.
        """

    def posterior_gradient(
        self,
        parameters: Parameters,
        sequences: Sequences,
        smooth: bool,
        cotangent: Float[Tensor, "steps X"],
    ) -> Parameters:
        """Of the summed `posteriors` times a cotangent, wherever a pass is reliable."""

    def best_path(self, parameters: Parameters, sequences: Sequences) -> Int[Tensor, " steps"]:
        """With -1 at some step if that path is impossible, or takes an entry below `SAFE_ENTRY`."""
