"""The posterior ratio: the labelled chain, times how the observed sequences differ from it.

Both sets of symbols go through the same imperfect model, so most of its bias cancels in the ratio
of their expected transitions. docs/robust-method.md has the formulas.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.data.labelled import Labelled
from khmm_torch.data.observations import MISSING
from khmm_torch.data.parts import counts_by_part
from khmm_torch.estimators.core.rows import minor_entries
from khmm_torch.estimators.robust.breaks import effect_of_breaks
from khmm_torch.estimators.robust.memory import Matrices, counted_sensor, expected_transitions
from khmm_torch.estimators.robust.records import looks_ahead, record_of
from khmm_torch.markov.stochastic import Stochastic
from khmm_torch.optimize.fixed_point import FixedPoint, fixed_point
from khmm_torch.optimize.solution import Stopping
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks, require

Matrix = Float[Tensor, "X X"]
Kept = Bool[Tensor, "problems parts"]
_STOPPING = Stopping(tolerance=1e-3, max_iterations=100)  # in errors of the labelled counts
_HALF_TRUSTED = 1.5  # standard errors by which the two sets differ when half of that is fed back
_MOST_ODDS = 19  # with all fed back, a model that is a little wrong can drift without end
_BY_CHANCE = 3  # a mean squared difference of the entries, in variances, that few parts often give
_ALONE = 6  # the same for a single entry
_BY_ENTRY_ODDS = 4  # times the odds of the feedback
_TABLES = 16  # copies of a model's table that a pass holds


class Feedback(NamedTuple):
    """How much of a difference from the labelled chain enters the chain that the model assumes."""

    pace: float  # of the factor by which all moves are more frequent, or less
    rest: Matrix


class Difference(NamedTuple):
    """Between the labelled and the observed, squared, in units of its variance by chance."""

    pace: Float[Tensor, ""]
    rest: Float[Tensor, ""]  # the mean over the moves
    each: Matrix

    def feedback(self, by_entry: bool = False) -> Feedback:
        """One `by_entry` follows single entries too, to see how much that would change."""
        alone = (self.each - _ALONE) * by_entry
        squares = self.pace, alone.maximum(self.rest - _BY_CHANCE).clamp(min=0)
        odds = (
            (x.sqrt() / _HALF_TRUSTED).clamp(max=_MOST_ODDS) * _BY_ENTRY_ODDS**by_entry
            for x in squares
        )
        pace, rest = (x / (x + 1) for x in odds)
        return Feedback(float(pace), rest)


class Ratio:
    """One problem. Its `minor` entries, the moves, are the free ones but each row's largest."""

    def __init__(
        self, labelled: Labelled, observed: Labelled, symbols: int, constraints: Stochastic
    ) -> None:
        states, device = constraints.states, constraints.emissions.device
        self._constraints, self._shape = constraints, (symbols, symbols, states, states)
        require(_TABLES * math.prod(self._shape), f"fit_robust with {states} states", "merge some")
        self._ahead = looks_ahead(labelled, symbols, states)
        self._labelled, self._observed = (
            record_of(data, symbols, self._ahead, device) for data in (labelled, observed)
        )
        self.parts, pairs = (self._labelled.parts, self._observed.parts), self._labelled.pairs
        cells = (pairs * states + labelled.states) * states + np.roll(labelled.states, -1)
        self._cells: Int[np.ndarray, " steps"] = np.where(pairs >= 0, cells, MISSING)
        self._whole = self._counted(slice(None))
        self.transitions: Matrix = self._whole.sum((0, 1))
        self.free = constraints.free_entries[0]
        self.labelled_chain: Matrix = self._chain(self.transitions[None])[0]
        minor = minor_entries(self.transitions[None].numpy(), self.free[None].numpy())
        self.minor = torch.from_numpy(minor[0])
        self._weights = (self.transitions + 1 / states) * self.minor
        self._weights /= self._weights.sum().clamp(min=1 / states)
        self._model = counted_sensor(self._whole[None], self._ahead)
        broken, whole = (
            effect_of_breaks(self._model, self.labelled_chain[None], *pair, device)
            for pair in ((labelled, observed), (observed, labelled))
        )
        self._as_observed = broken / whole  # what the labelled would give, with the observed breaks

    def feasible(self, weights: Matrices) -> Matrices:
        """With the held entries in place."""
        chain = self._constraints
        return chain.transition(chain.of(weights, torch.ones_like(weights[:, :1])))

    def compared(self) -> tuple[Matrices, Matrices]:
        """Each labelled and each observed part's expected transitions, under the labelled chain."""
        labelled, observed = (
            expected_transitions(self._model, self.labelled_chain[None], x, _identity(x.parts))
            for x in (self._labelled, self._observed)
        )
        return labelled * self._as_observed, observed

    def difference(self, labelled: Matrices, observed: Matrices) -> Difference:
        """Between the two sets, measured by the spread within them."""
        shares, deviations = self._smoothed(labelled.sum(0)), []
        for parts in (labelled, observed):
            pace, rest = self._split(_log_ratio(parts.sum(0) - parts, shares))
            deviations.append(self._squares(pace - pace.mean(0), rest - rest.mean(0)))
        variances = pooled_variance(deviations, (labelled, observed))
        squares = self._squares(*self._split(_log_ratio(observed.sum(0)[None], shares)))[0]
        scaled = (squares / variances).nan_to_num(0.0)
        return Difference(scaled[0], scaled[1], scaled[2:].view_as(shares))

    def visits(self, transition: Matrix) -> Float[Tensor, " X"]:
        """The observed sequences' expected transitions out of each state, under that chain."""
        kept = torch.ones(1, self.parts[1], dtype=torch.bool, device=CPU)
        return expected_transitions(self._model, transition[None], self._observed, kept)[0].sum(1)

    def first_estimate(self, labelled: Matrices, observed: Matrices) -> Matrix:
        """Without feedback."""
        change = _log_ratio(observed.sum(0), self._smoothed(labelled.sum(0)))
        return self.feasible(self.labelled_chain[None] * change.exp())[0]

    def estimate(self, feedback: Feedback) -> Matrix:
        whole = (torch.ones(1, parts, dtype=torch.bool, device=CPU) for parts in self.parts)
        return self._solved(next(whole), next(whole), feedback).value[0]

    def estimates(self, feedback: Feedback) -> FixedPoint:
        """From all parts, then without each labelled part in turn, then each observed one."""
        kept, first = ~_identity(1 + sum(self.parts))[:, 1:], self.parts[0]
        found = [
            self._solved(kept[block, :first], kept[block, first:], feedback)
            for block in blocks(len(kept), _TABLES * self._whole.numel())
        ]
        matrices, converged = torch.cat([x.value for x in found]), all(x.converged for x in found)
        return FixedPoint(matrices, found[0].iterations, converged)

    def _solved(self, labelled: Kept, observed: Kept, feedback: Feedback) -> FixedPoint:
        counts = self._whole.repeat(len(labelled), 1, 1, 1, 1)
        for problem, part in (~labelled).nonzero().tolist():
            counts[problem] -= self._counted(slice(*self._labelled.edges[part : part + 2]))
        model, transitions = counted_sensor(counts, self._ahead), counts.sum((1, 2))
        chain = self._chain(transitions)
        expected = expected_transitions(model, chain, self._labelled, labelled)
        shares = self._smoothed(expected * self._as_observed)

        def change_after(change: Float[Tensor, "problems X*X"]) -> Tensor:
            pace, rest = self._split(change.view_as(chain))
            logits = chain.log() + feedback.pace * pace * self.minor + feedback.rest * rest
            prior = self.feasible(logits.softmax(2))
            transitions = expected_transitions(model, prior, self._observed, observed)
            return _log_ratio(transitions, shares).flatten(1)

        precision = ((transitions + 1 / chain.shape[1]) * self.free).sqrt().flatten(1)
        found = fixed_point(change_after, torch.zeros_like(precision), precision, _STOPPING)
        return found._replace(value=self.feasible(chain * found.value.view_as(chain).exp()))

    def _counted(self, steps: slice) -> Float[Tensor, "Y Y X X"]:
        cells = self._cells[steps]
        counts = counts_by_part(cells, np.array([0, len(cells)]), math.prod(self._shape))
        return torch.from_numpy(counts).view(self._shape)

    def _chain(self, transitions: Matrices) -> Matrices:
        return self.feasible(self._smoothed(transitions))

    def _smoothed(self, transitions: Tensor) -> Tensor:
        """By one pseudo-transition in each row."""
        return normalised(transitions + 1 / transitions.shape[-1])

    def _split(self, change: Matrices) -> tuple[Float[Tensor, "problems 1 1"], Matrices]:
        """The part of a change in logarithms that all moves share, and the rest."""
        change = change - (change * (self.free & ~self.minor)).sum(2, keepdim=True)
        pace = (change * self._weights).sum((1, 2), keepdim=True)
        return pace, (change - pace) * self.minor

    def _squares(self, pace: Tensor, rest: Matrices) -> Float[Tensor, "problems 2+X*X"]:
        """In the order of the fields of `Difference`."""
        mean = (rest.square() * self._weights).sum((1, 2), keepdim=True)
        return torch.cat([x.flatten(1) for x in (pace.square(), mean, rest.square())], 1)


def pooled_variance(squares: list[Tensor], sets: tuple[Matrices, Matrices]) -> Tensor:
    """Of a difference between two sets of parts, from each one's squared jackknife deviations."""
    # A set's variance for one transition, times its degrees of freedom.
    pairs = zip(squares, sets, strict=True)
    spreads = [x.sum(0) * (len(x) - 1) ** 2 / len(x) * parts.sum() for x, parts in pairs]
    freedom = max(sum(map(len, sets)) - 2, 1)
    return (spreads[0] + spreads[1]) / freedom * sum(1 / parts.sum() for parts in sets)


def _log_ratio(transitions: Tensor, shares: Tensor) -> Tensor:
    """A row without evidence is taken to be as `shares`."""
    return (normalised(transitions + shares) / shares).log()


def _identity(size: int) -> Kept:
    return torch.eye(size, dtype=torch.bool, device=CPU)
