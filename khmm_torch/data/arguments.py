"""Turning arguments into checked tensors."""

import math
import numbers
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data.arrays import as_array
from khmm_torch.data.errors import InputError
from khmm_torch.data.labels import in_label_order
from khmm_torch.data.observations import MISSING, Evidence
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.times import as_series
from khmm_torch.runtime.devices import CPU, is_away, usable
from khmm_torch.runtime.transforms import inspect_values, is_tracked
from khmm_torch.runtime.trees import tensors_of

ROUNDING = 5e-3  # how far from one a row may sum: probabilities are often typed to three decimals
_NEGATIVE_MARGIN = 1e-5  # lets finite differences step across a zero
_RANK_TOLERANCE = 1e-7  # relative: single precision cannot tell less from zero
_DEEPEST = 64  # axes of a tensor; a list may also hold itself
_SEQUENCES = ("y", "states", "symbols")  # the arguments whose last axis is time
_NUMBER_THE_SYMBOLS = (
    ": give each symbol the number of its column in the sensor, and each state that of its row, "
    "from 0, and write khmm.MISSING for None or an unseen step"
)
# What a masked entry stands for. The types are the narrowest, so that filling widens no array.
_MASKED: dict[str, Any] = {
    **dict.fromkeys(_SEQUENCES, np.int8(MISSING)),
    **dict.fromkeys(("log_densities", "tied"), np.int8(0)),
    "known": np.float16("nan"),
}


def _representative(value: Any) -> Any:
    """The tensor or array that stands for an argument's device and type."""
    value = value.log_densities if isinstance(value, Evidence) else value
    value = value.values if isinstance(value, Ragged) else value
    if isinstance(value, Distribution):
        value = [x for x in tensors_of(value) if x.is_floating_point()]
    return value[0] if isinstance(value, list | tuple) and value else value


def _first_leaf(value: Any) -> Any:
    for _ in range(_DEEPEST):
        if (inner := _representative(value)) is value:
            break
        value = inner
    return value


def device_of(**arguments: Any) -> torch.device:
    """The one device of all tensor arguments. Arrays and lists follow it."""
    found: dict[torch.device, str] = {}
    for name, value in arguments.items():
        # Tensors deep in a list follow the others like the list, unless they are on a GPU.
        value = leaf if is_away(leaf := _first_leaf(value)) else _representative(value)
        if isinstance(value, Tensor):
            found.setdefault(usable(value.device), name)
    if len(found) > 1:
        places = " and ".join(f"{name} is on {device}" for device, name in found.items())
        raise ValueError(f"{places}: move them to one device, with .to() or load(path, device)")
    return next(iter(found), CPU)


def float_type(value: Any) -> torch.dtype:
    """The type that results take after this argument. Half precision cannot hold them."""
    if isinstance(value := _representative(value), Tensor):
        is_narrow = value.is_floating_point() and value.dtype != torch.float64
        return torch.float32 if is_narrow else torch.float64
    return torch.float32 if getattr(value, "dtype", None) == np.float32 else torch.float64


def as_tensor(value: Any, name: str) -> Tensor:
    """A tensor of real numbers, which may share the argument's memory.

    The argument's name decides what its masks and its labels mean.
    """
    if hasattr(value, "_fields"):
        parts = ", ".join(f".{field}" for field in value._fields)
        raise TypeError(
            f"{name} is a whole {type(value).__name__}: pass one of its parts ({parts})"
        )
    if isinstance(value, Distribution):
        raise TypeError(
            f"{name} must be a matrix here, and not a distribution: this function works with "
            "symbols. Cut the readings into bins, or use fit"
        )
    if isinstance(value, torch.masked.MaskedTensor):
        raise TypeError(
            f"{name} is a MaskedTensor: fill it by .to_tensor(), with khmm.MISSING for a symbol "
            "that passed unseen, or 0 for such a step of Evidence"
        )
    if not isinstance(value, Tensor):
        value = _stacked(value, name) if _holds_tensors(value) else _converted(value, name)
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    return value


def _holds_tensors(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    is_alike = all(isinstance(x, Tensor) and x.dtype == value[0].dtype for x in value)
    return is_alike or is_away(_first_leaf(value)) or is_tracked(*value)


def together(tensors: list[Tensor]) -> list[Tensor]:
    """The items of one list, on the GPU if any of them is."""
    device = next((x.device for x in tensors if not x.is_cpu), None)
    return tensors if device is None else [x.to(device) for x in tensors]


def _stacked(parts: Any, name: str) -> Tensor:
    tensors = [as_tensor(part, name) for part in parts]
    if len({tensor.shape for tensor in tensors}) > 1:
        raise ValueError(f"{name} has rows of unequal length")
    # Autocast refuses to join tensors of the half type that is not its own.
    with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
        return torch.stack(together(tensors))


def _converted(value: Any, name: str) -> Tensor:
    role = name.partition("[")[0]
    timed = role in _SEQUENCES
    try:
        array = as_array(value, as_series if timed else partial(in_label_order, name=role))
    except InputError:  # of an object that knows why it is no array
        raise
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length") from None
    if array.dtype.kind not in "biuf":
        found = f"{array.dtype} values" if array.ndim else type(value).__name__
        advice = _NUMBER_THE_SYMBOLS if timed and (array.ndim or "[" in name) else ""
        raise TypeError(f"{name} must be a tensor, array or list of numbers, not {found}{advice}")
    if np.ma.is_masked(array):
        mask = np.ma.getmaskarray(array)
        _check_mask(torch.tensor(mask.copy(), device=CPU), name, role)
        array = np.where(mask, _MASKED[role], np.ma.getdata(array))
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "E"]))


