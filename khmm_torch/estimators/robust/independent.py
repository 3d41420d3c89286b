"""The estimate from labelled sequences, where nothing contradicts independent errors."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.data.error_runs import error_runs
from khmm_torch.data.labelled import Labelled
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.core.starts import off_zeros
from khmm_torch.estimators.core.stopping import USUAL
from khmm_torch.estimators.robust.outcome import Outcome, at_maximum, normal_errors, of_distance
from khmm_torch.estimators.robust.pointing import counted_as_true, pointed_states
from khmm_torch.optimize.iterate import by_newton
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.uncertainty import Errors

_SAME_CHAIN = 0.05  # the level at which the labelled chain is told from the observed one
_CAUTION = 2  # since the runs that pass the tests look weaker than they are
_UNLABELLED_STEPS = 16  # that show as much of a run of errors as one labelled step, in simulations


def by_likelihood(
    problem: Problem, maximum: Solution, labelled: Labelled, observed: Labelled
) -> Outcome:
    """The errors do not count on the labelled transitions, which may overlap, or differ unseen."""
    model, alone = problem.plainest.model, at_maximum(problem, maximum)
    best = _with_labelled_transitions(problem, maximum, labelled)

    def errors() -> Errors:
        matrix, cases = problem.model.transition(best.theta)[0], problem.panel.cases
        bias = of_distance(matrix - model.transition(alone.solution.theta)[0])
        if (pointed := pointed_states(normalised(cases[0]).numpy())) is not None:
            naive = counted_as_true(observed, pointed).sum(0)
            # Runs move the estimate along the way to the naive one, by about their persistence.
            naive = model.transition(model.of(naive[None], torch.ones_like(naive[None, :1])))
            bias += _persistence(labelled, observed, cases[0]) * of_distance(naive[0] - matrix)
        return normal_errors(alone.errors().covariance[0] + bias)

    return at_maximum(problem, best)._replace(errors=errors).flagged(maximum.status)


def _persistence(labelled: Labelled, observed: Labelled, cases: Float[Tensor, "X Y"]) -> float:
    """The mean square of a correlation between errors that both sets could leave undetected."""
    runs, pairs = error_runs(labelled, cases.numpy()), int(labelled.paired.sum())
    evidence = pairs + observed.paired.sum() / _UNLABELLED_STEPS
    found = max(runs.after_error - runs.by_chance, 0) * pairs / evidence
    return _CAUTION**2 * float(found**2 + 1 / evidence)


def _with_labelled_transitions(problem: Problem, maximum: Solution, labelled: Labelled) -> Solution:
    """They join the likelihood, unless a likelihood-ratio test finds them of another chain."""
    objective, model = problem.objective, problem.model
    counts = torch.zeros_like(maximum.theta)
    model.transition(counts).copy_(torch.from_numpy(labelled.transitions(model.states).sum(0)))
    counts *= model.free
    both = replace(objective, counts=objective.counts + counts)
    pooled = by_newton(both, off_zeros(both, maximum.theta), USUAL)
    apart = maximum.value + torch.xlogy(counts, model.project(counts)).sum()
    freedom = (model.free_entries.sum(2) - 1).clamp(min=0).sum(1).double()
    p_value = torch.special.gammaincc(freedom / 2, (apart - pooled.value).clamp(min=0))
    return pooled if p_value > _SAME_CHAIN and not pooled.status else maximum
