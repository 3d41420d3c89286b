"""The Cramér–Rao bound of a trial's system."""

from typing import Any

from khmm_torch.data.preparation import prepare
from khmm_torch.estimators.core.problem import pose
from khmm_torch.markov.constraints import free_matrix
from khmm_torch.markov.model import HMM
from khmm_torch.markov.simulate import sample
from khmm_torch.results.uncertainty import Curvature
from khmm_torch.study.identity import Identity

_INFORMATION_STEPS = 300_000  # gives the Fisher information to about a percent
_STREAM = 1  # of a trial's random numbers
_found: dict[tuple[Any, ...], float] = {}


def cramer_rao(identity: Identity, trial: int, truth: HMM) -> float:
    """The least RMSE of an unbiased estimate, times the square root of N."""
    seed = (identity.seed, 0 if identity.system == "own" else trial, _STREAM)
    key = (seed, hash(tuple(x.numpy().tobytes() for x in truth)))
    if key not in _found:
        _found[key] = _from_curvature(truth, seed)
    return _found[key]


def _from_curvature(truth: HMM, seed: tuple[int, ...]) -> float:
    """The Fisher information is taken as the curvature at the truth, on a long fresh sequence."""
    y = sample(truth, _INFORMATION_STEPS + 1, seed=seed)
    panel = prepare(y, truth.sensor, {"initial": truth.initial})
    problem = pose(panel, free_matrix(panel))
    theta = problem.model.of(truth.transition[None], truth.initial[None, None])
    errors = Curvature.at(problem.objective, theta).errors().of(problem.model.reported)
    return float((errors.stderr.square().mean() * _INFORMATION_STEPS).sqrt())
