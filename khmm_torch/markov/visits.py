"""Drawing what visits at given times would show of a chain in continuous time."""

from __future__ import annotations  # help() then shows the short names of the types

from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data import arguments
from khmm_torch.data.classes import beside_arrays
from khmm_torch.data.exact_entry import is_exact
from khmm_torch.data.naming import labels_of
from khmm_torch.data.observations import ArrayLike
from khmm_torch.data.per_step import (
    Extent,
    checked_covariates,
    checked_times,
    end_to_end,
)
from khmm_torch.data.periods import spans_of
from khmm_torch.data.readings import checked_distribution
from khmm_torch.data.sequences import ragged_range
from khmm_torch.markov.emitting import emitted
from khmm_torch.markov.query import at_centre, design_of, model_of
from khmm_torch.markov.rate_model import (
    HasModel,
    RateModel,
    batch_of,
    checked_chain,
    flat_chain,
    in_one_order,
    match_covariates,
)
from khmm_torch.markov.simulate import DATA_STREAM, Seed, random_numbers
from khmm_torch.markov.tables import (
    Chain,
    across_periods,
    effects_by_period,
    initial_at,
    log_linear,
)
from khmm_torch.markov.walks import cumulative
from khmm_torch.runtime.batches import each, flat, take
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.memory import blocks
from khmm_torch.runtime.prefix import compose, prefixes
from khmm_torch.runtime.transformable import transformable
from khmm_torch.runtime.trees import map_tensors

_BISECTIONS = 40  # leave a time of entry right to 1e-12 of its gap
_MATRICES = 64  # that one exponential takes, with its powers


class _Gaps(NamedTuple):
    """What comes before each step. A sequence's first has a gap of zero."""

    owner: Int[Tensor, " steps"]
    begin: Float[Tensor, " steps"]
    time: Float[Tensor, " steps"]
    covariates: Float[Tensor, "steps K"] | None
    cuts: list[float]

    def matrices(self, chain: Chain, share: Any = 1) -> Float[Tensor, "steps X X"]:
        """The transitions over a share of each gap."""
        own, effects = take(chain, self.owner), None
        if own.coefficients is not None:
            effects = effects_by_period(self.covariates, own.coefficients, len(self.cuts) + 1)
        spans = spans_of(self.begin, share * self.time, self.cuts)
        return across_periods(log_linear(own.matrix[:, None], effects), spans[:, None])[:, 0]


