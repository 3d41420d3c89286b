"""The pair moments of the data, reduced to X×X.

Each step gets a vector of X features. With `response[i]` their mean in state i, and A the joint
distribution of two consecutive states, a pair's mean outer product is responseᵀ A response.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.arguments import has_full_rank
from khmm_torch.data.observations import MISSING
from khmm_torch.data.panel import Panel
from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.mixture import occupancy, responsibilities
from khmm_torch.inference.scan import in_groups
from khmm_torch.markov.links import pair_sums
from khmm_torch.runtime.devices import CPU, on_host

_NOISY = 0.35  # an error of P from which the constraints decide much of the moment estimate


class Pairs(NamedTuple):
    """`features` has a row of zeros for an unseen step, and stays on the data's device.

    `noise` is about the standard deviation of each count of transitions that the pairs imply.
    """

    response: Float[Tensor, "problems X X"]
    moments: Float[Tensor, "problems X X"]
    number: Float[Tensor, " problems"]
    full_rank: Bool[Tensor, " problems"]
    features: Float[Tensor, "problems codes X"]
    noise: Float[Tensor, "problems rows X"]
    inverse: Float[Tensor, "problems X X"]  # of the response, with no graph
    transitions: Float[Tensor, "problems rows X"]  # that the pairs imply, which may be negative

    def are_noisy(self) -> Bool[np.ndarray, " problems"]:
        """Whether they would say little of P even if all states were equally common.

        Such likelihoods often have several maxima, so their searches take no short cuts.
        """
        largest = self.noise.numpy().max((1, 2)) * self.noise.shape[1]
        return (largest >= _NOISY * self.number.numpy()) | ~self.full_rank.numpy()


def duals(
    features: Float[Tensor, "problems codes X"], inverse: Float[Tensor, "problems X X"]
) -> Float[Tensor, "problems codes X"]:
    """The features whose mean in state i is the i-th unit vector."""
    return features.detach() @ inverse.to(features.device)


def _implied(inverse: Tensor, moments: Tensor, count: Tensor) -> Float[Tensor, "problems X X"]:
    undo, mean, pairs = (x.numpy(force=True) for x in (inverse, moments, count))
    return torch.from_numpy(undo.mT @ mean @ undo * pairs[:, None, None])


def pairs_of(panel: Panel) -> Pairs:
    if panel.sensor is None:
        pairs = _pairs_of_evidence(panel)
    else:
        symbols = panel.sensor.shape[2]
        counts = panel.word_counts(2, symbols).unflatten(1, (symbols, symbols))
        pairs = _pairs_of_counts(counts.double(), panel.sensor)
        if censored := len(panel.design.censored):  # which count as unseen here
            pairs = pairs._replace(features=pad(pairs.features, (0, 0, 0, censored)))
    return _by_control(pairs, panel.scheduled, panel.controls) if panel.controls else pairs


def _by_control(pairs: Pairs, sequences: Sequences, controls: int) -> Pairs:
    """With the rows of `transitions` and `noise` for each control in turn."""
    (count, _, states), weights = pairs.features.shape, sequences.weights_of_steps()
    indicators, first = duals(pairs.features, pairs.inverse), 0
    sums = indicators.new_zeros(2, count * controls, states, states)
    for steps in in_groups(sequences, 6 * states):
        shares = weights[first : (first := first + len(steps.codes))] * ~steps.closes
        picks, emitted = steps.problem * controls + steps.picks, steps.emitted(indicators)
        for total, terms in zip(sums, (emitted, emitted.square()), strict=True):
            total += pair_sums(picks, len(total), terms * shares[:, None], terms.roll(-1, 0))
    transitions, variances = sums.to(CPU).view(2, count, -1, states)
    return pairs._replace(transitions=transitions, noise=variances.sqrt())


def _pairs_of_counts(
    counts: Float[Tensor, "problems Y Y"], sensor: Float[Tensor, "problems X Y"]
) -> Pairs:
    """An orthonormal basis of the sensor's rows leaves the least-squares problem as it is."""
    (states, symbols), full_rank = sensor.shape[1:], has_full_rank(sensor)
    if symbols < states:
        sensor = pad(sensor, (0, states - symbols))
    if not full_rank.all():
        stand_in = torch.eye(*sensor.shape[1:], dtype=sensor.dtype, device=CPU)
        sensor = sensor.where(full_rank[:, None, None], stand_in)
    basis, triangle = torch.linalg.qr(sensor.mT)
    features = basis[:, :symbols].to(counts.device)
    inverse = torch.from_numpy(np.linalg.inv(triangle.numpy(force=True).mT))
    squares = duals(features, inverse).square()
    count, moments, variances = on_host(
        counts.sum((1, 2)), features.mT @ counts @ features, squares.mT @ counts @ squares
    )
    moments, noise = moments / count.clamp(min=1)[:, None, None], variances.sqrt()
    return Pairs(
        triangle.mT,
        moments,
        count,
        full_rank,
        pad(features, (0, 0, 1, 0)),
        noise,
        inverse,
        _implied(inverse, moments, count),
    )


def _pairs_of_evidence(panel: Panel) -> Pairs:
    """The features are each step's posterior on its own, and double as importance weights."""
    emissions, sequences = panel.emissions, panel.sequences
    seen, ends = emissions.amin(2) < 1, sequences.starts + sequences.lengths
    if panel.readings is not None:  # a reading counts even where all states give it one density
        seen = seen | pad((panel.readings.nan_to_num(MISSING) != MISSING).any(2), (1, 0))
    counts = seen.double()
    if sequences.is_weighted:
        counts *= pad(sequences.weights_of_codes(), (1, 0))
    features = responsibilities(emissions, occupancy(emissions, counts)) * seen[..., None]
    closes = torch.zeros_like(seen).scatter_(1, ends.to(emissions.device), True)
    adjacent = (counts[:, :-1] * (seen[:, 1:] & ~closes[:, :-1]))[..., None]
    count, moments, weighted = on_host(
        adjacent.sum((1, 2)),
        (features[:, :-1] * adjacent).mT @ features[:, 1:],
        (features * counts[..., None]).mT @ features,
    )
    visits = weighted.sum(2, keepdim=True)
    identity = torch.eye(emissions.shape[2], dtype=emissions.dtype, device=CPU)
    response = (weighted / visits.where(visits > 0, 1)).where(visits > 0, identity)
    full_rank = has_full_rank(response)
    response = response.where(full_rank[:, None, None], identity)
    moments, inverse = moments / count.clamp(min=1)[:, None, None], response.detach().inverse()
    squares = duals(features, inverse).square_()
    noise = ((squares[:, :-1] * adjacent).mT @ squares[:, 1:]).sqrt().to(CPU)
    return Pairs(
        response,
        moments,
        count,
        full_rank,
        features,
        noise,
        inverse,
        _implied(inverse, moments, count),
    )
