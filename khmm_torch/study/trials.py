"""Simulating trials and running the methods on them."""

import gc
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.data.calibration import Calibration
from khmm_torch.data.errors import UnshownStateError
from khmm_torch.data.preparation import prepare
from khmm_torch.data.sequences import code_type
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.estimators.baum_welch import baum_welch
from khmm_torch.estimators.core.problem import pose
from khmm_torch.estimators.fit import fit
from khmm_torch.estimators.moments.estimator import method_of_moments
from khmm_torch.estimators.robust.estimator import fit_robust
from khmm_torch.estimators.robust.pointing import pointed_states
from khmm_torch.estimators.two_step import two_step
from khmm_torch.estimators.windows.estimator import fit_counts
from khmm_torch.inference.likelihood import log_likelihood
from khmm_torch.markov.constraints import free_matrix
from khmm_torch.markov.model import HMM
from khmm_torch.markov.simulate import random_hmm, sample, sample_each, sample_with_runs
from khmm_torch.markov.stationary import long_run
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.uncertainty import Curvature
from khmm_torch.runtime.batches import each, take
from khmm_torch.runtime.devices import CPU, clock
from khmm_torch.study.failures import release
from khmm_torch.study.settings import Identity

Row = dict[str, Any]
FAILED = -1
"""The status of a trial that raised an error."""
_INFORMATION_STEPS = 300_000  # gives the Fisher information to about a percent
_FLOOR_DIVISOR = 10  # the paper's bound is a tenth of the least true stationary probability
_LABELLED_STREAM = 2  # of a trial's random numbers; the bound has 1
_LEVEL = 0.95  # of the intervals whose coverage is recorded


class Batch(NamedTuple):
    trials: list[int]
    truth: HMM
    y: Int[Tensor, "problems steps"]
    floor: Float[Tensor, "problems 1"]
    random_start: Float[Tensor, "problems X X"]
    labelled: Int[Tensor, "problems 2 labelled"]  # states and symbols

    def one(self, index: int) -> "Batch":
        return take(self, slice(index, index + 1))._replace(trials=[self.trials[index]])


def system_of(identity: Identity, trial: int) -> HMM:
    if identity.system != "own":
        family: Any = identity.system
        return random_hmm(identity.X, identity.Y, seed=[identity.seed, trial], system=family)
    parts = (identity.transition, identity.sensor, identity.initial or [1] * identity.X)
    return HMM(*(normalised(torch.tensor(x, dtype=torch.float64, device=CPU)) for x in parts))


def simulate(
    identity: Identity, trials: list[int], size: int, device: torch.device, labelled: int = 0
) -> Batch:
    """Each trial has random streams of its own, and a larger size extends a smaller one's data."""
    systems = [system_of(identity, trial) for trial in trials]
    y = torch.empty(len(trials), size + 1, dtype=code_type(identity.Y), device=device)
    known = torch.empty(len(trials), 2, labelled, dtype=y.dtype, device=CPU)
    truth = each(lambda *parts: torch.stack(parts), *systems)
    seeds, persistence = [[identity.seed, trial] for trial in trials], identity.persistence
    if not persistence:
        sample_each(truth, seeds, y)
    for row, (seed, system) in enumerate(zip(seeds, systems, strict=True)):
        if persistence:
            y[row] = sample_with_runs(system, size + 1, persistence, seed)[1]
        if labelled:
            known[row] = sample_with_runs(system, labelled, persistence, [*seed, _LABELLED_STREAM])
    generators = (np.random.default_rng([identity.seed, trial]) for trial in trials)
    weights = np.stack([generator.random((identity.X, identity.X)) for generator in generators])
    floor = long_run(truth.transition).amin(1, keepdim=True).clamp(min=0) / _FLOOR_DIVISOR
    truth = each(lambda x: x.to(device), truth)
    return Batch(trials, truth, y, floor, normalised(torch.from_numpy(weights)), known)


def estimate(method: str, batch: Batch, identity: Identity) -> Estimate:
    data: Any = (batch.y, batch.truth.sensor, batch.truth.initial)

    limits: Any = {"tolerance": identity.em_tolerance, "max_iterations": identity.em_max_iterations}
    counts = partial(WindowCounts, identity.Y, identity.window)
    em = partial(baum_welch, *data, **limits)
    moments = partial(method_of_moments, *data, bound=batch.floor)
    stepped = partial(two_step, *data, bound=batch.floor)
    methods: dict[str, Callable[[], Estimate]] = {
        "MM": moments,
        "2S": stepped,
        "2S-bare": lambda: stepped(constrained=False),
        "Windows": lambda: fit_counts(counts().update(batch.y), batch.truth.sensor),
        "fit": lambda: fit(*data),
        "EM": lambda: em(start=batch.random_start),
        "EM-MM": lambda: em(start=moments().transition),
        "EM-True": lambda: em(start=batch.truth.transition),
        "fit_robust": lambda: fit_robust(batch.y, _calibration(batch), batch.truth.initial),
        "ignore": lambda: _ignoring_the_sensor(batch),
    }
    return methods[method]()


