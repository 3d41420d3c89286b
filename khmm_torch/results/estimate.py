"""What every estimator returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.utils._pytree import tree_map_only

from khmm_torch.data.arguments import confidence_level, first_place, indexed
from khmm_torch.markov.model import HMM
from khmm_torch.markov.stationary import long_run
from khmm_torch.results import display
from khmm_torch.results.uncertainty import Errors
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.storage import PathLike, load_archive, save_archive
from khmm_torch.runtime.transforms import not_differentiable

_FORMAT_VERSION = 1
_PER_PROBLEM = ("iterations", "status", "rows_without_evidence", "_free")
_STORED_ERRORS = ("covariance", "slope", "bend")  # the archive's keys for the fields of `Errors`


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate:
    """A fitted chain, with its uncertainty and anything that needs saying about it.

    The estimators and `Estimate.load` make one. Printing it shows the matrix, its errors and its
    flags, and `estimate[index]` selects problems of a batch, whose shape is written (...).

    Errors are computed when first asked for, which takes one more pass over the data. Until then
    the estimate keeps a compact copy of that data.

    Attributes:
        model: The fitted transition matrix and initial distribution, with the sensor.
        method: The name of the estimator.
        iterations: Newton steps or EM iterations, of shape (...).
        status: The sum of each problem's `Status` flags, of shape (...).
        rows_without_evidence: Whether each state's row is a guess, of shape (..., X).

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.random_hmm(3, 3, batch=4, seed=0)
        >>> batch = khmm.fit(khmm.sample(model, 5000, seed=1), model.sensor)
        >>> batch.transition.shape, batch[0].stderr.shape, batch.status.tolist()
        (torch.Size([4, 3, 3]), torch.Size([3, 3]), [0, 0, 0, 0])
    """

    model: HMM
    method: str
    iterations: Int[Tensor, "*batch"]
    status: Int[Tensor, "*batch"]
    rows_without_evidence: Bool[Tensor, "*batch X"]
    _free: Bool[Tensor, "*batch X X"]
    _pooled: bool
    _get_log_likelihood: Callable[[], Tensor]
    _get_errors: Callable[[], Errors]

    @property
    def transition(self) -> Float[Tensor, "*batch X X"]:
        """The estimated matrix, of shape (..., X, X). Entry [i, j] is from state i to state j."""
        return self.model.transition

    @property
    @eager
    def stationary(self) -> Float[Tensor, "*batch X"]:
        """The long-run share of each state, of shape (..., X).

        If the chain is `REDUCIBLE`, it is the one reached from a uniform start.
        """
        transition = self.transition.double()
        return long_run(transition.where(transition >= 0, 0)).to(self.transition.dtype)

    @cached_property
    @eager
    def log_likelihood(self) -> Float[Tensor, "*batch"]:
        """Of the data alone, without pseudocounts, of shape (...). It is -inf if `OFF_SIMPLEX`."""
        return self._get_log_likelihood()

    @property
    @eager
    def stderr(self) -> Float[Tensor, "*batch X X"]:
        """The standard errors of `transition`, of shape (..., X, X).

        A held entry has zero, and one that the data says nothing about has 0.5.
        """
        return self._result(self._errors.stderr)

    @property
    @eager
    def covariance(self) -> Float[Tensor, "*batch X*X X*X"]:
        """Of the entries of `transition`, taken row by row: shape (..., X², X²)."""
        return self._result(self._errors.covariance)

    @eager
    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Tensor, "*batch X X"], Float[Tensor, "*batch X X"]]:
        """Each entry's confidence interval, inside [0, 1]. An entry at zero gets a one-sided one.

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
        lower, upper = self._errors.interval(self.transition.detach().cpu().double(), level)
        return self._result(lower), self._result(upper)

    @eager
    def __getitem__(self, index: Any) -> "Estimate":
        """Some problems of a batch."""
        count, axes = self.status.numel(), self.status.ndim
        index = tree_map_only(Tensor, Tensor.cpu, index)
        chosen = torch.arange(count, device="cpu").reshape(self.status.shape)[index]

        def pick(record: Any) -> Any:
            return each(lambda x: x.reshape(count, *x.shape[axes:])[chosen], record)

        return replace(
            self,
            **{name: pick(getattr(self, name)) for name in ("model", *_PER_PROBLEM)},
            _get_log_likelihood=lambda: pick(self.log_likelihood),
            _get_errors=lambda: pick(self._errors),
        )

    @eager
    def __repr__(self) -> str:
        return display.describe(self, with_errors="_errors" in vars(self))

    @eager
    def __str__(self) -> str:
        return display.describe(self, with_errors=self.transition.shape[-1] <= display.MOST_STATES)

    @eager
    def plot(self, labels: Sequence[str] | None = None, ax: Any = None) -> Any:
        """Draw one problem's matrix as a heat map with standard errors.

        Args:
            labels: A name for each of the X states. The default numbers them from 0.
            ax: Matplotlib axes to draw on. The default makes a new figure.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import khmm_torch as khmm
            >>> estimate = khmm.fit([0, 0, 1, 1] * 100, [[1, 0], [0, 1]])
            >>> estimate.plot(["off", "on"]).savefig("transition.png")
        """
        if self.status.ndim:
            one = indexed("estimate", first_place(self.status >= 0))
            raise ValueError(f"plot draws one problem, and this is a batch: use {one}.plot()")
        return display.heat_map(self.transition.detach().cpu(), self._errors.stderr, labels, ax)

    @eager
    def save(self, path: PathLike) -> None:
        """Write everything but the data to a NumPy archive, which holds no code.

        Args:
            path: The file, which is replaced only once the new one is whole.

        Examples:
            >>> import khmm_torch as khmm
            >>> khmm.fit([0, 0, 1, 1] * 100, [[1, 0], [0, 1]]).save("estimate.npz")
        """
        fields = self.model._asdict() | dict(zip(_STORED_ERRORS, self._errors, strict=True))
        for name in ("method", "log_likelihood", *_PER_PROBLEM, "_pooled"):
            fields[name.lstrip("_")] = getattr(self, name)
        save_archive(path, "Estimate", _FORMAT_VERSION, fields)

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
        keys = {name: name.lstrip("_") for name in ("method", *_PER_PROBLEM)}
        required = ("transition", "initial", "log_likelihood", "pooled", *keys.values())
        fields = load_archive(path, "Estimate", _FORMAT_VERSION, required + _STORED_ERRORS)
        errors = Errors(*map(fields.pop, _STORED_ERRORS))
        fields = {key: each(lambda x: x.to(device), value) for key, value in fields.items()}
        return Estimate(
            model=HMM(fields["transition"], fields.get("sensor"), fields["initial"]),
            **{name: fields[key] for name, key in keys.items()},
            _pooled=bool(fields["pooled"]),
            _get_log_likelihood=lambda: fields["log_likelihood"],
            _get_errors=lambda: errors,
        )

    @eager
    def __getstate__(self) -> dict[str, Any]:
        """Copies and other processes get the results, rather than the means to compute them."""
        results = {"log_likelihood": self.log_likelihood, "_errors": self._errors}
        return vars(self) | results | {"_get_log_likelihood": None, "_get_errors": None}

    @cached_property
    def _errors(self) -> Errors:
        with torch.no_grad():
            return self._get_errors()

    def _result(self, value: Tensor) -> Tensor:
        message = "standard errors, covariances and intervals are not differentiable: detach them"
        return not_differentiable(value.to(self.transition, copy=True), message, self.transition)
