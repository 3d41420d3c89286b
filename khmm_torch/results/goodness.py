"""Can this sensor and a Markov chain explain the data?"""

from __future__ import annotations  # help() then shows the short names of the types

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.arguments import constant, normalised, whole_number
from khmm_torch.data.frames import unframed
from khmm_torch.data.observations import MISSING, ArrayLike, Evidence
from khmm_torch.data.sequences import Sequences, of_rows
from khmm_torch.data.weights import in_the_order_of, weighted
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.inference.likelihood import Query, build_query
from khmm_torch.inference.mixture import occupancy
from khmm_torch.markov.model import HMM
from khmm_torch.markov.simulate import sample_copies
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.misfit import misfit, null_moments, p_value
from khmm_torch.results.rate_estimate import RateEstimate
from khmm_torch.results.windows import WINDOWS, lumped_symbols, suited_window, whole_windows
from khmm_torch.runtime.batches import flat
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.eager import eager
from khmm_torch.status import Status, warn

_GROUPS = 12  # larger alphabets are lumped, so that cells are not nearly all empty
_SIMULATED_STEPS = 20_000  # the residuals of longer data are scaled up from this many
_TIMES_PER_ROUND, _MOST_ROUNDS = 16, 10  # far longer data has words that few simulations would miss
_MOST_STRETCH = 20  # of those steps, where gaps leave few whole windows; more takes too long
_LEAST_SIMULATIONS = 20  # fewer give no usable variance
_COMPARE = "compare it with a larger model, by likelihood_ratio_test"


class GoodnessOfFit(NamedTuple):
    """What `goodness_of_fit` returns. Each field has the estimate's batch shape (...).

    Attributes:
        p_value: The chance of so large a misfit if the model is right.
        effect_size: Cohen's w, less its value by chance.
        statistic: The sum of the squared, standardised residuals.
    """

    p_value: Float[Tensor, "*batch"]
    effect_size: Float[Tensor, "*batch"]
    statistic: Float[Tensor, "*batch"]


class _Windows(NamedTuple):
    """The counts of whole windows, and which steps were seen in some sequences, to be imitated.

    `is_cut` says that the pattern holds only the beginning of a sequence.
    """

    counts: Float[Tensor, " words"]
    pattern: list[Bool[Tensor, " steps"]]
    is_cut: bool


