"""A model in continuous time, as users write it."""

from __future__ import annotations  # help() then shows the short names of the types

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data import arguments
from khmm_torch.data.arguments import as_tensor, common_batch, first_place, indexed, per_state
from khmm_torch.data.classes import as_fitted
from khmm_torch.data.exact_entry import checked_exact_entry, refuse_exits
from khmm_torch.data.labels import StateOrder
from khmm_torch.data.naming import labels_of
from khmm_torch.data.observations import ArrayLike
from khmm_torch.data.periods import spans_of
from khmm_torch.markov.exponential import generator
from khmm_torch.markov.model import HMM
from khmm_torch.markov.tables import AXES, Chain, across_periods, effects_of, log_linear
from khmm_torch.runtime.batches import Absent, flat
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.transformable import transformable
from khmm_torch.runtime.transforms import inspect_values

NO_COVARIATES = "the model has covariates: pass those of the data as covariates="
_FAR_FROM_ZERO = (
    ". An estimate has NaN where its covariates lie too far from zero for any float to hold the "
    "rates there: pass the estimate itself, and not its .model"
)


class RateModel(NamedTuple):
    """A hidden Markov chain in continuous time, as a named tuple of tensors, arrays or lists.

    Leading axes are independent problems, and broadcast.

    Attributes:
        rates: Shape (..., X, X). Entry [i, j] is the rate of going from state i to j, per unit of
            time, at covariates of zero. The diagonal is ignored.
        sensor: Shape (..., X, Y). Entry [i, k] is the probability of seeing symbol k in state i.
            Or a `Distribution` of batch shape (..., X). None where `Evidence` takes its place.
        initial: Shape (..., X). The distribution of the state at the first visit.
        coefficients: Shape (..., K, X, X), or None. A unit of covariate k multiplies the rate from
            i to j by the exponential of entry [k, i, j].
        exact_entry: The absorbing states whose time of entry is exact, or None.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.RateModel([[0, 0.5], [0, 0]], [[1, 0], [0, 1]], [1, 0])
        >>> khmm.log_likelihood([0, 0], model, times=[0, 3])
        tensor(-1.5000, dtype=torch.float64)
    """

    rates: Float[Tensor, "*#batch X X"]
    sensor: Float[Tensor, "*#batch X Y"] | Any
    initial: Float[Tensor, "*#batch X"]
    coefficients: Float[Tensor, "*#batch K X X"] | Any = None
    exact_entry: Sequence[int] | None = None

    @eager
    @transformable
    def transition(
        self, t: float | ArrayLike, covariates: ArrayLike | None = None
    ) -> Float[Tensor, "*batch X X"]:
        """The probability of being in state j a time t after being in i. It is differentiable.

        Args:
            t: A time, or several, in the unit of the rates.
            covariates: Shape (..., K), constant over that time. The default is zero.

        Returns:
            Matrices of shape (..., X, X), with the axes of `t` before the last two.

        Examples:
            >>> import khmm_torch as khmm
            >>> model = khmm.RateModel([[0, 1], [3, 0]], None, [1, 0])
            >>> model.transition([0, 100])[:, 0]
            tensor([[1.0000, 0.0000],
                    [0.7500, 0.2500]], dtype=torch.float64)
        """
        device = arguments.device_of(rates=self.rates)
        (rates,) = StateOrder().align(rates=self.rates)
        rates = checked_rates(rates, "rates", device)
        if covariates is not None:
            coefficients: Any = _checked_coefficients(self.coefficients, rates.shape[-1], device)
            rows = as_fitted(covariates, labels_of(self.coefficients))
            effects = effects_of(checked_covariate_rows(rows, coefficients), coefficients)
            rates = log_linear(rates, effects)
        return over_times(rates[..., None, :, :], t).to(arguments.float_type(self.rates))


class HasModel(Protocol):
    """An estimate."""

    @property
    def model(self) -> HMM | RateModel: ...


Model: TypeAlias = HMM | RateModel | HasModel


def in_one_order(model: Any) -> Any:
    """With the states that Series and frames name in the same order throughout."""
    given = {"sensor": model.sensor, model._fields[0]: model[0], "initial": model.initial}
    return model._replace(**dict(zip(given, StateOrder().align(**given), strict=True)))


