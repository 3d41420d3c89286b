"""Checking `known`, the held entries of the transition matrix."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import (
    constant,
    first_place,
    indexed,
    per_state,
    row_name,
    sum_tolerance,
)
from khmm_torch.data.errors import HeldRowError
from khmm_torch.runtime.devices import CPU

_NOTHING_LEFT = 1e-7  # single precision leaves this much of a row that was meant to be full
_EXACT = 1e-14  # a row this close to one is not rescaled, so that its entries keep their digits


def checked_known(known: Any, states: int) -> Float[Tensor, "*batch X X"]:
    """NaN where an entry is free. A row whose held entries fill it is held whole."""
    if known is None:
        return torch.full((states, states), torch.nan, dtype=torch.float64, device=CPU)
    held = per_state(constant(known, "known"), "known", 2, states)
    if (wrong := (held < 0) | (held > 1)).any():
        place = first_place(wrong)
        raise ValueError(
            f"{indexed('known', place)} is {held[place].item():g}, in row {place[-2]}: "
            "held entries lie between 0 and 1, and NaN marks a free one"
        )
    sums, whole = held.nansum(-1), ~held.isnan().any(-1)
    tolerance = sum_tolerance(held)
    if (wrong := (sums > 1 + tolerance) | (whole & (sums < 1 - tolerance))).any():
        place = first_place(wrong)
        message = (
            f"{row_name('known', place)} sums to {sums[place].item():.6g}: held entries may not "
            "exceed one in all, and must reach one if the row has no free entry (NaN)"
        )
        raise HeldRowError(message, row=place[-1], total=sums[place].item())
    full = (whole | (sums > 1 - _NOTHING_LEFT))[..., None]
    held = held.where(~full, held.nan_to_num(0.0))
    return held.where(~full | ((sums - 1).abs() < _EXACT)[..., None], held / sums[..., None])
