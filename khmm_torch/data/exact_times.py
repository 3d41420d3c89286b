"""Logs of moves, in which the state is constant from each row to the next."""

import numpy as np
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.errors import UnclearEndError
from khmm_torch.data.exact_entry import RULED_OUT, Arrival
from khmm_torch.data.per_step import Extent
from khmm_torch.data.sequences import Sequences, locate
from khmm_torch.runtime.devices import CPU


def moves_of(
    sequences: Sequences, emissions: Float[Tensor, "problems codes X"], symbols: int, extent: Extent
) -> Int[np.ndarray, " steps"]:
    """Whether a move ends the gap that follows each step. Codes from `symbols` on are censored.

    That must be known, since a move has a density and a stay a probability: their sum would depend
    on the unit of time.
    """
    steps = sequences.steps()
    emitted = steps.emitted(emissions.detach()).to(CPU).numpy()
    possible, codes = emitted > RULED_OUT, steps.codes.numpy(force=True)
    before, is_last = np.roll(possible, 1, 0), (steps.closes & ~steps.opens).numpy(force=True)
    is_same, is_other = (possible | before).sum(1) == 1, ~(possible & before).any(1)
    is_end = is_last & ~is_same & ~is_other
    if (unclear := is_end & (codes < symbols) & (emitted != 1).any(1)).any():
        problem, sequence = divmod(
            locate(int(unclear.argmax()), sequences.lengths.flatten())[0], extent.lengths.shape[1]
        )
        raise UnclearEndError(
            f"the last row, at {extent.where(unclear.argmax(), sequences.lengths)}, may be a move "
            "or the end of follow-up, and this sensor cannot tell which. With exact_times, end "
            "each sequence in a row without a symbol, at the time when its follow-up ends: all "
            "rows before that are then moves",
            problem=problem,
            sequence=sequence,
        )
    return np.roll(np.where(is_same | is_end, Arrival.STAY, Arrival.MOVE), -1)
