"""What counting the symbols as if they were true would give."""

import numpy as np
from jaxtyping import Float, Int

from khmm_torch.data.matching import Labels
from khmm_torch.data.observations import MISSING
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.io.panel import FilePanel
from khmm_torch.io.sensor import Sensor


def face_values(sensor: Sensor) -> Int[np.ndarray, " Y"]:
    """The state of each symbol's name, or else the one that is likeliest to show it.

    Where every state has a symbol of its name, a further one such as "unsure" stands for none.
    """
    named = list(map(Labels(sensor.states).find, sensor.symbols))
    is_complete = set(named) >= set(range(len(sensor.states)))
    others = np.full(len(named), MISSING) if is_complete else sensor.matrix.argmax(0)
    return np.array([other if x is None else x for x, other in zip(named, others, strict=True)])


def of_counts(counts: WindowCounts, sensor: Sensor) -> Float[np.ndarray, "X X"]:
    lumping = face_values(sensor)[:, None] == np.arange(len(sensor.states))
    transitions = lumping.T @ counts.words(2).numpy(force=True).astype(float) @ lumping
    return _per(transitions, transitions.sum(1))


def of_panel(panel: FilePanel, sensor: Sensor, unit: float) -> Float[np.ndarray, "groups+1 X X"]:
    """For each group, and then for all: shares of adjacent pairs, or changes per time in a state.

    A row is NaN where there is nothing to count.
    """
    # Censored codes come after the symbols, and `MISSING` counts from the end.
    face = np.pad(face_values(sensor), (0, int(panel.codes.max()) + 2), constant_values=MISSING)
    states = len(sensor.states)
    shape = (1 if panel.groups is None else int(panel.groups.max()) + 1, states, states)
    transitions, spent = np.zeros((2, np.prod(shape)))
    for part in panel.parts():
        path, owner = face.astype(np.int8)[part.codes], np.arange(len(part), dtype=np.int32)
        owner, times = owner.repeat(part.lengths), part.times
        if times is not None:  # a visit that showed nothing ends no stay
            path, owner, times = (x[path >= 0] for x in (path, owner, times))
        is_pair = (owner[:-1] == owner[1:]) & (path[:-1] >= 0) & (path[1:] >= 0)
        cells, owner = path[:-1][is_pair] * np.int32(states) + path[1:][is_pair], owner[1:][is_pair]
        cells += 0 if part.groups is None else part.groups[owner] * np.int32(states**2)
        weights = None if part.weights is None else part.weights[owner]
        transitions += np.bincount(cells, weights, len(transitions))
        if times is not None:
            gaps = np.diff(times)[is_pair] / unit
            spent += np.bincount(cells, gaps * (1 if weights is None else weights), len(spent))
    transitions, spent = (
        np.append(x.reshape(shape), x.reshape(shape).sum(0)[None], 0) for x in (transitions, spent)
    )
    if panel.times is None:
        return _per(transitions, transitions.sum(2))
    rates = _per(transitions * (1 - np.eye(states)), spent.sum(2))
    return rates - np.eye(states) * rates.sum(2, keepdims=True)


def _per(transitions: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return transitions / np.where(totals > 0, totals, np.nan)[..., None]
