"""Weighted draws of windows from a chain in its long run, with the score of each."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.data.families import Family
from khmm_torch.data.packing import emission_table, scaled_densities
from khmm_torch.data.readings import drawn, log_densities
from khmm_torch.data.sequences import Sequences, code_type, of_rows
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.markov.model import HMM
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.markov.simulate import PATH_STREAM, random_numbers, sample_copies
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.gradients import implicit

_BITS = 10  # that a proposal keeps of each probability
_STEP = 1e-5  # by which a difference changes the logarithm of a window's probability, at most


class System(NamedTuple):
    """One problem, on the CPU. `distributions` ends with the stationary one."""

    distributions: Float[Tensor, "X+1 X"]
    sensor: Float[Tensor, "X Y"]  # or the table of a `family`
    family: Family | None


class Windows(NamedTuple):
    """Each is a problem, and was drawn with the probability that `log_proposal` gives."""

    sequences: Sequences
    parameters: Parameters
    log_proposal: Float[Tensor, " windows"]

    def scores(self, context: int, skipped: int) -> tuple[Tensor, Float[Tensor, "windows X X"]]:
        """Their weights, and the scores of the steps after the `context`, less any `skipped`."""
        whole = self.sequences
        value, score = _value_and_score(self.parameters, whole)
        if skipped:
            whole = whole._replace(starts=whole.starts + skipped, lengths=whole.lengths - skipped)
            _, score = _value_and_score(self.parameters, whole)
        before = whole._replace(lengths=torch.full_like(whole.lengths, context - skipped))
        score = score - _value_and_score(self.parameters, before)[1]
        return (value - self.log_proposal).exp(), score[:, :-1]


def drawn_windows(system: System, length: int, count: int, seed: list[int]) -> Windows:
    """The proposal makes about one further move in a window, so that rare ones are seen too.

    It is rounded, so a small change of the system changes the weights and not the windows.
    """
    rows = system.distributions.detach()
    shares = rows.new_full((len(rows), 1), 1 / length).index_fill_(
        0, torch.tensor(-1, device=CPU), 0.5
    )
    rows = rounded(rows.lerp(normalised((rows > 0).double()), shares))
    if system.family is None:
        sensor = rounded(system.sensor.detach())
        sequences = of_rows(_walks(rows, sensor, (count, length), seed)[:, None])
        emissions, proposed = emission_table(system.sensor), emission_table(sensor)
    else:
        identity = torch.eye(rows.shape[1], dtype=rows.dtype, device=CPU)
        states = _walks(rows, identity, (count, length), seed)
        emissions, proposed = _of_readings(system.family.member(system.sensor), states, seed)
        steps = of_rows(torch.arange(length, dtype=torch.int32, device=CPU)[None, None])
        sequences = steps.arranged(lambda x: x.expand(count, 1))
    log_proposal, _ = _value_and_score(_for_each(count, rows, proposed), sequences, Order.VALUE)
    return Windows(sequences, _for_each(count, system.distributions, emissions), log_proposal)


def rounded(rows: Float[Tensor, "rows outcomes"]) -> Float[Tensor, "rows outcomes"]:
    mantissa, exponent = rows.clamp(min=0).frexp()
    return normalised((mantissa * 2**_BITS).round() * exponent.double().exp2())


def _walks(
    rows: Tensor, sensor: Tensor, shape: tuple[int, int], seed: list[int]
) -> Int[Tensor, "windows steps"]:
    symbols = torch.empty(shape, dtype=code_type(sensor.shape[1]), device=CPU)
    sample_copies(HMM(rows[:-1], sensor, rows[-1]), seed, symbols)
    return symbols


def _of_readings(
    sensor: torch.distributions.Distribution, states: Int[Tensor, "windows steps"], seed: list[int]
) -> tuple[Tensor, Tensor]:
    """The emissions, and the proposal's. Readings that can follow the parameters do so."""
    number = int(random_numbers(seed, PATH_STREAM).integers(2**63))
    every = drawn(sensor, states.shape, number, CPU, sensor.has_rsample).reshape(
        *states.shape, sensor.batch_shape[-1], -1
    )
    readings = every.take_along_dim(states.long()[..., None, None], 2)[:, :, 0].double()
    emissions, _ = scaled_densities(log_densities(sensor, readings))
    return emissions, emissions if sensor.has_rsample else emissions.detach()


def _for_each(count: int, distributions: Tensor, emissions: Tensor) -> Parameters:
    return Parameters(distributions.expand(count, -1, -1), emissions.expand(count, -1, -1))


def _value_and_score(
    parameters: Parameters, sequences: Sequences, order: Order = Order.SCORE
) -> tuple[Float[Tensor, " windows"], Float[Tensor, "windows X+1 X"]]:
    """Differentiable once. A window that cannot occur has a score of zero."""
    point = Parameters(*(x.detach() for x in parameters))
    value, score, *_ = forward_backward(point, sequences, order)
    value = value.nan_to_num(-torch.inf, neginf=-torch.inf)
    score = value.new_zeros(len(value), 1, 1) if score is None else score.nan_to_num(0.0, 0.0, 0.0)

    def pullback(cotangents: tuple[Tensor, Tensor]) -> list[Tensor]:
        """The mean of two nearby slopes serves the value, and their difference the score."""
        of_value, along = cotangents[0][:, None, None], cotangents[1]
        size = (along.abs() * (score.abs() + 1)).sum((1, 2), keepdim=True) / _STEP
        totals = [x.new_zeros(x.shape) for x in point]
        for sign in (1, -1):
            moved = point.distributions + sign * along / size.where(size > 0, 1)
            found = forward_backward(
                point._replace(distributions=moved), sequences, Order.SCORE, True
            )
            for total, slope in zip(totals, (found.score, found.emission_score), strict=True):
                total.addcmul_(slope.nan_to_num(0.0, 0.0, 0.0), (of_value + sign * size) / 2)
        return totals

    return implicit((value, score), pullback, *parameters)
