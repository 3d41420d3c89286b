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
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status

_LEVEL = 5e-4


def contradicts_independence(
    problem: Problem, solution: Solution, visits: Float[np.ndarray, "problems X"]
) -> Bool[np.ndarray, " problems"]:
    """By the data where the search has converged, or by a calibration's labelled sequences."""
    theta, in_runs = solution.theta.detach(), problem.panel.errs_in_runs
    asked = _ever_errs(problem, theta) & (
        (solution.status.numpy() & int(Status.NOT_CONVERGED)) == 0
    )
    found = np.zeros_like(asked) if in_runs is None else in_runs.numpy().copy()
    if asked.any():
        chosen = slice(0, len(asked)) if asked.all() else torch.from_numpy(asked)
        found[asked] |= p_values(problem.take(chosen), theta[chosen], visits[asked]) < _LEVEL
    return found


def p_values(
    problem: Problem, theta: Theta, visits: Float[np.ndarray, "problems X"]
) -> Float[np.ndarray, " problems"]:
    """Counting words costs far less than a pass, and allows for the fit, so it goes first."""
    panel, model = problem.panel, problem.model
    if panel.has_word_counts:
        tensors = (model.transition(theta), model.free_entries, _sensor_at(problem, theta))
        transition, free, sensor = (x.numpy(force=True) for x in tensors)
        cases = each(Tensor.numpy, panel.cases)
        return word_test(panel, FittedChain(transition, free, visits, sensor, cases))
    shards = problem.objective.shards()
    models = ((x.parameterization.parameters(theta), x.sequences) for x in shards)
    # Wrong held entries, ties, rates or effects are no fault of the sensor.
    return innovation_test(panel, models, serial_only=~model.is_saturated).p_value.numpy()


def _sensor_at(problem: Problem, theta: Theta) -> Float[Tensor, "problems X Y"]:
    model = problem.model
    return model.parts(theta)["sensor"] if "sensor" in model.estimated else problem.panel.sensor


def _ever_errs(problem: Problem, theta: Theta) -> Bool[np.ndarray, " problems"]:
    """A sensor that never errs has no dependent errors, whatever memory the chain has."""
    panel = problem.panel
    if panel.sensor is None:
        # The largest of a step's emissions is one. All are if it is missing, and no other if sure.
        sums = panel.emissions.detach() @ torch.ones_like(panel.emissions[0, 0])
        return ((sums > 1) & (sums < panel.states)).any(1).to(CPU).numpy()
    shown = panel.cases
    if shown is None:
        shown = _sensor_at(problem, theta)
    return ((shown.numpy(force=True) > 0).sum(1) > 1).any(1)
