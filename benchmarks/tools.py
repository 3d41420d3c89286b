"""Each tool's fit of the default study's trials."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

import khmm_torch as khmm
from benchmarks.meter import Figures, measured
from khmm_torch.runtime.batches import take
from khmm_torch.runtime.devices import CPU
from khmm_torch.study import systems
from khmm_torch.study.identity import Identity
from khmm_torch.study.trials import Batch, simulate

_PEER_TOLERANCE, _PEER_CAP, _FIXED_ITERATIONS = 1e-2, 10_000, 20
Fitted = tuple[Any, Any]
"""The transition matrices, and the iterations that each took."""


class Job(NamedTuple):
    tool: str
    trials: int
    steps: int
    states: int = 5
    device: str = "cpu"


def paper_trials(states: int, trials: int, steps: int, device: torch.device = CPU) -> Batch:
    identity = Identity(states, states, "paper", 0, None, None, None, 0, 1, None)
    return simulate(identity, systems.draw(identity, list(range(trials)))[0], steps, device)


def run_job(job: Job) -> Figures:
    """Times are per trial, and for `baum_welch` per iteration too."""
    device, tool = torch.device(job.device), TOOLS[job.tool]
    batch = paper_trials(job.states, job.trials, job.steps, device)
    if job.tool != "hmmlearn":
        khmm.method_of_moments(batch.y[:1, :12], batch.truth.sensor[:1])
        # JAX compiles for one length only.
        first = take(batch, slice(0, 1))
        tool(first._replace(y=first.y[:, : None if job.tool == "dynamax" else 140_000]))
    (transition, iterations), figures = measured(lambda: tool(batch), device)
    model = batch.truth._replace(transition=torch.as_tensor(transition).detach())
    passes = float(torch.as_tensor(iterations).double().mean())
    return figures | {
        "seconds": figures["seconds"] / job.trials,
        "seconds_per_iteration": figures["seconds"] / job.trials / passes,
        "iterations": passes,
        "rmse": float(
            (model.transition - batch.truth.transition).square().mean((1, 2)).sqrt().quantile(0.5)
        ),
        "log_likelihood": float(khmm.log_likelihood(batch.y, model).mean()),
    }


def hmmlearn_model(sensor: Any, initial: Any, transition: Any = None) -> Any:
    """It estimates the transition matrix alone, by default from a uniform one."""
    from hmmlearn.hmm import CategoricalHMM

    states, symbols = sensor.shape
    peer = CategoricalHMM(
        states,
        n_features=symbols,
        params="t",
        init_params="",
        implementation="scaling",
        tol=_PEER_TOLERANCE,
        n_iter=_PEER_CAP,
    )
    peer.startprob_, peer.emissionprob_ = np.asarray(initial), np.asarray(sensor)
    uniform = np.full((states, states), 1 / states)
    peer.transmat_ = uniform if transition is None else np.asarray(transition)
    return peer


def _hmmlearn(batch: Batch) -> Fitted:
    problems = zip(batch.y, *batch.truth[1:], strict=True)
    fits = [hmmlearn_model(*model).fit(y.long().numpy()[:, None]) for y, *model in problems]
    return np.stack([fit.transmat_ for fit in fits]), [fit.monitor_.iter for fit in fits]


@cache
def _dynamax_step() -> Any:
    import jax
    from dynamax.hidden_markov_model import hmm_two_filter_smoother

    jax.config.update("jax_enable_x64", True)

    def step(initial: Any, transition: Any, logs: Any) -> Any:
        posterior = hmm_two_filter_smoother(initial, transition, logs)
        counts = posterior.trans_probs
        return counts / counts.sum(1, keepdims=True), posterior.marginal_loglik

    return jax.jit(step)


def _dynamax(batch: Batch) -> Fitted:
    """dynamax's E-step under hmmlearn's stopping rule: its own EM runs a fixed number of times."""
    step, fits = _dynamax_step(), []
    for y, _, sensor, initial in zip(batch.y, *batch.truth, strict=True):
        transition, values = np.full((len(sensor), len(sensor)), 1 / len(sensor)), [-np.inf]
        logs = sensor.mT[y.long()].log().numpy()
        while len(values) < 2 or (
            values[-1] - values[-2] >= _PEER_TOLERANCE and len(values) < _PEER_CAP
        ):
            transition, value = step(initial.numpy(), transition, logs)
            values.append(float(value))
        fits.append((np.array(transition), len(values) - 1))
    return np.stack([transition for transition, _ in fits]), [count for _, count in fits]


def _ours(name: str, backward: bool = False, **options: Any) -> Callable[[Batch], Fitted]:
    def run(batch: Batch) -> Fitted:
        sensor = batch.truth.sensor.clone().requires_grad_(backward)
        estimate = getattr(khmm, name)(batch.y, sensor, batch.truth.initial, **options)
        if backward:
            estimate.transition.square().sum().backward()
        return estimate.transition, estimate.iterations

    return run


def _windows(batch: Batch) -> Fitted:
    counts = khmm.WindowCounts(batch.truth.sensor.shape[-1]).update(batch.y)
    estimate = khmm.fit_counts(counts, batch.truth.sensor)
    return estimate.transition, estimate.iterations


TOOLS: dict[str, Callable[[Batch], Fitted]] = {
    "hmmlearn": _hmmlearn,
    "dynamax": _dynamax,
    "two_step": _ours("two_step"),
    "fit": _ours("fit"),
    "baum_welch": _ours("baum_welch", tolerance=0, max_iterations=_FIXED_ITERATIONS),
    "two_step+backward": _ours("two_step", backward=True),
    "fit+backward": _ours("fit", backward=True),
    "fit_counts": _windows,
}
