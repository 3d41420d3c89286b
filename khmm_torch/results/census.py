"""Counting what the sequences show at some times, beside what a fitted model expects of them."""

from __future__ import annotations  # help() then shows the short names of the types

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from khmm_torch.data.observations import MISSING, ArrayLike, Observations
from khmm_torch.data.panel import Panel
from khmm_torch.data.periods import AS_DATES, as_times
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.sequences import ragged_range
from khmm_torch.inference.backends import backend_for
from khmm_torch.inference.semiring import Semiring
from khmm_torch.markov.query import build_query
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.goodness import query_of_fit
from khmm_torch.results.prevalence import Prevalence
from khmm_torch.results.rate_estimate import RateEstimate
from khmm_torch.runtime.batches import Absent, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.memory import require_physical

_INTERVALS, _ROUND_STEPS = 10, (1, 2, 5, 10)  # of the times that are taken unless some are given
_SAME_TIME = 1e-9  # of the longest follow-up: what adding up gaps may have lost
_PER_ROW = 12  # numbers that are kept beside each row and state, at the least


class _Rows(NamedTuple):
    """Of all sequences, end to end. What acts on a gap holds on after a sequence's last row."""

    sequence: Int[np.ndarray, " rows"]
    elapsed: Float[np.ndarray, " rows"]
    code: Int[np.ndarray, " rows"]
    covariates: Float[np.ndarray, "rows K"] | Absent
    control: Int[np.ndarray, " rows"]


@eager
@torch.no_grad()
def prevalence(
    y: Observations,
    estimate: Estimate | RateEstimate,
    *,
    at: float | ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    pooled: bool | None = None,
    weights: ArrayLike | None = None,
    times: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    controls: ArrayLike | None = None,
) -> Prevalence:
    """How many sequences show each symbol over time, beside how many the fit expects to.

    A sequence counts with the last symbol that it has shown, for as long as it is followed, or for
    ever if only an absorbing state shows that symbol. It is expected to show what the model gives
    for its own covariates, without a look at its symbols. So long gaps make the observed lag
    behind, and once many have left the study, the dead are too large a share of the rest.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, or a long frame.
        estimate: The fit to `y`, with the batch shape (...). Its sensor is a matrix.
        at: Times since each sequence's first step, or numbers of steps. The default is up to
            eleven round ones.
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: As for the estimators. The default is what the estimate was fitted with.
        weights: Those of the fit, of shape (...).
        times: Those of a fit of rates.
        covariates: Those of the fit, if it had any.
        controls: Those of the fit, if it had any.

    Returns:
        A table with `at`, and `observed` and `expected` of shape (..., times, Y). It prints, and
            has `to_frame()` and `plot()`.

    Examples:
        >>> import khmm_torch as khmm
        >>> y, times = [[0, 0, 0], [0, 0, 1], [0, 1, 1], [0, 0, 0]] * 25, [0, 1, 2]
        >>> known = [[0, float("nan")], [0, 0]]
        >>> estimate = khmm.fit_rates(y, times, [[1, 0], [0, 1]], [1, 0], pooled=True, known=known)
        >>> print(khmm.prevalence(y, estimate, times=times, at=[1, 2]))
        Prevalence, observed (expected):
        time           0           1  total
        1     75 (71.43)  25 (28.57)    100
        2     50 (51.02)  50 (48.98)    100
    """
    beside = {"weights": weights, "times": times, "covariates": covariates, "controls": controls}
    panel = query_of_fit(y, estimate, lengths, pooled, **beside).panel
    if panel.sensor is None or panel.words is not None:
        raise TypeError(
            "prevalence counts symbols in sequences, so it takes no Evidence, readings or window "
            "counts: use goodness_of_fit"
        )
    rows = _rows_of(panel)
    moments = _checked(at, rows, panel.has_rates)
    sequence, moment, shown = _census(rows, moments, panel, _final_symbols(estimate, panel))
    shares = _unseen(estimate, panel, rows, sequence, moments[moment])
    problem = sequence // panel.sequences.lengths.shape[1]
    counts = panel.sequences.weights.numpy().ravel()[sequence]
    sensor = panel.sensor.numpy(force=True)
    observed, states = (np.zeros((len(panel), len(moments), x)) for x in sensor.shape[:0:-1])
    np.add.at(observed, (problem, moment, shown), counts)
    np.add.at(states, (problem, moment), shares * counts[:, None])
    seen, expected = (panel.shaped(torch.from_numpy(x)) for x in (observed, states @ sensor))
    symbols = estimate._along("symbols", sensor.shape[2])
    return Prevalence(torch.from_numpy(moments).to(panel.device), seen, expected, symbols)


