"""Simulated sensors whose errors depend on each other, in the ways that real ones do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

import khmm_torch as khmm

Path = Int[np.ndarray, " steps"]
Matrix = Float[np.ndarray, "X X"]


class Nights(NamedTuple):
    states: list[Path]
    symbols: list[Path]


def _kept(values: np.ndarray, keeps: np.ndarray) -> np.ndarray:
    """Each step that `keeps` has the value of the step before it."""
    return values[np.maximum.accumulate(np.arange(len(values)) * ~keeps)]


def _seen(sensor: Matrix, states: Path, draws: Float[np.ndarray, " steps"]) -> Path:
    return (draws[:, None] >= sensor.cumsum(1)[states, :-1]).sum(1)


def _majority(symbols: Path, width: int = 5) -> Path:
    votes = np.eye(symbols.max() + 1)[np.pad(symbols, width // 2, "edge")]
    window = np.lib.stride_tricks.sliding_window_view(votes, width, 0)
    return (window.sum(2) + window[..., width // 2] / 2).argmax(1)


def _confirmed(symbols: Path) -> Path:
    return _kept(symbols, symbols != np.roll(symbols, 1))


# Each takes the sensor, the states, and two uniform draws for each step.
SENSORS: dict[str, Callable[..., Path]] = {
    "errs in runs": lambda B, x, u, v: _seen(B, x, _kept(u, v < 0.8)),
    "repeats itself": lambda B, x, u, v: _kept(_seen(B, x, u), v < 0.6),
    "lags two steps": lambda B, x, u, v: _seen(B, np.pad(x, (2, 0), "edge")[:-2], u),
    "lags at random": lambda B, x, u, v: _seen(B, _kept(x, v < 0.5), u),
    "majority of five": lambda B, x, u, v: _majority(_seen(B, x, u)),
    "waits for a repeat": lambda B, x, u, v: _confirmed(_seen(B, x, u)),
}


def system(generator: np.random.Generator, states: int) -> tuple[Matrix, Matrix]:
    """A chain that leaves a state in 3 to 25% of steps, and a sensor that errs in 2 to 40%."""
    moves = generator.dirichlet(np.ones(states - 1), states)
    transition = np.stack([np.insert(row, i, 0) for i, row in enumerate(moves)])
    transition *= generator.uniform(0.03, 0.25, (states, 1))
    error = generator.uniform(0.03, 0.3) * generator.uniform(0.6, 1.4, (states, 1))
    sensor = (1 - error) * np.eye(states) + error * generator.dirichlet(np.ones(states), states)
    return transition + np.diag(1 - transition.sum(1)), sensor


def paced(transition: Matrix, factor: float) -> Matrix:
    """With every change of state that many times as likely."""
    identity = np.eye(len(transition))
    return identity + factor * (transition - identity)


def draw(
    generator: np.random.Generator, kind: str, model: tuple[Matrix, Matrix], count: int, steps: int
) -> Nights:
    transition, sensor = model
    first = np.tile(khmm.stationary_distribution(transition).numpy(), (count, 1))
    chain = khmm.HMM(*map(torch.from_numpy, (transition, np.eye(len(sensor)), first)))
    paths = list(khmm.sample(chain, steps, seed=int(generator.integers(2**31))).numpy())
    return Nights(paths, [SENSORS[kind](sensor, x, *generator.random((2, steps))) for x in paths])
