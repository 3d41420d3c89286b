"""Which windows of symbols the tests of a fit count."""

import numpy as np
from jaxtyping import Float, Int

from khmm_torch.markov.stochastic import TINY

WINDOWS = range(3, 10)  # pairs alone can always be fitted, and longer windows are too sparse


def suited_window(states: int, symbols: int) -> int:
    """The shortest with twice as many free cells as the model has parameters."""
    suited = (w for w in WINDOWS if symbols ** (w - 1) * (symbols - 1) >= 2 * states**2)
    return next(suited, WINDOWS[-1])


def lumped_symbols(
    sensor: Float[np.ndarray, "problems X Y"], weights: Float[np.ndarray, "problems X"], groups: int
) -> Int[np.ndarray, "problems Y"]:
    """Groups of about equal frequency, of symbols that point to the same states."""
    group = np.arange(sensor.shape[2]) + np.zeros((len(sensor), 1), np.int64)
    if groups < sensor.shape[2]:
        pointing = sensor / np.maximum(sensor.sum(1, keepdims=True), TINY)
        order = (pointing.argmax(1) + pointing.max(1) / 2).argsort(stable=True)
        mass = np.take_along_axis((weights[:, None] @ sensor)[:, 0], order, 1)
        middles = mass.cumsum(1) - mass / 2
        np.put_along_axis(group, order, (middles * groups).astype(np.int64).clip(0, groups - 1), 1)
    return group