@eager
@transformable
@torch.no_grad()
def sample_visits(
    model: RateModel | HasModel,
    times: ArrayLike,
    *,
    covariates: ArrayLike | None = None,
    seed: Seed = None,
    return_states: bool = False,
) -> Any:
    """Draw the symbols that visits at these times would show.

    The first visit after an exact entry is moved back to the time of that entry. Later visits show
    the same state again, which adds nothing to a fit. A seed gives the same draws on every device.

    Args:
        model: A `RateModel` or an estimate, whose batch shape broadcasts with that of `times`.
        times: The planned times, of shape (..., steps), or a list of sequences of unequal length.
        covariates: For a model with coefficients: shape (steps, K) or (1, K) for each sequence, or
            a mapping by name for all of them.
        seed: A whole number or a list of them. None draws new symbols on every call.
        return_states: Whether to return the hidden states too.

    Returns:
        The symbols and their times, and with `return_states` the states. Each has shape
            (..., steps), or is a list if `times` is a list of sequences.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.RateModel([[0, 1], [0, 0]], [[1, 0], [0, 1]], [1, 0], exact_entry=[1])
        >>> y, times = khmm.sample_visits(model, [0, 100], seed=0)
        >>> y.tolist(), bool(0 < times[1] < 20)
        ([0, 1], True)
    """
    given, model = model, getattr(model, "model", model)
    if not isinstance(model, RateModel) or model.sensor is None:
        raise TypeError(
            "sample_visits needs a RateModel with a sensor, or an estimate of one; with the "
            "identity matrix it gives the states"
        )
    device = arguments.device_of(times=times, rates=model.rates, sensor=model.sensor)
    parts, design, fitted = at_centre(given), design_of(given), labels_of(model.coefficients)
    model = model_of(given, times, covariates, None)
    model = in_one_order(model._replace(**{x: parts[x] for x in parts.keys() & model._fields}))
    sensor: Any = model.sensor
    if isinstance(sensor, Distribution):
        sensor = checked_distribution(map_tensors(Tensor.cpu, sensor))
        *of_sensor, states = sensor.batch_shape
    else:
        sensor = arguments.probabilities(sensor, "sensor", 2, CPU)
        *of_sensor, states, _ = sensor.shape
    chain, exact_entry = checked_chain(model, states, CPU)
    chain = chain._replace(initial_coefficients=each(Tensor.cpu, parts.get("initial_coefficients")))
    planned, sizes, listed = end_to_end(times, "times", 1)
    batch = arguments.common_batch(
        times=sizes.shape, rates=batch_of(chain, "rates"), sensor=tuple(of_sensor)
    )
    if not sizes.all() or (listed and len(batch) > 1):
        raise ValueError(
            "times must have a step in each sequence, and as a list be the only batch axis"
        )
    lengths = flat(sizes, batch, 0)[:, None]
    extent, chain = Extent(lengths, int(sizes.max()), batch, False), flat_chain(chain, batch)
    owner, step = map(torch.from_numpy, ragged_range(lengths[:, 0].numpy()))
    rows: Any = None
    if covariates is not None:
        _, values = checked_covariates(beside_arrays(covariates, fitted), extent, lengths, design)
        rows = torch.from_numpy(values)
    match_covariates(chain.coefficients, rows, len(design.cuts))
    if rows is not None and (effects := getattr(given, "_effects", None)):
        rows = rows - flat(effects.centre.to(CPU), batch, 1)[owner, : rows.shape[1]]
    if chain.initial_coefficients is not None:
        initial = initial_at(chain.initial, rows[step == 0], chain.initial_coefficients)
        chain = chain._replace(initial=initial)
    begins, between = map(torch.from_numpy, checked_times(times, extent, lengths, design))
    begins, between, rows = (each(lambda x: x.roll(1, 0), x) for x in (begins, between, rows))
    gaps = _Gaps(owner, begins, between, rows, design.cuts)
    draws = torch.from_numpy(random_numbers(seed, DATA_STREAM).random((len(step), 3)))

    path = _path(chain, gaps, step == 0, draws[:, 0])
    symbols = emitted(sensor, batch, lengths[:, 0], path, draws[:, 1])
    starts = flat(sizes.flatten().cumsum(0).reshape(sizes.shape) - sizes, batch, 0)
    seen_at = planned[starts[owner] + step]
    is_entry = is_exact(exact_entry, states)[path] & (path != path.roll(1)) & (step > 0)
    entries = is_entry.nonzero()[:, 0]
    for part in blocks(len(entries), _MATRICES * chain.matrix[0].numel()):
        at = entries[part]
        share = _entry_shares(chain, take(gaps, at), path[at - 1], path[at], draws[at, 2])
        seen_at[at] = seen_at[at - 1].lerp(seen_at[at], share)
    results = [x.to(device) for x in (symbols, seen_at, path)][: 2 + bool(return_states)]
    if listed:
        return tuple(list(x.split(lengths[:, 0].tolist())) for x in results)
    return tuple(x.reshape(*batch, -1, *x.shape[1:]) for x in results)


def _path(chain: Chain, gaps: _Gaps, opens: Tensor, draws: Tensor) -> Int[Tensor, " steps"]:
    """Each draw maps every state to a successor, and a first step maps them all to one."""
    maps = []
    for part in blocks(len(draws), _MATRICES * chain.matrix[0].numel(), CPU):
        some = take(gaps, part)
        rows = chain.initial[some.owner, None].where(opens[part, None, None], some.matrices(chain))
        maps.append((cumulative(rows) <= draws[part, None, None]).sum(2))
    return prefixes(compose, torch.cat(maps), opens)[:, 0]


def _entry_shares(
    chain: Chain, gaps: _Gaps, before: Tensor, entered: Tensor, draws: Tensor
) -> Float[Tensor, " entries"]:
    """The share of each gap that passed before the entry, by inverting its distribution."""
    cells = (torch.arange(len(draws), device=CPU), before, entered)
    wanted, share = draws * gaps.matrices(chain)[cells], torch.zeros_like(draws)
    for halvings in range(1, _BISECTIONS + 1):
        middle = share + 0.5**halvings
        share = middle.where(gaps.matrices(chain, middle)[cells] < wanted, share)
    return share
