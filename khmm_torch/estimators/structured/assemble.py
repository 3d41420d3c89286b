"""From the maxima of a structured model to an estimate in the user's terms."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.estimators.common.assemble import in_batch_shape
from khmm_torch.estimators.common.clusters import few_clusters
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.common.tally import tally
from khmm_torch.estimators.structured.objective import StructuredLikelihood, leaked
from khmm_torch.estimators.structured.search import AT_ZERO, Maximum
from khmm_torch.inference.autograd import SharedPass, closed_form
from khmm_torch.markov.model import HMM
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.markov.rate_model import RateModel
from khmm_torch.markov.stationary import has_several_classes
from khmm_torch.markov.structured import Structured
from khmm_torch.optimize.implicit import through_maximum
from khmm_torch.optimize.model import LEAST_VISITS
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.rate_estimate import RateEstimate
from khmm_torch.results.uncertainty import Errors
from khmm_torch.runtime.batches import concatenate, each
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import blocks, halving_blocks
from khmm_torch.runtime.transforms import is_tracked, not_differentiable, recording
from khmm_torch.status import Status, flag, warn_about

Solve = Callable[[slice, Problem], Maximum]
_LARGEST_SHIFT = 300  # in a logarithm: the square of such a factor is still a double
_NEARLY_OUT_OF_RANGE = 1e-15  # of the leak: some step then has a chance below 1e-85
_POOL = "each sequence was fitted alone: if they share one model, pass pooled=True"
_OUTSIDE = (
    "fit_model is differentiable in Evidence and in a sensor that does not depend on theta, but "
    "not in other tensors that build uses: detach them"
)


def assemble_structured(
    problem: Problem, method: str, solve: Solve, outside: tuple[Tensor, ...] = ()
) -> Any:
    """`outside` are tracked tensors that bear on the model, and that no gradient reaches."""
    objective, shaped = problem.objective, problem.shaped
    model, (solution, errors) = objective.parameterization, _solved(problem, solve)
    theta = through_maximum(objective, solution.theta)
    with torch.set_grad_enabled(theta.requires_grad):
        parts = model.as_given(theta)
    _refuse_far_origin(model, parts, solution.status)
    with torch.no_grad():
        free = model.free_entries
        unvisited, flags = _of_the_table(problem, solution.theta, free)
    status = solution.status | flags
    if problem.clustered:
        status |= few_clusters(objective.sequences, model.schedule)
    if not model.has_rates:
        status |= flag(has_several_classes(parts["matrix"].detach()), Status.REDUCIBLE)

    def guarded(tensor: Tensor) -> Tensor:
        return shaped(not_differentiable(tensor, _OUTSIDE, *outside))

    def log_likelihood() -> Tensor:
        with torch.set_grad_enabled(theta.requires_grad):
            parameters = model.parameters(theta)
            shared = SharedPass(Order.VALUE, is_tracked(parameters.emissions))
            return guarded(closed_form(shared, parameters, objective.sequences) + problem.offset)

    is_apart = not problem.pooled and len(status) > 1 and 2 * status.count_nonzero() > len(status)
    warn_about(status.reshape(problem.batch), _POOL if is_apart else None)
    own = {name: guarded(x) for name, x in parts.items()}
    sensor = own.get("sensor", each(shaped, problem.sensor))
    fields: dict[str, Any] = {
        "method": method,
        "iterations": shaped(solution.iterations),
        "status": shaped(status),
        "rows_without_evidence": shaped(unvisited),
        "coefficients": own.get("coefficients"),
        "parameters": own.get("parameters"),
        "_free": shaped(free),
        "_pooled": problem.pooled,
        "_labels": problem.labels,
        "_estimated": tuple(parts)[1:],
        "_get_log_likelihood": log_likelihood,
        "_get_errors": lambda: in_batch_shape(_as_given(model, solution.theta, errors), problem),
        "_get_tally": partial(tally, problem, solution.theta),
    }
    if not model.has_rates:
        return Estimate(model=HMM(own["matrix"], sensor, own["initial"]), **fields)
    rest = (own["initial"], own.get("coefficients"), model.exact_entry or None)
    follow_up = shaped(_follow_up(problem))
    return RateEstimate(
        model=RateModel(own["matrix"], sensor, *rest), _follow_up=follow_up, **fields
    )


@halving_blocks
def _solved(problem: Problem, solve: Solve) -> Maximum:
    objective = problem.objective
    floats = objective.floats_each + 64 * objective.parameterization.held.shape[1] ** 2
    return concatenate([solve(x, problem.take(x)) for x in blocks(len(problem.offset), floats)])


def _of_the_table(
    problem: Problem, theta: Theta, free: Bool[Tensor, "problems X X"]
) -> tuple[Bool[Tensor, "problems X"], Int[Tensor, " problems"]]:
    """The rows from which no gap begins, and the flags that the expected counts call for."""
    visits, leaks = theta.new_zeros(free.shape[:2]), theta.new_zeros(len(theta))
    for shard in cast(StructuredLikelihood, problem.objective).shards():
        for part in blocks(len(theta), shard.floats_each):
            objective = shard.take(part)
            parameters = objective.parameterization.parameters(theta[part])
            found = objective.pass_over(parameters, Order.SCORE, False)
            counts = parameters._replace(distributions=parameters.distributions * found.score)
            visits[part] += counts.transitions.sum((1, 3)).to(CPU)
            leaks[part] += leaked(found)
    unvisited = (visits < LEAST_VISITS) & free.any(2)
    contradicted = flag(~(leaks < _NEARLY_OUT_OF_RANGE), Status.HELD_ZEROS_CONTRADICTED)
    return unvisited, flag(unvisited.any(1), Status.ROW_WITHOUT_EVIDENCE) | contradicted


def _as_given(model: Structured, theta: Theta, errors: Errors) -> Errors:
    """From the errors of θ to those of the model's parts."""
    with recording():
        theta = theta.clone().requires_grad_()
        values = torch.cat([x.flatten(1) for x in model.as_given(theta).values()], 1)
        # Problems are independent, so one backward pass gives a row of each one's Jacobian.
        rows = [torch.autograd.grad(x, theta, retain_graph=True)[0] for x in values.sum(0)]
    jacobian, size = torch.stack(rows, 1) * model.free[:, None], model.states**2
    joint = jacobian @ errors.covariance @ jacobian.mT
    # An entry at zero is a multiple of the one entry of θ that is at zero and raises it.
    rises = (jacobian[:, :size] * (errors.curvature > 0)[:, None]).clamp(min=0)
    factor, source = rises.max(2)
    inverse = (1 / factor).where(
        (factor > 0) & (values.detach()[:, :size].abs() < AT_ZERO * factor), 0
    )
    slope, curvature = (x.gather(1, source) for x in (errors.slope, errors.curvature))
    own = Errors(joint[:, :size, :size], slope * inverse, curvature * inverse**2, joint)
    return own if model.has_rates else own.capped()


