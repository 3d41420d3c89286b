"""Refusing data that a structured model cannot produce, whatever θ is."""

from dataclasses import replace

import torch

from khmm_torch.estimators.common.problem import Problem
from khmm_torch.inference.impossible import first_impossible
from khmm_torch.markov.parameterization import Theta
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.memory import blocks

_AT_ONCE = (
    "it has the time of the step before, but no state emits both observations. Correct one of the "
    "two, or allow for errors in the sensor"
)


@torch.no_grad()
def refuse_impossible(problem: Problem, remedy: str, theta: Theta | None = None) -> None:
    """Judged at θ, or else the centre. Gaps and rates are taken as one, so nothing underflows."""
    for part in blocks(len(problem.offset), problem.objective.floats_each):
        objective = problem.objective.take(part)
        model, sequences = objective.parameterization, objective.sequences
        point = model.project((~model.unbounded).double()) if theta is None else theta[part]
        chain = model.chain(point)
        if model.has_rates:
            gaps = (model.schedule.gaps > 0).double()
            model = replace(model, schedule=model.schedule._replace(gaps=gaps))
            coefficients = each(torch.zeros_like, chain.coefficients)
            chain = chain._replace(matrix=(chain.matrix > 0).double(), coefficients=coefficients)
        if not (found := first_impossible(model.tabulated(chain), sequences)):
            continue
        ending = f": {found.cause}. {remedy}"
        if model.has_rates and found.step:
            pick = sequences.picks[sequences.starts[found.problem, found.sequence] + found.step - 1]
            ending = ending if gaps[found.problem].flatten()[pick] else f": {_AT_ONCE}"
        found = found._replace(problem=part.start + found.problem)
        raise found.error(problem.batch, problem.pooled, problem.extent.names, ending)
