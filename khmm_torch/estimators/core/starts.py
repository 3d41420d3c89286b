"""Guesses at the transition matrix, from which a model takes the starts of its searches."""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import normalised, probabilities
from khmm_torch.data.panel import Panel
from khmm_torch.data.sequences import Sequences
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.core.rows import are_sparse
from khmm_torch.estimators.moments.bounds import checked_bound
from khmm_torch.estimators.moments.joint import match_pairs
from khmm_torch.estimators.moments.pairs import duals
from khmm_torch.markov.parameterization import Initials, Matrices, Theta, are_probabilities
from khmm_torch.markov.stochastic import neutral
from khmm_torch.optimize.objective import Objective, pulled_inside
from khmm_torch.runtime.batches import take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks

_NEARLY_ZERO = 1e-9  # EM would take hundreds of iterations to leave such an entry
_SLOWER = 4  # the factor between the rates of leaving that are tried near the identity
_ENOUGH_STEPS = 200_000  # a start gains nothing from more, and their features take memory
_STRAY = 0.05  # of each row is spread evenly, so that no zero of a rough estimate closes a path
_UNEVEN = 0.5  # the Dirichlet concentration of random rows: below one, they reach the corners


def checked_start(start: Any, panel: Panel) -> Matrices | None:
    """A matrix, or an estimate, whose own is taken at the centre of any covariates."""
    if start is None:
        return None
    states, effects = getattr(start, "_labels", {}).get("states"), getattr(start, "_effects", None)
    matrix = effects.matrix if effects else getattr(start, "transition", start)
    if states:
        import pandas as pd

        entries = np.arange(len(states) ** 2).reshape(len(states), -1)
        (entries,) = panel.order.align(start=pd.DataFrame(entries, states, states))
        matrix = matrix.flatten(-2)[..., entries.ravel().tolist()].reshape(matrix.shape)
    (matrix,) = panel.order.align(start=matrix)
    matrix = probabilities(matrix, "start", 2, CPU, panel.states)
    if panel.controls and (matrix.ndim == 2 or getattr(start, "_controls", 1) is None):
        matrix = matrix.unsqueeze(-3)
    if panel.controls:
        if 1 < matrix.shape[-3] < panel.controls:
            raise ValueError(
                f"start has {matrix.shape[-3]} matrices, for {panel.controls} controls"
            )
        matrix = matrix[..., : panel.controls, :, :].flatten(-3, -2)
    elif getattr(start, "_controls", None):
        raise ValueError("start was fitted with controls: pass controls=, or one of its matrices")
    return panel.per_problem(matrix, "start", 2)


def off_zeros(objective: Objective, theta: Theta) -> Theta:
    """EM never leaves a zero, and one that is only noise can cut a state off from any search."""
    model = objective.parameterization
    if not (at_zero := model.free.numpy() & (theta.numpy(force=True) < _NEARLY_ZERO)).any():
        return theta
    at_zero &= are_probabilities(model).numpy()
    return pulled_inside(objective, theta, at_zero.any(1))


def from_pairs(problem: Problem) -> Matrices:
    """The moment estimate. Unless the pairs are noisy, cutting it off at zero does for a solver."""
    counts = problem.pairs.transitions.clamp(min=0) + problem.pseudocount
    # The search of window counts stops early, so it repays the exact start as well.
    noisy = problem.pairs.are_noisy() | (problem.panel.words is not None)
    if noisy.any() and not problem.panel.controls:  # the convex problem has one matrix
        hard = problem.take(noisy)
        moments = match_pairs(hard, checked_bound(None, hard.panel), by_layer=False)
        counts[noisy] = hard.model.transition(moments.theta)
    return counts


