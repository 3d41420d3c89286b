"""Can this sensor and a Markov chain explain the data?

The test compares how often each symbol follows the two before it with what the model predicts.
Whatever a change of the model's parameters could explain is projected out of those residuals, so
sequences simulated from the estimate give the statistic's distribution without being refitted.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.arguments import CPU, normalised, whole_number
from khmm_torch.estimators.counting import by_length, count_windows
from khmm_torch.estimators.estimate import Estimate
from khmm_torch.estimators.mixture import occupancy
from khmm_torch.estimators.window_counts import WindowCounts
from khmm_torch.likelihood.value import prepare
from khmm_torch.model import HMM, MISSING, ArrayLike, Evidence
from khmm_torch.observations import Sequences, flat, unweighted
from khmm_torch.simulate import sample
from khmm_torch.status import Status, warn

_GROUPS = 12  # larger alphabets are lumped, so that cells are not nearly all empty
_SIMULATED_STEPS = 20_000  # beyond this the statistic's distribution hardly depends on the size


class GoodnessOfFit(NamedTuple):
    """`effect_size` is Cohen's w, less its value by chance: 0.1 is small, 0.3 medium, 0.5 large."""

    p_value: Float[Tensor, "*batch"]
    effect_size: Float[Tensor, "*batch"]
    statistic: Float[Tensor, "*batch"]


@torch.no_grad()
def goodness_of_fit(
    y: ArrayLike | WindowCounts,
    estimate: Estimate,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool | None = None,
    simulations: int = 200,
    seed: int = 0,
) -> GoodnessOfFit:
    """Test the estimate's model on the data it came from. `pooled` defaults to the estimate's.

    Where the data has no three adjacent symbols the results are NaN, with a warning.
    """
    from scipy.stats import chi2

    if not isinstance(estimate, Estimate):
        raise TypeError(f"estimate must be an Estimate, not {type(estimate).__name__}")
    if isinstance(y, Evidence) or estimate.model.sensor is None:
        raise TypeError("goodness_of_fit needs symbols and a sensor: Evidence cannot be simulated")
    if (estimate.status & Status.OFF_SIMPLEX).any():
        raise ValueError("estimate has negative entries: test a constrained one")
    simulations = whole_number(simulations, "simulations", 20)
    batch, (states, symbols) = tuple(estimate.status.shape), estimate.model.sensor.shape[-2:]
    groups = min(symbols, max(_GROUPS, int((2 * states**2) ** (1 / 3)) + 2))
    window = next((w for w in range(3, 10) if groups ** (w - 1) * (groups - 1) >= 2 * states**2), 9)
    if isinstance(y, WindowCounts):
        window, own_batch = min(window, y.window), tuple(y.observed.shape)
        if y.symbols != symbols:
            raise ValueError(f"the counts have {y.symbols} symbols, and the estimate {symbols}")
    else:
        inference = prepare(
            y, estimate.model, lengths, estimate._pooled if pooled is None else pooled
        )
        own_batch = inference.batch
    if np.broadcast_shapes(own_batch, batch) != batch:
        raise ValueError(f"y has the batch shape {own_batch}, but the estimate has {batch}")

    results = []
    for g, place in enumerate(np.ndindex(batch)):
        moves, sensor, initial = (
            normalised(x[place].to(CPU, torch.float64)) for x in estimate.model
        )
        lumping = _lumping(sensor, estimate.stationary[place].to(CPU, torch.float64), groups)
        model = HMM(moves, sensor @ lumping, initial)
        if isinstance(y, WindowCounts):
            observed, pattern = _from_counts(
                flat(y.words(window), batch, window)[g], lumping, window
            )
        else:
            observed, pattern = _from_sequences(
                inference.observed.sequences.take(slice(g, g + 1)), lumping, window
            )
        if window < 3 or not observed.any():
            results.append([np.nan] * 3)
            continue
        simulated = _simulate(model, pattern, window, simulations, whole_number(seed, "seed", 0))
        free = estimate._free[place].to(CPU) & (moves > 0)
        statistic = float(_statistics(observed[None], model, free, window))
        null = _statistics(simulated, model, free, window)
        # Satterthwaite: a scaled chi-squared with the simulations' mean and variance.
        mean, scale = float(null.mean()), float(null.var() / (2 * null.mean()))
        p_value = (
            chi2.sf(statistic / scale, mean / scale)
            if mean > 1e-9 and scale > 0
            else float(statistic < mean + 1)
        )
        results.append(
            [p_value, (max(statistic - mean, 0) / float(observed.sum())) ** 0.5, statistic]
        )
    table = torch.tensor(results, dtype=torch.float64, device=CPU).to(estimate.transition)
    if table.isnan().any():
        warn(f"the fit test is NaN where there are no {max(window, 3)} adjacent symbols to count")
    return GoodnessOfFit(*(column.reshape(batch) for column in table.mT))


