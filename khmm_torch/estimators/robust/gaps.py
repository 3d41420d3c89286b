"""What gaps do to the expected transitions beside them.

The model's bias cancels between two sets of symbols only if both have the same pattern of gaps.
"""

import numpy as np
import torch

from khmm_torch.data.arguments import normalised
from khmm_torch.data.labelled import Labelled
from khmm_torch.data.observations import MISSING
from khmm_torch.estimators.robust.memory import Matrices, SensorWithMemory, expected_transitions
from khmm_torch.estimators.robust.records import record_of
from khmm_torch.runtime.devices import CPU

_FEW_GAPS = 0.01  # a share of the steps that changes nothing
_PLACINGS = 6  # of the pattern, which average out where its gaps happen to fall


def effect_of_gaps(
    model: SensorWithMemory,
    chain: Matrices,
    data: Labelled,
    pattern: Labelled,
    device: torch.device,
) -> Matrices:
    """The factor on each entry, were `data` to have the gaps of `pattern` as well as its own."""
    gaps, symbols, totals = pattern.symbols < 0, model.sensor.shape[2], torch.zeros_like(chain)
    if gaps.mean() < _FEW_GAPS:
        return totals + 1
    for placing in range(_PLACINGS):
        lost = np.resize(np.roll(gaps, placing * (len(gaps) // _PLACINGS + 1)), len(data.symbols))
        gapped = data._replace(symbols=np.where(lost, MISSING, data.symbols))
        fewer = record_of(gapped, symbols, model.ahead, device)
        # The same transitions are counted, so that only the symbols around them differ.
        records = fewer, record_of(data, symbols, model.ahead, device, fewer.pairs >= 0)
        kept = [torch.ones(1, x.parts, dtype=torch.bool, device=CPU) for x in records]
        found = map(expected_transitions, [model] * 2, [chain] * 2, records, kept)
        totals = totals + torch.cat(list(found))
    with_gaps, without = normalised(totals / _PLACINGS + 1 / chain.shape[2])
    return (with_gaps / without)[None]