def checked_durations(value: Any, name: str, device: torch.device) -> Float[Tensor, "*times"]:
    times = as_tensor(value, name).to(device, torch.float64)
    if not (times.isfinite() & (times >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative")
    return times


def checked_rates(value: Any, name: str, device: torch.device) -> Float[Tensor, "*batch X X"]:
    """As a generator."""
    given = as_tensor(value, name).to(device, torch.float64)
    given = per_state(given, name, 2, given.shape[-1] if given.ndim else 1)
    leaving = given.detach().triu(1) + given.detach().tril(-1)
    if (wrong := ~(leaving.isfinite() & (leaving >= 0))).any():
        place = first_place(wrong)
        raise ValueError(
            f"{indexed(name, place)} is {leaving[place].item():g}: rates must be finite and not "
            f"negative{_FAR_FROM_ZERO * bool(leaving[place].isnan())}"
        )
    return generator(given)


def checked_covariate_rows(
    covariates: Any, coefficients: Float[Tensor, "*batch K X X"] | None, cuts: int = 0
) -> Float[Tensor, "*rows K"]:
    """None stands for zeros. They are those of the first period."""
    if coefficients is None:
        raise ValueError("this model has no coefficients, so it takes no covariates")
    count = coefficients.shape[-3] - cuts
    values = as_tensor([0] * count if covariates is None else covariates, "covariates").to(
        coefficients
    )

    def check(seen: Tensor) -> None:
        if values.shape[-1:] != (count,) or not seen.isfinite().all():
            raise ValueError(f"covariates must be a list of finite numbers, of length {count}")

    inspect_values(check, values)
    common_batch(covariates=values.shape[:-1], coefficients=coefficients.shape[:-3])
    return torch.nn.functional.pad(values, (0, cuts))


def over_times(
    rates: Float[Tensor, "*batch periods X X"],
    t: Any,
    cuts: Sequence[float] = (),
    since: Float[Tensor, "*batch"] | float = 0,
) -> Float[Tensor, "*batch_and_t X X"]:
    times, batch = checked_durations(t, "t", rates.device), rates.shape[:-3]
    begins = torch.as_tensor(since, dtype=times.dtype, device=times.device)[..., None]
    spans = spans_of(begins, times.flatten(), cuts).expand(*batch, -1, -1)
    return across_periods(rates, spans).reshape(*batch, *times.shape, *rates.shape[-2:])


def checked_chain(
    model: HMM | RateModel, states: int, device: torch.device
) -> tuple[Chain, list[int]]:
    """Each part in its own batch shape, and the states of exact entry."""
    if isinstance(model, HMM):
        transition = arguments.probabilities(model.transition, "transition", 2, device, states)
        initial = arguments.probabilities(model.initial, "initial", 1, device, states)
        return Chain(transition, initial), []
    rates = per_state(checked_rates(model.rates, "rates", device), "rates", 2, states)
    initial = arguments.probabilities(model.initial, "initial", 1, device, states)
    exact_entry = checked_exact_entry(model.exact_entry, states)
    refuse_exits(rates, exact_entry, "the model")
    coefficients = _checked_coefficients(model.coefficients, states, device)
    return Chain(rates, initial, None, coefficients), exact_entry


def batch_of(chain: Chain, matrix: str) -> tuple[int, ...]:
    """`matrix` is what the user calls that part."""
    parts = ((name, x) for name, x in chain._asdict().items() if x is not None)
    return common_batch(
        **{name.replace("matrix", matrix): x.shape[: -AXES[name]] for name, x in parts}
    )


def flat_chain(chain: Chain, batch: tuple[int, ...]) -> Chain:
    parts = zip(chain, AXES.values(), strict=True)
    return Chain._make(None if x is None else flat(x, batch, axes) for x, axes in parts)


def match_covariates(coefficients: Tensor | None, covariates: Any, cuts: int) -> None:
    wanted = (0 if coefficients is None else coefficients.shape[-3]) - cuts
    given = 0 if covariates is None else covariates.shape[-1]
    if wanted < 0:
        raise ValueError(f"the model's coefficients must end with a matrix for each of {cuts} cuts")
    if wanted and not given:
        raise ValueError(NO_COVARIATES)
    if wanted != given:
        raise ValueError(
            f"the model has coefficients for {wanted} covariates, but {given} are given: each "
            "column of covariates= goes with one matrix of coefficients"
        )


def _checked_coefficients(value: Any, states: int, device: torch.device) -> Tensor | Absent:
    if value is None:
        return None
    given = as_tensor(value, "coefficients").to(device, torch.float64)
    if given.ndim < 3 or given.shape[-2:] != (states, states) or not given.isfinite().all():
        raise ValueError(
            f"coefficients must be finite, and of shape (..., K, {states}, {states}) with a matrix "
            f"for each covariate; they have shape {tuple(given.shape)}"
        )
    return given
