"""What estimates in discrete and in continuous time have in common."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data.arguments import first_place, indexed
from khmm_torch.data.design import PLAIN, Design
from khmm_torch.data.families import NO_FAMILY, Tabulated, tabulated
from khmm_torch.data.matching import shortened
from khmm_torch.data.naming import AxisLabels, Label, with_labels
from khmm_torch.data.observations import ArrayLike
from khmm_torch.markov.parameterization import Parts
from khmm_torch.markov.tables import Effects
from khmm_torch.results.alternatives import Alternatives
from khmm_torch.results.derived import Derived, Scale
from khmm_torch.results.deriving import derived
from khmm_torch.results.tidy import as_frame
from khmm_torch.results.uncertainty import Errors, deviations
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU, index_on_host
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.gradients import not_differentiable
from khmm_torch.runtime.transforms import with_ordinary_tensors
from khmm_torch.runtime.trees import map_tensors, tensors_of

_NO_GRADIENT = "aic and tests are not differentiable: detach them, or use log_likelihood"


class Tally(NamedTuple):
    """What comparing maxima of the likelihood takes, on the CPU."""

    maximum: Float[Tensor, "*batch"]  # with the log-likelihood of a calibration's cases
    free_parameters: Int[Tensor, "*batch"]
    checksums: Float[Tensor, "*batch 4"]  # of the data; NaN where there is no telling


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fitted:
    """Fields with defaults are missing from the pickles of earlier releases."""

    model: Any
    method: str
    iterations: Int[Tensor, "*batch"]
    status: Int[Tensor, "*batch"]
    rows_without_evidence: Bool[Tensor, "*batch X"]
    _free: Bool[Tensor, "*batch X X"]
    _pooled: bool
    _get_log_likelihood: Callable[[], Tensor]
    _get_errors: Callable[[], Errors]
    coefficients: Float[Tensor, "*batch K X X"] | None = None
    parameters: Float[Tensor, "*batch n"] | None = None
    initial_coefficients: Float[Tensor, "*batch K X"] | None = None
    _design: Design = PLAIN
    _estimated: tuple[str, ...] = ("initial", "sensor")  # beside the matrix, in `Errors.joint`
    _get_tally: Callable[[], Tally | None] | None = None
    _labels: AxisLabels = field(default_factory=dict)
    _centred: Effects | None = None  # with covariates, `model` and `coefficients` are views of it
    _clustered: bool = False
    _get_alternatives: Callable[[], Alternatives | None] | None = None

    _has_rates: ClassVar[bool]
    _per_problem: ClassVar[tuple[str, ...]] = (
        "iterations",
        "status",
        "rows_without_evidence",
        "_free",
    )

    def __post_init__(self) -> None:
        for part in (self.model[1], self.coefficients, getattr(self.model, "coefficients", None)):
            if isinstance(part, Tensor):
                with_labels(part, self._labels)
        if self._controls:  # or a decoder would take the matrices for a batch
            with_labels(self.model[0], {"controls": list(range(self._controls))})
        elif self.coefficients is not None and not self._has_rates:  # an HMM has no room for them
            with_labels(
                self.model[0],
                {"covariates": self._along("covariates", self.coefficients.shape[-3])},
            )
        elif self._design.cuts or self._design.initial_covariates:  # nor a `RateModel` for these
            with_labels(self.model[0], {"whole": []})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_labels": {}} | state)

    @property
    def states(self) -> list[Label]:
        """The states' labels, as a list of shape (X,): the sensor's, or else numbers from 0."""
        return self._along("states", self.model[0].shape[-1])

    @property
    def symbols(self) -> list[Label] | None:
        """The symbols' labels in the same way, of shape (Y,). None without a matrix sensor."""
        sensor = self.model[1]
        return self._along("symbols", sensor.shape[-1]) if isinstance(sensor, Tensor) else None

    @cached_property
    @eager
    def log_likelihood(self) -> Float[Tensor, "*batch"]:
        """Of the data alone, without pseudocounts, of shape (...). It is -inf if `OFF_SIMPLEX`."""
        return self._get_log_likelihood()

    @property
    @eager
    def aic(self) -> Float[Tensor, "*batch"]:
        """Akaike's criterion, of shape (...). Of several fits to the same data, the lowest is best.

        It is twice the free parameters less twice the log-likelihood. With a `Calibration`, both
        include the sensor's share, so it compares only with fits to the same calibration.
        """
        maximum, free_parameters, _ = self._of_maximum("aic")
        return self._statistic(2 * (free_parameters - maximum))

    @property
    @eager
    def stderr(self) -> Float[Tensor, "*batch X X"]:
        """The standard errors of the transition matrix or the rates, of shape (..., X, X).

        A held entry has zero. A probability that the data says nothing about has 0.5.
        """
        return self._of_matrix(self._errors.stderr)

    @property
    @eager
    def covariance(self) -> Float[Tensor, "*batch X*X X*X"]:
        """Of the entries of that matrix, taken row by row: shape (..., X², X²)."""
        return self._result(self._errors.covariance, self.model[0])

    @property
    @eager
    def coefficient_stderr(self) -> Float[Tensor, "*batch K X X"] | None:
        """The standard errors of `coefficients`, of shape (..., K, X, X), or None without those."""
        return self._stderr_of("coefficients")

    @property
    @eager
    def parameter_stderr(self) -> Float[Tensor, "*batch n"] | None:
        """The standard errors of `parameters`, of shape (..., n), or None without those."""
        return self._stderr_of("parameters")

    @property
    @eager
    def parameter_covariance(self) -> Float[Tensor, "*batch n n"] | None:
        """The covariance of `parameters`, of shape (..., n, n), or None without those."""
        return None if self.parameters is None else self._result(self._covariance_of("parameters"))

    @eager
    @with_ordinary_tensors
    def derive(
        self,
        f: Callable[[Any], Tensor] | str,
        *,
        after: float | ArrayLike | None = None,
        since: Any = None,
        covariates: ArrayLike | Mapping[str, Any] | None = None,
        scale: Scale | None = None,
    ) -> Derived:
        """A function of the fitted model, with its standard error and interval by the delta method.

        These are ready-made, by name:

        - `"stationary"`: the long-run share of each state.
        - `"transition"`: the matrix of transitions over the time `after`, such as Pᵏ.
        - `"probabilities"`: each state's probability that long after the first step.
        - `"time_in_state"`: the mean time in the column's state until then, from the row's.
        - `"rates"`: those of a chain in continuous time, with zeros on the diagonal.
        - `"dwell"`: the mean time of one stay in each state.
        - `"first_passage"`: the mean time from the row's state to the first visit of the column's.
        - `"coefficients"`, and their exponentials, `"hazard_ratios"` or `"odds_ratios"`.
        - `"initial_coefficients"` and `"initial_odds_ratios"`: the same for the first state.
        - `"parameters"`: those of `fit_model`.

        With cuts, what takes `after` follows the rates through the periods. Rates, the long run
        and mean times get an axis for the periods, each as if it lasted for ever.

        Args:
            f: One of those names, or a torch function from one problem's `model` to a tensor.
            after: For `"transition"`, `"probabilities"` and `"time_in_state"`: a time or a number
                of steps, or several. The default is one.
            since: With cuts: the time or date from which that counts. The default is the earliest
                in the data.
            covariates: Shape (K,), or a mapping by name: the model is taken at these, and not at
                zero. With several rows, its matrix has an axis for them.
            scale: That on which intervals are symmetric: `"log"` suits a positive value, and
                `"logit"` a probability. The default suits a ready-made function, or is `"linear"`.

        Returns:
            The `value` and `stderr`, with the batch shape (...) before the function's own, and
                their `interval`. All are differentiable where the estimate is.

        Examples:
            >>> import khmm_torch as khmm
            >>> estimate = khmm.fit([0, 0, 0, 1] * 100, [[1, 0], [0, 1]])
            >>> two_steps = estimate.derive("transition", after=2)
            >>> print(f"{two_steps.value[0, 0]:.3f} ± {two_steps.stderr[0, 0]:.3f}")
            0.778 ± 0.010
            >>> estimate.derive(lambda model: model.transition.trace()).value.shape
            torch.Size([])
        """
        return derived(self, f, after, since, covariates, scale)

    @eager
    def to_frame(self, level: float = 0.95) -> Any:
        """The matrix as a tidy pandas frame, with a row for each entry.

        Controls have a column `control`. Rates have no rows for their diagonal. A batch has a first
        column `problem`, with the names that a long frame gave, or `problem_0`, `problem_1` and so
        on for several axes.

        Args:
            level: That of the intervals.

        Returns:
            A frame with the columns `from`, `to`, `probability` or `rate`, `stderr`, `lower`,
                `upper`, and `status` in words.

        Examples:
            >>> import pandas as pd
            >>> import khmm_torch as khmm
            >>> sensor = pd.DataFrame([[1, 0], [0, 1]], ["off", "on"], ["dark", "lit"])
            >>> estimate = khmm.fit(["dark", "dark", "lit", "lit"] * 100, sensor)
            >>> print(estimate.to_frame().round(2).head(2))
              from   to  probability  stderr  lower  upper status
            0  off  off          0.5    0.04   0.43   0.57     OK
            1  off   on          0.5    0.04   0.43   0.57     OK
        """
        return as_frame(self, level)

    def _along(self, axis: str, size: int) -> list[Label]:
        return list(self._labels.get(axis) or range(size))

    @eager
    def __getitem__(self, index: Any) -> Self:
        """Some problems of a batch, or one by its name."""
        if isinstance(index, str):
            names = list(map(str, self._labels.get("problems", ())))
            if index not in names:
                raise KeyError(
                    f"no problem is called {index!r}, only {shortened(names) or 'by number'}"
                )
            index = names.index(index)
        count, axes = self.status.numel(), self.status.ndim
        index = index_on_host(index)
        try:
            chosen = torch.arange(count, device="cpu").reshape(self.status.shape)[index]
        except IndexError as error:
            shape = tuple(self.status.shape)
            raise IndexError(f"an index picks problems, whose shape is {shape}: {error}") from None

        def pick(record: Any) -> Any:
            return each(lambda x: x.reshape(count, *x.shape[axes:])[chosen], record)

        model = pick(self.model)
        if isinstance(sensor := model.sensor, Distribution) and len(sensor.batch_shape) > 1:
            if (found := self._tabulated_sensor) is None:
                raise ValueError(f"{NO_FAMILY}, so its batch cannot be indexed")
            model = model._replace(sensor=found.family.member(pick(found.table)))
        fields = ("coefficients", "initial_coefficients", "parameters", "_centred")
        labels = dict(self._labels)
        if (problems := labels.pop("problems", None)) and chosen.ndim == 1:
            labels["problems"] = [problems[place] for place in chosen.tolist()]
        return replace(
            self,
            model=model,
            _labels=labels,
            **{name: pick(getattr(self, name)) for name in (*fields, *self._per_problem)},
            _get_log_likelihood=lambda: pick(self.log_likelihood),
            _get_errors=lambda: pick(self._errors),
            _get_tally=lambda: pick(self._tally),
            _get_alternatives=lambda: pick(self._alternatives),
        )

    @eager
    def __getstate__(self) -> dict[str, Any]:
        """Copies and other processes get the results, rather than the means to compute them."""
        names = ("log_likelihood", "_errors", "_tally", "_alternatives")
        means = {name: None for name, x in vars(self).items() if callable(x)}
        return vars(self) | {name: getattr(self, name) for name in names} | means

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A tensor with a graph is cloned, since torch copies only leaves."""
        state, copy = self.__getstate__(), object.__new__(type(self))
        memo |= {id(x): map_tensors(Tensor.clone, x) for x in tensors_of(state) if not x.is_leaf}
        copy.__setstate__(deepcopy(state, memo))
        return copy

    @cached_property
    def _errors(self) -> Errors:
        return self._get_errors()

    @cached_property
    def _tally(self) -> Tally | None:
        return None if self._get_tally is None else self._get_tally()

    @cached_property
    def _alternatives(self) -> Alternatives | None:
        return None if self._get_alternatives is None else self._get_alternatives()

    @property
    def _controls(self) -> int | None:
        """How many matrices each problem has, if it was fitted with controls."""
        return self.model[0].shape[-3] if self.model[0].ndim > self.status.ndim + 2 else None

    @property
    def _tabulated_sensor(self) -> Tabulated | None:
        """A distribution's parameters, with the estimate's batch shape."""
        if (found := tabulated(self.model[1])) is None:
            return None
        return found._replace(table=found.table.expand(*self.status.shape, -1, -1))

    @property
    def _effects(self) -> Effects | None:
        """An earlier release stored them at covariates of zero."""
        if self._centred is not None or self.coefficients is None:
            return self._centred
        return Effects.at_zero(self.model[0].double(), self.coefficients.double(), self._free)

    @property
    def _centre(self) -> list[float]:
        """Of one problem's covariates."""
        assert self._effects is not None
        return self._effects.centre.tolist()[: -len(self._design.cuts) or None]

    def _for_display(self) -> tuple[Self, str]:
        """One problem with its matrix where the data is, and the covariates there in words."""
        if (effects := self._effects) is None or not effects.is_far:
            return self, "0"
        like, none = self.model[2], torch.zeros_like(effects.matrix, device=CPU)
        there = {self.model._fields[0]: effects.matrix, "initial": self._parts["initial"]}
        centred = replace(
            self,
            model=self.model._replace(**{name: x.to(like) for name, x in there.items()}),
            _centred=effects._replace(centre=0 * effects.centre, is_far=~effects.is_far),
            _get_log_likelihood=lambda: self.log_likelihood,
            _get_errors=lambda: Errors(
                self._covariance_of("matrix"), none, none, self._errors.joint
            ),
        )
        return centred, ", ".join(f"{x:.6g}" for x in self._centre)

    @property
    def _parts(self) -> Parts:
        """As `Errors.joint` is of them: the matrix is that at the centre of any covariates."""
        matrix, sensor, initial = self.model[:3]
        if isinstance(sensor, Distribution):
            sensor = (found := self._tabulated_sensor) and found.table
        parts = {
            "matrix": matrix,
            "initial": initial,
            "sensor": sensor,
            "parameters": self.parameters,
        }
        if (effects := self._effects) is not None:
            parts |= effects.parts()
        return {name: x for name, x in parts.items() if x is not None}

    def _stderr_of(self, name: str) -> Tensor | None:
        if (part := self._parts.get(name)) is None:
            return None
        variances = self._covariance_of(name).diagonal(dim1=-2, dim2=-1)
        return self._result(deviations(variances).reshape(part.shape))

    def _covariance_of(self, *names: str) -> Tensor:
        """Of some of the `_parts`, each flattened, in this order."""
        if self._errors.joint is None:
            return self._errors.covariance
        stored, parts = ("matrix", *self._estimated), self._parts
        sizes = [parts[name].numel() // self.status.numel() for name in stored]
        places = dict(zip(stored, torch.arange(sum(sizes), device=CPU).split(sizes), strict=True))
        chosen = torch.cat([places[name] for name in names])
        return self._errors.joint[..., chosen[:, None], chosen]

    def _of_maximum(self, purpose: str) -> Tally:
        if self._tally is None:
            raise ValueError(
                f"{purpose} needs a maximum of the likelihood, which this estimate is not, or it "
                "was saved without its count of parameters: use fit, fit_rates or fit_model, "
                "without pseudocount or clustered"
            )
        return self._tally

    def _require_one_problem(self) -> None:
        if self.status.ndim:
            one = indexed("estimate", first_place(self.status >= 0))
            raise ValueError(f"plot draws one problem, and this is a batch: use {one}.plot()")

    def _of_matrix(self, value: Float[Tensor, "*batch X X"]) -> Tensor:
        """Rates that are out of a float's range have no errors either."""
        matrix = self.model[0]
        return self._result(value.to(matrix).masked_fill(matrix.isnan(), torch.nan), matrix)

    def _result(self, value: Tensor, like: Tensor | None = None) -> Tensor:
        return value.to(self.model[2] if like is None else like, copy=True)

    def _statistic(self, value: Tensor, *others: Fitted) -> Tensor:
        sources = (x.model[0] for x in (self, *others))
        return not_differentiable(self._result(value), _NO_GRADIENT, *sources)