def _check_mask(mask: Bool[Tensor, "*shape"], name: str, role: str) -> None:
    if role not in _MASKED:
        raise ValueError(
            f"{indexed(name, first_place(mask))} is masked or NA, but {role} needs every entry: "
            "give it a value, as by .filled() or .fillna()"
        )
    if role == "log_densities" and (partly := mask.any(-1) & ~mask.all(-1)).any():
        raise ValueError(
            f"{indexed(name, first_place(partly))} is masked or NA for some states only: mask a "
            "whole step that passed unseen, and write -inf for a density of zero, as by "
            ".filled(-np.inf)"
        )


def sum_tolerance(rows: Float[Tensor, "*rows outcomes"]) -> Float[Tensor, "*rows"]:
    """How far from one each row may sum: further if it has been through bfloat16."""
    is_coarse = ((rows == rows.bfloat16()) | rows.isnan()).all(-1)
    return ROUNDING + is_coarse.double() * torch.finfo(torch.bfloat16).eps


def first_place(flags: Bool[Tensor, "*shape"]) -> tuple[int, ...]:
    return tuple(flags.nonzero()[0].tolist())


def indexed(name: str, place: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, place))}]" if place else name


def row_name(name: str, place: tuple[int, ...]) -> str:
    return f"row {place[-1]} of {indexed(name, place[:-1])}"


def probabilities(
    value: Any, name: str, axes: int, device: torch.device, states: int | None = None
) -> Float[Tensor, "*batch outcomes"]:
    """A distribution (`axes=1`) or a matrix whose rows are distributions (`axes=2`).

    With `states`, those axes must run over that many states.
    """
    tensor = as_tensor(value, name).to(device, torch.float64)
    if tensor.ndim < axes or 0 in tensor.shape:
        kind = "a matrix with a row per state" if axes == 2 else "a vector with an entry per state"
        raise ValueError(f"{name} must be {kind}, but has shape {tuple(tensor.shape)}")

    def check(values: Tensor) -> None:
        array = values.numpy(force=True)
        if 0 <= array.min() <= array.max() < 2 and abs(array.sum(-1) - 1).max() <= ROUNDING:
            return
        sums = values.sum(-1)
        if (wrong := ~(values.isfinite() & (values >= -_NEGATIVE_MARGIN))).any():
            place = first_place(wrong)
            found = str(values[place].item()).replace("nan", "NaN")
            raise ValueError(
                f"{indexed(name, place)} is {found}: probabilities must be finite and not negative"
            )
        if (uneven := (sums - 1).abs() > sum_tolerance(values)).any():
            place = first_place(uneven)
            remedy = "divide it by its sum"
            if axes == 2 and ((values.sum(-2) - 1).abs() <= ROUNDING).all():
                remedy = "its columns sum to one, so transpose it to have a row per state"
            elif name == "sensor" and (values == values.round()).all():
                remedy += ", or pass counts as Calibration.from_counts(counts)"
            what = row_name(name, place) if axes == 2 else indexed(name, place)
            raise ValueError(f"{what} sums to {sums[place].item():.6g}, not one: {remedy}")

    inspect_values(check, tensor)
    return tensor if states is None else per_state(tensor, name, axes, states)


def has_full_rank(matrix: Float[Tensor, "problems X Y"]) -> Bool[Tensor, " problems"]:
    sizes = np.linalg.svdvals(matrix.numpy(force=True))
    return torch.from_numpy((sizes > _RANK_TOLERANCE * sizes[:, :1]).sum(1) == matrix.shape[1])


def normalised(weights: Float[Tensor, "*batch outcomes"]) -> Float[Tensor, "*batch outcomes"]:
    return weights / weights.sum(-1, keepdim=True)


def per_state(tensor: Tensor, name: str, axes: int, states: int) -> Tensor:
    """Check that the last `axes` axes run over the states."""
    if tuple(tensor.shape[-axes:]) != (states,) * axes:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but there are {states} states: "
            f"its shape must end in {(states,) * axes}"
        )
    return tensor


def common_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the batch shapes do not match: {listed}. Leading axes are independent problems; "
            "with pooled=True the axis before time holds one problem's sequences"
        ) from None


def whole_number(value: Any, name: str, least: int) -> int:
    """An integer, which may be written as 1e5."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value == int(value)):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def non_negative(value: Any, name: str) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
        raise ValueError(f"{name} must be a finite number that is not negative, not {value!r}")
    return float(value)


def constant(value: Any, name: str) -> Float[Tensor, "*shape"]:
    """An argument that no gradient reaches, on the CPU."""
    tensor = as_tensor(value, name)
    if is_tracked(tensor):
        raise ValueError(f"estimates are not differentiable in {name}: pass {name}.detach()")
    return tensor.detach().to(CPU, torch.float64)


def confidence_level(value: float, name: str) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {value}")
    return value
