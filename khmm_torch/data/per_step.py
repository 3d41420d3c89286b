"""Checking `times`, `covariates` and `controls`, which have a value beside each step of `y`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.arguments import as_tensor, constant
from khmm_torch.data.arrays import items_of
from khmm_torch.data.design import Design
from khmm_torch.data.periods import AS_DATES
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.sequences import locate, ragged_range, sequence_name
from khmm_torch.runtime.devices import CPU

_COARSE = 0.1  # of the mean gap: finer rounding of the times biases no rate by a percent
_TINY = 1e-300
_SHAPES = {
    "times": "give each sequence one time per step",
    "controls": "give each sequence one whole number per step, also for its last",
    "covariates": (
        "give each sequence a table of shape (steps, K), or (1, K) if they never change; "
        "one covariate is a column, as from x[..., None], and a table with a row for each sequence "
        "becomes x[:, None]"
    ),
}


class Extent(NamedTuple):
    """How `y` was laid out, before any missing steps were dropped from its ends."""

    lengths: Int[Tensor, "problems sequences"]
    longest: int
    batch: tuple[int, ...]
    pooled: bool
    names: Sequence[object] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.batch, *self.lengths.shape[1:] * self.pooled)

    def name(self, sequence: int) -> str:
        """Of a sequence, counted through all problems."""
        return sequence_name(np.unravel_index(sequence, self.shape), self.names)

    def where(self, place: int, lengths: Int[Tensor, "problems sequences"]) -> str:
        """Of a step, where sequences of these lengths lie end to end."""
        sequence, step = locate(place, lengths.flatten())
        return f"{self.name(sequence)}, step {step}"


class PerStep(NamedTuple):
    """An argument's values end to end, and the place among them of each step of `y`."""

    values: Float[Tensor, "values *K"]
    places: Int[np.ndarray, " steps"]

    def numpy(self) -> Float[np.ndarray, "steps *K"]:
        return self.values.detach().numpy()[self.places]


def checked_times(
    times: Any, extent: Extent, lengths: Int[Tensor, "problems sequences"], design: Design
) -> tuple[Float[np.ndarray, " steps"], Float[np.ndarray, " steps"]]:
    """With the time from each step to the next, which is zero after a sequence's last."""
    design.require_axis_of_cuts("times", isinstance(times, Ragged) and times.labels == AS_DATES)
    values = beside_steps(times, "times", extent, lengths).numpy()
    if (wrong := ~np.isfinite(values)).any():
        raise ValueError(
            f"times is {_spelt(values[wrong][0])} at {extent.where(wrong.argmax(), lengths)}: "
            "give every step its time, or drop that step from both y and times"
        )
    is_followed = ~closing(lengths)
    gaps = np.diff(values, append=0.0) * is_followed
    _refuse_rounded(times, values, gaps[is_followed])
    if (gaps < 0).any():
        place = int((gaps < 0).argmax())
        raise ValueError(
            f"times go backwards at {extent.where(place + 1, lengths)}, from {values[place]:.10g} "
            f"to {values[place + 1]:.10g}: sort each sequence's steps by time, and give each "
            "subject a sequence of its own"
        )
    return values, gaps


def _refuse_rounded(times: Any, values: np.ndarray, gaps: np.ndarray) -> None:
    """float32 holds seconds since 1970 to two minutes. Whole numbers below its range are exact."""
    first = times.values if isinstance(times, Ragged) else next(iter(items_of(times) or [times]))
    if not (hasattr(first, "dtype") and len(gaps)):
        return
    if (dtype := as_tensor(first, "times").dtype) == torch.float64 or not dtype.is_floating_point:
        return
    resolution = torch.finfo(dtype).eps * 2 ** np.floor(np.log2(max(abs(values).max(), _TINY)))
    is_exact = resolution <= 1 and not (values % 1).any() and gaps.all()
    if resolution > _COARSE * abs(gaps).mean() > 0 and not is_exact:
        raise ValueError(
            f"times is {dtype}, which rounds numbers of this size to steps of {resolution:g}, and "
            "so spoils their gaps: make them in float64, or subtract the first before converting"
        )


