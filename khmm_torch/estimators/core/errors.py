"""The errors of a maximum of the likelihood, in the terms of the model's named parts."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.estimators.core.clusters import between_sequences
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.markov.parameterization import Parts, Theta
from khmm_torch.markov.structured import linearised
from khmm_torch.markov.tables import Effects
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.uncertainty import Curvature, Errors
from khmm_torch.runtime.devices import CPU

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
    model, panel = problem.model, problem.panel
    theta, of_theta = _errors_of_theta(problem, solution, variability)

    def entries(point: Theta) -> Float[Tensor, "problems entries"]:
        parts = model.parts(point)
        return torch.cat([parts[name].flatten(1) for name in ("matrix", *model.estimated)], 1)

    def at_zero(point: Theta) -> Float[Tensor, "problems X*X"]:
        effects = effects_in(problem, model.parts(point))
        return effects.at(torch.zeros_like(effects.centre), panel.has_rates).flatten(1)

    errors = of_theta.carried(model.linearise(entries, theta), theta, entries(theta))
    joint = errors.covariance if model.estimated else None
    if panel.centre is not None:
        errors = of_theta.carried(linearised(at_zero, theta), theta, at_zero(theta))
    errors = errors.of(slice(math.prod(panel.matrix_shape)))._replace(joint=joint)
    return errors if panel.has_rates else errors.capped()


def effects_in(problem: Problem, parts: Parts) -> Effects:
    """A custom model's are at covariates of zero, as its author wrote them."""
    matrix, coefficients, panel = parts["matrix"], parts["coefficients"], problem.panel
    effects = Effects.at_zero(matrix, coefficients, problem.model.free_entries)
    if panel.centre is not None:
        centre = pad(panel.centre, (0, len(panel.design.cuts)))
        effects = effects._replace(centre=centre, is_far=panel.is_far_from_zero)
    if (slopes := parts.get("initial_coefficients")) is not None:
        effects = effects._replace(initial=parts["initial"], initial_coefficients=slopes)
    if panel.design.cuts:
        effects = effects._replace(earliest=panel.schedule.earliest.to(CPU))
    return effects


def _errors_of_theta(
    problem: Problem, solution: Solution, variability: Float[Tensor, "problems n n"] | None
) -> tuple[Theta, Errors]:
    if solution.expansion is None:
        curvature = Curvature.at(problem.objective, solution.theta)
    else:
        curvature = Curvature.of(problem.objective, solution.theta, solution.expansion)
    return curvature.theta, curvature.errors(variability)
