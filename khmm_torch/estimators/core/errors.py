"""The errors of a maximum of the likelihood, in the terms of the model's named parts."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from khmm_torch.estimators.core.clusters import between_sequences
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.structured import linearised
from khmm_torch.markov.tables import Effects
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.uncertainty import Curvature, Errors

ErrorsAt = Callable[[slice, Problem, Solution], Errors]
"""Those of the matrix for a block of problems, which has this place among them."""


def likelihood_errors(_: slice, problem: Problem, solution: Solution) -> Errors:
    objective, theta = problem.objective, solution.theta
    variability = between_sequences(objective, theta) if problem.panel.clustered else None
    return errors_of_parts(problem, solution, variability)


def errors_of_parts(
    problem: Problem, solution: Solution, variability: Float[Tensor, "problems n n"] | None = None
) -> Errors:
    """`joint` has the matrix at the centre of any covariates, and the other fields at zero."""
    model, theta, here = problem.model, solution.theta, solution.expansion
    curvature = (
        Curvature(problem.objective, theta, here)
        if here
        else Curvature.at(problem.objective, theta)
    )
    of_theta, theta = curvature.errors(variability), curvature.theta
    del curvature  # its matrices may take most of the memory budget

    def entries(point: Theta) -> Float[Tensor, "problems entries"]:
        parts = model.parts(point)
        return torch.cat([parts[name].flatten(1) for name in ("matrix", *model.estimated)], 1)

    errors = of_theta.carried(model.linearise(entries, theta), theta, entries(theta))
    joint = errors.covariance if model.estimated else None
    if problem.panel.centre is not None:

        def at_zero(point: Theta) -> Float[Tensor, "problems X*X"]:
            return matrix_at_zero(problem, effects_of(problem, point)).flatten(1)

        errors = of_theta.carried(linearised(at_zero, theta), theta, at_zero(theta))
    errors = errors.of(slice(problem.panel.states**2))._replace(joint=joint)
    return errors if problem.panel.has_rates else errors.capped()


def effects_of(problem: Problem, theta: Theta) -> Effects | None:
    parts, centre = problem.model.parts(theta), problem.panel.centre
    if "coefficients" not in parts:
        return None
    centre = (
        parts["coefficients"].new_zeros(parts["coefficients"].shape[:2])
        if centre is None
        else centre
    )
    return Effects(parts["matrix"], parts["coefficients"], centre, problem.model.free_entries)


def matrix_at_zero(problem: Problem, effects: Effects | None) -> Float[Tensor, "problems X X"]:
    assert effects is not None
    return effects.at(torch.zeros_like(effects.centre), problem.panel.has_rates)
