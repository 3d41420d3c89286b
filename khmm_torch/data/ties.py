"""Checking `tied`, and the held entries that go with it."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.arguments import constant, first_place, indexed, per_state
from khmm_torch.data.exact_entry import is_exact, refuse_exits
from khmm_torch.runtime.devices import CPU


def checked_ties(tied: Any, states: int, has_rates: bool) -> Int[Tensor, "X X"]:
    """A number from zero for each entry, which tied entries share."""
    labels = np.zeros((states, states))
    if tied is not None:
        labels = per_state(constant(tied, "tied"), "tied", 2, states).numpy().copy()
        if labels.ndim > 2:
            raise ValueError(f"tied has shape {labels.shape}: give one matrix for the whole batch")
        if has_rates:
            np.fill_diagonal(labels, 0)
        if (wrong := ~(np.isfinite(labels) & (labels >= 0) & (labels == labels.round()))).any():
            place = first_place(torch.from_numpy(wrong))
            raise ValueError(
                f"{indexed('tied', place)} is {labels[place]:g}: give equal entries the same "
                "positive whole number, and the others 0"
            )
    alone = np.arange(-labels.size, 0).reshape(labels.shape)
    numbers = np.unique(np.where(labels > 0, labels, alone), return_inverse=True)[1]
    return torch.from_numpy(numbers.reshape(labels.shape))


def checked_known_rates(
    known: Any, states: int, exact_entry: list[int]
) -> Float[Tensor, "*batch X X"]:
    """NaN where a rate is free, and zero on the diagonal and out of the states of exact entry."""
    held = torch.full((states, states), torch.nan, dtype=torch.float64, device=CPU)
    if known is not None:
        held = per_state(constant(known, "known"), "known", 2, states)
    held = held.masked_fill(torch.eye(states, dtype=torch.bool, device=CPU), 0)
    if (wrong := (held < 0) | held.isinf()).any():
        place = first_place(wrong)
        raise ValueError(
            f"{indexed('known', place)} is {held[place].item():g}: a held rate is finite and not "
            "negative, 0 forbids a transition, and NaN marks a free one"
        )
    refuse_exits(held, exact_entry, "known")
    return held.masked_fill(is_exact(exact_entry, states)[:, None], 0)


def held_together(
    known: Float[Tensor, "*batch X X"], places: Int[Tensor, "X X"], name: str = "known"
) -> Float[Tensor, "*batch distinct"]:
    """One value for each set of tied entries: to hold one is to hold them all."""
    entries, index = known.flatten(-2), places.flatten().expand(*known.shape[:-2], -1)
    blank = known.new_full((*known.shape[:-2], int(places.max()) + 1), -torch.inf)
    values = blank.scatter_reduce(-1, index, entries.nan_to_num(-torch.inf), "amax")
    shared = values[..., places]
    if (wrong := ~known.isnan() & ~known.isclose(shared, atol=0)).any():
        place = first_place(wrong)
        raise ValueError(
            f"entry {list(place[-2:])} is held at {known[place].item():g}, but is tied to one that "
            f"is held at {shared[place].item():g}: change {name}, or give it another label in tied"
        )
    return values.where(values.isfinite(), torch.nan)