def _rows_of(panel: Panel) -> _Rows:
    steps, schedule = panel.for_a_pass.steps(), panel.schedule
    sequence, step = ragged_range(panel.sequences.lengths.numpy().ravel())
    picks = steps.picks.roll(1).where(steps.closes & ~steps.opens, steps.picks)
    elapsed, covariates = step.astype(float), None
    if panel.has_rates:
        gaps = schedule.gaps.flatten(1)[steps.problem, picks].roll(1).numpy(force=True)
        totals = (gaps * (step > 0)).cumsum()
        elapsed = totals - totals[np.arange(len(step)) - step]
    if panel.has_covariates:
        values = schedule.covariates[steps.problem, picks // schedule.counts.shape[2]]
        firsts = schedule.firsts.covariates.flatten(0, 1)[sequence]
        values = firsts.where(steps.opens[:, None], values)
        if panel.centre is not None:
            values = values + panel.centre.to(values)[steps.problem]
        covariates = values.numpy(force=True)
    codes = _symbols_of_codes(panel)[steps.problem, panel.sequences.steps().codes.long() + 1]
    return _Rows(sequence, elapsed, codes.numpy(force=True), covariates, picks.numpy(force=True))


def _symbols_of_codes(panel: Panel) -> Int[Tensor, "problems codes"]:
    """A censored code stands for a symbol if its states show no other."""
    codes = torch.arange(MISSING, panel.emissions.shape[1] - 1, device=panel.device)
    shown = panel.emissions @ panel.sensor.to(panel.device) > 0
    return shown.long().argmax(2).where((shown.sum(2) == 1) & (codes >= shown.shape[2]), codes)


def _checked(at: Any, rows: _Rows, has_rates: bool) -> Float[np.ndarray, " times"]:
    if at is None:
        longest = rows.elapsed.max() * (1 + _SAME_TIME)
        least = max(longest / _INTERVALS * (1 - 2 * _SAME_TIME), 0 if has_rates else 1)
        sizes = 10 ** np.floor(np.log10(least)) * np.array(_ROUND_STEPS)
        return np.arange(0, longest, sizes[sizes >= least][0])
    times, are_dates = as_times(at, "at")
    moments = np.array(times)
    if are_dates or not times or min(times) < 0 or (not has_rates and (moments % 1).any()):
        kind = "times" if has_rates else "whole numbers of steps"
        raise ValueError(f"at must list {kind} since each sequence's first step, from 0")
    return moments


def _final_symbols(estimate: Any, panel: Panel) -> Bool[np.ndarray, "problems Y"]:
    """Those that only absorbing states show."""
    matrix = estimate._parts["matrix"].to(CPU).reshape(len(panel), -1, panel.states, panel.states)
    is_left = (matrix.triu(1) + matrix.tril(-1) > 0).any(3).any(1)
    return ~((panel.sensor.to(CPU) > 0) & is_left[..., None]).any(1).numpy()


def _merged(
    rows: _Rows, sequence: Int[np.ndarray, " asked"], elapsed: Float[np.ndarray, " asked"]
) -> tuple[Int[np.ndarray, " both"], Int[np.ndarray, " both"]]:
    """The order in time of the rows and those further ones, and the last row at each place."""
    order = np.lexsort([np.append(rows.elapsed, elapsed), np.append(rows.sequence, sequence)])
    return order, np.maximum.accumulate(order * (order < len(rows.code)))


def _census(
    rows: _Rows,
    moments: Float[np.ndarray, " times"],
    panel: Panel,
    is_final: Bool[np.ndarray, "problems Y"],
) -> tuple[Int[np.ndarray, " counted"], ...]:
    """Each sequence that counts at a time, the place of that time, and the symbol that it shows."""
    count, slack = panel.sequences.lengths.numel(), _SAME_TIME * rows.elapsed.max()
    require_physical(_PER_ROW * count * len(moments), "the table", "give fewer times in at")
    sequence, moment = np.indices((count, len(moments))).reshape(2, -1)
    shown = take(rows, (rows.code >= 0) & (rows.code < is_final.shape[1]))
    order, latest = _merged(shown, sequence, moments[moment] + slack)
    last = take(shown, latest[order.argsort()[len(shown.code) :]])
    ends, said = np.full(count, -np.inf), take(rows, (rows.code >= 0) | panel.design.exact_times)
    np.maximum.at(ends, said.sequence, said.elapsed)
    is_followed = moments[moment] <= ends[sequence] + slack
    is_counted = is_followed | is_final[sequence // panel.sequences.lengths.shape[1], last.code]
    is_counted &= (last.sequence == sequence) & (last.elapsed <= moments[moment] + slack)
    return sequence[is_counted], moment[is_counted], last.code[is_counted]


def _unseen(
    estimate: Any,
    panel: Panel,
    rows: _Rows,
    sequence: Int[np.ndarray, " counted"],
    elapsed: Float[np.ndarray, " counted"],
) -> Float[np.ndarray, "counted X"]:
    """The states' probabilities then: the filter of the same sequences with every step missing."""
    shape, own = panel.extent.shape, len(rows.code)
    if panel.has_rates:  # a further visit at each of those times
        order, source = _merged(rows, sequence, elapsed)
        places, beside = order.argsort()[own:], take(rows, source)
        lengths = np.bincount(beside.sequence, minlength=panel.sequences.lengths.numel())
        begins = panel.schedule.firsts.times.numpy(force=True).ravel()[beside.sequence]
        given = {"times": begins + np.append(rows.elapsed, elapsed)[order]}
        estimate = replace(estimate, model=estimate.model._replace(exact_entry=None))
    else:  # as many steps as the latest of them needs
        sizes = panel.sequences.lengths.numpy().ravel()
        np.maximum.at(lengths := np.zeros_like(sizes), sequence, elapsed.astype(int) + 1)
        require_physical(_PER_ROW * lengths.sum() * panel.states, "the table", "lower at")
        owner, step = ragged_range(lengths)
        beside = take(rows, (sizes.cumsum() - sizes)[owner] + step.clip(max=sizes[owner] - 1))
        places = (lengths.cumsum() - lengths)[sequence] + elapsed.astype(int)
        given = {"controls": beside.control} if panel.controls else {}
    given |= {} if beside.covariates is None else {"covariates": beside.covariates}
    arguments = {name: Ragged(x, lengths.reshape(shape)) for name, x in given.items()}
    if panel.design.dated:
        arguments["times"] = replace(arguments["times"], labels=AS_DATES)
    y = Ragged(np.full(len(beside.code), MISSING), lengths.reshape(shape))
    query = build_query(y, estimate, None, panel.extent.pooled, exact_times=False, **arguments)
    filtered = backend_for(panel.device).posteriors(*query[:2], Semiring.SUM, False)
    return filtered.numpy(force=True)[places]
