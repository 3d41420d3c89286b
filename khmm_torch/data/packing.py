"""Checking observations, and packing them into `Sequences`."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data.arguments import as_tensor, first_place, indexed, together
from khmm_torch.data.arrays import is_pandas, items_of
from khmm_torch.data.censoring import UNSEEN_OR_CENSORED
from khmm_torch.data.densities import check_densities
from khmm_torch.data.errors import SymbolRangeError
from khmm_torch.data.observations import MISSING, Evidence, Observations
from khmm_torch.data.orientation import COLUMN, check_tables
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.readings import Readings, check_readings, log_densities
from khmm_torch.data.sequences import Sequences, code_type, locate, unweighted
from khmm_torch.data.times import as_series
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.transforms import inspect_values

_WIDER = {
    torch.bool: torch.int16,
    torch.uint16: torch.int64,
    torch.uint32: torch.int64,
    torch.uint64: torch.float64,
}


class Observed(NamedTuple):
    """Observations with their sensor. The emissions leave `offset` out of the log-likelihood."""

    sequences: Sequences
    emissions: Float[Tensor, "*batch codes X"]
    offset: Float[Tensor, "*batch"]
    longest: int
    complete: bool  # whether no code is `MISSING`
    readings: Readings | None = None


def is_list_of_sequences(y: Any, name: str = "y") -> bool:
    values, axes = (y.log_densities, 2) if isinstance(y, Evidence) else (y, 1)
    if not (items := items_of(values)):
        return False
    if is_pandas(first := items[0]):
        return (as_series(first) if axes == 1 else first).ndim == axes
    return as_tensor(first, f"{name}[0]" if axes == 1 else "log_densities[0]").ndim == axes


def emission_table(sensor: Float[Tensor, "*batch X Y"]) -> Float[Tensor, "*batch Y+1 X"]:
    return torch.nn.functional.pad(sensor.mT, (0, 0, 1, 0), value=1.0)


def with_sensor(
    emissions: Float[Tensor, "problems codes X"], sensor: Float[Tensor, "problems X Y"]
) -> Float[Tensor, "problems codes X"]:
    """That table for another sensor. The rows of censored codes, which come last, stay."""
    censored = emissions[:, sensor.shape[2] + 1 :].detach()
    return torch.cat([emission_table(sensor).to(emissions.device), censored], 1)


def pack_symbols(
    y: Any,
    symbols: int,
    lengths: Any,
    pooled: bool,
    device: torch.device,
    first_step: int = 0,
    censored: Sequence[float] = (),
) -> tuple[Sequences, int, bool]:
    """A private, compact copy of the symbols, a bound on their lengths, and if none is missing.

    The numbers that are `censored` get the codes after those of the symbols.
    """
    if listed := is_list_of_sequences(y) or isinstance(y, Ragged):
        values, sizes = _joined(y if isinstance(y, Ragged) else items_of(y), lengths, symbols)
        starts, longest = sizes.flatten().cumsum(0).reshape(sizes.shape) - sizes, int(sizes.max())
    else:
        refuse_listed_columns(y)
        values = _whole_numbers(y, "y", symbols - 1)
        if values.ndim == 0:
            raise ValueError("y must have time as its last axis, but is a single number")
        longest, sizes = values.shape[-1], _lengths(lengths, values.shape)
        starts = torch.arange(sizes.numel(), device=CPU).reshape(sizes.shape) * longest
        if lengths is not None:
            values = values.short() if values.dtype == torch.uint8 else values
            values = values.where(_inside(sizes, longest, values.device), MISSING)
    joined, lowest = sizes.flatten() if listed else None, []
    matches = [values.double() == number for number in censored]
    values = reduce(lambda x, is_censored: x.masked_fill(is_censored, 0), matches, values)
    inspect_values(lambda x: lowest.append(_check_symbols(x, symbols, joined, first_step)), values)
    codes = values.detach().to(device, code_type(symbols + len(censored)), copy=True)
    for code, is_censored in enumerate(matches, symbols):
        codes.masked_fill_(is_censored.to(device), code)
    return _grouped(codes.reshape(-1), starts, sizes, pooled), longest, lowest[0] > MISSING


def observe(
    y: Observations,
    sensor: Tensor | Distribution | None,
    lengths: Any,
    pooled: bool,
    device: torch.device,
    weigh: Callable[[Sequences], Sequences] | None = None,
    censored: Sequence[float] = (),
) -> Observed:
    check_tables(y, is_list_of_sequences(y))
    if isinstance(y, Evidence):
        if isinstance(sensor, Tensor):
            raise TypeError("Evidence stands in for the sensor as well: pass sensor=None")
        return _observe_evidence(y, sensor, lengths, pooled, device, weigh)
    if not isinstance(sensor, Tensor):
        raise TypeError(
            "symbols need a sensor; only Evidence goes without one, "
            "as Evidence(log_densities) or Evidence([one sequence's, another's]). Scores go to "
            "fit_robust, with a Calibration"
        )
    sequences, longest, complete = pack_symbols(
        y, sensor.shape[-1], lengths, pooled, device, censored=censored
    )
    sequences = weigh(sequences) if weigh else sequences
    return Observed(sequences, emission_table(sensor), sensor.new_zeros(()), longest, complete)


def _observe_evidence(
    y: Evidence,
    sensor: Distribution | None,
    lengths: Any,
    pooled: bool,
    device: torch.device,
    weigh: Callable[[Sequences], Sequences] | None,
) -> Observed:
    """Give every step a code, and a row of emissions, of its own.

    With a `sensor`, `y` holds its readings, which are laid out as their densities will be.
    """
    listed, unseen = is_list_of_sequences(y), 0 if sensor is None else torch.nan
    if listed:
        values, sizes = _joined(items_of(y.log_densities), lengths, None)
        starts, longest = sizes.cumsum(0) - sizes, int(sizes.max())
        if not pooled:
            parts = values.split(list(map(int, sizes)))  # torch 2.7 has no `tolist` in `func.grad`
            values = torch.nn.utils.rnn.pad_sequence(list(parts), True, unseen)
            starts = torch.zeros_like(sizes)
    else:
        values = as_tensor(y.log_densities, "log_densities").double()
        if values.ndim < 2 or not values.shape[-1]:
            raise ValueError(
                f"log_densities must have shape (..., steps, X), not {tuple(values.shape)}"
            )
        longest, sizes = values.shape[-2], _lengths(lengths, values.shape[:-1])
        starts = torch.zeros(sizes.shape, dtype=torch.int64, device=CPU)
        if lengths is not None:
            values = values.where(_inside(sizes, longest, values.device)[..., None], unseen)
    if sensor is None:
        check_densities(values, sizes if listed and pooled else None)
    if pooled and not listed and sizes.ndim:
        starts = starts + torch.arange(sizes.shape[-1], device=CPU) * longest
        values = values.flatten(-3, -2)
    values, readings = values.to(device), None
    if sensor is not None:
        check_readings(readings := values, values := log_densities(sensor, values))
    emissions, peaks = scaled_densities(values)
    codes = torch.arange(values.shape[-2], dtype=torch.int32, device=device)
    sequences = _grouped(codes, starts, sizes, pooled)
    if weigh:
        sequences = weigh(sequences)
        peaks = peaks * sequences.weights_of_codes()[..., None]
    return Observed(sequences, emissions, peaks.sum((-2, -1)), longest, True, readings)


def scaled_densities(
    logs: Float[Tensor, "*batch steps X"],
) -> tuple[Float[Tensor, "*batch steps+1 X"], Float[Tensor, "*batch steps 1"]]:
    """Emissions whose largest is one at each step, and the logarithms of what they leave out."""
    peaks = logs.detach().amax(-1, keepdim=True).nan_to_num(neginf=0.0)
    return torch.nn.functional.pad(logs - peaks, (0, 0, 1, 0)).exp(), peaks


def _grouped(codes: Tensor, starts: Tensor, lengths: Tensor, pooled: bool) -> Sequences:
    if not starts.numel():
        raise ValueError("y holds no sequences")
    if pooled and starts.ndim:
        return unweighted(codes, starts, lengths)
    return unweighted(codes, starts[..., None], lengths[..., None])


def _whole_numbers(value: Any, name: str, largest: int) -> Tensor:
    """In a type that torch can compare and join, as it cannot all unsigned and half ones."""
    values = as_tensor(value, name)
    if values.is_floating_point() and values.dtype.itemsize < 4:
        exact, kind = int(2 / torch.finfo(values.dtype).eps), values.dtype

        def check(seen: Tensor) -> None:
            if largest > exact and (seen >= exact).any():
                raise ValueError(
                    f"{name} is {kind}, which rounds whole numbers above {exact}, and it reaches "
                    f"{seen.max().item():g}: keep it in an integer type from the start"
                )

        inspect_values(check, values := values.float())
    return values.to(_WIDER.get(values.dtype, values.dtype))


def _joined(
    parts: Any, lengths: Any, symbols: int | None
) -> tuple[Tensor, Int[Tensor, " sequences"]]:
    """Sequences of symbols end to end; without `symbols`, those of log-densities."""
    if lengths is not None:
        raise ValueError(
            "lengths= marks padding in a tensor or array; a list needs none, "
            "and has one item for each whole sequence"
        )
    if isinstance(parts, Ragged):
        sizes = torch.tensor(parts.lengths, dtype=torch.int64, device=CPU)
        return as_tensor(parts.values, "y"), sizes
    if symbols is None:
        name, axes = "log_densities", 2
        tensors = [as_tensor(part, f"{name}[{i}]").double() for i, part in enumerate(parts)]
    elif all(type(x) is np.ndarray and x.ndim == 1 and x.dtype.char != "e" for x in parts):
        # A million short arrays would take seconds to convert one by one.
        sizes = torch.tensor(list(map(len, parts)), device=CPU)
        return _whole_numbers(np.concatenate(list(parts)), "y", symbols - 1), sizes
    else:
        name, axes = "y", 1
        tensors = [_whole_numbers(part, f"y[{i}]", symbols - 1) for i, part in enumerate(parts)]
    for i, tensor in enumerate(tensors):
        if tensor.ndim != axes or tensor.shape[1:] != tensors[0].shape[1:]:
            raise ValueError(
                f"{name}[{i}] has shape {tuple(tensor.shape)} and {name}[0] has "
                f"{tuple(tensors[0].shape)}: the sequences of a list may differ in length only"
            )
    return torch.cat(together(tensors)), torch.tensor([t.shape[0] for t in tensors], device=CPU)


def refuse_listed_columns(y: Any) -> None:
    """Columns of one length stack to a batch, and those of several have no reading."""
    items = items_of(y)
    if items and as_tensor(items[0], "y[0]").shape[1:] == (1,):
        shapes = {as_tensor(item, "y").shape for item in items}
        if len(shapes) > 1:
            raise ValueError(f"y is a list of columns. {COLUMN}; do so for each of the list")


def _lengths(lengths: Any, shape: torch.Size) -> Int[Tensor, "*sequences"]:
    if lengths is None:
        return torch.full(shape[:-1], shape[-1], device=CPU)
    sizes = _whole_numbers(lengths, "lengths", shape[-1]).to(CPU, torch.float64)
    if sizes.ndim == 1 and shape[1:] in ((), (1,)):
        inspect_values(lambda values: _refuse_concatenated(values, shape), sizes)
    pairs = zip(sizes.shape[::-1], shape[-2::-1], strict=False)
    if sizes.ndim >= len(shape) or any(given not in (1, size) for given, size in pairs):
        raise ValueError(
            f"lengths has shape {tuple(sizes.shape)}, but y holds sequences in the shape "
            f"{tuple(shape[:-1])}: give one length per row, or pass a list of sequences"
        )

    def check(values: Tensor) -> None:
        wrong = ~((values >= 0) & (values <= shape[-1]) & (values == values.round()))
        if wrong.any():
            place = first_place(wrong)
            raise ValueError(
                f"{indexed('lengths', place)} is {values[place].item():g}: "
                f"lengths are whole numbers from 0 to {shape[-1]}, the length of y"
            )

    inspect_values(check, sizes)
    return sizes.long().expand(shape[:-1])


def _refuse_concatenated(lengths: Tensor, shape: torch.Size) -> None:
    """hmmlearn's `lengths` cut one column into sequences."""
    if (lengths.sum(-1) == shape[0]).all() and (len(shape) == 1 or (lengths > 1).any()):
        is_column = len(shape) > 1
        raise ValueError(
            f"lengths add up to the {shape[0]} steps of y{', a column' * is_column}, as in "
            "hmmlearn, but here they give each padded row's length: pass the list "
            f"np.split(y{'[:, 0]' * is_column}, np.cumsum(lengths)[:-1]) with pooled=True instead"
        )


