"""The systems of a study's trials: `(X, Y, seed, **options)` gives one `HMM`."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from khmm_torch.data.arguments import normalised, probabilities
from khmm_torch.markov.model import HMM
from khmm_torch.markov.simulate import random_hmm
from khmm_torch.runtime.devices import CPU
from khmm_torch.study.failures import FunctionError, attempted
from khmm_torch.study.functions import Function, Role
from khmm_torch.study.identity import Identity

_ROUNDING = 1e-12  # rows that are this close to a sum of one keep their last digits


def paper(states: int, symbols: int, seed: list[int], noise: float = 1, pace: float = 1) -> HMM:
    return _adjusted(random_hmm(states, symbols, seed=seed), np.arange(states), noise, pace)


def noisy(states: int, symbols: int, seed: list[int], noise: float = 1, pace: float = 1) -> HMM:
    model = random_hmm(states, symbols, seed=seed, system="noisy")
    return _adjusted(model, np.arange(states), noise, pace)


def own(
    states: int, _: int, seed: list[int], identity: Identity, noise: float = 1, pace: float = 1
) -> HMM:
    parts = (identity.transition, identity.sensor, identity.initial or [1] * states)
    model = HMM(*(normalised(torch.tensor(x, dtype=torch.float64, device=CPU)) for x in parts))
    return _adjusted(model, model.sensor.numpy().argmax(1), noise, pace)


ROLE = Role(
    "system", ("X", "Y", "seed"), {x.__name__: x for x in (paper, noisy, own)}, ("identity",)
)


def _adjusted(model: HMM, right: Int[np.ndarray, " X"], noise: float, pace: float) -> HMM:
    """These multiply the odds against each state's `right` symbol, and against staying."""
    transition = _tilted(model.transition, np.arange(len(right)), pace)
    return HMM(transition, _tilted(model.sensor, right, noise), model.initial)


def _tilted(
    rows: Float[Tensor, "X outcomes"], kept: Int[np.ndarray, " X"], factor: float
) -> Float[Tensor, "X outcomes"]:
    if factor == 1:
        return rows
    is_kept = torch.from_numpy(kept[:, None] == np.arange(rows.shape[1]))
    return normalised(rows.where(is_kept, rows * factor))


def draw(identity: Identity, trials: list[int]) -> tuple[dict[int, HMM], dict[int, str]]:
    """Each trial's system, and the error's message for each that has none."""
    function = Function(ROLE, identity.system_call)
    drawn = {trial: attempted(_checked, function, identity, trial) for trial in trials}
    errors = {trial: x for trial, x in drawn.items() if isinstance(x, str)}
    return {trial: x for trial, x in drawn.items() if not isinstance(x, str)}, errors


def require_repeatable(identity: Identity) -> None:
    """Or the methods of a resumed study would be compared on different systems."""
    first, second = (draw(identity, [0])[0].get(0, ()) for _ in range(2))
    if not all(map(torch.equal, first, second)):
        raise ValueError(
            f"the system {identity.system} gave two systems for one seed: take all of its random "
            "numbers from numpy.random.default_rng(seed)"
        )


def _checked(function: Function, identity: Identity, trial: int) -> HMM:
    states, symbols, extras = identity.X, identity.Y, dict.fromkeys(function.extras, identity)
    model: Any = function(states, symbols, [identity.seed, trial], **extras)
    if not isinstance(model, HMM):
        raise FunctionError(
            f"{function.title} returned a {type(model).__name__} in place of a "
            "khmm_torch.HMM(transition, sensor, initial)"
        )
    parts, shapes = [], [(states, states), (states, symbols), (states,)]
    for name, given, shape in zip(HMM._fields, model, shapes, strict=True):
        part = function.numbers(given, shape, f"the {name} for X={states} and Y={symbols}")
        rows = part.numpy()
        if not (rows.min() >= 0 and abs(rows.sum(-1) - 1).max() < _ROUNDING):
            try:
                part = normalised(probabilities(part, name, len(shape), CPU).clamp(min=0))
            except ValueError as error:
                raise FunctionError(f"{function.title} returned an HMM in which {error}") from None
        parts.append(part)
    return HMM(*parts)
