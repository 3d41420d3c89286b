"""Calls by public names alone, so that any release can run this file.

As a script it reads the place of a call in CALLS on each line, makes it, and prints its seconds.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch

import khmm_torch as khmm

Call = Callable[[], Any]
_PROGRESSION = torch.tensor([[0, 0.1, 0, 0.04], [0, 0, 0.25, 0.1], [0, 0, 0, 0.3], [0, 0, 0, 0]])
_DIAGNOSIS = [[0.95, 0.05, 0, 0], [0.15, 0.75, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]]


def _simulated(states: int, trials: int, steps: float, scale: float) -> tuple[Any, Any]:
    model = khmm.random_hmm(states, states, batch=max(round(trials * scale), 1), seed=0)
    return model, khmm.sample(model, max(round(steps * scale), 200), seed=1)


def _batch(tool: str, states: int, trials: int, steps: float, scale: float) -> Call:
    model, y = _simulated(states, trials, steps, scale)
    return partial(getattr(khmm, tool), y, *model[1:])


def _one_by_one(trials: int, steps: float, scale: float) -> Call:
    model, y = _simulated(5, trials, steps, scale)
    return lambda: [khmm.fit(*one) for one in zip(y, *model[1:], strict=True)]


def _backward(tool: str, scale: float) -> Call:
    model, y = _simulated(5, 16, 1e5, scale)
    sensor = model.sensor.requires_grad_()
    return lambda: getattr(khmm, tool)(y, sensor).transition[:, 0, 0].sum().backward()


def _decoding(tool: str, scale: float) -> Call:
    model, y = _simulated(5, 1, 1e6, scale)
    return partial(getattr(khmm, tool), y, model)


def _counts(scale: float) -> Call:
    model, y = _simulated(5, 1, 1e7, scale)
    return lambda: khmm.fit_counts(khmm.WindowCounts(5).update(y), model.sensor)


def _short_sequences(states: int, symbols: int, count: int, scale: float) -> Call:
    model = khmm.random_hmm(states, symbols, seed=0)
    initial = model.initial.expand(max(round(count * scale), 20), -1)
    y = khmm.sample(model._replace(initial=initial), 12, seed=1)
    return lambda: khmm.fit(y, model.sensor, pooled=True).stderr


def _with_option(option: str, scale: float) -> Call:
    model = khmm.random_hmm(5, 5, seed=0)
    y = khmm.sample(model, max(round(1e5 * scale), 2000), seed=1)
    labelled = khmm.Calibration(*khmm.sample(model, 5000, seed=2, return_states=True)[::-1])
    doses = np.arange(len(y) // 10)[:, None] % 2
    calls: dict[str, Call] = {
        "Evidence": partial(khmm.fit, khmm.Evidence(model.sensor.mT[y.long()].log())),
        "a Calibration": partial(khmm.fit, y, labelled),
        "ties": partial(khmm.fit, y, model.sensor, tied=np.eye(5, k=1)),
        "a covariate": partial(khmm.fit, y[: len(doses)], model.sensor, covariates=doses),
        "fit_robust": partial(khmm.fit_robust, y, model.sensor),
        "fit_robust, labelled": partial(khmm.fit_robust, y, labelled),
    }
    return lambda: calls[option]().stderr


def _rates(patients: int, scale: float) -> Call:
    model = khmm.RateModel(_PROGRESSION, _DIAGNOSIS, torch.eye(4)[0], exact_entry=[3])
    gaps = np.random.default_rng(0).uniform(0.5, 2.5, (max(round(patients * scale), 50), 6))
    y, times = khmm.sample_visits(model, torch.from_numpy(gaps.cumsum(1)), seed=0)
    known = _PROGRESSION.masked_fill(_PROGRESSION > 0, torch.nan)
    fit = partial(khmm.fit_rates, y, times, *model[1:3], pooled=True, known=known, exact_entry=[3])
    return lambda: fit().stderr


CALLS: dict[str, Callable[[float], Call]] = {
    "two_step, 100 × 1e5": partial(_batch, "two_step", 5, 100, 1e5),
    "fit, 100 × 1e5": partial(_batch, "fit", 5, 100, 1e5),
    "baum_welch, 10 × 1e5": partial(_batch, "baum_welch", 5, 10, 1e5),
    "two_step, 1 × 1e6": partial(_batch, "two_step", 5, 1, 1e6),
    "fit, 2,000 × 500, X = 3": partial(_batch, "fit", 3, 2000, 500),
    "fit, X = 10": partial(_batch, "fit", 10, 3, 1e5),
    "fit, X = 20": partial(_batch, "fit", 20, 1, 1e5),
    "fit, 10 calls of 1e5": partial(_one_by_one, 10, 1e5),
    "fit, 100 calls of 1e3": partial(_one_by_one, 100, 1e3),
    "fit, 2,000 sequences, X = 17, Y = 500": partial(_short_sequences, 17, 500, 2000),
    "fit, 100,000 sequences": partial(_short_sequences, 5, 5, 100_000),
    "fit_counts, 1e7": _counts,
    **{f"{x} and backward, 16 × 1e5": partial(_backward, x) for x in ("two_step", "fit")},
    **{f"{x}, 1e6": partial(_decoding, x) for x in ("viterbi", "smoothed")},
    **{
        f"fit with {x}, 1e5": partial(_with_option, x)
        for x in ("Evidence", "a Calibration", "ties")
    },
    "fit with a covariate, 1e4": partial(_with_option, "a covariate"),
    **{f"{x}, 1e5": partial(_with_option, x) for x in ("fit_robust", "fit_robust, labelled")},
    **{f"fit_rates, {x:,} patients": partial(_rates, x) for x in (600, 10_000)},
}


def _serve(scale: float) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    prepared = cache(lambda place: list(CALLS.values())[place](scale))
    for line in sys.stdin:
        call, began = prepared(int(line)), time.perf_counter()
        call()
        print(time.perf_counter() - began, flush=True)


if __name__ == "__main__":
    _serve(float(sys.argv[1]))
