"""What gaps, and the ends of sequences, do to the expected transitions beside them.

The model's bias cancels between two sets of symbols only if both are broken up in the same way.
"""

import numpy as np
import torch

from khmm_torch.data.arguments import normalised
from khmm_torch.data.labelled import Labelled
from khmm_torch.data.observations import MISSING
from khmm_torch.estimators.robust.memory import Matrices, SensorWithMemory, expected_transitions
from khmm_torch.estimators.robust.records import record_of
from khmm_torch.runtime.devices import CPU

_FEW_BREAKS = 0.01  # a share of the steps that changes nothing
_SHORTER = 1.5  # sequences of about the same length have the same ends already
_PLACINGS = 6  # of the pattern, which average out where its breaks happen to fall


def effect_of_breaks(
    model: SensorWithMemory,
    chain: Matrices,
    data: Labelled,
    pattern: Labelled,
    device: torch.device,
) -> Matrices:
    """The factor on each entry, were `data` to have the breaks of `pattern` as well as its own."""
    gaps, opens = pattern.symbols < 0, np.zeros(len(pattern.symbols), bool)
    if _SHORTER * pattern.lengths.mean() < data.lengths.mean():
        opens[pattern.starts[pattern.lengths > 0]] = True
    if (gaps | opens).mean() < _FEW_BREAKS:
        return torch.ones_like(chain)
    symbols, steps, totals = model.sensor.shape[2], len(data.symbols), torch.zeros_like(chain)
    for placing in range(_PLACINGS):
        offset = placing * (len(gaps) // _PLACINGS + 1)
        lost, cuts = (np.resize(np.roll(x, offset), steps) for x in (gaps, opens))
        lengths = np.diff(np.union1d(data.starts, np.flatnonzero(cuts)), append=steps)
        broken = Labelled(data.states, np.where(lost, MISSING, data.symbols), lengths)
        fewer = record_of(broken, symbols, model.ahead, device)
        # The same transitions are counted, so that only the symbols around them differ.
        records = fewer, record_of(data, symbols, model.ahead, device, fewer.pairs >= 0)
        kept = [torch.ones(1, x.parts, dtype=torch.bool, device=CPU) for x in records]
        found = map(expected_transitions, [model] * 2, [chain] * 2, records, kept)
        totals = totals + torch.cat(list(found))
    with_breaks, without = normalised(totals / _PLACINGS + 1 / chain.shape[2])
    return (with_breaks / without)[None]
