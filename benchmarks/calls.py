"""Single calls and small batches, each taking turns with hmmlearn in one process."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import khmm_torch as khmm
from benchmarks.meter import Figures, in_turns
from benchmarks.tools import hmmlearn_model, paper_trials
from benchmarks.workloads import short_panel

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


def _column(symbols: Any) -> np.ndarray:
    return np.asarray(symbols, np.int64)[:, None]
