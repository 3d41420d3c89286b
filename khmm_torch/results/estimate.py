"""What a fit in discrete time returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import confidence_level
from khmm_torch.markov.model import HMM
from khmm_torch.markov.stationary import long_run
from khmm_torch.results import display
from khmm_torch.results.archive import load_estimate, save_estimate
from khmm_torch.results.derived import extrapolated_limits
from khmm_torch.results.fitted import Fitted
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.storage import PathLike

_FORMAT_VERSION = 3


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Fitted):
    """A fitted chain, with its uncertainty and anything that needs saying about it.

    The estimators and `Estimate.load` make one. Printing it shows the matrix, its errors and its
    flags, and `estimate[index]` selects problems of a batch, whose shape is written (...).

    Errors are computed when first asked for, which takes one more pass over the data. Until then
    the estimate keeps a compact copy of that data.

    Attributes:
        model: The fitted transition matrix and initial distribution, with the sensor. With
            covariates, the matrix is that where they are zero. With controls, it and all that is
            said of its entries or rows has an axis for them, as in (..., K, X, X).
        method: The name of the estimator.
        iterations: Newton steps or EM iterations, of shape (...).
        status: The sum of each problem's `Status` flags, of shape (...).
        rows_without_evidence: Whether each state's row is a guess, of shape (..., X).
        coefficients: Each covariate's effect on the log-odds of each transition against staying,
            of shape (..., K, X, X). None without covariates.
        parameters: Those of `fit_model`, of shape (..., n). Otherwise None.
        initial_coefficients: With `initial_covariates`, each covariate's effect on the log-odds of
            each first state, of shape (..., K, X). They are against the first that the data allows.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.random_hmm(3, 3, batch=4, seed=0)
        >>> batch = khmm.fit(khmm.sample(model, 5000, seed=1), model.sensor)
        >>> batch.transition.shape, batch[0].stderr.shape, batch.status.tolist()
        (torch.Size([4, 3, 3]), torch.Size([3, 3]), [0, 0, 0, 0])
    """

    model: HMM

    _has_rates: ClassVar[bool] = False

    @property
    def transition(self) -> Float[Tensor, "*batch X X"]:
        """The estimated matrix, of shape (..., X, X). Entry [i, j] is from state i to state j."""
        return self.model.transition

    @property
    @eager
    def stationary(self) -> Float[Tensor, "*batch X"]:
        """The long-run share of each state, of shape (..., X).

        If the chain is `REDUCIBLE`, it is the one reached from a uniform start. With controls, it
        has shape (..., K, X), for the chain that is kept under each.
        """
        transition = self.transition.double()
        return long_run(transition.where(transition >= 0, 0)).to(self.transition.dtype)

    @eager
    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Tensor, "*batch X X"], Float[Tensor, "*batch X X"]]:
        """Each entry's confidence interval, inside [0, 1]. An entry at zero gets a one-sided one.

        Where zero lies outside the range of a covariate, they widen to those on the logit scale.

        Args:
            level: The share of such intervals that should hold the truth.

        Returns:
            The lower and the upper limits, each of shape (..., X, X).

        Examples:
            >>> import khmm_torch as khmm
            >>> lower, upper = khmm.fit([0, 0, 1, 1] * 100, [[1, 0], [0, 1]]).interval(0.9)
            >>> print(f"{lower[0, 1]:.2f} to {upper[0, 1]:.2f}")
            0.44 to 0.56
        """
        level = confidence_level(level, "level")
        lower, upper = self._errors.interval(self.transition.cpu().double(), level)
        if effects := each(Tensor.cpu, self._effects):
            matrix = effects.at(torch.zeros_like(effects.centre), has_rates=False)
            far = extrapolated_limits(matrix, self._errors.stderr, effects.free, level)
            is_far = effects.is_far[..., None, None]
            lower, upper = (
                lower.minimum(far[0]).where(is_far, lower),
                upper.maximum(far[1]).where(is_far, upper),
            )
        return self._result(lower), self._result(upper)

    @eager
    def __repr__(self) -> str:
        return display.describe(self, "_errors" in vars(self), "_alternatives" in vars(self))

    @eager
    def __str__(self) -> str:
        return display.describe(
            self,
            with_errors=self._free.shape[-1] ** 2 * (self._controls or 1) <= display.MOST_STATES**2,
            with_alternatives=True,
        )

    @eager
    def plot(
        self, labels: Sequence[str] | None = None, ax: Any = None, *, control: int | None = None
    ) -> Any:
        """Draw one problem's matrix as a heat map with standard errors, under any flags.

        Args:
            labels: A name for each of the X states. The default is `states`.
            ax: Matplotlib axes to draw on. The default makes a new figure.
            control: Whose matrix to draw, in a fit with controls. The default is 0.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import khmm_torch as khmm
            >>> estimate = khmm.fit([0, 0, 1, 1] * 100, [[1, 0], [0, 1]])
            >>> estimate.plot(["off", "on"]).savefig("transition.png")
        """
        self._require_one_problem()
        shown, covariates = self._for_display()
        numbers = [x.detach().cpu() for x in (shown.transition, shown._errors.stderr)]
        titles = [f"At covariates of {covariates}"] * (shown is not self)
        if control is not None and control not in range(self._controls or 0):
            raise ValueError(f"control is {control!r}, but this fit has {self._controls or 'none'}")
        if self._controls:
            numbers = [x[control or 0] for x in numbers]
            titles = [f"Control {control or 0}, of 0 to {self._controls - 1}"]
        names = self.states if labels is None else labels
        return display.heat_map(numbers[0], numbers[1], int(self.status), names, ax, *titles)

    @eager
    def save(self, path: PathLike) -> None:
        """Write everything but the data to a NumPy archive, which holds no code.

        Args:
            path: The file, which is replaced only once the new one is whole.

        Examples:
            >>> import khmm_torch as khmm
            >>> khmm.fit([0, 0, 1, 1] * 100, [[1, 0], [0, 1]]).save("estimate.npz")
        """
        save_estimate(self, path, "Estimate", _FORMAT_VERSION)

    @staticmethod
    @eager
    def load(path: PathLike, device: torch.device | str = "cpu") -> "Estimate":
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The file.
            device: Where the tensors go.

        Returns:
            The estimate with its errors, but with no graph for gradients.

        Examples:
            >>> import khmm_torch as khmm
            >>> khmm.two_step([0, 0, 1, 1] * 100, [[1, 0], [0, 1]]).save("estimate.npz")
            >>> khmm.Estimate.load("estimate.npz").method
            'two_step'
        """
        return load_estimate(Estimate, HMM, path, _FORMAT_VERSION, device)