@eager
@torch.no_grad()
def goodness_of_fit(
    y: ArrayLike | WindowCounts,
    estimate: Estimate,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool | None = None,
    simulations: int = 200,
    seed: int = 0,
    weights: ArrayLike | None = None,
) -> GoodnessOfFit:
    """Test whether the sensor and a Markov chain can explain the data that an estimate came from.

    It compares how often each symbol follows the two before it, or more in a small alphabet, with
    what the model predicts. Long records reject nearly any model, so read the effect size too:
    below 0.05 the misfit is slight.

    Args:
        y: Symbols of shape (..., steps), a list of sequences, a long frame, or `WindowCounts`.
        estimate: The fit to `y`, without covariates, with the batch shape (...).
        lengths: Each sequence's length, of shape (...), where `y` is padded.
        pooled: As for the estimators. The default is what the estimate was fitted with.
        simulations: How many data sets are drawn from the estimate, at least 20.
        seed: Of those simulations.
        weights: Those of the fit, of shape (...). They must be whole numbers.

    Returns:
        A named tuple of `p_value`, `effect_size` and `statistic`, each of shape (...). Where the
            data has no such run of adjacent symbols they are NaN, with a warning.

    Examples:
        >>> import warnings
        >>> import khmm_torch as khmm
        >>> model = khmm.random_hmm(3, 3, seed=0)
        >>> doubled = khmm.sample(model, 5000, seed=1).repeat_interleave(2)
        >>> with warnings.catch_warnings(action="ignore"):  # fit objects too
        ...     test = khmm.goodness_of_fit(doubled, khmm.fit(doubled, model.sensor))
        >>> bool(test.p_value < 0.001), bool(test.effect_size > 0.1)
        (True, True)
    """
    if isinstance(estimate, RateEstimate):
        raise TypeError(
            f"goodness_of_fit tests a matrix on a regular grid, and no rates: {_COMPARE}"
        )
    if not isinstance(estimate, Estimate):
        raise TypeError(f"estimate must be an Estimate, not {type(estimate).__name__}")
    if isinstance(y, Evidence) or estimate.model.sensor is None:
        raise TypeError("goodness_of_fit needs symbols and a sensor: Evidence cannot be simulated")
    if estimate.coefficients is not None:
        raise ValueError(
            "goodness_of_fit tests one matrix for all steps, and this estimate has covariates: "
            f"{_COMPARE}"
        )
    if (estimate.status & Status.OFF_SIMPLEX).any():
        raise ValueError("estimate has negative entries: test a constrained one")
    simulations = whole_number(simulations, "simulations", _LEAST_SIMULATIONS)
    seed = whole_number(seed, "seed", 0)
    batch, (states, symbols) = tuple(estimate.status.shape), estimate.model.sensor.shape[-2:]
    groups = min(symbols, max(_GROUPS, int((2 * states**2) ** (1 / 3)) + 2))
    window = suited_window(states, groups)
    if isinstance(y, WindowCounts):
        window, own_batch = min(window, y.window), tuple(y.observed.shape)
        if weights is not None:
            raise TypeError("WindowCounts has no sequences to give weights to")
        if y.symbols != symbols:
            raise ValueError(f"the counts have {y.symbols} symbols, and the estimate {symbols}")
    else:
        pooled = estimate._pooled if pooled is None else pooled
        y, _, _, weights = unframed(y, weights=in_the_order_of(y, weights))
        own_batch = (query := build_query(y, estimate.model, lengths, pooled)).batch
        query = query if weights is None else _weighted(query, weights, pooled)
    if np.broadcast_shapes(own_batch, batch) != batch:
        raise ValueError(f"y has the batch shape {own_batch}, but the estimate has {batch}")

    results = []
    for problem, place in enumerate(np.ndindex(batch)):
        model = HMM(*(normalised(x[place].to(CPU, torch.float64)) for x in estimate.model))
        shares = estimate.stationary[place].to(CPU, torch.float64)
        names = lumped_symbols(model.sensor[None].numpy(), shares[None].numpy(), groups)[0]
        lumping = torch.from_numpy(np.eye(groups)[names])
        model = model._replace(sensor=model.sensor @ lumping)
        if isinstance(y, WindowCounts):
            seen = _from_counts(flat(y.words(window), batch, window)[problem], lumping, window)
        else:
            own = query.sequences.take(slice(problem, problem + 1))
            seen = _from_sequences(own, lumping, window)
        if window < WINDOWS[0] or not seen.counts.any():
            results.append([np.nan] * 3)
            continue
        free = estimate._free[place].to(CPU) & (model.transition > 0)
        statistic = float(misfit(seen.counts[None], model, free, window).square().sum())
        mean, variance = _null(seen, model, free, window, simulations, seed)
        effect = (max(statistic - mean, 0) / float(seen.counts.sum())) ** 0.5
        results.append([p_value(statistic, mean, variance), effect, statistic])
    table = torch.tensor(results, dtype=torch.float64, device=CPU).to(estimate.transition)
    if table.isnan().any():
        warn(f"the fit test is NaN where there are no {max(window, 3)} adjacent symbols to count")
    return GoodnessOfFit(*(column.reshape(batch) for column in table.mT))


def _weighted(query: Query, weights: Any, pooled: bool) -> Query:
    if (constant(weights, "weights") % 1).any():
        raise ValueError("goodness_of_fit takes weights as counts of sequences: give whole ones")
    shaped = query.sequences.arranged(lambda x: x.reshape(*query.batch, -1))
    return query._replace(sequences=weighted(shaped, weights, pooled, False).flatten(query.batch))


def _from_sequences(sequences: Sequences, lumping: Tensor, window: int) -> _Windows:
    counts, codes = (
        torch.from_numpy(
            whole_windows(sequences, lumping.shape[1], window, lumping.argmax(1)[None])[0]
        ),
        sequences.codes,
    )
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


def _from_counts(words: Tensor, lumping: Tensor, window: int) -> _Windows:
    lumped = words.to(CPU, torch.float64)
    for _ in range(window):
        lumped = torch.tensordot(lumped, lumping, ([0], [0]))
    steps = min(int(lumped.sum()) + window - 1, _SIMULATED_STEPS)
    pattern = [torch.ones(steps, dtype=torch.bool, device=CPU)]
    return _Windows(lumped.flatten(), pattern, steps == _SIMULATED_STEPS)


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
    more = (_simulate(model, seen.pattern, window, simulations, [seed, n]) for n in rounds)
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
        counts.append(
            torch.from_numpy(whole_windows(of_rows(codes), model.sensor.shape[1], window))
        )
    return torch.stack(counts).sum(0)
