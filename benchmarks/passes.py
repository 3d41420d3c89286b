"""The compiled passes alone: against the core's arithmetic peak, and across long gaps."""

from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from jaxtyping import Float64

import khmm_torch as khmm
from benchmarks.meter import Figures, in_turns
from benchmarks.tools import paper_trials
from khmm_torch.inference.backends.numba import driver
from khmm_torch.inference.backends.numba.parsing import Grammar
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.markov.parameters import Order
from khmm_torch.markov.query import build_query
from khmm_torch.runtime.compiled import routine
from khmm_torch.runtime.records import Packed
from khmm_torch.runtime.simd import LANES, WIDE, load_wide, multiply_add, store

_STATES, _ACCUMULATORS, _ROUNDS = 5, 5, 20_000_000
_VISITS = 200


class _Room(NamedTuple):
    doubles: Float64[np.ndarray, " doubles"]


def _multiply_and_add(room: _Room, first: int, stop: int) -> None:
    """Independent sums that never leave the registers."""
    at, factor = room.doubles, room.doubles[0]
    a, b, c = load_wide(at), load_wide(at + WIDE), load_wide(at + 2 * WIDE)
    d, e = load_wide(at + 3 * WIDE), load_wide(at + 4 * WIDE)
    addend = load_wide(at + 5 * WIDE)
    for _ in range(first, stop):
        a, b = multiply_add(factor, a, addend), multiply_add(factor, b, addend)
        c, d = multiply_add(factor, c, addend), multiply_add(factor, d, addend)
        e = multiply_add(factor, e, addend)
    store(at + WIDE, multiply_add(a, b, multiply_add(c, d, e)))


def against_the_peak(trials: int, steps: int) -> list[Figures]:
    """`peak_share` is of the Hessian's own products, without padding or the passes under it."""
    y, truth = (batch := paper_trials(_STATES, trials, steps)).y, batch.truth
    parameters, sequences, *_ = build_query(y, truth, None, False)
    room = Packed(_Room(np.full((_ACCUMULATORS + 1) * WIDE, 0.5)))
    peak = partial(routine(_multiply_and_add, _Room).__call__, room, 0, _ROUNDS)
    each_product = _STATES**3 * (_STATES + 1)  # of the directions with a matrix
    rows = []
    for order, word in ((Order.SCORE, 1), (Order.SCORE, 4), (Order.HESSIAN, 1), (Order.HESSIAN, 3)):
        with patch.object(driver, "grammar_for", return_value=Grammar(_STATES, word)):
            _, times = in_turns(partial(forward_backward, parameters, sequences, order), peak)
        each_step = times["seconds"] / y.numel()
        rate = _ROUNDS * _ACCUMULATORS * WIDE / times["peer_seconds"]
        row: Figures = {"work": f"{order.name.lower()}, words of {word}, {64 * LANES} bits"}
        rows.append(row | {"ns_per_step": each_step * 1e9, "peak_gflops": 2 * rate / 1e9})
        if order == Order.HESSIAN:
            products = each_product * (2 if word == 1 else 3 / word)
            rows[-1]["peak_share"] = products / each_step / rate
    return rows


def across_gaps(gap: int) -> Figures:
    """`fit` with its errors on visits so far apart, against the same visits two steps apart."""
    leaving = torch.tensor([[-2, 1, 1], [1, -1, 0], [0.5, 0.5, -1]]).double() / 10
    sensor, calls = torch.eye(3).double() * 0.85 + 0.05, []
    visits = khmm.sample(khmm.HMM(leaving.matrix_exp(), sensor, sensor.mean(0)), _VISITS, seed=0)
    for apart in (gap, 2):
        y = torch.full(((_VISITS - 1) * apart + 1,), khmm.MISSING, dtype=torch.int8)
        y[::apart] = visits
        calls.append(partial(lambda y: khmm.fit(y, sensor).stderr, y))
    figures = in_turns(calls[0], calls[1])[1]
    return figures | {"ratio": 1 / figures["ratio"]}
