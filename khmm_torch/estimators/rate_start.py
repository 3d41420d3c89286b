"""Where the search for rates starts, and the unit of time that it works in."""

from dataclasses import replace
from functools import partial

import torch

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.markov.parameters import Order
from khmm_torch.markov.stochastic import neutral
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks

_RUNGS = 12  # common rates that are tried, evenly spaced in their logarithm
_SHORT = 0.1  # the share of gaps that are too short to count when the fastest rung is set
_AS_LIKELY = 1.0  # in log-likelihood: beyond the maximum it can be level, so the slower is taken


def with_likeliest_pace(problem: Problem) -> Problem:
    """All free rates start at the likeliest common value, from one move in all to one per gap."""
    schedule, objective, initial = problem.panel.schedule, problem.objective, problem.first_states
    gaps = schedule.gaps.to(CPU)
    total = (schedule.counts * gaps).sum((1, 2)).maximum(gaps.amax((1, 2)))[:, None]
    if not total.all():
        raise ValueError(
            "no time passes between the observed steps of any sequence, so there is nothing to "
            "learn a rate from: check times"
        )
    short, usual = schedule.gap_quantiles([_SHORT, 0.5]).split(1, 1)
    shares = torch.linspace(0, 1, _RUNGS, dtype=total.dtype, device=CPU)
    rates = (total ** (shares - 1) * short**-shares).sort().values
    owners, values = torch.arange(len(problem), device=CPU).repeat_interleave(_RUNGS), []
    with torch.no_grad():
        for part in blocks(len(owners), objective.floats_each):
            rungs = objective.take(owners[part])
            model = replace(rungs.parameterization, pace=rates.view(-1, 1)[part])
            theta = model.start(partial(neutral, model.states), initial[owners[part]])
            values.append(rungs.likelihood(theta, Order.VALUE).value)
    table = torch.cat(values).view_as(rates).nan_to_num(-torch.inf)
    best = (table >= table.amax(1, keepdim=True) - _AS_LIKELY).long().argmax(1, keepdim=True)
    rate = rates.gather(1, best)
    model = problem.model.paced(rate, usual.minimum(1 / rate))
    return replace(problem, objective=replace(objective, parameterization=model))
