"""Whether labelled sequences contradict independent errors.

If errors are independent, a symbol says nothing about the steps beside it once its own state is
known. Each test counts how often the two agree, beyond what chance gives within each state.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

from khmm_torch.data.labelled import Labelled
from khmm_torch.data.observations import MISSING
from khmm_torch.runtime.devices import CPU

_LEVEL = 0.005  # of all tests together: a false alarm costs fit_robust much of its precision
_COINCIDENCE = 2  # two errors that meet add this much to the agreement


class ErrorRuns(NamedTuple):
    """An error is any symbol but the one that its state shows most."""

    in_runs: bool
    near_changes: bool  # the symbols follow the state before or after their own
    errors: int  # that another labelled step follows
    after_error: float  # how often an error is followed by another
    by_chance: float  # how often it would be, were they independent

    @property
    def are_dependent(self) -> bool:
        return self.in_runs or self.near_changes


def error_runs(labelled: Labelled, counts: Float[np.ndarray, "X Y"]) -> ErrorRuns:
    states, symbols, usual = labelled.states, labelled.symbols, counts.argmax(1)
    expected = np.where(states >= 0, usual[states], MISSING)
    wrong = np.where(labelled.complete, symbols != expected, MISSING)
    after = labelled.later(wrong, -1)
    pairs = [
        (wrong, after),
        (symbols, labelled.later(symbols, -1)),
        *((symbols, labelled.later(expected, lag)) for lag in (-1, 1)),
    ]
    found = [_p_value(states, *pair) < _LEVEL / len(pairs) for pair in pairs]
    following, rates = (after == 1) & (wrong >= 0), 1 - counts.max(1) / counts.sum(1).clip(min=1)
    shares = (x.sum() / max(len(x), 1) for x in (wrong[following], rates[states[following]]))
    return ErrorRuns(any(found[:2]), any(found[2:]), int(following.sum()), *map(float, shares))


def _p_value(
    strata: Int[np.ndarray, " steps"], a: Int[np.ndarray, " steps"], b: Int[np.ndarray, " steps"]
) -> float:
    """Two-sided, of Cohen's kappa within strata. A Poisson tail allows for errors being rare."""
    strata, a, b = (x[(strata >= 0) & (a >= 0) & (b >= 0)] for x in (strata, a, b))
    if not len(strata):
        return 1.0
    width, sizes = max(a.max(), b.max()) + 1, np.bincount(strata)
    p, q = (
        np.bincount(strata * width + x, minlength=len(sizes) * width).reshape(-1, width)
        / sizes.clip(min=1)[:, None]
        for x in (a, b)
    )
    chance = (p * q).sum(1)
    excess = abs((a == b).sum() - sizes @ chance) / _COINCIDENCE
    variance = sizes @ (chance + chance**2 - (p * q * (p + q)).sum(1)) / _COINCIDENCE**2
    if excess < 1:
        return 1.0
    rate = torch.tensor(max(variance, 0), dtype=torch.float64, device=CPU)
    return 2 * float(torch.special.gammainc(rate + excess, rate))
