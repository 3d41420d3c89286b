"""From the solutions of a batch of problems to one estimate, in the user's terms."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.panel import Panel
from khmm_torch.estimators.core.diagnose import Diagnosis
from khmm_torch.estimators.core.errors import ErrorsAt, effects_in, likelihood_errors
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.core.tally import tally
from khmm_torch.markov.model import HMM
from khmm_torch.markov.rate_model import RateModel
from khmm_torch.markov.tables import Effects
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.rate_estimate import RateEstimate
from khmm_torch.results.uncertainty import NEARLY_UNKNOWN, Errors
from khmm_torch.runtime.batches import choose, concatenate, each, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.gradients import not_differentiable
from khmm_torch.runtime.memory import blocks, halving_blocks
from khmm_torch.runtime.transforms import is_tracked, with_ordinary_tensors
from khmm_torch.status import Status, warn, warn_about

_POOL = "each sequence was fitted alone: if they share one model, pass pooled=True"
_WITHOUT_GRADIENTS = "{} is not differentiable: use fit, two_step or method_of_moments"


def report(
    problem: Problem,
    diagnosis: Diagnosis,
    method: str,
    errors_at: ErrorsAt = likelihood_errors,
    *,
    differentiable: bool = True,
    refusal: tuple[Any, ...] | None = None,
    tracked: Sequence[Tensor] = (),
) -> Any:
    """An `Estimate`, or a `RateEstimate`. Its errors wait until they are asked for.

    A `refusal` is a message and some tracked tensors, which bear on it but get no gradient.
    An estimate that is not `differentiable` refuses the further `tracked` tensors too.
    """
    panel, model, solution = problem.panel, problem.model, diagnosis.solution
    if not differentiable:
        refusal = (_WITHOUT_GRADIENTS.format(method), model.held, *model.inputs, *tracked)

    def guarded(tensor: Tensor) -> Tensor:
        return not_differentiable(tensor, *refusal) if refusal else tensor

    def result(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return panel.shaped(guarded(tensor), dtype)

    @with_ordinary_tensors
    def errors() -> Errors:
        """They carry gradients if the estimate does, whoever asks first."""
        with torch.set_grad_enabled(solution.theta.requires_grad):
            found = _errors(problem, solution, errors_at)
        with torch.enable_grad():
            return each(guarded, found)

    _warn_about_flags(problem, solution.status)
    with torch.set_grad_enabled(solution.theta.requires_grad):
        parts = model.parts(solution.theta)
        effects = effects_in(problem, parts) if "coefficients" in parts else None
        matrix = (parts.pop("matrix"), panel.dtype) if effects is None else _at_zero(panel, effects)
        if effects is not None and effects.initial is not None:
            parts["initial"] = effects.initial_at(torch.zeros_like(effects.centre))
    parts = {name: result(x) for name, x in parts.items()}
    sensor = parts.get("sensor", panel.distribution or each(panel.shaped, panel.sensor))
    if panel.distribution and "sensor" in parts:
        sensor = model.family.member(sensor)
    square = (len(panel), *panel.matrix_shape)
    is_counted = panel.cases is not None and "sensor" not in parts
    fields: dict[str, Any] = {
        "method": method,
        "iterations": panel.shaped(solution.iterations),
        "status": panel.shaped(solution.status),
        "rows_without_evidence": panel.shaped(diagnosis.rows_without_evidence.reshape(square[:-1])),
        "coefficients": parts.get("coefficients"),
        "initial_coefficients": parts.get("initial_coefficients"),
        "_design": panel.design,
        "parameters": parts.get("parameters"),
        "_centred": each(lambda x: result(x, x.dtype), effects),
        "_free": panel.shaped(model.free_entries.reshape(square)),
        "_pooled": panel.extent.pooled,
        "_clustered": panel.clustered,
        "_labels": panel.labels,
        "_estimated": (*model.estimated, *("sensor",) * is_counted),
        "_get_log_likelihood": lambda: result(_log_likelihood(problem, solution, differentiable)),
        "_get_errors": errors,
    }
    if errors_at is likelihood_errors:
        fields["_get_tally"] = lambda: tally(problem, solution.theta.detach())
    chain = (result(matrix[0].reshape(square), matrix[1]), sensor, parts["initial"])
    if not panel.has_rates:
        return Estimate(model=HMM(*chain), **fields)
    rates = RateModel(*chain, parts.get("coefficients"), panel.exact_entry or None)
    return RateEstimate(model=rates, _follow_up=panel.shaped(_follow_up(panel)), **fields)


def _warn_about_flags(problem: Problem, status: Int[Tensor, " problems"]) -> None:
    """A model with more structure than one free matrix is mostly meant for a whole panel."""
    is_apart = not (problem.model.direct_entries or problem.panel.extent.pooled)
    are_most = is_apart and 1 < len(status) < 2 * status.count_nonzero()
    warn_about(status.reshape(problem.panel.batch), _POOL if are_most else None)


def _at_zero(panel: Panel, effects: Effects) -> tuple[Float[Tensor, "problems X X"], torch.dtype]:
    """The matrix at covariates of zero, and a type that holds it. Rates that none holds are NaN."""
    matrix = effects.at(torch.zeros_like(effects.centre), panel.has_rates)
    if not panel.has_rates:
        return matrix, panel.dtype

    def are_lost(dtype: torch.dtype) -> Tensor:
        least = (
            torch.finfo(dtype).tiny / torch.finfo(dtype).eps
        ) ** 0.5  # its variance is held too
        return (effects.matrix != 0) & ~((least < matrix.abs()) & (matrix.abs() < 1 / least))

    dtype = torch.float64 if are_lost(panel.dtype).any() else panel.dtype
    return matrix.masked_fill(are_lost(dtype), torch.nan), dtype


@torch.enable_grad()
def _log_likelihood(problem: Problem, solution: Solution, differentiable: bool) -> Tensor:
    """The search's own value, unless it is unknown, rests on the leak, or needs a graph."""
    objective, theta, device = problem.objective, solution.theta, problem.panel.device
    outside = (solution.status & Status.OFF_SIMPLEX) > 0
    leaks = (solution.status & Status.HELD_ZEROS_CONTRADICTED) > 0
    value = solution.value.masked_fill(leaks, torch.nan) - objective.prior(theta.detach())
    if value.isnan().any() or (differentiable and is_tracked(theta, *problem.model.inputs)):
        centre = problem.model.project(torch.ones_like(theta))
        value = objective.log_likelihood(choose(outside, centre, theta))
    value = value.to(device) - torch.as_tensor(
        objective.further_terms(theta.detach()), device=device
    )
    return value.masked_fill(outside.to(device), -torch.inf) + problem.panel.offset


