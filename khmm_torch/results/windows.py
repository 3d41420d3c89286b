"""What a fitted model predicts of short windows of symbols, for the tests of its fit."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.counting import by_length, count_windows
from khmm_torch.data.packing import emission_table
from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.mixture import occupancy
from khmm_torch.inference.words import every_word, score_words
from khmm_torch.markov.model import HMM
from khmm_torch.markov.parameters import Parameters
from khmm_torch.markov.stochastic import TINY
from khmm_torch.runtime.devices import CPU

WINDOWS = range(3, 10)  # pairs alone can always be fitted, and longer windows are too sparse
_ROUNDING = 1e-9  # a singular value this small is zero


class Predictions(NamedTuple):
    """Each symbol's probability after each context, and the gradient of its logarithm."""

    shares: Float[Tensor, "*problems contexts symbols"]
    score: Float[Tensor, "*problems contexts symbols n"]


def suited_window(states: int, symbols: int) -> int:
    """The shortest with twice as many free cells as the model has parameters."""
    suited = (w for w in WINDOWS if symbols ** (w - 1) * (symbols - 1) >= 2 * states**2)
    return next(suited, WINDOWS[-1])


def lumped_symbols(
    sensor: Float[Tensor, "problems X Y"], weights: Float[Tensor, "problems X"], groups: int
) -> Float[Tensor, "problems Y groups"]:
    """Groups of about equal frequency, of symbols that point to the same states."""
    group = torch.arange(sensor.shape[2], device=CPU).expand(len(sensor), -1)
    if groups < sensor.shape[2]:
        peak, state = (sensor / sensor.sum(1, keepdim=True).clamp(min=TINY)).max(1)
        order = (state + peak / 2).argsort(stable=True)
        mass = (weights[:, None] @ sensor)[:, 0].gather(1, order)
        middles = mass.cumsum(1) - mass / 2
        group = group.scatter(1, order, (middles * groups).long().clamp(0, groups - 1))
    return torch.eye(groups, dtype=sensor.dtype, device=CPU)[group]


def whole_windows(
    sequences: Sequences,
    groups: int,
    window: int,
    lumping: Float[Tensor, "problems Y groups"] | None = None,
) -> Float[Tensor, "problems words"]:
    names = None if lumping is None else lumping.argmax(2)
    table = count_windows(sequences, groups, window, names=names)
    return by_length(table, groups, window)[-1].to(CPU).double()


def predictions(
    model: HMM,
    free: Bool[Tensor, "problems X X"],
    counts: Float[Tensor, "problems words"],
    window: int,
    with_sensor: bool = False,
) -> Predictions:
    """The score is in the `free` transitions, the first state's law, and then perhaps the sensor.

    That law is the one that the `counts` show, so the data need not be stationary.
    """
    count, symbols, emissions = len(counts), model.sensor.shape[2], emission_table(model.sensor)
    firsts = occupancy(emissions[:, 1:], counts.unflatten(1, (symbols, -1)).sum(2))
    rows, words = torch.cat([model.transition, firsts[:, None]], 1), every_word(symbols, window)
    found = score_words(Parameters(rows, emissions), words, with_sensor)

    def within_rows(score: Tensor, of: Tensor) -> Tensor:
        """Along directions that keep each row's sum."""
        score = score.unflatten(0, (count, -1))
        return score - (score * of[:, None]).sum(3, keepdim=True)

    movable = torch.cat([free, torch.ones_like(free[:, :1])], 1)[:, None]
    score = within_rows(found.score, rows).where(movable, 0).flatten(2)
    score = score[..., movable.flatten(1).any(0)]
    if with_sensor:
        in_sensor = within_rows(found.emission_score[:, 1:].mT, model.sensor)
        score = torch.cat([score, in_sensor.flatten(2)], 2)
    reliable = found.reliable.view(count, -1, symbols)
    shares = found.value.exp().view_as(reliable).where(reliable, 0)
    shares = shares / shares.sum(2, keepdim=True).clamp(min=TINY)
    score = score.unflatten(1, (-1, symbols)).where(reliable[..., None], 0)
    return Predictions(shares, score - (shares[..., None] * score).sum(2, keepdim=True))


def slopes(
    expected: Float[Tensor, "*problems contexts symbols"],
    score: Float[Tensor, "*problems contexts symbols n"],
) -> Float[Tensor, "*problems words n"]:
    """How the parameters move residuals that are divided by the root of `expected` plus one."""
    return (score * (expected / (expected + 1).sqrt())[..., None]).flatten(-3, -2)


def span(matrix: Float[Tensor, "*problems words n"]) -> Float[Tensor, "*problems words k"]:
    """An orthonormal basis of the columns, filled up with columns of zeros."""
    basis, sizes, _ = torch.linalg.svd(matrix, full_matrices=False)
    return basis * (sizes > _ROUNDING * (sizes[..., :1] + 1))[..., None, :]
