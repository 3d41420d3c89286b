"""The statistic of the fit test.

It compares how often each symbol follows its context with what the model predicts. Whatever a
change of the model's parameters could explain is projected out of those residuals, so sequences
simulated from the estimate give the statistic's distribution without being refitted.
"""

import torch
from jaxtyping import Bool, Float
from scipy.special import chdtrc
from torch import Tensor

from khmm_torch.markov.model import HMM
from khmm_torch.results.predictions import predictions
from khmm_torch.results.projection import fitted_directions

_ROUNDING = 1e-9  # a mean statistic this small is zero


def misfit(
    counts: Float[Tensor, "samples words"],
    model: HMM,
    free: Bool[Tensor, "X X"],
    window: int,
    times: float = 1.0,
) -> Float[Tensor, "samples words"]:
    """Residuals whose squares sum to the statistic, with the covariance of `times` as much data."""
    symbols, average = model.sensor.shape[1], counts.mean(0, keepdim=True)
    transition, sensor, movable = (x[None].numpy() for x in (model.transition, model.sensor, free))
    one = predictions(transition, sensor, movable, average.numpy(), window)
    predicted = torch.from_numpy(one.shares).view(-1, symbols)
    counts = counts.unflatten(1, (-1, symbols))
    contexts = counts.sum(2, keepdim=True)
    excess, usual = times**0.5 * (counts - contexts * predicted), contexts.mean(0)
    contexts = contexts + (times - 1) * usual
    # The added one keeps cells that are nearly empty from dominating.
    residuals = (excess / (contexts * predicted + 1).sqrt()).flatten(1)
    expected = (times * usual * predicted).reshape(1, -1).numpy()
    basis = torch.from_numpy(fitted_directions(expected, one.score)[0])
    return residuals - residuals @ basis.mT @ basis


def null_moments(simulated: Float[Tensor, "samples words"], times: float) -> tuple[float, float]:
    """The statistic's mean and variance, from residuals that stand for `times` their own data.

    Normal residuals would have the variance 2 tr(Σ²), which products of different samples estimate.
    What rare words add to that shrinks in proportion to the data.
    """
    squares, count = simulated.square().sum(1), len(simulated)
    smaller = simulated if count < simulated.shape[1] else simulated.mT
    crossed = (smaller @ smaller.mT).square().sum() - squares.square().sum()
    normal = 2 * crossed / (count * (count - 1))
    return float(squares.mean()), float(normal.lerp(squares.var(), 1 / times))


def p_value(statistic: float, mean: float, variance: float) -> float:
    """Satterthwaite: a scaled chi-squared with that mean and variance."""
    if mean > _ROUNDING and variance > 0:
        scale = variance / (2 * mean)
        return float(chdtrc(mean / scale, statistic / scale))
    return float(statistic < mean + 1)
