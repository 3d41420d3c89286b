"""The fit test on words of symbols, with the statistic's distribution from simulations."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.counting import by_length, count_windows
from khmm_torch.data.observations import MISSING
from khmm_torch.data.panel import Panel
from khmm_torch.data.sequences import Sequences, of_rows
from khmm_torch.inference.mixture import occupancy
from khmm_torch.markov.model import HMM
from khmm_torch.markov.simulate import sample_copies
from khmm_torch.markov.stationary import long_run
from khmm_torch.results.misfit import misfit, null_moments, p_value
from khmm_torch.results.windows import WINDOWS, lumped_symbols, suited_window
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import share_of_budget
from khmm_torch.runtime.sharing import spread, threads_for

_GROUPS = 12  # larger alphabets are lumped, so that cells are not nearly all empty
_SIMULATED_STEPS = 20_000  # the residuals of longer data are scaled up from this many
_TIMES_PER_ROUND, _MOST_ROUNDS = 16, 10  # far longer data has words that few simulations would miss
_MOST_STRETCH = 20  # of those steps, where gaps leave few whole windows; more takes too long
_MOST_THREADS = 2  # for the rounds, each of which holds tens of megabytes


class _Windows(NamedTuple):
    """The counts of whole windows, and which steps were seen in some sequences, to be imitated.

    `is_cut` says that the pattern holds only the beginning of a sequence.
    """

    counts: Float[Tensor, " words"]
    pattern: list[Bool[Tensor, " steps"]]
    is_cut: bool


def simulated_test(
    panel: Panel, model: HMM, free: Bool[Tensor, "X X"], simulations: int, seed: int
) -> list[float]:
    """One problem's p-value, effect size and statistic. They are NaN if it has no whole window."""
    states, symbols = model.sensor.shape
    groups = min(symbols, max(_GROUPS, int((2 * states**2) ** (1 / 3)) + 2))
    window = min(suited_window(states, groups), panel.window or WINDOWS[-1])
    shares = long_run(model.transition)[None].numpy()
    names = torch.from_numpy(lumped_symbols(model.sensor[None].numpy(), shares, groups))
    model = model._replace(sensor=model.sensor @ torch.from_numpy(np.eye(groups))[names[0]])
    counts = panel.word_counts(window, groups, names)[0].to(CPU, torch.float64)
    if window < WINDOWS[0] or not counts.any():
        return [np.nan] * 3
    if panel.words is None:
        seen = _with_pattern(counts, panel.sequences, window)
    else:
        seen = _unbroken(counts, window)
    free = free & (model.transition > 0)
    statistic = float(misfit(counts[None], model, free, window).square().sum())
    mean, variance = _null(seen, model, free, window, simulations, seed)
    effect = (max(statistic - mean, 0) / float(counts.sum())) ** 0.5
    return [p_value(statistic, mean, variance), effect, statistic]


def _with_pattern(counts: Float[Tensor, " words"], sequences: Sequences, window: int) -> _Windows:
    codes = sequences.codes
    long_enough = sequences.lengths >= window
    starts, lengths = sequences.starts[long_enough], sequences.lengths[long_enough]
    copies = sequences.weights[long_enough].numpy()
    # Sparse windows need a longer stretch to give as many.
    stretch = min(float(copies @ lengths.numpy()) / max(int(counts.sum()), 1), _MOST_STRETCH)
    steps, random = int(_SIMULATED_STEPS * stretch), np.random.default_rng(0)
    if sequences.is_weighted and copies.sum() > steps:
        order = torch.from_numpy(random.choice(len(copies), steps, p=copies / copies.sum()))
    else:
        order = torch.from_numpy(
            random.permutation(np.arange(len(copies)).repeat(copies.astype(int)))
        )
    chosen = order[lengths[order].cumsum(0) - lengths[order] < steps]
    spans = zip(starts[chosen].tolist(), lengths[chosen].clamp(max=steps).tolist(), strict=True)
    pattern = [(codes[start : start + n] >= 0).to(CPU) for start, n in spans]
    return _Windows(counts, pattern, bool((lengths > steps).any()))


def _unbroken(counts: Float[Tensor, " words"], window: int) -> _Windows:
    steps = min(int(counts.sum()) + window - 1, _SIMULATED_STEPS)
    pattern = [torch.ones(steps, dtype=torch.bool, device=CPU)]
    return _Windows(counts, pattern, steps == _SIMULATED_STEPS)


def _null(
    seen: _Windows, model: HMM, free: Bool[Tensor, "X X"], window: int, simulations: int, seed: int
) -> tuple[float, float]:
    """The mean and variance that the statistic has, on as much data, if the model is right."""
    if seen.is_cut:
        # The first steps of a slow chain are not typical of it, so begin where the data dwells.
        firsts = seen.counts.unflatten(0, (model.sensor.shape[1], -1)).sum(1)
        model = model._replace(initial=occupancy(model.sensor.mT[None], firsts[None])[0])
    drawn = _simulate(model, seen.pattern, window, simulations, [seed])
    times = max(float(seen.counts.sum() / drawn[0].sum().clamp(min=1)), 1)
    rounds = range(1, min(int(times / _TIMES_PER_ROUND), _MOST_ROUNDS))
    calls = [(model, seen.pattern, window, simulations, [seed, n]) for n in rounds]
    threads = min(threads_for(len(calls) * simulations * _SIMULATED_STEPS), _MOST_THREADS)
    with share_of_budget(1 / threads):
        more = spread(_simulate, calls, threads)
    return null_moments(misfit(torch.cat([drawn, *more]), model, free, window, times), times)


def _simulate(
    model: HMM,
    pattern: list[Bool[Tensor, " steps"]],
    window: int,
    simulations: int,
    seed: list[int],
) -> Float[Tensor, "simulations words"]:
    counts = []
    # Sequences of like length are drawn together, and cut to size.
    for size in {len(seen).bit_length() for seen in pattern}:
        alike = [seen for seen in pattern if len(seen).bit_length() == size]
        seen = torch.nn.utils.rnn.pad_sequence(alike, batch_first=True)
        codes = torch.empty(simulations, *seen.shape, dtype=torch.int8, device=CPU)
        sample_copies(model, [*seed, size], codes.flatten(0, 1))
        codes = codes.where(seen, MISSING)
        table = count_windows(of_rows(codes), model.sensor.shape[1], window)
        counts.append(by_length(table, model.sensor.shape[1], window)[-1].double())
    return torch.stack(counts).sum(0)
