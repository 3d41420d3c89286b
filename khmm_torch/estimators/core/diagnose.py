"""What needs saying about a solution, beyond what its own search has said."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from khmm_torch.data.calibration import FEW_CASES, is_unrelated
from khmm_torch.data.panel import Panel
from khmm_torch.estimators.core.clusters import have_few_clusters
from khmm_torch.estimators.core.dependence import contradicts_independence
from khmm_torch.estimators.core.first_states import vary_with_covariates
from khmm_torch.estimators.core.identification import identification
from khmm_torch.estimators.core.maximise import Maximum
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.core.rows import visits_of
from khmm_torch.markov.parameters import LEAK, STEEPEST_SCORE
from khmm_torch.markov.stationary import has_several_classes
from khmm_torch.optimize.model import LEAST_VISITS
from khmm_torch.optimize.solution import Solution
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status, flag

# A symbol that the calibration never shows is a mismatch if it should have had it so often.
_OVERDUE = 20
# Of the transitions, by the leak. Rates may fairly give a long stay a chance far below 1e-40.
_LEAKED, _LEAKED_BY_RATES = LEAK * STEEPEST_SCORE, 1e-15


class Diagnosis(NamedTuple):
    """The solution has all its flags."""

    solution: Solution
    rows_without_evidence: Bool[Tensor, "problems rows"]


@torch.no_grad()
def diagnose_maximum(
    problem: Problem, maximum: Maximum, confirmed: bool
) -> Int[Tensor, " problems"]:
    """The flags of a point at or near a maximum, which restarts may have `confirmed`."""
    solution, rows = maximum
    is_dependent = contradicts_independence(problem, solution, rows.visits)
    status = identification(problem, solution, rows, confirmed)
    if not problem.panel.has_rates:  # whose visits need no neighbours
        status |= flag(problem.pairs.number.numpy() == 0, Status.NO_PAIRS)
    return torch.from_numpy(status | flag(is_dependent, Status.DEPENDENT_ERRORS))


@torch.no_grad()
def diagnose(problem: Problem, solution: Solution) -> Diagnosis:
    """Adds the flags that any estimate can earn, however it was found."""
    panel, model, theta = problem.panel, problem.model, solution.theta.detach()
    # NumPy's calls cost a fraction of torch's, and a small fit is little but such calls.
    choices = model.free_entries.numpy().sum(2) + panel.has_rates  # staying is one, too
    unvisited = (visits_of(problem, solution) < LEAST_VISITS) & (choices > 1)
    found = {
        Status.ROW_WITHOUT_EVIDENCE: unvisited.any(1),
        Status.HELD_ZEROS_CONTRADICTED: _needs_the_leak(problem, solution),
    }
    if not panel.has_rates:
        # One control may well keep the state, so long as another changes it.
        matrices = model.transition(theta).reshape(len(panel), -1, panel.states, panel.states)
        found[Status.REDUCIBLE] = has_several_classes(matrices.amax(1)).numpy()
    if model.unbounded is None:
        found[Status.OFF_SIMPLEX] = (theta.numpy() < 0).any(1)
    if panel.clustered:
        found[Status.FEW_CLUSTERS] = have_few_clusters(panel).numpy()
    if panel.has_covariates and not panel.design.initial_covariates:
        initial = model.initial(theta)[:, 0]
        found[Status.INITIAL_VARIES] = vary_with_covariates(panel, initial).numpy()
    if panel.cases is not None:
        found |= _of_the_calibration(panel)
    status = sum(flag(condition, member) for member, condition in found.items())
    return Diagnosis(solution.flagged(torch.from_numpy(status)), torch.from_numpy(unvisited))


def _needs_the_leak(problem: Problem, solution: Solution) -> Bool[np.ndarray, " problems"]:
    """Where the leak across the model's zeros would explain the data better than the model does."""
    most = _LEAKED_BY_RATES if problem.panel.has_rates else _LEAKED
    if solution.counts is not None:
        return ~(solution.counts.numpy()[:, -1] < most)
    suspect = (problem.model.held.detach().numpy() == 0).any(1) & np.isfinite(
        solution.value.numpy()
    )
    if suspect.any():
        chosen = torch.from_numpy(suspect.copy())
        counts = problem.objective.take(chosen).expected_counts(solution.theta.detach()[chosen])
        suspect[chosen.numpy()] = ~(counts.numpy()[:, -1] < most)
    return suspect


def _of_the_calibration(panel: Panel) -> dict[Status, Bool[np.ndarray, " problems"]]:
    cases = panel.cases
    few, total = (cases.sum(2) < FEW_CASES).any(1), cases.sum((1, 2))
    seen = panel.word_counts(1, cases.shape[2]).to(CPU).double()
    unshown = (seen * (cases.sum(1) == 0)).amax(1)
    overdue = (unshown > _OVERDUE) & (unshown / seen.sum(1) * total > _OVERDUE)
    mismatch = overdue | (is_unrelated(cases) & ~few)
    return {Status.FEW_LABELS: few.numpy(), Status.CALIBRATION_MISMATCH: mismatch.numpy()}
