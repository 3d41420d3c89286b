"""What every estimator returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.arguments import first_place, indexed
from khmm_torch.estimators import display
from khmm_torch.estimators.uncertainty import Errors
from khmm_torch.model import HMM
from khmm_torch.runtime.transforms import not_differentiable
from khmm_torch.stationary import long_run
from khmm_torch.storage import PathLike, load_archive, save_archive

_FORMAT_VERSION = 1
_STORED = ("iterations", "status", "rows_without_evidence", "free")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate:
    """A fitted chain, with its uncertainty and anything that needs saying about it.

    Errors are computed when first asked for, which takes one more pass over the data. Until then
    the estimate keeps a compact copy of that data.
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
        return self.model.transition

    @property
    def stationary(self) -> Float[Tensor, "*batch X"]:
        """If the chain is `REDUCIBLE`, the one reached from a uniform start."""
        moves = self.transition.double()
        return long_run(moves.where(moves >= 0, 0)).to(self.transition.dtype)

    @cached_property
    def log_likelihood(self) -> Float[Tensor, "*batch"]:
        """Of the data alone, without the pseudocounts; -inf if the matrix is `OFF_SIMPLEX`."""
        return self._get_log_likelihood()

    @property
    def stderr(self) -> Float[Tensor, "*batch X X"]:
        """Zero for a held entry, and 0.5 for one that the data says nothing about."""
        return self._result(self._errors.stderr)

    @property
    def covariance(self) -> Float[Tensor, "*batch X*X X*X"]:
        """Of the entries of `transition`, taken row by row."""
        return self._result(self._errors.covariance)

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Tensor, "*batch X X"], Float[Tensor, "*batch X X"]]:
        """Each entry's lower and upper confidence limit, inside [0, 1]."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}")
        lower, upper = self._errors.interval(self.transition.detach().cpu().double(), level)
        return self._result(lower), self._result(upper)

    def __getitem__(self, index: Any) -> "Estimate":
        """Some problems of a batch."""
        count = self.status.numel()
        chosen = torch.arange(count, device="cpu").reshape(self.status.shape)[index]

        def pick(tensor: Any) -> Any:
            return (
                tensor
                if tensor is None
                else tensor.reshape(count, *tensor.shape[self.status.ndim :])[chosen]
            )

        return Estimate(
            model=HMM(*map(pick, self.model)),
            method=self.method,
            iterations=pick(self.iterations),
            status=pick(self.status),
            rows_without_evidence=pick(self.rows_without_evidence),
            _free=pick(self._free),
            _pooled=self._pooled,
            _get_log_likelihood=lambda: pick(self.log_likelihood),
            _get_errors=lambda: Errors(*map(pick, self._errors)),
        )

    def __repr__(self) -> str:
        return display.describe(self, with_errors="_errors" in vars(self))

    def __str__(self) -> str:
        return display.describe(self, with_errors=self.transition.shape[-1] <= display.MOST_STATES)

    def plot(self, labels: Sequence[str] | None = None, ax: Any = None) -> Any:
        """Draw one problem's matrix as a heat map with standard errors, and return the figure."""
        if self.status.ndim:
            one = indexed("estimate", first_place(self.status >= 0))
            raise ValueError(f"plot draws one problem, and this is a batch: use {one}.plot()")
        return display.heat_map(self.transition.detach().cpu(), self._errors.stderr, labels, ax)

    def save(self, path: PathLike) -> None:
        """Write everything but the data to a NumPy archive, which holds no code."""
        fields = self.model._asdict() | self._errors._asdict()
        fields |= {
            name: getattr(self, name) for name in ("method", "log_likelihood", *_STORED[:-1])
        }
        save_archive(
            path, "Estimate", _FORMAT_VERSION, fields | {"free": self._free, "pooled": self._pooled}
        )

    @staticmethod
    def load(path: PathLike, device: torch.device | str = "cpu") -> "Estimate":
        required = (
            "transition",
            "initial",
            "method",
            "log_likelihood",
            "pooled",
            *_STORED,
            *Errors._fields,
        )
        fields = load_archive(path, "Estimate", _FORMAT_VERSION, required)
        errors = Errors(*map(fields.pop, Errors._fields))
        fields = {name: x.to(device) if isinstance(x, Tensor) else x for name, x in fields.items()}
        return Estimate(
            model=HMM(fields["transition"], fields.get("sensor"), fields["initial"]),
            method=fields["method"],
            iterations=fields["iterations"],
            status=fields["status"],
            rows_without_evidence=fields["rows_without_evidence"],
            _free=fields["free"],
            _pooled=bool(fields["pooled"]),
            _get_log_likelihood=lambda: fields["log_likelihood"],
            _get_errors=lambda: errors,
        )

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
