"""How often 95% intervals hold the truth, for rates, covariates, surveys and custom models."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import expm, null_space
from torch import Tensor

import khmm_torch as khmm
from benchmarks.meter import Figures

_NOISY = np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]])
_CYCLE = np.array([[-0.5, 0.3, 0.2], [0.4, -0.7, 0.3], [0.3, 0.5, -0.8]])
_ILLNESS = np.array([[-0.35, 0.25, 0.1], [0, -0.4, 0.4], [0, 0, 0]])
_DIAGNOSIS = np.array([[0.9, 0.1, 0], [0.15, 0.85, 0], [0, 0, 1]])
_FLIPS = np.array([[0.9, 0.1], [0.15, 0.85]])
_EFFECTS = np.array([[[0, 0.5, -0.3], [0, 0, 0.2], [0, 0, 0]]])
_FIRST, _MOVES, _LATER = torch.tensor([1, 0, 0]), ~np.eye(3, dtype=bool), 2.0
_AT_ONCE = 100  # trials in one batch


class Trials(NamedTuple):
    """`hits` has for each quantity whether each trial's intervals held it: (trials, entries)."""

    status: Tensor
    hits: dict[str, Tensor]


Design = Callable[[int, int], Trials]


def rows_of(name: str, design: Design, trials: int) -> list[Figures]:
    """Every trial counts, flagged or not. `least` and `most` are over a quantity's entries."""
    sizes = np.diff([*range(0, trials, _AT_ONCE), trials]).tolist()
    batches = [design(size, seed) for seed, size in enumerate(sizes)]
    flagged = float((torch.cat([x.status for x in batches]) != 0).double().mean())
    rows = []
    for quantity in batches[0].hits:
        shares = torch.cat([x.hits[quantity] for x in batches]).double().mean(0)
        figures = {"coverage": shares.mean(), "least": shares.min(), "most": shares.max()}
        row = {key: float(x) for key, x in figures.items()}
        rows.append({"work": f"{name}: {quantity}", **row, "flagged": flagged})
    return rows


def hits_of(found: Any, truth: Any, entries: Any = ...) -> Tensor:
    (lower, upper), truth = found.interval(), torch.as_tensor(truth)
    return ((lower <= truth) & (truth <= upper))[:, entries].reshape(len(lower), -1)


def _planned(seed: int, *shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng([1, seed]).uniform(0.2, 1.2, shape).cumsum(-1))


def _recurrent(trials: int, seed: int) -> Trials:
    """One record of 4,000 visits."""
    model = khmm.RateModel(torch.from_numpy(_CYCLE), _NOISY, _FIRST)
    y, times = khmm.sample_visits(model, _planned(seed, 4000).expand(trials, -1), seed=seed)
    estimate, long_run = khmm.fit_rates(y, times, _NOISY, _FIRST), null_space(_CYCLE.T)[:, 0]
    passage = np.zeros((3, 3))
    for target, others in enumerate(_MOVES):
        passage[others, target] = np.linalg.solve(-_CYCLE[others][:, others], np.ones(2))
    hits = {
        "rates": hits_of(estimate, _CYCLE, _MOVES),
        "stationary": hits_of(estimate.derive("stationary"), long_run / long_run.sum()),
        "transition": hits_of(estimate.derive("transition", after=_LATER), expm(_LATER * _CYCLE)),
        "dwell": hits_of(estimate.derive("dwell"), -1 / _CYCLE.diagonal()),
        "first_passage": hits_of(estimate.derive("first_passage"), passage, _MOVES),
    }
    return Trials(estimate.status, hits)


def _patients(trials: int, seed: int, counted: bool = False, surveyed: bool = False) -> Trials:
    """600 patients with 6 visits, an exact time of death, and a treatment for half of them."""
    random, allowed = np.random.default_rng([2, seed]), _ILLNESS > 0
    treated = random.integers(2, size=(trials, 600, 1, 1)).astype(float)
    model = khmm.RateModel(torch.from_numpy(_ILLNESS), _DIAGNOSIS, _FIRST, _EFFECTS, [2])
    planned = _planned(seed, 6).expand(trials, 600, -1)
    y, times = khmm.sample_visits(model, planned, covariates=treated, seed=seed)
    sensor: Any = _DIAGNOSIS
    if counted:
        sensor = khmm.Calibration.from_counts(random.multinomial(200, _DIAGNOSIS, (trials, 3)))
    estimate = khmm.fit_rates(
        y,
        times,
        sensor,
        _FIRST,
        pooled=True,
        known=np.where(allowed, np.nan, 0),
        exact_entry=[2],
        covariates=treated,
        weights=random.lognormal(3, 0.6, (trials, 600)) if surveyed else None,
        clustered=surveyed,
    )
    moves = _ILLNESS * allowed * np.exp(_EFFECTS[0])
    later = expm(_LATER * (moves - np.diag(moves.sum(1))))[0]
    hits = {
        "rates": hits_of(estimate, _ILLNESS, allowed),
        "coefficients": hits_of(estimate.derive("coefficients"), _EFFECTS, allowed[None]),
        "probabilities": hits_of(
            estimate.derive("probabilities", after=_LATER, covariates=[1]), later
        ),
    }
    return Trials(estimate.status, hits)


def _logit(trials: int, seed: int) -> Trials:
    """One record of 3,000 steps, whose odds of moving follow a covariate of 20 levels."""
    random, slopes = np.random.default_rng([3, seed]), np.array([0.8, -0.5])
    levels, odds = random.choice(np.linspace(-2, 2, 20), (trials, 3000)), np.array([0.25, 0.5])
    moving = 1 / (1 + np.exp(-levels[..., None] * slopes) / odds)
    moves, states = random.random((*levels.shape, 1)) < moving, np.zeros(levels.shape, int)
    for step in range(levels.shape[1] - 1):
        states[:, step + 1] = states[:, step] ^ moves[range(trials), step, states[:, step]]
    y = (random.random(levels.shape) < _FLIPS[states, 1]).astype(int)
    estimate = khmm.fit(y, _FLIPS, [1, 0], covariates=levels[..., None])
    apart = ~np.eye(2, dtype=bool)
    hits = {
        "transition": hits_of(estimate, (odds / (1 + odds))[:, None], apart),
        "coefficients": hits_of(estimate.derive("coefficients"), slopes[:, None], apart[None]),
    }
    return Trials(estimate.status, hits)


def _learners(trials: int, seed: int) -> Trials:
    """300 learners with 8 answers, where the chances of a guess and of a slip are unknown too."""

    def build(theta: Tensor) -> khmm.HMM:
        learn, guess, slip = theta.sigmoid()
        sensor = [[1 - guess, guess], [slip, 1 - slip]]
        transition: Any = [[1 - learn, learn], [0, 1]]
        return khmm.HMM(transition, sensor, _FIRST[:2])

    truth = torch.tensor([0.2, 0.25, 0.1], dtype=torch.float64).logit()
    model = build(truth)._replace(initial=_FIRST[:2].expand(trials, 300, -1))
    estimate = khmm.fit_model(khmm.sample(model, 8, seed=seed), build, [-1, -1, -1], pooled=True)
    hits = {
        "parameters": hits_of(estimate.derive("parameters"), truth),
        "dwell": hits_of(estimate.derive("dwell"), 1 / truth[0].sigmoid(), 0),
    }
    return Trials(estimate.status, hits)


DESIGNS: dict[str, Design] = {
    "one record": _recurrent,
    "patients": _patients,
    "patients, counted sensor": partial(_patients, counted=True),
    "patients, survey weights": partial(_patients, surveyed=True),
    "logit": _logit,
    "learners": _learners,
}
