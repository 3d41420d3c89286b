"""Seeded problems whose likelihood is hard to maximise, and plain EM from their truth."""

from typing import NamedTuple

import numba
import numpy as np

import khmm_torch as khmm


class Hard(NamedTuple):
    """`y` has a row per sequence. With `initial` None, the first state's law is estimated."""

    truth: khmm.HMM
    y: np.ndarray
    initial: np.ndarray | None = None
    known: np.ndarray | None = None

    def solved_by(self, estimator, **options):
        given = (self.y, self.truth.sensor, self.initial)
        return estimator(*given, pooled=True, known=self.known, **options)


def rows(weights):
    return weights / weights.sum(-1, keepdims=True)


def leaning(rng, states, stay, allowed=1):
    """About `stay` on the diagonal, and the rest spread unevenly over the allowed entries."""
    others = rng.uniform(0.2, 1, (states, states)) * (1 - np.eye(states)) * allowed
    leave = np.minimum((1 - stay) * rng.uniform(0.6, 1.4, (states, 1)), 0.9)
    others *= leave / np.maximum(others.sum(1, keepdims=True), 1e-9)
    return others + np.diag(1 - others.sum(1))


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def drawn(rng, transition, sensor, count, length, initial=None):
    initial = np.full(len(sensor), 1 / len(sensor)) if initial is None else initial
    copies = khmm.HMM(transition, sensor, np.tile(initial, (int(count), 1)))
    y = khmm.sample(copies, int(length), seed=int(rng.integers(2**31))).numpy()
    return Hard(khmm.HMM(transition, sensor, initial), y, initial)


def sparse_visits(rng):
    states, gap = rng.integers(2, 6), int(log_uniform(rng, 4, 40))
    one_way, near_schedule = rng.random(2) < 0.4
    allowed = np.triu(np.ones((states, states))) if one_way else 1
    transition = leaning(rng, states, 1 - log_uniform(rng, 0.1, 1.2) / gap, allowed)
    count, visits = int(log_uniform(rng, 40, 300)), rng.integers(2, 7)
    low, high = (gap - 1, gap + 2) if near_schedule else (1, 2 * gap)
    gaps = rng.integers(low, high, (count, visits))
    gaps[: rng.integers(0, 6), -1] = 1  # a few adjacent pairs mislead more than none do
    times = gaps.cumsum(1)
    sensor, first = leaning(rng, states, rng.uniform(0.7, 0.97)), np.eye(states)[0]
    problem = drawn(rng, transition, sensor, count, times.max() + 1, first if one_way else None)
    seen = np.zeros(problem.y.shape, bool)
    seen[:, 0] = seen[np.arange(count)[:, None], times] = True
    known = np.where(allowed, np.nan, 0) if one_way else None
    return problem._replace(y=np.where(seen, problem.y, khmm.MISSING), known=known)


def slow_chain(rng):
    states, leave = rng.choice([2, 3, 5, 7, 10, 12]), log_uniform(rng, 2e-4, 1e-2)
    sensor = leaning(rng, states, rng.uniform(max(0.4, 1.4 / states), 0.9))
    length = min(log_uniform(rng, 10, 300) / leave, 50_000)
    return drawn(rng, leaning(rng, states, 1 - leave), sensor, 1, length)


def zeros(rng):
    states = rng.integers(3, 7)
    allowed = (rng.random((states, states)) < 0.4) | np.roll(np.eye(states, dtype=bool), 1, 1)
    weights = rng.uniform(0.1, 1, allowed.shape) * allowed
    transition = rows(weights + rng.choice([0, 2]) * np.eye(states))
    sensor = leaning(rng, states, rng.uniform(0.6, 0.95), rng.random(allowed.shape) < 0.6)
    problem = drawn(rng, transition, sensor, 1, log_uniform(rng, 200, 5000))
    held = (transition == 0) & (rng.random(allowed.shape) < rng.choice([0, 0.5]))
    return problem._replace(known=np.where(held, 0, np.nan))


def close_sensor_rows(rng):
    states = rng.integers(3, 6)
    sensor = leaning(rng, states, rng.uniform(0.7, 0.9))
    sensor[1] += (1 - log_uniform(rng, 0.01, 0.4)) * (sensor[0] - sensor[1])
    transition = leaning(rng, states, rng.uniform(0.6, 0.95))
    return drawn(rng, transition, sensor, 1, log_uniform(rng, 1000, 20_000))


def short_panel(rng):
    states = rng.integers(2, 6)
    transition, sensor = (leaning(rng, states, rng.uniform(0.65, 0.95)) for _ in range(2))
    size, first = (log_uniform(rng, 30, 1000), rng.integers(2, 6)), rng.dirichlet([3] * states)
    return drawn(rng, transition, sensor, *size, first)._replace(initial=None)


FAMILIES = [sparse_visits, slow_chain, zeros, close_sensor_rows, short_panel]


def problem_of(family, seed):
    return family(np.random.default_rng([FAMILIES.index(family), seed]))


def em_from_truth(problem, tolerance=1e-6, most=3000):
    """The log-likelihood that it reaches."""
    transition, sensor, initial = problem.truth
    emissions, reached = np.vstack([sensor.T, np.ones(len(sensor))]), -np.inf
    for _ in range(most):
        value, moves, firsts = _expected_counts(problem.y, emissions, transition, initial)
        if value < reached + tolerance:
            break
        transition, reached = rows(moves + 1e-200 * transition), value
        initial = rows(firsts) if problem.initial is None else initial
    return value


@numba.njit
def _expected_counts(y, emissions, transition, initial):
    states, steps = len(initial), y.shape[1]
    value, moves, firsts = 0.0, np.zeros((states, states)), np.zeros(states)
    alpha, beta, scale = np.empty((steps, states)), np.empty((steps, states)), np.empty(steps)
    for symbols in y:
        for t in range(steps):
            scale[t] = 0
            for j in range(states):
                total = 0.0 if t else initial[j]
                for i in range(states if t else 0):
                    total += alpha[t - 1, i] * transition[i, j]
                alpha[t, j], beta[t, j] = total * emissions[symbols[t], j], t == steps - 1
                scale[t] += alpha[t, j]
            for j in range(states):
                alpha[t, j] /= scale[t]
            value += np.log(scale[t])
        for t in range(steps - 1, 0, -1):
            for j in range(states):
                ahead = emissions[symbols[t], j] * beta[t, j] / scale[t]
                for i in range(states):
                    beta[t - 1, i] += transition[i, j] * ahead
                    moves[i, j] += alpha[t - 1, i] * transition[i, j] * ahead
        for i in range(states):
            firsts[i] += alpha[0, i] * beta[0, i]
    return value, moves, firsts
