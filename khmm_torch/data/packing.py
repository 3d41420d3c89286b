"""Checking observations, and packing them into `Sequences`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.arguments import as_tensor, first_place, indexed
from khmm_torch.data.observations import MISSING, Evidence, Observations
from khmm_torch.data.sequences import Sequences, code_type, locate, unweighted
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.transforms import inspect_values


class Observed(NamedTuple):
    """Observations with their sensor. The emissions leave `offset` out of the log-likelihood."""

    sequences: Sequences
    emissions: Float[Tensor, "*batch codes X"]
    offset: Float[Tensor, "*batch"]
    longest: int


def is_list_of_sequences(y: Any) -> bool:
    values, axes = (y.log_densities, 2) if isinstance(y, Evidence) else (y, 1)
    if not isinstance(values, list | tuple) or not values or hasattr(values, "_fields"):
        return False
    return as_tensor(values[0], "y[0]").ndim == axes


def emission_table(sensor: Float[Tensor, "*batch X Y"]) -> Float[Tensor, "*batch Y+1 X"]:
    return torch.nn.functional.pad(sensor.mT, (0, 0, 1, 0), value=1.0)


def pack_symbols(
    y: Any, symbols: int, lengths: Any, pooled: bool, device: torch.device, first_step: int = 0
) -> tuple[Sequences, int]:
    """A private, compact copy of the symbols, and a bound on the sequences' lengths."""
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(np.result_type(y.dtype, np.int8)), MISSING)
    if listed := is_list_of_sequences(y):
        values, sizes = _joined(y, lengths, 1)
        starts, longest = sizes.cumsum(0) - sizes, int(sizes.max())
    else:
        values = _signed(as_tensor(y, "y"))
        if values.ndim == 0:
            raise ValueError("y must have time as its last axis, but is a single number")
        longest, sizes = values.shape[-1], _lengths(lengths, values.shape)
        starts = torch.arange(sizes.numel(), device=CPU).reshape(sizes.shape) * longest
        if lengths is not None:
            values = _signed(values, True).where(_inside(sizes, longest, values.device), MISSING)
    joined = sizes if listed else None
    inspect_values(lambda seen: _check_symbols(seen, symbols, joined, first_step), values)
    codes = values.detach().to(device, code_type(symbols), copy=True)
    return _grouped(codes.reshape(-1), starts, sizes, pooled), longest


def observe(
    y: Observations, sensor: Tensor | None, lengths: Any, pooled: bool, device: torch.device
) -> Observed:
    if isinstance(y, Evidence):
        if sensor is not None:
            raise TypeError("Evidence stands in for the sensor as well: pass sensor=None")
        return _observe_evidence(y, lengths, pooled, device)
    if sensor is None:
        raise TypeError(
            "symbols need a sensor; only Evidence goes without one, "
            "as Evidence(log_densities) or Evidence([one sequence's, another's])"
        )
    sequences, longest = pack_symbols(y, sensor.shape[-1], lengths, pooled, device)
    return Observed(sequences, emission_table(sensor), sensor.new_zeros(()), longest)


def _observe_evidence(y: Evidence, lengths: Any, pooled: bool, device: torch.device) -> Observed:
    """Give every step a code, and a row of emissions, of its own."""
    listed = is_list_of_sequences(y)
    if listed:
        values, sizes = _joined(y.log_densities, lengths, 2)
        starts, longest = sizes.cumsum(0) - sizes, int(sizes.max())
        if not pooled:
            parts = values.split(list(map(int, sizes)))  # torch 2.7 has no `tolist` in `func.grad`
            values = torch.nn.utils.rnn.pad_sequence(list(parts), True)
            starts = torch.zeros_like(sizes)
    else:
        values = as_tensor(y.log_densities, "log_densities")
        if values.ndim < 2 or not values.shape[-1]:
            raise ValueError(
                f"log_densities must have shape (..., steps, X), not {tuple(values.shape)}"
            )
        longest, sizes = values.shape[-2], _lengths(lengths, values.shape[:-1])
        starts = torch.zeros(sizes.shape, dtype=torch.int64, device=CPU)
        if lengths is not None:
            values = values.where(_inside(sizes, longest, values.device)[..., None], 0)
    inspect_values(_check_densities, values)
    if pooled and not listed and sizes.ndim:
        starts = starts + torch.arange(sizes.shape[-1], device=CPU) * longest
        values = values.flatten(-3, -2)
    values = values.to(device, torch.float64)
    peaks = values.detach().amax(-1, keepdim=True).nan_to_num(neginf=0.0)
    emissions = torch.nn.functional.pad(values - peaks, (0, 0, 1, 0)).exp()
    codes = torch.arange(values.shape[-2], dtype=torch.int32, device=device)
    return Observed(_grouped(codes, starts, sizes, pooled), emissions, peaks.sum((-2, -1)), longest)


