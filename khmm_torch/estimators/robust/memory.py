"""A sensor whose symbol depends on the symbol and the state before it too, as counted."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.packing import emission_table
from khmm_torch.estimators.robust.records import Record
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.inference.mixture import occupancy
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU

Matrices = Float[Tensor, "problems X X"]
# Pseudo-observations that draw each table toward the simpler one. Results hardly depend on them.
_TOWARD_PLAIN, _TOWARD_LAST_SYMBOL = 20, 8


class SensorWithMemory(NamedTuple):
    """At a transition from i to j, `factors[a·Y + b, i, j]` scales the chance that b follows a."""

    sensor: Float[Tensor, "problems X Y"]
    factors: Float[Tensor, "problems Y*Y X X"]
    ahead: bool


def counted_sensor(counts: Float[Tensor, "problems Y Y X X"], ahead: bool) -> SensorWithMemory:
    """From how often each pair of symbols went with each pair of states.

    The second symbol is that of the second state, or if the sensor looks `ahead` of the first.
    """

    def smoothed(seen: Tensor, simpler: Tensor | float, strength: float) -> Tensor:
        return (seen + strength * simpler) / (seen.sum(2, keepdim=True) + strength)

    symbols = counts.shape[1]
    counts = counts.mT if ahead else counts
    plain = smoothed(counts.sum((1, 3), keepdim=True), 1 / symbols, symbols / 2)
    after_symbol = smoothed(counts.sum(3, keepdim=True), plain, _TOWARD_PLAIN)
    # A change of state that the labelled data lacks is taken to look as the others do.
    changes = ~torch.eye(counts.shape[3], dtype=torch.bool, device=CPU)
    at_change = smoothed((counts * changes).sum(3, True), after_symbol, _TOWARD_LAST_SYMBOL)
    factors = smoothed(counts, at_change.where(changes, after_symbol), _TOWARD_LAST_SYMBOL) / plain
    factors = factors.mT if ahead else factors
    return SensorWithMemory(plain[:, 0, :, 0].mT, factors.flatten(1, 2), ahead)


def expected_transitions(
    model: SensorWithMemory,
    transition: Matrices,
    record: Record,
    kept: Bool[Tensor, "problems parts"],
) -> Matrices:
    """Given the symbols of the parts that are kept, among the transitions that are counted."""
    data = record.of_parts(kept)
    states, steps = transition.shape[1], transition[:, None] * model.factors
    table = torch.cat([transition[:, None], *[steps] * record.tables], 1)
    # Short sequences that all begin in one state would otherwise seem to have just moved there.
    initial = occupancy(model.sensor.mT, record.firsts.expand(len(transition), -1))
    rows = torch.cat([table.flatten(1, 2), initial[:, None]], 1)
    parameters = Parameters(rows, emission_table(model.sensor))
    parameters = each(lambda x: x.to(data.codes.device), parameters)
    parameters = each(lambda x: x.expand(len(data.starts), -1, -1), parameters)
    score = forward_backward(parameters, data, Order.SCORE).score[:, states:].to(CPU)
    return (score[:, : steps.shape[1] * states].unflatten(1, (-1, states)) * steps).sum(1)
