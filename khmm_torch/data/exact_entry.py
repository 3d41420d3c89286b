"""Absorbing states whose time of entry is exact, as that of a death is."""

import enum
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.arguments import as_tensor
from khmm_torch.data.per_step import Extent
from khmm_torch.data.ragged import followed
from khmm_torch.data.sequences import Sequences
from khmm_torch.runtime.devices import CPU

RULED_OUT = 1e-30  # a density this far below the best is a zero that was kept from its logarithm


class Arrival(enum.IntEnum):
    """What is known at the end of a gap: of the exact states, or in a log of moves."""

    PLAIN = 0
    ENTRY = 1  # one is seen, so it was entered just now, if not before the gap
    NO_ENTRY = 2  # nothing is seen, but an entry would have been
    MOVE = 3  # the state lasted until just now, and then changed
    STAY = 4  # it has lasted throughout
    UNSEEN_START = 8  # is added to another after a first step that would have shown such a state


def checked_exact_entry(exact_entry: Any, states: int) -> list[int]:
    if exact_entry is None:
        return []
    given = list(exact_entry) if isinstance(exact_entry, set | range) else exact_entry
    listed = as_tensor(given, "exact_entry").flatten()
    if listed.dtype == torch.bool or not set(listed.tolist()) <= set(range(states)):
        raise ValueError(
            f"exact_entry is {listed.tolist()}, but it lists states by number, from 0 to "
            f"{states - 1}"
        )
    return sorted(set(map(int, listed.tolist())))


def is_exact(exact_entry: list[int], states: int) -> Bool[Tensor, " X"]:
    return torch.tensor([state in exact_entry for state in range(states)], device=CPU)


def refuse_exits(rates: Float[Tensor, "*batch X X"], exact_entry: list[int], name: str) -> None:
    for state in exact_entry:
        row = rates[..., state, :].detach().to(CPU)
        if (row[..., ~is_exact([state], row.shape[-1])] > 0).any():
            raise ValueError(
                f"exact_entry lists state {state}, but {name} has a rate out of it: only a state "
                "that is never left can have an exact time of entry"
            )


def arrivals_of(
    sequences: Sequences,
    emissions: Float[Tensor, "problems codes X"],
    exact_entry: list[int],
    extent: Extent,
) -> Int[np.ndarray, " steps"]:
    """That of the gap which follows each step."""
    steps, exact = sequences.steps(), is_exact(exact_entry, emissions.shape[2])
    emitted = steps.emitted(emissions.detach()).to(CPU)
    seen, possible = (emitted != 1).any(1).numpy(), (emitted > RULED_OUT).numpy()
    inside, outside = (possible[:, x.numpy()].any(1) for x in (exact, ~exact))
    if (unclear := seen & inside & outside).any():
        raise ValueError(
            f"the observation at {extent.where(unclear.argmax(), sequences.lengths)} may come from "
            "a state of exact_entry or from another: an exact time of entry needs "
            "a sensor that never confuses the two, so correct its zeros or drop exact_entry. Nor "
            "may a censored code allow both"
        )
    seen_later = followed(seen, steps.opens.to(CPU).numpy())
    kinds = Arrival.ENTRY * (seen & inside) + Arrival.NO_ENTRY * (~seen & seen_later)
    is_unseen_start = steps.opens.to(CPU).numpy() & (kinds == Arrival.NO_ENTRY)
    return np.roll(kinds, -1) + Arrival.UNSEEN_START * is_unseen_start