@halving_blocks
def _errors(problem: Problem, solution: Solution, errors_at: ErrorsAt) -> Errors:
    panel, objective = problem.panel, problem.objective
    floats = objective.hessian_floats() + objective.floats_each + 4 * panel.emissions[0].numel()
    found = [errors_at(x, problem.block(x), take(solution, x)) for x in blocks(len(panel), floats)]
    errors = concatenate(found)
    is_unflagged = (solution.status == 0) & (panel.schedule is None)
    if ((errors.stderr > NEARLY_UNKNOWN).any(1) & is_unflagged).any():
        warn("UNIDENTIFIED: the data says next to nothing about the entries whose stderr is 0.5")
    square = (len(panel), *panel.matrix_shape)
    errors = errors._replace(
        slope=errors.slope.reshape(square), curvature=errors.curvature.reshape(square)
    )
    return each(lambda x: x.reshape(*panel.batch, *x.shape[1:]), errors)


def _follow_up(panel: Panel) -> Float[Tensor, " problems"]:
    """The longest time from a sequence's first step to its last."""
    steps = panel.scheduled.steps()
    elapsed = panel.schedule.gaps.flatten(1)[steps.problem, steps.picks] * ~steps.closes
    sequence = steps.opens.cumsum(0)
    totals = elapsed.new_zeros(len(elapsed) + 1).index_add(0, sequence, elapsed)
    longest = elapsed.new_zeros(len(panel))
    return longest.scatter_reduce(0, steps.problem, totals[sequence], "amax").to(CPU)
