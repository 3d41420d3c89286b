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
    """With as many of the breaks of `pattern` as it takes to have as many."""
    steps, gaps = len(data.symbols), pattern.symbols < 0
    lost = _thinned(gaps, np.cumsum(opening(gaps) & gaps), data.symbols < 0)
    data = data._replace(symbols=np.where(np.resize(lost, steps), MISSING, data.symbols))
    # Ends are counted along the transitions, since a cut repeats its step and loses none of those.
    own, others = (ragged_range((x.lengths - 1).clip(min=0))[1] == 0 for x in (data, pattern))
    cuts = np.resize(_thinned(others, others.cumsum(), own), len(own))
    owner, time = ragged_range((data.lengths - 1).clip(min=0))
    (firsts,) = (cuts | (time % _LONGEST == 0)).nonzero()
    lengths = np.diff(firsts, append=len(time)) + 1
    return data.stretches(data.starts[owner[firsts]] + time[firsts], lengths)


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