def checked_covariates(
    covariates: Any, extent: Extent, lengths: Int[Tensor, "problems sequences"], design: Design
) -> tuple[PerStep, Float[np.ndarray, "steps K"]]:
    """With each step's row. No transition follows a sequence's last, which may hold anything."""
    given = beside_steps(covariates, "covariates", extent, lengths)
    given = _carried_forward(given, lengths) if design.carry_forward else given
    values, closes = given.numpy(), closing(lengths)
    values[closes & ~(np.roll(closes, 1) & design.initial_covariates)] = 0
    if (wrong := ~np.isfinite(values)).any():
        place, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"covariate {column} is {_spelt(values[place, column])} at "
            f"{extent.where(place, lengths)}: fill it in, or leave that sequence out. "
            "carry_forward=True takes the last value before it, where there is one"
        )
    return given, values


def _carried_forward(covariates: PerStep, lengths: Int[Tensor, "problems sequences"]) -> PerStep:
    """With each NaN replaced by the last number before it in its sequence."""
    is_kept = ~np.isnan(covariates.numpy()) | np.roll(closing(lengths), 1)[:, None]
    steps = np.arange(len(is_kept))
    sources = covariates.places[np.maximum.accumulate(steps[:, None] * is_kept)]
    return PerStep(covariates.values.gather(0, torch.from_numpy(sources)), steps)


def end_to_end(value: Any, name: str, axes: int) -> tuple[Tensor, Int[Tensor, "*sequences"], bool]:
    """The steps of all sequences along one axis, their lengths, and if they were a list."""
    convert = _with_gradient if name == "covariates" else constant
    if isinstance(value, Ragged):
        return convert(value.values, name), torch.tensor(value.lengths, device=CPU).long(), True
    try:
        items = items_of(value)
        if not items or convert(items[0], name).ndim != axes:
            table = convert(value, name)
            if table.ndim < axes:
                raise ValueError(f"{name} has shape {tuple(table.shape)}")
            sizes = torch.full(table.shape[:-axes], table.shape[-axes], device=CPU)
            return table.flatten(0, -axes), sizes, False
        if len({np.shape(x)[1:] if np.ndim(x) else None for x in items}) > 1:
            raise ValueError(f"the sequences of {name} differ in more than their length")
        if all(type(x) is np.ndarray for x in items):
            joined = convert(np.concatenate(list(items)), name)
        else:
            joined = torch.cat([convert(x, f"{name}[{i}]") for i, x in enumerate(items)])
        return joined, torch.tensor(list(map(len, items)), device=CPU), True
    except ValueError as error:
        raise ValueError(f"{error}: {_SHAPES[name]}") from None
    except TypeError as error:
        remedy = "turn dates into numbers, such as years since the first, and classes into 0 and 1"
        remedy = "number them from 0, as pandas.factorize does" if name == "controls" else remedy
        raise TypeError(f"{error}: {remedy}") from None


def _with_gradient(value: Any, name: str) -> Tensor:
    return as_tensor(value, name).to(CPU, torch.float64)


def beside_steps(
    value: Any, name: str, extent: Extent, lengths: Int[Tensor, "problems sequences"]
) -> PerStep:
    axes = 2 if name == "covariates" else 1
    values, sizes, listed = end_to_end(value, name, axes)
    given = sizes.numpy()
    try:
        starts, given = (
            np.broadcast_to(x, extent.shape).ravel()
            for x in (given.cumsum().reshape(given.shape) - given, given)
        )
    except ValueError:
        raise ValueError(
            f"{name} holds sequences in the shape {tuple(sizes.shape)}, but y in the shape "
            f"{extent.shape}: {_SHAPES[name]}"
        ) from None
    steps, is_constant = extent.lengths.numpy().ravel(), (given == 1) & (axes == 2)
    is_padded = (given == extent.longest) & (not listed or len(set(given)) == 1)
    if (wrong := (given != steps) & (steps > 0) & ~is_padded & ~is_constant).any():
        index = int(wrong.argmax())
        raise ValueError(
            f"{name} has {given[index]} steps for {extent.name(index)}, but y has {steps[index]}: "
            f"{_SHAPES[name]}"
        )
    owner, step = ragged_range(lengths.numpy().ravel())
    return PerStep(values, starts[owner] + step * ~is_constant[owner])


def closing(lengths: Int[Tensor, "problems sequences"]) -> np.ndarray:
    return np.roll(ragged_range(lengths.numpy().ravel())[1] == 0, -1)


def _spelt(value: float) -> str:
    return str(value).replace("nan", "NaN")
