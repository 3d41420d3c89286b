"""Whether panel studies give false findings: first states, periods, logs and small stiff fits."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import khmm_torch as khmm
from benchmarks.coverage import Design, Trials, hits_of
from benchmarks.meter import Figures

_TEST = np.array([[0.85, 0.15], [0.15, 0.85]])
_DIAGNOSIS = np.array([[0.9, 0.1, 0], [0.15, 0.85, 0], [0, 0, 1]])
_RELAPSE = np.array([[0, 0.3, 0.1], [0.2, 0, 0.4], [0, 0, 0]])
_LATER = np.array([[1, 2, 1], [1, 1, 0.5], [1, 1, 1]]) * _RELAPSE
_KNOWN = np.where(_RELAPSE > 0, np.nan, 0)
_CUT, _END, _ALIVE, _MOST_MOVES = 2.5, 6.0, 9, 24


class Histories(NamedTuple):
    """Each enters `states[..., k]` at `times[..., k]`, which is infinite after its last move."""

    times: np.ndarray
    states: np.ndarray


def histories(
    rates: np.ndarray, later: np.ndarray, cut: float, shape: tuple[int, ...], seed: int
) -> Histories:
    """From state 0, by competing exponential clocks, which run at the `later` rates after `cut`."""
    random = np.random.default_rng([4, seed])
    times, states = [np.zeros(shape)], [np.zeros(shape, int)]
    for _ in range(_MOST_MOVES):
        now, clocks = times[-1][..., None], random.exponential(size=(2, *shape, len(rates)))
        with np.errstate(divide="ignore"):
            early = now + clocks[0] / rates[states[-1]]
            late = np.maximum(now, cut) + clocks[1] / later[states[-1]]
        moments = np.where(early < cut, early, late)
        times.append(moments.min(-1))
        states.append(np.where(np.isfinite(times[-1]), moments.argmin(-1), states[-1]))
    return Histories(np.stack(times, -1), np.stack(states, -1))


def _read(states: np.ndarray, sensor: np.ndarray, seed: int) -> np.ndarray:
    draws = np.random.default_rng([5, seed]).random((*states.shape, 1))
    return (sensor.cumsum(1)[states] < draws).sum(-1).clip(max=sensor.shape[1] - 1)


def first_states(trials: int, seed: int, rates: bool, ill: float, modelled: bool) -> Trials:
    """2,000 people at 4 waves. Of half of them 20% begin ill, and of the others the share `ill`."""
    group = np.random.default_rng([6, seed]).integers(2, size=(trials, 2000, 1, 1))
    share, options = np.where(group[..., 0], ill, 0.2), dict[str, Any](pooled=True)
    initial: Any = np.concatenate([1 - share, share], -1)
    options |= {"covariates": group, "initial_covariates": modelled}
    moves: Any = np.array([[0.85, 0.15], [0.2, 0.8]])
    y = khmm.sample(khmm.HMM(moves, _TEST, initial), 4, seed=seed)
    estimator: Any = partial(khmm.fit_rates, times=np.arange(4)) if rates else khmm.fit
    estimate = estimator(y, sensor=_TEST, **options)
    hits = {"coefficients": hits_of(estimate.derive("coefficients"), 0, np.eye(2)[None] == 0)}
    if modelled:
        odds = ill / (1 - ill) * 4
        hits["first state"] = hits_of(
            estimate.derive("initial_odds_ratios"), odds, np.eye(2)[1:] > 0
        )
    return Trials(estimate.status, hits)


def periods(trials: int, seed: int) -> Trials:
    """1,500 patients with 7 visits and exact deaths. At 30% of visits they are just known alive."""
    random = np.random.default_rng([7, seed])
    paths = histories(_RELAPSE, _LATER, _CUT, (trials, 1500), seed)
    times = np.linspace(0, _END, 7) + random.uniform(0, 0.5, (trials, 1500, 7)) * (np.arange(7) > 0)
    latest = (paths.times[..., None, :] <= times[..., None]).sum(-1) - 1
    states, since = (np.take_along_axis(x, latest, -1) for x in (paths.states, paths.times))
    is_vague = (states < 2) & (random.random(states.shape) < 0.3)
    y = np.where(is_vague, _ALIVE, _read(states, _DIAGNOSIS, seed))
    options: dict[str, Any] = {"censored": {_ALIVE: [0, 1]}, "exact_entry": [2]}
    return _by_period(y, np.where(states == 2, since, times), **options)


def logs(trials: int, seed: int) -> Trials:
    """600 such patients' moves, whose new states are misread, and then the end of follow-up."""
    paths = histories(_RELAPSE, _LATER, _CUT, (trials, 600), seed)
    is_move = paths.times < _END
    y = np.where(is_move, _read(paths.states, _DIAGNOSIS, seed), khmm.MISSING)
    return _by_period(y, paths.times.clip(max=_END), exact_times=True, lengths=is_move.sum(-1) + 1)


