"""Single calls and small batches, each taking turns with a peer in one process."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import khmm_torch as khmm
from benchmarks.meter import Figures, in_turns, measured
from benchmarks.tools import hmmlearn_model, paper_trials
from benchmarks.workloads import short_panel
from khmm_torch.data.arguments import normalised
from khmm_torch.runtime.devices import CPU

_DECODERS = {"viterbi": "predict", "smoothed": "predict_proba"}


def fits(states: int, trials: int, steps: int, batched: bool) -> Figures:
    """Times are per trial."""
    y, truth = (batch := paper_trials(states, trials, steps)).y, batch.truth
    _, sensor, initial = truth
    problems = list(zip(y, sensor, initial, strict=True))

    def ours() -> list[khmm.Estimate]:
        return [khmm.fit(*x) for x in ([(y, sensor, initial)] if batched else problems)]

    def peer() -> list[Any]:
        return [hmmlearn_model(*rest).fit(_column(y)) for y, *rest in problems]

    (estimates, models), figures = in_turns(ours, peer, trials)
    reached = torch.cat([estimate.log_likelihood.flatten() for estimate in estimates])
    theirs = truth._replace(
        transition=torch.tensor(np.stack([model.transmat_ for model in models]))
    )
    return figures | {"least_gain": float((reached - khmm.log_likelihood(y, theirs)).min())}


def sleep(folder: Path) -> Figures:
    sensor = khmm.read_sensor(folder / "sensor.csv")
    y = khmm.read_observations(folder / "observations.csv", sensor.symbols).sequences
    return _pooled(y, sensor.matrix)


def panel(states: int, symbols: int, count: int, length: int, sparse: bool) -> Figures:
    model, y = short_panel(states, symbols, count, length, sparse)
    return _pooled(y, model.sensor)


def _pooled(y: Any, sensor: Any) -> Figures:
    initial, lengths = np.full(len(sensor), 1 / len(sensor)), list(map(len, y))
    column = np.concatenate(list(map(_column, y)))
    (estimate, model), figures = in_turns(
        lambda: khmm.fit(y, sensor, initial, pooled=True),
        lambda: hmmlearn_model(sensor, initial).fit(column, lengths),
    )
    return figures | {"least_gain": float(estimate.log_likelihood) - model.score(column, lengths)}


def decoding(name: str, steps: int) -> Figures:
    y, truth = (batch := paper_trials(5, 1, steps)).y, batch.truth
    model, column = khmm.HMM(*(x[0] for x in truth)), _column(y[0])
    peer: Callable[..., Any] = getattr(
        hmmlearn_model(*model[1:], model.transition), _DECODERS[name]
    )
    return in_turns(lambda: getattr(khmm, name)(y[0], model), lambda: peer(column))[1]


def decoder_gradient(name: str, count: int, steps: int, states: int) -> Figures:
    """The peer is a plain loop in torch. Both differentiate in the matrix and the densities."""
    model, generator = khmm.random_hmm(states, states, seed=0), np.random.default_rng(0)
    logs, weights = torch.from_numpy(generator.standard_normal((2, count, steps, states)))
    leaves = (logs.clone().requires_grad_(), model.transition.clone().requires_grad_())

    def ours() -> tuple[Tensor, ...]:
        shares = getattr(khmm, name)(khmm.Evidence(leaves[0]), khmm.HMM(leaves[1], None, model[2]))
        return torch.autograd.grad(shares, leaves, weights)

    def peer() -> tuple[Tensor, ...]:
        emitted, filters, ahead = leaves[0].exp().unbind(1), [], [torch.ones_like(logs[:, 0])]
        alpha = model.initial
        for each in emitted:
            filters.append(normalised(alpha * each))
            alpha = filters[-1] @ leaves[1]
        shares = torch.stack(filters, 1)
        if name == "smoothed":
            for each in emitted[:0:-1]:
                ahead.append(normalised((each * ahead[-1]) @ leaves[1].mT))
            shares = normalised(shares * torch.stack(ahead[::-1], 1))
        return torch.autograd.grad(shares, leaves, weights)

    _, memory = measured(ours, CPU, 2)
    (found, expected), figures = in_turns(ours, peer)
    apart = max(
        float((x - y).abs().max() / y.abs().max()) for x, y in zip(found, expected, strict=True)
    )
    return figures | {"peak_gb": memory["peak_gb"], "largest_difference": apart}


def _column(symbols: Any) -> np.ndarray:
    return np.asarray(symbols, np.int64)[:, None]
