"""From the arguments of an estimator or a decoder to a `Panel`."""

from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution

from khmm_torch.data import arguments
from khmm_torch.data.calibration import Calibration
from khmm_torch.data.censoring import censored_rows
from khmm_torch.data.controls import with_controls
from khmm_torch.data.counted_sensor import as_counted, with_cases
from khmm_torch.data.design import PLAIN, Design
from khmm_torch.data.errors import SymbolRangeError, TooFewObservationsError
from khmm_torch.data.exact_entry import checked_exact_entry
from khmm_torch.data.frames import unframed
from khmm_torch.data.labels import StateOrder
from khmm_torch.data.naming import AxisLabels, by_label, present
from khmm_torch.data.orientation import COLUMN, doubt_column
from khmm_torch.data.packing import Observed, emission_table, is_list_of_sequences, observe
from khmm_torch.data.panel import Panel
from khmm_torch.data.per_step import Extent
from khmm_torch.data.periods import period_names
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.readings import as_readings, in_doubles
from khmm_torch.data.scheduling import with_schedule
from khmm_torch.data.sequences import Sequences, unweighted
from khmm_torch.data.translation import translated
from khmm_torch.data.weights import in_the_order_of, weighted
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.runtime.batches import Absent, each, flat
from khmm_torch.runtime.devices import CPU, on_host
from khmm_torch.status import warn

# How many axes each argument about the chain has, after those of its batch.
_AXES = {"initial": 1, "parameters": 1, "transition": 2, "rates": 2, "known": 2, "coefficients": 3}
_AT_A_GLANCE = 2**18  # steps: two observed ones are usually found in the first look
_FREE_MATRICES = (
    "controls go without tied and covariates, since each has a free matrix of its own. To share "
    "something between them, make them covariates, with a column of 0 and 1 for each but the first"
)


class _Given(NamedTuple):
    """The arguments with their labels turned into numbers, and their states in one order."""

    y: Any
    sensor: Float[Tensor, "*batch X Y"] | Absent
    distribution: Distribution | None  # in place of that matrix
    chain: dict[str, Tensor]
    lengths: Any
    labels: AxisLabels
    order: StateOrder
    device: torch.device
    dtype: torch.dtype
    censored: list[float]  # the number in `y` of each such code


def prepare(
    y: Any,
    sensor: Any,
    chain: dict[str, Any],
    *,
    lengths: Any = None,
    pooled: bool = False,
    weights: Any = None,
    clustered: bool = False,
    times: Any = None,
    covariates: Any = None,
    controls: Any = None,
    exact_entry: Any = None,
    design: Design = PLAIN,
    counted: bool = False,
    counts: WindowCounts | None = None,
    fitted: Any = None,
    to_fit: bool = True,
) -> Panel:
    """`chain` has the arguments about the chain by name. Their batch axes join those of the data.

    A `Calibration` passes for its matrix, unless the estimator allows for a `counted` sensor.
    `counts` stand in for `y`, and covariates are coded as for the `fitted` coefficients. Unless the
    panel is `to_fit`, it keeps every step, and takes the sensor exactly as it is.
    """
    if not isinstance(clustered, bool | np.bool_):
        raise TypeError(
            "clustered must be True or False: each sequence is one cluster, and larger ones cannot "
            "be named"
        )
    pooled, clustered = bool(pooled), bool(clustered)
    calibration = sensor if counted and isinstance(sensor, Calibration) else None
    if controls is not None and not (covariates is None and chain.get("tied") is None):
        raise TypeError(_FREE_MATRICES)
    cuts, design = design.cuts, design.checked(times is not None, covariates is not None)
    y, times, covariates, weights, controls = unframed(
        y, times, covariates, weights, controls, fitted, design.carry_forward
    )
    weigh = None
    if (weights := in_the_order_of(y, weights)) is not None:
        weigh = partial(weighted, weights=weights, pooled=pooled, relative=clustered)
    sensor = sensor if calibration is None else as_counted(calibration)
    given = _by_number(y, sensor, chain, lengths, counts, to_fit, design)
    try:
        panel = _packed(given, pooled, weigh, counts, to_fit, controls is not None, design)
    except SymbolRangeError as error:
        if calibration is None or not error.symbol >= given.sensor.shape[-1]:
            raise
        remedy = "If the calibration merely never shows that symbol, give it shape=(X, Y)"
        raise SymbolRangeError(f"{error}. {remedy}", symbol=error.symbol) from None
    if clustered:
        panel = _clustered(panel)
    if design.censored:
        panel = _with_censored(panel)
    if design.cuts:
        panel = replace(panel, labels=panel.labels | present(periods=period_names(cuts)))
    if exact_entry is not None:
        # A model lists them by number, and the argument of `fit_rates` may do so by label.
        numbers = by_label(exact_entry, panel.labels, "exact_entry") if counted else exact_entry
        panel = replace(panel, exact_entry=checked_exact_entry(numbers, panel.states))
    if calibration is not None:
        panel = with_cases(panel, calibration)
    if controls is not None:
        return with_controls(panel, controls)
    if times is None and covariates is None:
        return panel
    return with_schedule(panel, times, covariates, to_fit)


