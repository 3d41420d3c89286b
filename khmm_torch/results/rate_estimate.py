"""What a fit in continuous time returns."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import confidence_level, non_negative
from khmm_torch.data.classes import as_fitted
from khmm_torch.data.naming import by_label
from khmm_torch.data.observations import ArrayLike
from khmm_torch.markov.rate_model import RateModel, checked_covariate_rows, over_times
from khmm_torch.markov.tables import in_periods
from khmm_torch.results import rate_display
from khmm_torch.results.archive import load_estimate, save_estimate
from khmm_torch.results.derived import limits
from khmm_torch.results.deriving import origins
from khmm_torch.results.fitted import Fitted
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.storage import PathLike

_FORMAT_VERSION = 2
_PLOTTED_TIMES = 101


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RateEstimate(Fitted):
    """A fitted chain in continuous time, with its uncertainty and whatever needs saying about it.

    `fit_rates` makes one, and so does `fit_model` with `times`. Printing it shows the rates, the
    hazard ratios and the mean time in each state, and `estimate[index]` selects problems of a
    batch, whose shape is written (...).

    Attributes:
        model: The fitted `RateModel`, for decoding and simulation.
        method: The name of the estimator.
        iterations: Newton steps, of shape (...).
        status: The sum of each problem's `Status` flags, of shape (...).
        rows_without_evidence: Whether each state's rates are a guess, of shape (..., X).
        coefficients: The logarithm of each covariate's hazard ratio on each rate, of shape
            (..., K, X, X). Each period after a cut follows, against the first. None without either.
        parameters: Those of `fit_model`, of shape (..., n). Otherwise None.
        initial_coefficients: With `initial_covariates`, each covariate's effect on the log-odds of
            each first state, of shape (..., K, X). They are against the first that the data allows.

    Examples:
        >>> import khmm_torch as khmm
        >>> y, times = [0, 0, 0, 1, 1, 1] * 50, [0.5 * k for k in range(300)]
        >>> print(khmm.fit_rates(y, times, [[1, 0], [0, 1]]).rates.round(decimals=1))
        tensor([[-1.1000,  1.1000],
                [ 1.1000, -1.1000]], dtype=torch.float64)
    """

    model: RateModel
    _follow_up: Float[Tensor, "*batch"]  # the longest time from a sequence's first step to its last

    _has_rates: ClassVar[bool] = True
    _per_problem: ClassVar[tuple[str, ...]] = (*Fitted._per_problem, "_follow_up")

    @property
    def rates(self) -> Float[Tensor, "*batch X X"]:
        """The generator, of shape (..., X, X), per unit of time and at covariates of zero.

        Entry [i, j] is the rate from state i to state j, and each row sums to zero. With cuts it is
        that of the first period, and `derive("rates")` has all.
        """
        return self.model.rates

    @eager
    def transition(
        self, t: float | ArrayLike, covariates: ArrayLike | None = None, *, since: Any = None
    ) -> Float[Tensor, "*batch X X"]:
        """The probability of being in state j a time t after being in i.

        For its errors there is `derive("transition", after=t)`.

        Args:
            t: A time, or several, in the unit of `times`.
            covariates: Shape (..., K), or by name, constant over that time. The default is zero.
            since: With cuts: the time or date at which it is in i. The default is the earliest in
                the data.

        Returns:
            Matrices of shape (..., X, X), with the axes of `t` before the last two.

        Examples:
            >>> import khmm_torch as khmm
            >>> estimate = khmm.fit_rates([0, 0, 0, 1, 1, 1] * 50, range(300), [[1, 0], [0, 1]])
            >>> print(f"{estimate.transition(1)[0, 1]:.3f}")
            0.333
        """
        if (effects := self._effects) is None:
            return self.model.transition(t, covariates)
        cuts, slopes = self._design.cuts, effects.coefficients
        rows = checked_covariate_rows(as_fitted(covariates, self._labels), slopes, len(cuts))
        rates = in_periods(effects.at(rows, has_rates=True), slopes, len(cuts))
        return over_times(rates, t, cuts, origins(self, since)).to(self.model.initial)

    @eager
    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Tensor, "*batch X X"], Float[Tensor, "*batch X X"]]:
        """Each rate's confidence interval, on the log scale. A rate of zero gets a one-sided one.

        Args:
            level: The share of such intervals that should hold the truth.

        Returns:
            The lower and the upper limits, each of shape (..., X, X).

        Examples:
            >>> import khmm_torch as khmm
            >>> estimate = khmm.fit_rates([0, 0, 0, 1, 1, 1] * 50, range(300), [[1, 0], [0, 1]])
            >>> lower, upper = estimate.interval()
            >>> print(f"{lower[0, 1]:.2f} to {upper[0, 1]:.2f}")
            0.39 to 0.76
        """
        level, rates = confidence_level(level, "level"), self.rates.cpu().double()
        lower, upper = limits(rates.abs(), self._errors.stderr, "log", level)
        upper = upper.where(self._errors.curvature == 0, self._errors.one_sided(level, torch.inf))
        diagonal = torch.eye(rates.shape[-1], dtype=torch.bool, device=rates.device)
        both = (0 - upper).where(diagonal, lower), (0 - lower).where(diagonal, upper)
        return self._of_matrix(both[0]), self._of_matrix(both[1])

    @eager
    def __repr__(self) -> str:
        return rate_display.describe(self)

    @eager
    def plot(
        self,
        labels: Sequence[str] | None = None,
        ax: Any = None,
        *,
        until: float | None = None,
        start: int | str | None = None,
        covariates: ArrayLike | None = None,
        level: float = 0.95,
        since: Any = None,
    ) -> Any:
        """Draw one problem's state probabilities over time, each with a band of intervals.

        Args:
            labels: A name for each of the X states. The default is `states`.
            ax: Matplotlib axes to draw on. The default makes a new figure.
            until: The last time. The default is the longest that any sequence was followed.
            start: The state at time zero, as in `states`. The default is `initial`.
            covariates: Shape (K,), constant over that time. The default is zero, or where that
                lies outside their range, their centre.
            level: That of the interval at each time.
            since: With cuts: the time or date that is zero here. The default is the earliest in
                the data.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import khmm_torch as khmm
            >>> estimate = khmm.fit_rates([0, 0, 0, 1, 1, 1] * 50, range(300), [[1, 0], [0, 1]])
            >>> estimate.plot(["off", "on"], until=5, start=0).savefig("states.png")
        """
        self._require_one_problem()
        start = by_label(start, self._labels, "start")
        if start is not None and start not in range(len(self.rates)):
            raise ValueError(f"start must be a state, from 0 to {len(self.rates) - 1}, not {start}")
        last = float(self._follow_up) if until is None else non_negative(until, "until")
        times = torch.linspace(0, last, _PLOTTED_TIMES, dtype=torch.float64, device="cpu")
        name = "probabilities" if start is None else "transition"
        shown, centre = self._for_display() if covariates is None else (self, "")
        found = shown.derive(name, after=times, since=since, covariates=covariates)
        titles = [f"At covariates of {centre}"] * (shown is not self)
        curves = torch.stack([found.value, *found.interval(level)]).detach().cpu()
        curves = curves if start is None else curves[:, :, start]
        names = self.states if labels is None else labels
        cuts = [cut - float(origins(self, since)) for cut in self._design.cuts]
        return rate_display.bands(times, curves, cuts, int(self.status), names, ax, *titles)

    @eager
    def save(self, path: PathLike) -> None:
        """Write everything but the data to a NumPy archive, which holds no code.

        Args:
            path: The file, which is replaced only once the new one is whole.

        Examples:
            >>> import khmm_torch as khmm
            >>> y = [0, 0, 0, 1, 1, 1] * 50
            >>> khmm.fit_rates(y, range(300), [[1, 0], [0, 1]]).save("rates.npz")
        """
        save_estimate(self, path, "RateEstimate", _FORMAT_VERSION)

    @staticmethod
    @eager
    def load(path: PathLike, device: torch.device | str = "cpu") -> RateEstimate:
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The file.
            device: Where the tensors go.

        Returns:
            The estimate with its errors, but with no graph for gradients.

        Examples:
            >>> import khmm_torch as khmm
            >>> y = [0, 0, 0, 1, 1, 1] * 50
            >>> khmm.fit_rates(y, range(300), [[1, 0], [0, 1]]).save("rates.npz")
            >>> khmm.RateEstimate.load("rates.npz").method
            'fit_rates'
        """
        return load_estimate(RateEstimate, RateModel, path, _FORMAT_VERSION, device)
