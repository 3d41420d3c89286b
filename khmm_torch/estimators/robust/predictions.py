"""The transitions that a CRF, trained on the labelled sequences, expects in each set of outputs."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from khmm_torch.data.calibration import FEW_CASES
from khmm_torch.data.labelled import Labelled
from khmm_torch.data.observations import MISSING
from khmm_torch.data.parts import counts_by_part, part_edges
from khmm_torch.estimators.robust import features
from khmm_torch.estimators.robust.crf import (
    CRF,
    Blocks,
    Examples,
    Features,
    Matrix,
    as_emissions,
    run,
    trained,
)
from khmm_torch.estimators.robust.features import Classifier, Probabilities, features_of
from khmm_torch.inference.mixture import occupancy

Parts = Float[np.ndarray, "parts pieces X X"]
"""Transitions in the parts that a jackknife leaves out, each cut again into `PIECES` of time."""
PIECES = 4
_FLOATS = 2 * features.COUNT  # for each state at each step


class Outputs:
    """One set's sequences. A transition counts if it has both states, and an output nearby."""

    def __init__(self, data: Labelled, classifier: Classifier, is_labelled: bool) -> None:
        self.data, self._classifier, self._is_labelled = data, classifier, is_labelled
        self._following = data.later(data.states, 1)
        seen = np.pad(data.symbols >= 0, (features.REACH + 1, features.REACH)).cumsum()
        is_seen = seen[-len(data.symbols) :] > seen[: len(data.symbols)]
        self._counted = (data.states >= 0) & (self._following >= 0) & is_seen
        self._edges = _edges_of_pieces(self._counted, data.starts)
        self._size, self.first = len(classifier.cases), _first_states(data, classifier)

    def transitions(self, states: Int[np.ndarray, " steps"]) -> Parts:
        """Those of a path."""
        size, following = self._size, self.data.later(states, 1)
        is_pair = self._counted & (states >= 0) & (following >= 0)
        cells = np.where(is_pair, states * size + following, MISSING)
        return counts_by_part(cells, self._edges, size**2).reshape(-1, PIECES, size, size)

    def trained(self) -> tuple[CRF, int, bool]:
        """On its stretches of adjacent labelled steps, whose features know all the outputs."""
        data = self.data
        is_pair = (data.states >= 0) & (self._following >= 0)
        is_kept = is_pair | np.roll(is_pair, 1)

        def examples(part: slice) -> Examples:
            steps = self._steps(part)
            (kept,) = is_kept[steps].nonzero()
            (ends,) = (~is_pair[steps][kept]).nonzero()
            found, guess = self._features(part)
            found = found if len(kept) == len(guess) else found[:, kept]
            lengths = np.diff(ends, prepend=-1)
            return Examples(found, guess[kept], data.states[steps][kept], lengths)

        blocks = Blocks(examples, data.lengths, _FLOATS * self._size)
        return trained(blocks, data.transitions(self._size), self.first)

    def predicted(self, model: CRF) -> "Predictions":
        pieces, size = len(self._edges) - 1, self._size
        picks = np.where(self._counted, np.arange(pieces).repeat(np.diff(self._edges)), pieces)

        def block(part: slice) -> tuple:
            emissions, _ = as_emissions(model.log_potentials(self._features(part)[0]))
            return emissions, self.data.lengths[part], picks[self._steps(part)]

        blocks = Blocks(block, self.data.lengths, _FLOATS * size, kept=size)
        return Predictions(np.exp(model.pairs), self.first, blocks, pieces)

    def _steps(self, part: slice) -> slice:
        first = self.data.lengths[: part.start].sum()
        return slice(first, first + self.data.lengths[part].sum())

    def _features(self, part: slice) -> tuple[Features, Probabilities]:
        some = self.data.stretches(self.data.starts[part], self.data.lengths[part])
        guess = self._classifier.probabilities(some, self._is_labelled)
        return features_of(some, guess, self._classifier.prior), guess


class Predictions(NamedTuple):
    """Each block has its emissions, its sequences' lengths, and each transition's piece."""

    pairs: Matrix
    first: Float[np.ndarray, " X"]
    blocks: Blocks
    pieces: int

    def transitions(self, tilt: Matrix | float = 1) -> Parts:
        """Expected under a chain whose transitions are `tilt` times the labelled chain's."""
        size, pairs = len(self.pairs), self.pairs * tilt
        pairs /= pairs.sum(1).max()
        # Each piece picks a copy of its own, and a last one takes what is not counted.
        rows = np.vstack([np.tile(pairs, (self.pieces + 1, 1)), self.first])
        score = sum(run(rows, *block).score[0, : -size - 1].numpy() for block in self.blocks)
        return pairs * np.reshape(score, (-1, PIECES, size, size))


def _edges_of_pieces(
    counted: Bool[np.ndarray, " steps"], starts: Int[np.ndarray, " sequences"]
) -> Int[np.ndarray, " pieces+1"]:
    places = np.flatnonzero(counted)
    before = np.searchsorted(places, part_edges(counted, starts))
    ranks = before[:-1, None] + np.diff(before)[:, None] * np.arange(PIECES) // PIECES
    return np.r_[0, places[ranks.ravel()[1:]], len(counted)]


def _first_states(data: Labelled, classifier: Classifier) -> Float[np.ndarray, " X"]:
    """Short sequences that all begin in one state would otherwise seem to have just moved there."""
    cases, prior = classifier.cases, classifier.prior
    sensor = (cases + 1 / cases.shape[1]) / (cases.sum(1, keepdims=True) + 1)
    firsts = np.bincount(data.symbols[data.starts] + 1, minlength=cases.shape[1] + 1)[1:]
    counts = firsts + FEW_CASES * len(prior) * prior @ sensor
    return occupancy(torch.from_numpy(sensor.T)[None], torch.from_numpy(counts)[None])[0].numpy()