def _by_period(y: np.ndarray, times: np.ndarray, **options: Any) -> Trials:
    estimate = khmm.fit_rates(
        y, times, _DIAGNOSIS, [1, 0, 0], pooled=True, known=_KNOWN, cuts=[_CUT], **options
    )
    truth = np.stack([_RELAPSE, _LATER])
    return Trials(estimate.status, {"rates": hits_of(estimate.derive("rates"), truth, truth > 0)})


def stiff_problem(seed: int) -> tuple[khmm.RateModel, dict[str, Any]]:
    """60 patients with 6 visits about 1 apart, 2 to 4 states, and rates from 0.01 to 100."""
    random = np.random.default_rng([8, seed])
    states = int(random.integers(2, 5))
    allowed = (random.random((states, states)) < 0.6) | np.eye(states, k=1, dtype=bool)
    allowed[-1, 0] = True
    living = states - int(states > 2 and random.random() < 0.5)
    allowed[living:] = False
    rates = 10 ** random.uniform(-2, 2, allowed.shape) * allowed * (1 - np.eye(states))
    error, sensor = random.choice([0, 0.05, 0.15]), np.eye(states)
    sensor[:living, :living] += error * (1 - living * np.eye(living)) / (living - 1)
    initial = (np.arange(states) < random.choice([1, living])).astype(float)
    exact_entry = [living] if living < states and random.random() < 0.5 else None
    parts = map(torch.from_numpy, (rates, sensor, initial / initial.sum()))
    model = khmm.RateModel._make([*parts, None, exact_entry])
    gaps = random.exponential(1, (60, 6)) if seed % 2 else random.uniform(0.5, 1.5, (60, 6))
    y, times = khmm.sample_visits(model, gaps.cumsum(1), seed=seed)
    data = {"y": y, "times": times, "sensor": model.sensor, "initial": model.initial}
    known = np.where(rates > 0, np.nan, 0)
    return model, data | {"known": known, "exact_entry": exact_entry, "pooled": True}


def stiff(problems: int) -> Figures:
    """The intervals that miss without a flag, as a share of all and of those without a flag."""
    counts = np.zeros((2, 3))
    for model, arguments in map(stiff_problem, range(problems)):
        estimate, is_free = khmm.fit_rates(**arguments), model.rates > 0
        lower, upper = estimate.interval()
        misses = ((lower > model.rates) | (upper < model.rates))[is_free]
        counts[int(estimate.status != 0)] += [1, len(misses), int(misses.sum())]
    (_, unflagged, missed), (flagged, others, _) = counts.tolist()
    return {
        "work": "small stiff problems",
        "flagged": flagged / problems,
        "missed_of_all": missed / (unflagged + others),
        "missed_of_unflagged": missed / max(unflagged, 1),
    }


DESIGNS: dict[str, Design] = {
    f"{name}, first states {kind}": partial(
        first_states, rates=name != "fit", ill=ill, modelled=how
    )
    for name in ("fit", "fit_rates")
    for kind, ill, how in (("equal", 0.2, False), ("differ", 0.5, False), ("modelled", 0.5, True))
} | {"censored visits, with a cut": periods, "misread log, with a cut": logs}


def trials(design: str) -> int:
    """Those with a cut are slower, and have more intervals each."""
    return {"censored visits, with a cut": 100, "misread log, with a cut": 300}.get(design, 1000)
