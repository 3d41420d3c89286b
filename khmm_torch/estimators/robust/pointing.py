"""Which state each symbol stands for, to someone who ignores the sensor's errors."""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.labelled import Labelled
from khmm_torch.data.observations import MISSING
from khmm_torch.runtime.threads import exclusive


def pointed_states(sensor: Float[np.ndarray, "X Y"]) -> Int[np.ndarray, " Y"] | None:
    """Each state gets a symbol of its own, and any others go where they are likeliest.

    None if there are too few symbols.
    """
    if sensor.shape[1] < len(sensor):
        return None
    pointed = sensor.argmax(0)
    if len(set(pointed)) < len(sensor):
        with exclusive():
            from scipy.optimize import linear_sum_assignment
        states, symbols = linear_sum_assignment(sensor, maximize=True)
        pointed[symbols] = states
    return pointed


def counted_as_true(data: Labelled, pointed: Int[np.ndarray, " Y"]) -> Float[Tensor, "parts X X"]:
    """The transitions between the states that the symbols point to."""
    taken = data._replace(states=np.where(data.complete, pointed[data.symbols], MISSING))
    return torch.from_numpy(taken.transitions(int(pointed.max()) + 1))