def _grouped(codes: Tensor, starts: Tensor, lengths: Tensor, pooled: bool) -> Sequences:
    if not starts.numel():
        raise ValueError("y holds no sequences")
    if pooled and starts.ndim:
        return unweighted(codes, starts, lengths)
    return unweighted(codes, starts[..., None], lengths[..., None])


def _signed(values: Tensor, bytes_too: bool = False) -> Tensor:
    """torch has few operations on unsigned types."""
    if values.dtype == torch.bool or (bytes_too and values.dtype == torch.uint8):
        return values.to(torch.int16)
    if values.dtype == torch.uint64:
        return values.double()
    return values.long() if values.dtype in (torch.uint16, torch.uint32) else values


def _joined(parts: Any, lengths: Any, axes: int) -> tuple[Tensor, Int[Tensor, " sequences"]]:
    if lengths is not None:
        raise ValueError("lengths= marks padding in a tensor or array; a list needs none")
    if axes == 1 and all(type(part) is np.ndarray and part.ndim == 1 for part in parts):
        # A million short arrays would take seconds to convert one by one.
        sizes = torch.tensor(list(map(len, parts)), device=CPU)
        return _signed(as_tensor(np.concatenate(parts), "y")), sizes
    tensors = [_signed(as_tensor(part, f"y[{i}]")) for i, part in enumerate(parts)]
    for i, tensor in enumerate(tensors):
        if tensor.ndim != axes or tensor.shape[1:] != tensors[0].shape[1:]:
            raise ValueError(
                f"y[{i}] has shape {tuple(tensor.shape)} and y[0] has {tuple(tensors[0].shape)}: "
                "the sequences of a list may differ in length only"
            )
    return torch.cat(tensors), torch.tensor([t.shape[0] for t in tensors], device=CPU)


def _lengths(lengths: Any, shape: torch.Size) -> Int[Tensor, "*sequences"]:
    if lengths is None:
        return torch.full(shape[:-1], shape[-1], device=CPU)
    sizes = _signed(as_tensor(lengths, "lengths")).to(CPU, torch.float64)
    pairs = zip(sizes.shape[::-1], shape[-2::-1], strict=False)
    if sizes.ndim >= len(shape) or any(own not in (1, size) for own, size in pairs):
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


def _inside(
    lengths: Tensor, longest: int, device: torch.device
) -> Bool[Tensor, "*sequences steps"]:
    return torch.arange(longest, device=device) < lengths.to(device)[..., None]


def _check_symbols(values: Tensor, symbols: int, joined: Tensor | None, first_step: int) -> None:
    """`joined` has the lengths of a list's sequences, which `values` holds end to end."""
    if not values.numel():
        return
    low, high = (bound.item() for bound in values.aminmax())
    fractional = values.is_floating_point() and bool((values != values.round()).any())
    if low >= MISSING and high < symbols and not fractional:
        return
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
        remedy = "symbols are whole numbers (integers); for continuous signals use Evidence"
    elif high == symbols and not (exact == 0).any():
        remedy += "; these seem to be numbered from 1, so subtract 1"
    elif found < 0:
        remedy += "; mark unseen steps with khmm.MISSING (-1) and padding with lengths="
    problem = "" if np.isnan(found) or found % 1 else ", which is out of range"
    raise ValueError(f"y has the symbol {found:g} at {where}{problem}: {remedy}")


def _check_densities(values: Tensor) -> None:
    wrong = ~(values < torch.inf)
    if wrong.any():
        place = first_place(wrong)
        raise ValueError(
            f"{indexed('log_densities', place)} is {values[place].item()}: NaN and +inf are not "
            "allowed; write a row of zeros for a step that passed unseen"
        )