def _by_number(
    y: Any,
    sensor: Any,
    chain: dict[str, Any],
    lengths: Any,
    counts: Any,
    to_fit: bool,
    design: Design,
) -> _Given:
    y, sensor, labels, censored = translated(y, sensor, design.censored)
    if isinstance(first := chain.get("initial"), str) or (
        type(first) is int and "states" in labels
    ):
        # Every sequence begins in the state with that label.
        states = np.eye(len(labels.get("states", ())))
        chain = chain | {"initial": states[by_label(first, labels, "initial")]}
    placed = {"y": y, "sensor": sensor} | ({} if to_fit else chain)
    if counts is not None and not isinstance(sensor, Tensor):
        placed["counts"] = counts._counts()
    device, order = arguments.device_of(**placed), StateOrder()
    dtype = arguments.float_type(y if sensor is None else sensor)
    distribution = sensor if isinstance(sensor, Distribution) and counts is None else None
    if distribution is not None:
        y, sensor = as_readings(y, distribution), None
    y, sensor, *values = order.align(y=y, sensor=sensor, **chain)
    if to_fit:
        sensor, lengths, *values = on_host(sensor, lengths, *values)
    if sensor is not None:
        sensor = _to_fit(sensor) if to_fit else arguments.probabilities(sensor, "sensor", 2, device)
    pairs = ((name, x) for name, x in zip(chain, values, strict=True) if x is not None)
    chain = {name: arguments.as_tensor(x, name) for name, x in pairs}
    return _Given(y, sensor, distribution, chain, lengths, labels, order, device, dtype, censored)


def _packed(
    given: _Given,
    pooled: bool,
    weigh: Any,
    counts: Any,
    to_fit: bool,
    has_controls: bool,
    design: Design,
) -> Panel:
    y, sensor, distribution, chain, lengths, labels, order, device, dtype, censored = given
    beside: Any = (
        each(lambda x: x.to(device), sensor) if distribution is None else in_doubles(distribution)
    )
    if counts is None:
        observed = observe(y, beside, lengths, pooled, device, weigh, censored)
    else:
        observed = _of_counts(counts, beside)
    sequences, emissions, offset, longest, complete, readings = observed
    shapes = {} if sensor is None else {"sensor": sensor.shape[:-2]}
    shapes |= {} if distribution is None else {"sensor": distribution.batch_shape[:-1]}
    axes = _AXES | ({"transition": 3, "known": 3} if has_controls else {})
    shapes |= {name: x.shape[: -axes[name]] for name, x in chain.items() if name in axes}
    batch = _batch_of(sequences, shapes, "y" if counts is None else "counts")
    if longest == 1 and lengths is None and "transition" in chain and not to_fit:
        doubt_column(y, sequences, pooled, arguments.common_batch(**shapes))
    names = labels.get("problems", ())
    if pooled or batch != (len(names),):
        labels.pop("problems", None)
    # In a log of moves, a last step without a symbol says that there was no move until then.
    is_trimmed = to_fit and not (complete or design.exact_times)
    panel = Panel(
        (sequences.trimmed() if is_trimmed else sequences).flatten(batch),
        flat(emissions, batch, 2),
        flat(offset, batch, 0),
        each(lambda x: flat(x, batch, 2), sensor),
        Extent(flat(sequences.lengths, batch, 1), longest, batch, pooled, names),
        dtype,
        order,
        labels,
        chain,
        design,
        is_listed=not to_fit and (isinstance(y, Ragged) or is_list_of_sequences(y)),
        words=None if counts is None else flat(counts._counts(), batch, 1),
        window=None if counts is None else counts.window,
        distribution=distribution,
        readings=each(lambda x: flat(x, batch, 2), readings),
    )
    if to_fit:
        _refuse_too_few(panel, complete)
    return panel


