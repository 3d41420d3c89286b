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
    opens = np.resize(their_time == 0, len(time))
    cuts = opens & _evenly(opens.cumsum(), np.mean(their_time == 0), np.mean(time == 0))
    (firsts,) = (cuts | (time % _LONGEST == 0)).nonzero()
    sizes, gaps = np.diff(firsts, append=len(time)), pattern.symbols < 0
    leaving, reaching = (np.resize(gaps[others + end], len(time)) for end in (0, 1))
    gaps_here = np.insert(reaching, firsts, leaving[firsts])
    numbers = np.cumsum(opening(gaps_here) & gaps_here)
    lost = gaps_here & _evenly(numbers, gaps.mean(), np.mean(data.symbols < 0))
    data = data.stretches(places[firsts], sizes + 1)
    return data._replace(symbols=np.where(lost, MISSING, data.symbols))


def _transitions(data: Labelled) -> tuple[Int[np.ndarray, " transitions"], np.ndarray]:
    """The step that each one leaves, among all and within its sequence."""
    owner, time = ragged_range((data.lengths - 1).clip(min=0))
    return data.starts[owner] + time, time


def _evenly(
    numbers: Int[np.ndarray, " steps"], wanted: np.floating, present: np.floating
) -> Bool[np.ndarray, " steps"]:
    """Some of the numbered breaks: enough to raise the share that is `present` to theirs."""
    share = (wanted - present) / (wanted * (1 - present)) if wanted > present + _FEW_BREAKS else 0
    return np.floor(numbers * share) > np.floor((numbers - 1) * share)
