"""Simulating trials and running the methods on them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.arguments import ROUNDING, normalised
from khmm_torch.data.sequences import code_type
from khmm_torch.inference.likelihood import log_likelihood
from khmm_torch.markov.model import HMM
from khmm_torch.markov.simulate import sample_each, sample_with_runs
from khmm_torch.markov.stationary import long_run
from khmm_torch.results.estimate import Estimate
from khmm_torch.runtime.batches import each, take
from khmm_torch.runtime.devices import CPU, clock
from khmm_torch.status import Status, flag
from khmm_torch.study import methods
from khmm_torch.study.bound import least_rmse
from khmm_torch.study.calls import Call, is_dotted
from khmm_torch.study.failures import FunctionError, for_each_trial
from khmm_torch.study.functions import Function
from khmm_torch.study.identity import Identity
from khmm_torch.study.metrics import rmse
from khmm_torch.study.parts import Row, failure, packed

_FLOOR_DIVISOR = 10  # the paper's bound is a tenth of the least true stationary probability
_LABELLED_STREAM, _METHOD_STREAM = 2, 3  # of a trial's random numbers; the bound has 1
_LEVEL = 0.95  # of the intervals whose coverage is recorded
_OF_OTHER_DATA = ("Windows", "ignore")  # is the log-likelihood that these report


class Batch(NamedTuple):
    """`truth` and `y` are on the study's device. `systems` is the truth on the CPU."""

    trials: Int[np.ndarray, " trials"]
    systems: HMM
    truth: HMM
    y: Int[Tensor, "trials steps"]
    floor: Float[Tensor, "trials 1"]
    labelled: Int[Tensor, "trials 2 labelled"]  # states and symbols


def simulate(
    identity: Identity, systems: dict[int, HMM], size: int, device: torch.device, labelled: int = 0
) -> Batch:
    """Each trial has random streams of its own, and a larger size extends a smaller one's data."""
    y = torch.empty(len(systems), size + 1, dtype=code_type(identity.Y), device=device)
    known = torch.empty(len(systems), 2, labelled, dtype=y.dtype, device=CPU)
    truth = each(lambda *parts: torch.stack(parts), *systems.values())
    seeds, persistence = [[identity.seed, trial] for trial in systems], identity.persistence
    if not persistence:
        sample_each(truth, seeds, y)
    for row, (seed, system) in enumerate(zip(seeds, systems.values(), strict=True)):
        if persistence:
            y[row] = sample_with_runs(system, size + 1, persistence, seed)[1]
        if labelled:
            known[row] = sample_with_runs(system, labelled, persistence, [*seed, _LABELLED_STREAM])
    floor = long_run(truth.transition).amin(1, keepdim=True).clamp(min=0) / _FLOOR_DIVISOR
    there = each(lambda x: x.to(device), truth)
    return Batch(np.array(list(systems)), truth, there, y, floor, known)


def run_method(method: Call, batch: Batch, identity: Identity, check_theory: bool) -> list[Row]:
    """One row per trial."""
    function, size = methods.load(method), batch.y.shape[1] - 1
    outcomes = for_each_trial(
        len(batch.trials),
        lambda part: _measure(function, take(batch, part), identity, check_theory),
    )
    return [
        failure(trial, size, method, x)
        if isinstance(x, str)
        else {"trial": trial, "N": size, "method": method} | x
        for trial, x in zip(batch.trials.tolist(), outcomes, strict=True)
    ]


def estimate(function: Function, batch: Batch, identity: Identity) -> tuple[Any, float]:
    """Its result and its seconds. It gets copies, so it cannot spoil the next method's data."""
    # A user's system may draw from the trial's seed itself, and would equal a random start.
    stream = [_METHOD_STREAM] * is_dotted(identity.system)
    offered: dict[str, Any] = {
        "seeds": [[identity.seed, trial, *stream] for trial in batch.trials.tolist()],
        "truth": batch.truth.transition,
        "floor": batch.floor,
        "labelled": batch.labelled,
        "identity": identity,
    }
    data = [_copied(x) for x in (batch.y, batch.truth.sensor, batch.truth.initial)]
    extras = {name: each(_copied, offered[name]) for name in function.extras}
    began = clock(batch.y.device)
    result = function(*data, **extras)
    return result, clock(batch.y.device) - began


def _copied(values: Tensor) -> Tensor:
    """Compact symbols would overflow in a method's arithmetic."""
    return values.to(torch.float64 if values.is_floating_point() else torch.int64, copy=True)


def _measure(function: Function, batch: Batch, identity: Identity, check_theory: bool) -> list[Row]:
    result, seconds = estimate(function, batch, identity)
    truth, is_estimate = batch.systems.transition, isinstance(result, Estimate)
    matrices = result.transition if is_estimate else result
    matrices = function.numbers(matrices, tuple(truth.shape), "matrices of shape (trials, X, X)")
    if not (errors := rmse(matrices, truth)).isfinite().all():
        raise FunctionError(f"{function.title} returned a matrix that is not finite")
    off = ((matrices < 0) | ((matrices.sum(2, keepdim=True) - 1).abs() > ROUNDING)).any((1, 2))
    iterations = (
        result.iterations.cpu() if is_estimate else torch.zeros_like(off, dtype=torch.int64)
    )
    passes = (iterations + 1).double()
    is_own = is_estimate and not (is_dotted(function.name) or function.name in _OF_OTHER_DATA)
    columns = {
        "rmse": errors,
        "seconds": seconds * passes / passes.sum(),
        "log_likelihood": result.log_likelihood if is_own else _likelihoods(matrices, off, batch),
        "iterations": iterations,
        "status": result.status if is_estimate else flag(off, Status.OFF_SIMPLEX),
    }
    if check_theory:
        columns |= _theory(result, batch)
    lists = {name: values.tolist() for name, values in columns.items()}
    lists |= {"estimate": map(packed, matrices.numpy()), "truth": map(packed, truth.numpy())}
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _likelihoods(
    matrices: Float[Tensor, "trials X X"], off: Bool[Tensor, " trials"], batch: Batch
) -> Float[Tensor, " trials"]:
    """A matrix that is `off` the simplex has none."""
    usable = normalised(matrices.masked_fill(off[:, None, None], 1)).to(batch.y.device)
    values = log_likelihood(batch.y, batch.truth._replace(transition=usable))
    return values.cpu().masked_fill(off, -torch.inf)


def _theory(result: Any, batch: Batch) -> dict[str, Any]:
    truth, coverage = batch.systems.transition, np.full(len(batch.trials), np.nan)
    if isinstance(result, Estimate):
        lower, upper = (x.cpu() for x in result.interval(_LEVEL))
        coverage = ((lower <= truth) & (truth <= upper)).numpy().mean((1, 2))
    systems = (HMM(*parts) for parts in zip(*batch.systems, strict=True))
    bounds = list(map(least_rmse, systems))
    return {"coverage": coverage, "cramer_rao": np.array(bounds) / (batch.y.shape[1] - 1) ** 0.5}