def _follow_up(problem: Problem) -> Float[Tensor, " problems"]:
    sequences, gaps = problem.objective.sequences, problem.objective.parameterization.schedule.gaps
    steps = sequences.steps()
    elapsed = gaps.flatten(1)[steps.problem, steps.picks] * ~steps.closes
    totals = elapsed.new_zeros(len(elapsed) + 1).index_add(0, steps.opens.cumsum(0), elapsed)
    longest = elapsed.new_zeros(len(gaps))
    return longest.scatter_reduce(0, steps.problem, totals[steps.opens.cumsum(0)], "amax").to(CPU)


def _refuse_far_origin(model: Structured, parts: dict[str, Tensor], status: Tensor) -> None:
    centre = getattr(model, "centre", None)
    if centre is None or "coefficients" not in parts:
        return
    shifts = (parts["coefficients"].detach() * centre[..., None, None]).abs().amax((2, 3))
    if (far := (shifts.sum(1) > _LARGEST_SHIFT) & ((status & Status.UNIDENTIFIED) == 0)).any():
        column = int(shifts[far][0].argmax())
        raise ValueError(
            f"covariate {column} lies so far from zero that the model there is out of the range of "
            f"numbers: subtract a typical value, such as {centre[far][0, column].item():.6g}"
        )