class Restarts:
    """The further starts of some problems. Each draw is the same in every call and batch."""

    def __init__(self, problem: Problem, initial: Initials) -> None:
        self.problem, self.initial = problem, initial
        self._slowest: Matrices | None = None

    def start(self, draw: int) -> Theta:
        """Draws 1 to 3 are a slow chain, a fast one, and one from the data. The rest are random."""
        guesses = {1: self._slow_chain, 2: self._fast_chain, 3: self._across_gaps}
        guess = guesses.get(draw, lambda: self._at_random(draw - len(guesses) - 1))
        return self.problem.model.start(guess, self.initial, draw)

    @property
    def _identity(self) -> Matrices:
        identity = torch.eye(self.problem.panel.states, dtype=torch.float64, device=CPU)
        return identity.expand(len(self.problem), -1, -1)

    def _slow_chain(self) -> Matrices:
        """The likeliest of the chains that all leave a state evenly, each slower than the last."""
        if self._slowest is None:
            self._slowest = self._likeliest_rung()
        return self._slowest

    def _likeliest_rung(self) -> Matrices:
        identity, steps = self._identity[0], self.problem.objective.steps
        rungs = max(math.ceil(math.log(steps.max() + _SLOWER, _SLOWER)) - 1, 1)
        stays = _SLOWER ** torch.arange(1.0, rungs + 1, dtype=steps.dtype, device=CPU)
        ladder = identity + (1 / len(identity) - identity) / stays[:, None, None]
        owners, rung = ((steps[:, None] > stays) | (stays == _SLOWER)).nonzero().unbind(1)
        values = steps.new_full((len(steps), rungs), -torch.inf)
        for part in self.problem.blocks(len(owners)):
            objective, matrices = self.problem.objective.take(owners[part]), ladder[rung[part]]
            theta = objective.parameterization.start(matrices.clone, self.initial[owners[part]])
            values[owners[part], rung[part]] = objective.value(theta)
        return ladder[values.argmax(1)]

    def _fast_chain(self) -> Matrices:
        """The neutral matrix. Where most steps lack a neighbour, one that leans to leaving instead.

        Seen at even lags, a chain that alternates looks like one that stays.
        """
        staying = normalised(neutral(self.problem.panel.states))
        leaving = normalised(staying.lerp(staying * (1 - self._identity), 1 - _STRAY))
        return leaving.where(torch.from_numpy(are_sparse(self.problem))[:, None, None], staying)

    def _across_gaps(self) -> Matrices:
        """From each seen step and the next one seen, whatever lies between.

        Those pairs estimate a power of P, whose root is taken to first order in its distance from
        the identity. That errs toward a slow chain, from which the likelihood rises to the maximum;
        beyond the maximum it can be level.
        """
        pairs, sequences = self.problem.pairs, self.problem.panel.sequences
        counts = pairs.transitions.unflatten(1, (-1, self.problem.panel.states)).sum(1)
        lag = torch.ones_like(pairs.number)
        adjacent = ((sequences.lengths - 1).clamp(min=0) * sequences.weights).sum(1)
        with_gaps = ((~pairs.full_rank | (pairs.number < adjacent)) & (adjacent > 0)).nonzero()[
            :, 0
        ]
        longest = min(int(sequences.lengths.sum(1).max()), _ENOUGH_STEPS)
        for part in blocks(len(with_gaps), longest * (counts.shape[1] + 4) ** 2, CPU):
            chosen = with_gaps[part]
            indicators = duals(pairs.features[chosen], pairs.inverse[chosen])
            counts[chosen], lag[chosen] = _consecutive(sequences.take(chosen), indicators)
        power = normalised(counts.clamp(min=0) + 1).lerp(
            normalised(torch.ones_like(counts)), _STRAY
        )
        return self._identity.lerp(power, 1 / lag[:, None, None])

    def _at_random(self, seed: int) -> Matrices:
        """Every other one is about as slow as the slow start."""
        slow, states = self._slow_chain(), self.problem.panel.states
        identity = self._identity.repeat(1, self.problem.panel.controls or 1, 1)
        rows = np.random.default_rng(seed).dirichlet(np.full(states, _UNEVEN), identity.shape[1])
        matrix = torch.from_numpy(rows).lerp(normalised(torch.ones_like(identity)), _STRAY)
        return matrix if seed % 2 else matrix.lerp(identity, slow[:, :1, :1] - slow[:, :1, -1:])


def _consecutive(
    sequences: Sequences, indicators: Float[Tensor, "problems codes X"]
) -> tuple[Matrices, Float[Tensor, " problems"]]:
    """The transitions between each seen step and the next, and the mean time between them."""
    room = _ENOUGH_STEPS - (sequences.lengths.cumsum(1) - sequences.lengths)
    sequences = sequences._replace(lengths=sequences.lengths.minimum(room.clamp(min=0)))
    steps = sequences.steps()
    seen = steps.emitted(indicators.any(2, keepdim=True))[:, 0].nonzero()[:, 0]
    follows = steps.opens.cumsum(0)[seen].diff() == 0
    before, after = seen[:-1][follows], seen[1:][follows]
    sizes = torch.bincount(steps.problem[before], minlength=len(indicators)).to(CPU)
    weights = sequences.weights_of_steps()[before, None]
    first, second = (take(steps, x).emitted(indicators) for x in (before, after))
    ends = (x.split(sizes.tolist()) for x in (first * weights, second))
    counts = torch.stack([first.mT @ second for first, second in zip(*ends, strict=True)]).to(CPU)
    terms = torch.cat([weights * (after - before)[:, None], weights], 1)
    time, number = (
        terms.new_ones(len(sizes), 2).index_add(0, steps.problem[before], terms).to(CPU).mT
    )
    return counts, time / number
