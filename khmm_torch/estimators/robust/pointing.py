"""Which state each symbol stands for, to someone who ignores the sensor's errors."""

import numpy as np
from jaxtyping import Float, Int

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


def pointed_path(data: Labelled, pointed: Int[np.ndarray, " Y"]) -> Int[np.ndarray, " steps"]:
    return np.append(pointed, MISSING)[data.symbols]


def counted_as_true(data: Labelled, pointed: Int[np.ndarray, " Y"]) -> Float[np.ndarray, "X X"]:
    """The transitions between the states that the symbols point to."""
    return data._replace(states=pointed_path(data, pointed)).transitions(int(pointed.max()) + 1)


def error_rates(
    cases: Float[np.ndarray, "X Y"], pointed: Int[np.ndarray, " Y"]
) -> Float[np.ndarray, " X"]:
    """One less each state's F1 score, which counts its misses and its false alarms."""
    confusion = cases @ np.eye(len(cases))[pointed]
    return 1 - 2 * confusion.diagonal() / (confusion.sum(0) + confusion.sum(1) + 1)
