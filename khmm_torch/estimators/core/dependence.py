"""Whether the data contradicts a Markov chain seen with independent errors."""

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.estimators.core.problem import Problem
from khmm_torch.markov.parameterization import Theta
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.innovations import innovation_test
from khmm_torch.results.word_test import FittedChain, word_test
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status

_LEVEL = 5e-4


def contradicts_independence(
    problem: Problem, solution: Solution, visits: Float[np.ndarray, "problems X"]
) -> Bool[Tensor, " problems"]:
    """By the data where the search has converged, or by a calibration's labelled sequences."""
    panel, theta = problem.panel, solution.theta.detach()
    sensor = problem.model.parts(theta).get("sensor", panel.sensor)
    # A sensor that never errs has no dependent errors, whatever memory the chain has.
    if sensor is None:
        seen = (panel.emissions != 1).any(2)
        errs = (seen & ((panel.emissions > 0).sum(2) > 1)).any(1).to(CPU).numpy()
    else:
        shown = (sensor if panel.cases is None else panel.cases).numpy(force=True) > 0
        errs = (shown.sum(1) > 1).any(1)
    found = errs & ((solution.status.numpy() & int(Status.NOT_CONVERGED)) == 0)
    if found.all():
        found = p_values(problem, theta, visits) < _LEVEL
    elif found.any():
        asked = torch.from_numpy(found.copy())
        found[asked.numpy()] = p_values(problem.take(asked), theta[asked], visits[found]) < _LEVEL
    return torch.from_numpy(
        found if panel.errs_in_runs is None else found | panel.errs_in_runs.numpy()
    )


def p_values(
    problem: Problem, theta: Theta, visits: Float[np.ndarray, "problems X"]
) -> Float[np.ndarray, " problems"]:
    """Counting words costs far less than a pass, and allows for the fit, so it goes first."""
    panel, model = problem.panel, problem.model
    if not panel.has_word_counts:
        shards = (
            (x.parameterization.parameters(theta), x.sequences) for x in problem.objective.shards()
        )
        # Wrong held entries, ties, rates or effects are no fault of the sensor.
        is_free = model.free_entries.all((1, 2)) & problem.is_direct
        return innovation_test(panel, shards, serial_only=~is_free).p_value.numpy()
    parts = model.parts(theta)
    fitted = (
        parts["matrix"],
        model.free_entries,
        visits,
        parts.get("sensor", panel.sensor),
        panel.cases,
    )
    return word_test(
        panel,
        FittedChain._make(x.numpy(force=True) if isinstance(x, Tensor) else x for x in fitted),
    )