def _to_fit(sensor: Any) -> Float[Tensor, "*batch X Y"]:
    sensor = arguments.probabilities(sensor, "sensor", 2, CPU)
    # Rounding may leave an entry just below zero; its gradient is kept.
    return arguments.normalised(sensor - sensor.detach().clamp(max=0))


def _of_counts(counts: WindowCounts, sensor: Float[Tensor, "*batch X Y"] | None) -> Observed:
    if sensor is None:
        raise TypeError("counts of symbols need their sensor")
    if sensor.shape[-1] != counts.symbols:
        raise ValueError(f"sensor has {sensor.shape[-1]} symbols, but counts has {counts.symbols}")
    none = torch.zeros((*counts._counts().shape[:-1], 1), dtype=torch.int64, device=CPU)
    empty = unweighted(sensor.new_zeros(0, dtype=torch.int8), none, none)
    return Observed(empty, emission_table(sensor), sensor.new_zeros(()), 0, True)


def _batch_of(data: Sequences, shapes: dict[str, torch.Size], name: str) -> tuple[int, ...]:
    *of_data, sequences = data.starts.shape
    batch = arguments.common_batch(**{name: tuple(of_data)}, **shapes)
    if sequences > 1 and batch[-1:] == (sequences,) and of_data[-1:] != [sequences]:
        argument = next(key for key, shape in shapes.items() if shape[-1:] == (sequences,))
        warn(
            f"{argument} has as many items as y has sequences, {sequences}, but with pooled=True "
            "these are so many problems, each of all the sequences, and not one item for each "
            "sequence. To give each sequence its own sensor, or to weigh its first state, pass "
            "Evidence; if separate problems are meant, expand y to their batch shape"
        )
    return batch


def _refuse_too_few(panel: Panel, complete: bool) -> None:
    """Trimmed sequences that are not empty end in an observed step."""
    if panel.words is not None:
        if not panel.words[:, panel.sensor.shape[2] :].any():
            raise ValueError("counts has too few observations: it holds no two adjacent symbols")
        return
    sequences = panel.sequences
    if not sequences.weights.numpy().any():
        raise ValueError("weights are all zero: give some sequence a positive one")
    ends = np.count_nonzero(lengths := sequences.lengths.numpy())
    if lengths.max() < 2 or not (complete or ends >= 2 or _shows_two_steps(sequences)):
        cause = "a transition needs a sequence with at least two observed steps"
        hint = COLUMN if panel.extent.longest == 1 else "Time is the last axis of y"
        raise TooFewObservationsError(f"y has too few observations: {cause}. {hint}", cause=cause)


def _shows_two_steps(sequences: Sequences) -> bool:
    seen = accumulate(int((x >= 0).count_nonzero()) for x in sequences.codes.split(_AT_A_GLANCE))
    return any(count >= 2 for count in seen)


def _with_censored(panel: Panel) -> Panel:
    rows, plain = censored_rows(panel.design.censored, panel.labels, panel.states)
    emissions = torch.cat([panel.emissions, rows.to(panel.device).expand(len(panel), -1, -1)], 1)
    return replace(panel, emissions=emissions, design=replace(panel.design, censored=plain))


def _clustered(panel: Panel) -> Panel:
    if np.count_nonzero(panel.sequences.lengths.numpy(), 1).min() < 2:
        raise ValueError(
            "clustered=True takes the errors from the spread between a problem's sequences, but "
            "there is only one: pass several, with pooled=True"
        )
    return replace(panel, clustered=True)
