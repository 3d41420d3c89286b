"""A linear-chain conditional random field (CRF): the states' distribution given the outputs.

A path's weight is the product of one weight for each transition, and of a potential for each step
that is log-linear in its features. So a pass is that of a hidden Markov model with `Evidence`.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

from khmm_torch.data.sequences import unweighted
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.markov.parameters import Derivatives, Order, Parameters
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import fits, uneven_blocks
from khmm_torch.runtime.threads import exclusive

Matrix = Float[np.ndarray, "X X"]
Features = Float[np.ndarray, "F steps X"]
Lengths = Int[np.ndarray, " sequences"]
_RIDGE_OF_PAIRS, _RIDGE = 1, 0.2  # the pairs' weights are drawn toward the labelled chain's
_TOLERANCE, _MOST_PASSES = 0.1, 300  # the slope at which training ends, in standard errors
_MEMORY = 40  # of L-BFGS, in steps
_SAMPLED = 2000  # steps that show how the features vary together
_HIDDEN = 0.3  # roughly, the share of the transitions' variance that the outputs leave


class Examples(NamedTuple):
    """Sequences in which every step has its true state, and a rough `guess` at it."""

    features: Features
    guess: Float[np.ndarray, "steps X"]
    states: Int[np.ndarray, " steps"]
    lengths: Lengths


class CRF(NamedTuple):
    """The weights are logarithms."""

    pairs: Matrix
    weights: Float[np.ndarray, " F"]
    biases: Float[np.ndarray, " X"]

    def log_potentials(self, features: Features) -> Float[np.ndarray, "steps X"]:
        return np.tensordot(self.weights, features, 1) + self.biases


class Blocks:
    """What `make` gives for each run of sequences, with `floats` a step, that fits the budget.

    It is made only once if all of it fits. That is `kept` floats a step, where those are fewer.
    """

    def __init__(
        self, make: Callable[[slice], object], lengths: Lengths, floats: int, kept: int = 0
    ) -> None:
        before = np.append(0, lengths.cumsum())
        self._parts = uneven_blocks(before, floats, CPU)

        def numbered(index: int) -> object:
            return make(self._parts[index])

        self._make = cache(numbered) if fits(before[-1] * (kept or floats / 2)) else numbered

    def __iter__(self) -> Iterator:
        return map(self._make, range(len(self._parts)))


def as_emissions(logs: Float[np.ndarray, "steps X"]) -> tuple[torch.Tensor, float]:
    """With the logarithm of what they leave out."""
    peaks = torch.from_numpy(logs).amax(1, keepdim=True).numpy()
    table = np.ones((1, len(logs) + 1, logs.shape[1]))
    np.exp(np.subtract(logs, peaks, out=table[0, 1:]), out=table[0, 1:])
    return torch.from_numpy(table), float(peaks.sum())


def run(
    rows: Float[np.ndarray, "K*X+1 X"],
    emissions: torch.Tensor,
    lengths: Lengths,
    picks: Int[np.ndarray, " steps"] | None = None,
) -> Derivatives:
    """`rows` has the matrices and then the first state's weights.

    Without `picks`, the emissions get their score too.
    """
    codes = torch.arange(emissions.shape[1] - 1, dtype=torch.int32, device=CPU)
    starts, sizes = (torch.from_numpy(x)[None] for x in (lengths.cumsum() - lengths, lengths))
    sequences = unweighted(codes, starts, sizes)
    if picks is not None:
        sequences = sequences._replace(picks=torch.from_numpy(picks))
    parameters = Parameters(torch.from_numpy(rows)[None], emissions)
    return forward_backward(parameters, sequences, Order.SCORE, with_emissions=picks is None)


def trained(
    examples: Iterable[Examples], transitions: Matrix, first: Float[np.ndarray, " X"]
) -> tuple[CRF, int, bool]:
    """By penalised maximum likelihood, with its count of passes and whether it converged.

    `transitions` are those that the examples hold, and `first` weighs a sequence's first state.
    """
    with exclusive():
        from scipy.optimize import minimize
    size, smoothed = len(first), transitions + 1 / len(first)
    centre = np.log(smoothed / smoothed.sum(1, keepdims=True))
    moves = ~np.eye(size, dtype=bool)  # a weight for staying would repeat the state's bias
    by_pair = moves / np.sqrt(_HIDDEN * transitions + _RIDGE_OF_PAIRS)
    by_weight, by_bias = _scales(examples)

    def model_at(point: np.ndarray) -> CRF:
        pairs, biases, weights = np.split(point, [size**2, size**2 + size])
        pairs = centre + by_pair * pairs.reshape(size, size)
        return CRF(pairs, by_weight @ weights, by_bias * biases)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        model = model_at(point)
        away = model._replace(pairs=model.pairs - centre)
        slopes = [x * y for x, y in zip(away, (_RIDGE_OF_PAIRS, _RIDGE, _RIDGE), strict=True)]
        value = sum(map(np.vdot, away, slopes)) / 2 - np.vdot(model.pairs, transitions)
        slopes[0] -= transitions
        for block in examples:
            more, *further = _of_block(model, block, first)
            value, slopes = value + more, list(map(np.add, slopes, further))
        pairs, weights, biases = slopes
        return value, np.r_[(by_pair * pairs).ravel(), by_bias * biases, weights @ by_weight]

    options = {"maxcor": _MEMORY, "ftol": 0, "gtol": _TOLERANCE, "maxfun": _MOST_PASSES}
    start = np.zeros(size**2 + size + len(by_weight))
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return model_at(found.x), found.nfev, abs(found.jac).max() < 1


def _of_block(model: CRF, block: Examples, first: Float[np.ndarray, " X"]) -> tuple:
    """Its part of the loss and of the slopes, but for the true transitions' own."""
    logs, true = model.log_potentials(block.features), (np.arange(len(block.states)), block.states)
    emissions, offset = as_emissions(logs)
    largest = model.pairs.max()
    total = np.exp(model.pairs - largest).sum(1).max()  # a pass expects rows of at most one
    pairs = np.exp(model.pairs - largest) / total
    found = run(np.vstack([pairs, first]), emissions, block.lengths)
    offset += (largest + np.log(total)) * (len(logs) - len(block.lengths))
    excess = found.emission_score.mul_(emissions)[0, 1:].numpy()
    excess[true] -= 1
    return (
        float(found.value) + offset - logs[true].sum(),
        pairs * found.score[0, :-1].numpy(),
        block.features.reshape(len(block.features), -1) @ excess.ravel(),
        np.ones(len(excess)) @ excess,
    )


def _scales(examples: Iterable[Examples]) -> tuple[Float[np.ndarray, "F F"], np.ndarray]:
    """They give the weights and the biases about unit curvature, were the steps independent."""
    stride = sum(len(block.states) for block in examples) // _SAMPLED + 1
    gram, of_biases, done = np.zeros(()), np.zeros(()), 0
    for block in examples:
        sample, done = slice(-done % stride, None, stride), done + len(block.states)
        features, guess = block.features[:, sample], block.guess[sample]
        centred = (features - (features * guess).sum(2, keepdims=True)) * np.sqrt(guess * stride)
        gram = gram + np.tensordot(centred, centred, ((1, 2), (1, 2)))
        of_biases = of_biases + (block.guess * (1 - block.guess)).sum(0)
    values, vectors = np.linalg.eigh(gram)
    return vectors / np.sqrt(values + _RIDGE) @ vectors.T, 1 / np.sqrt(of_biases + _RIDGE)
