"""The estimate from labelled sequences, where nothing contradicts independent errors."""

from dataclasses import replace

import torch

from khmm_torch.data.labelled import Labelled
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.common.search import off_zeros
from khmm_torch.estimators.maximum.joint import JointLikelihood
from khmm_torch.estimators.robust.outcome import (
    STOPPING,
    Outcome,
    at_maximum,
    normal_errors,
    of_distance,
)
from khmm_torch.optimize.iterate import Solution, by_newton
from khmm_torch.results.uncertainty import Errors

_SAME_CHAIN = 0.05  # the level at which the labelled chain is told from the observed one


def with_labelled_transitions(problem: Problem, maximum: Solution, labelled: Labelled) -> Outcome:
    """They join the likelihood, unless a likelihood-ratio test finds them of another chain.

    The errors do not count on them, since the two sets may overlap, or differ undetected.
    """
    objective, model = problem.objective, problem.parameterization
    assert isinstance(objective, JointLikelihood)
    alone, counts = at_maximum(problem, maximum), torch.zeros_like(maximum.theta)
    model.transition(counts).copy_(torch.from_numpy(labelled.transitions(model.states)))
    counts *= model.free
    both = replace(objective, cases=objective.cases + counts)
    pooled = by_newton(both, off_zeros(both, maximum.theta), STOPPING)
    apart = maximum.value + torch.xlogy(counts, model.project(counts)).sum()
    freedom = (model.transition(model.free).sum(2) - 1).clamp(min=0).sum(1).double()
    p_value = torch.special.gammaincc(freedom / 2, (apart - pooled.value).clamp(min=0))
    if pooled.status or not p_value > _SAME_CHAIN:
        return alone

    def errors() -> Errors:
        distance = model.transition(pooled.theta - maximum.theta)[0]
        return normal_errors(alone.errors().covariance[0] + of_distance(distance))

    return at_maximum(problem, pooled)._replace(errors=errors).flagged(maximum.status)
