"""Simulating trials and running the methods on them."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

import khmm_torch as khmm
from khmm_torch.arguments import CPU, normalised
from khmm_torch.estimators.problem import pose
from khmm_torch.estimators.uncertainty import from_curvature
from khmm_torch.stationary import long_run
from khmm_torch.study.settings import Identity

Row = dict[str, Any]
FAILED = -1
"""The status of a trial that raised an error."""
_INFORMATION_STEPS = 300_000


class Batch(NamedTuple):
    trials: list[int]
    truth: khmm.HMM
    y: Int[Tensor, "G steps"]
    floor: Float[Tensor, "G 1"]
    random_start: Float[Tensor, "G X X"]

    def one(self, index: int) -> "Batch":
        part = slice(index, index + 1)
        truth = khmm.HMM(*(x[part] for x in self.truth))
        return Batch(self.trials[part], truth, *(x[part] for x in self[2:]))


def system_of(identity: Identity, trial: int) -> khmm.HMM:
    if identity.system != "own":
        family: Any = identity.system
        return khmm.random_hmm(identity.X, identity.Y, seed=[identity.seed, trial], system=family)
    parts = (identity.transition, identity.sensor, identity.initial or [1] * identity.X)
    moves, sensor, initial = (
        normalised(torch.tensor(x, dtype=torch.float64, device=CPU)) for x in parts
    )
    return khmm.HMM(moves, sensor, initial)


def simulate(identity: Identity, trials: list[int], size: int, device: torch.device) -> Batch:
    """Each trial has random streams of its own, and a larger size extends a smaller one's data."""
    systems = [system_of(identity, trial) for trial in trials]
    y = torch.empty(
        len(trials), size + 1, dtype=torch.int8 if identity.Y < 127 else torch.int32, device=device
    )
    for row, (trial, system) in enumerate(zip(trials, systems, strict=True)):
        y[row] = khmm.sample(system, size + 1, seed=[identity.seed, trial])
    truth = khmm.HMM(*(torch.stack(parts).to(device) for parts in zip(*systems, strict=True)))
    shape = (identity.X, identity.X)
    weights = np.stack(
        [np.random.default_rng([identity.seed, trial]).random(shape) for trial in trials]
    )
    floor = long_run(truth.transition).amin(1, keepdim=True).clamp(min=0) / 10
    return Batch(trials, truth, y, floor, normalised(torch.from_numpy(weights)))


def estimate(method: str, batch: Batch, identity: Identity) -> khmm.Estimate:
    data: Any = (batch.y, batch.truth.sensor, batch.truth.initial)

    def moments() -> khmm.Estimate:
        return khmm.method_of_moments(*data, bound=batch.floor)

    def em(start: Tensor) -> khmm.Estimate:
        limits: Any = {
            "tolerance": identity.em_tolerance,
            "max_iterations": identity.em_max_iterations,
        }
        return khmm.baum_welch(*data, start=start, **limits)

    methods: dict[str, Callable[[], khmm.Estimate]] = {
        "MM": moments,
        "2S": lambda: khmm.two_step(*data, bound=batch.floor),
        "2S-bare": lambda: khmm.two_step(*data, bound=batch.floor, constrained=False),
        "Windows": lambda: khmm.fit_counts(
            khmm.WindowCounts(identity.Y, identity.window).update(batch.y), data[1]
        ),
        "fit": lambda: khmm.fit(*data),
        "EM": lambda: em(batch.random_start),
        "EM-MM": lambda: em(moments().transition),
        "EM-True": lambda: em(batch.truth.transition),
    }
    return methods[method]()


def run_method(method: str, batch: Batch, identity: Identity, check_theory: bool) -> list[Row]:
    """One row per trial. If the batch fails, its trials run one by one to find the culprit."""
    size = batch.y.shape[1] - 1
    keys = [{"trial": trial, "N": size, "method": method} for trial in batch.trials]
    try:
        columns = _measure(method, batch, identity, check_theory)
    except Exception as error:
        if len(keys) == 1:
            return [keys[0] | {"status": FAILED, "error": f"{type(error).__name__}: {error}"}]
        singles = (
            run_method(method, batch.one(i), identity, check_theory) for i in range(len(keys))
        )
        return [row for rows in singles for row in rows]
    return [
        key | {name: values[i] for name, values in columns.items()} for i, key in enumerate(keys)
    ]


def clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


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
    if method == "Windows":
        model = batch.truth._replace(transition=result.transition)
        columns["log_likelihood"] = khmm.log_likelihood(batch.y, model)
    if not check_theory:
        return {name: values.tolist() for name, values in columns.items()}
    lower, upper = result.interval(0.95)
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
    y = khmm.sample(truth, _INFORMATION_STEPS + 1, seed=[identity.seed, trial, 1])
    objective = pose(y, truth.sensor, truth.initial, None, False, None, 0).objective
    errors = from_curvature(objective, torch.cat([truth.transition, truth.initial[None]])[None])
    return float((errors.stderr.square().mean() * _INFORMATION_STEPS).sqrt())