def _calibration(batch: Batch) -> Calibration | Tensor:
    """Without labelled steps, the sensor's matrix alone."""
    sensor = batch.truth.sensor
    if not batch.labelled.numel():
        return sensor
    states, symbols = batch.labelled[:, :, None].unbind(1)
    try:
        return Calibration(states, symbols, shape=(sensor.shape[1], sensor.shape[2]))
    except UnshownStateError:
        raise ValueError("some state is never among the labelled steps: raise labelled") from None


def _ignoring_the_sensor(batch: Batch) -> Estimate:
    """Each symbol is counted as the state that it points to."""
    y, states = torch.empty_like(batch.y), batch.truth.sensor.shape[1]
    for row, sensor in enumerate(batch.truth.sensor.numpy(force=True)):
        y[row] = torch.from_numpy(pointed_states(sensor)).to(y)[batch.y[row].int()]
    return fit(y, np.eye(states))


def run_method(method: str, batch: Batch, identity: Identity, check_theory: bool) -> list[Row]:
    """One row per trial. If the batch fails, its trials run one by one to find the culprit."""
    size = batch.y.shape[1] - 1
    keys = [{"trial": trial, "N": size, "method": method} for trial in batch.trials]
    try:
        columns = _measure(method, batch, identity, check_theory)
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
        release(error)
    else:
        return [key | {name: x[i] for name, x in columns.items()} for i, key in enumerate(keys)]
    if len(keys) == 1:
        return [keys[0] | {"status": FAILED, "error": message}]
    # The batch may have failed for lack of memory, so nothing of that attempt may be left.
    gc.collect()
    singles = map(batch.one, range(len(keys)))
    return [row for one in singles for row in run_method(method, one, identity, check_theory)]


def _measure(method: str, batch: Batch, identity: Identity, check_theory: bool) -> dict[str, list]:
    began = clock(batch.y.device)
    result, truth = estimate(method, batch, identity), batch.truth.transition
    seconds, passes = clock(batch.y.device) - began, (result.iterations + 1).double()
    columns = {
        "rmse": (result.transition - truth).square().mean((1, 2)).sqrt(),
        "seconds": seconds * passes / passes.sum(),
        "log_likelihood": result.log_likelihood,
        "iterations": result.iterations,
        "status": result.status,
    }
    if not columns["rmse"].isfinite().all():
        raise ArithmeticError("the estimate is not finite")
    if method in ("Windows", "ignore"):
        model = batch.truth._replace(transition=result.transition)
        columns["log_likelihood"] = log_likelihood(batch.y, model)
    if not check_theory:
        return {name: values.tolist() for name, values in columns.items()}
    lower, upper = result.interval(_LEVEL)
    columns["coverage"] = ((lower <= truth) & (truth <= upper)).double().mean((1, 2))
    bounds = [cramer_rao(identity, trial) / (batch.y.shape[1] - 1) ** 0.5 for trial in batch.trials]
    return {name: values.tolist() for name, values in columns.items()} | {"cramer_rao": bounds}


def cramer_rao(identity: Identity, trial: int) -> float:
    """The least RMSE of an unbiased estimate, times the square root of N."""
    return _bound(identity, 0 if identity.system == "own" else trial)


@lru_cache(maxsize=100_000)
def _bound(identity: Identity, trial: int) -> float:
    """The Fisher information is taken as the curvature at the truth, on a long fresh sequence."""
    truth = system_of(identity, trial)
    y = sample(truth, _INFORMATION_STEPS + 1, seed=[identity.seed, trial, 1])
    panel = prepare(y, truth.sensor, {"initial": truth.initial})
    problem = pose(panel, free_matrix(panel))
    theta = problem.model.of(truth.transition[None], truth.initial[None, None])
    errors = Curvature.at(problem.objective, theta).errors().of(problem.model.reported)
    return float((errors.stderr.square().mean() * _INFORMATION_STEPS).sqrt())