def _inside(
    lengths: Tensor, longest: int, device: torch.device
) -> Bool[Tensor, "*sequences steps"]:
    return torch.arange(longest, device=device) < lengths.to(device)[..., None]


def _check_symbols(values: Tensor, symbols: int, joined: Tensor | None, first_step: int) -> float:
    """Returns the lowest. `joined` has the lengths of a list's sequences, here end to end."""
    if not values.numel():
        return MISSING
    low, high = (bound.item() for bound in torch.stack(values.aminmax()).to(CPU))
    fractional = values.is_floating_point() and bool((values != values.round()).any())
    if low >= MISSING and high < symbols and not fractional:
        return low
    exact = values.double()
    place = first_place(~((exact >= MISSING) & (exact < symbols) & (exact == exact.round())))
    found = exact[place].item()
    place = place if joined is None else locate(place[-1], joined)
    where = f"step {place[-1] + first_step}"
    if len(place) > 1:
        where = f"sequence {', '.join(map(str, place[:-1]))}, {where}"
    remedy = f"the sensor has {symbols} symbols, so they run from 0 to {symbols - 1}"
    if np.isnan(found):
        remedy = "write khmm.MISSING (-1), not NaN, for a step that passed unseen"
    elif found % 1:
        remedy = "symbols are whole numbers (integers); for continuous signals use Evidence, and "
        remedy += "for a classifier's probabilities Scores"
    elif high == symbols and not (exact == 0).any():
        remedy += "; these seem to be numbered from 1, so subtract 1"
    elif found < 0:
        remedy += "; mark unseen steps with khmm.MISSING (-1) and padding with lengths="
    problem = "" if np.isnan(found) or found % 1 else ", which is out of range"
    remedy += f". {UNSEEN_OR_CENSORED}" * bool(problem)
    raise SymbolRangeError(
        f"y has the symbol {found:g} at {where}{problem}: {remedy}", symbol=found
    )
