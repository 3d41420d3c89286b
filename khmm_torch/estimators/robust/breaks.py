"""Giving two sets of sequences the same breaks: gaps, and the ends of sequences.

A CRF learns what the outputs are worth beside the breaks that it is trained on, and no others.
"""

import numpy as np
from jaxtyping import Bool, Int

from khmm_torch.data.labelled import Labelled
from khmm_torch.data.observations import MISSING
from khmm_torch.data.ragged import opening
from khmm_torch.data.sequences import ragged_range

_FEW_BREAKS = 0.01  # a share of the steps that changes nothing
_LONGEST = 2**14  # steps of a sequence whose features are held at once


def broken_like(data: Labelled, pattern: Labelled) -> Labelled:
    """With as many of the breaks of `pattern` as it takes to have as many.

    The pattern is repeated along the transitions. A cut repeats its step, and so loses none.
    """
    (places, time), (others, their_time) = _transitions(data), _transitions(pattern)
    cuts = _thinned(their_time == 0, np.cumsum(their_time == 0), time == 0)
    (firsts,) = (np.resize(cuts, len(time)) | (time % _LONGEST == 0)).nonzero()
    sizes = np.diff(firsts, append=len(time))
    gaps = pattern.symbols < 0
    lost = _thinned(gaps, np.cumsum(opening(gaps) & gaps), data.symbols < 0)
    leaving, reaching = (np.resize(lost[others + end], len(time)) for end in (0, 1))
    lost = np.insert(reaching, firsts, leaving[firsts])
    data = data.stretches(places[firsts], sizes + 1)
    return data._replace(symbols=np.where(lost, MISSING, data.symbols))


def _transitions(data: Labelled) -> tuple[Int[np.ndarray, " transitions"], np.ndarray]:
    """The step that each one leaves, among all and within its sequence."""
    owner, time = ragged_range((data.lengths - 1).clip(min=0))
    return data.starts[owner] + time, time


def _thinned(
    marked: Bool[np.ndarray, " steps"],
    numbers: Int[np.ndarray, " steps"],
    present: Bool[np.ndarray, " others"],
) -> Bool[np.ndarray, " steps"]:
    """Evenly many of the breaks with these `numbers`, to add to those that are `present`."""
    if (excess := marked.mean() - present.mean()) < _FEW_BREAKS:
        return np.zeros_like(marked)
    share = excess / (marked.mean() * (1 - present.mean()))
    return marked & (np.floor(numbers * share) > np.floor((numbers - 1) * share))