def _lumping(
    sensor: Float[Tensor, "X Y"], weights: Float[Tensor, " X"], groups: int
) -> Float[Tensor, "Y groups"]:
    """Groups of about equal frequency, of symbols that point to the same states."""
    symbols = sensor.shape[1]
    group = torch.arange(symbols, device=CPU)
    if groups < symbols:
        peak, state = (sensor / sensor.sum(0).clamp(min=1e-300)).max(0)
        order, mass = (state + peak / 2).argsort(stable=True), weights @ sensor
        group[order] = (
            ((mass[order].cumsum(0) - mass[order] / 2) * groups).long().clamp(0, groups - 1)
        )
    return torch.eye(groups, dtype=sensor.dtype, device=CPU)[group]


def _from_sequences(
    sequences: Sequences, lumping: Tensor, window: int
) -> tuple[Tensor, list[Tensor]]:
    """The counts of whole windows, and the gaps of a share of the sequences, to be imitated."""
    groups, codes = lumping.shape[1], sequences.codes
    names = torch.nn.functional.pad(lumping.argmax(1), (0, 1), value=MISSING).to(
        codes.device, torch.int8
    )
    lumped = sequences._replace(codes=codes if groups == len(lumping) else names[codes.int()])
    observed = by_length(count_windows(lumped, groups, window), groups, window)[-1][0].to(CPU)
    starts, lengths = sequences.starts[0], sequences.lengths[0]
    starts, lengths = starts[lengths >= window], lengths[lengths >= window]
    # Sparse windows need a longer stretch to give as many.
    steps = int(_SIMULATED_STEPS * min(int(lengths.sum()) / max(int(observed.sum()), 1), 20))
    order = torch.from_numpy(np.random.default_rng(0).permutation(len(lengths)))
    chosen = order[lengths[order].cumsum(0) - lengths[order] < steps]
    spans = zip(starts[chosen].tolist(), lengths[chosen].clamp(max=steps).tolist(), strict=True)
    return observed.double(), [(codes[start : start + n] >= 0).to(CPU) for start, n in spans]


def _from_counts(words: Tensor, lumping: Tensor, window: int) -> tuple[Tensor, list[Tensor]]:
    lumped = words.to(CPU, torch.float64)
    for _ in range(window):
        lumped = torch.tensordot(lumped, lumping, ([0], [0]))
    steps = min(int(lumped.sum()) + window - 1, _SIMULATED_STEPS)
    return lumped.flatten(), [torch.ones(steps, dtype=torch.bool, device=CPU)]


def _simulate(
    model: HMM, pattern: list[Bool[Tensor, " steps"]], window: int, simulations: int, seed: int
) -> Float[Tensor, "simulations words"]:
    groups, counts = model.sensor.shape[1], []
    # Sequences of like length are drawn together, and cut to size.
    for size in {len(seen).bit_length() for seen in pattern}:
        seen = torch.nn.utils.rnn.pad_sequence(
            [x for x in pattern if len(x).bit_length() == size], True
        )
        copies = model._replace(initial=model.initial.expand(simulations, len(seen), -1))
        codes = sample(copies, seen.shape[1], seed=[seed, size]).to(torch.int8).where(seen, MISSING)
        starts = (
            torch.arange(simulations * len(seen), device=CPU).reshape(simulations, -1)
            * seen.shape[1]
        )
        sequences = unweighted(codes.flatten(), starts, torch.full_like(starts, seen.shape[1]))
        counts.append(by_length(count_windows(sequences, groups, window), groups, window)[-1])
    return torch.stack(counts).sum(0).double()


def _statistics(
    counts: Float[Tensor, "R words"], model: HMM, free: Bool[Tensor, "X X"], window: int
) -> Float[Tensor, " R"]:
    emissions, (states, groups) = model.sensor.mT, model.sensor.shape
    counts = counts.unflatten(1, (-1, groups))
    firsts = counts.flatten(1).unflatten(1, (groups, -1)).sum((0, 2)) / len(counts)
    chain = torch.cat([model.transition, occupancy(emissions[None], firsts[None])])

    def predict(chain: Tensor) -> Float[Tensor, "contexts groups"]:
        joint = chain[-1] * emissions
        for _ in range(window - 1):
            joint = ((joint @ normalised(chain[:-1]))[:, None] * emissions).flatten(0, 1)
        words = joint.sum(1).unflatten(0, (-1, groups))
        return words / words.sum(1, keepdim=True).clamp(min=1e-100)

    contexts, predicted = counts.sum(2, keepdim=True), predict(chain)
    # The added one keeps cells that are nearly empty from dominating.
    residuals = ((counts - contexts * predicted) / (contexts * predicted + 1).sqrt()).flatten(1)
    moving = torch.cat([free, free.new_ones(1, states)]).flatten()
    directions = torch.eye(chain.numel(), dtype=chain.dtype, device=CPU)[moving].unflatten(
        1, chain.shape
    )
    slopes = torch.func.vmap(lambda d: torch.func.jvp(predict, (chain,), (d,))[1], chunk_size=64)(
        directions
    )
    typical = contexts.mean(0)
    basis, sizes, _ = torch.linalg.svd(
        (slopes * typical / (typical * predicted + 1).sqrt()).flatten(1).mT, False
    )
    basis = basis[:, sizes > 1e-9 * (sizes[0] + 1)]
    return (residuals - residuals @ basis @ basis.mT).square().sum(1)
