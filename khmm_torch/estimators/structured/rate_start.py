"""Where the search for rates starts, and the unit of time that it works in."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.schedule import Schedule
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.runtime.batches import take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks

_RUNGS = 12  # common rates that are tried, evenly spaced in their logarithm
_SHORT = 0.1  # the share of gaps that are too short to count when the fastest rung is set
_AS_LIKELY = 1.0  # in log-likelihood: beyond the maximum it can be level, so the slower is taken


@torch.no_grad()
def with_start(problem: Problem, initial: Float[Tensor, "problems X"]) -> tuple[Problem, Theta]:
    """All free rates get the likeliest common value, between one move in all and one per gap."""
    objective, count = problem.objective, len(initial)
    model = objective.parameterization
    total, short, usual = _durations(model.schedule)
    if not total.all():
        raise ValueError(
            "no time passes between the observed steps of any sequence, so there is nothing to "
            "learn a rate from: check times"
        )
    shares = torch.linspace(0, 1, _RUNGS, dtype=total.dtype, device=CPU)
    rates = (total[:, None] ** (shares - 1) * short[:, None] ** -shares).sort().values
    sensor = model.emissions[:, 1:].mT.to(CPU) if model.moves_sensor else None
    everywhere = initial.new_ones(count, model.states, model.states)
    owners, values = torch.arange(count, device=CPU).repeat_interleave(_RUNGS), []
    for part in blocks(len(owners), objective.floats_each):
        own, matrices = owners[part], everywhere[owners[part]] * rates.reshape(-1, 1, 1)[part]
        rungs = objective.take(own)
        theta = rungs.parameterization.of(matrices, initial[own], take(sensor, own))
        values.append(rungs.likelihood(theta, Order.VALUE).value)
    table = torch.cat(values).reshape(rates.shape).nan_to_num(-torch.inf)
    best = (table >= table.amax(1, keepdim=True) - _AS_LIKELY).long().argmax(1, keepdim=True)
    rate = rates.gather(1, best)
    with torch.enable_grad():  # a held initial distribution keeps its graph
        model = model.per(usual.minimum(1 / rate[:, 0]))
    start = model.of(everywhere * rate[..., None], initial, sensor)
    return replace(problem, objective=replace(objective, parameterization=model)), start


def _durations(schedule: Schedule) -> tuple[Tensor, Tensor, Tensor]:
    """Each problem's whole time under observation, a short gap, and the median one."""
    gaps, order = schedule.gaps.flatten(1).to(CPU).sort()
    counts = schedule.counts.flatten(1).gather(1, order) * (gaps > 0)
    so_far = counts.cumsum(1)
    places = torch.searchsorted(so_far, so_far[:, -1:] * so_far.new_tensor([_SHORT, 0.5]))
    short, usual = gaps.gather(1, places).unbind(1)
    return (counts * gaps).sum(1).maximum(gaps[:, -1]), short, usual
