"""What khmm-fit does: from its options to an answer."""

import json
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import torch

from khmm_torch.cli import export
from khmm_torch.cli.answer import answer, as_text
from khmm_torch.cli.console import printable
from khmm_torch.data import errors
from khmm_torch.data.arguments import confidence_level, non_negative
from khmm_torch.data.known import checked_known
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.estimators.baum_welch import baum_welch
from khmm_torch.estimators.fit import fit
from khmm_torch.estimators.moments.estimator import method_of_moments
from khmm_torch.estimators.two_step import two_step
from khmm_torch.estimators.windows.estimator import fit_counts
from khmm_torch.io import observations
from khmm_torch.io.known import parse_initial, probability, read_known, state_number
from khmm_torch.io.labels import Labels
from khmm_torch.io.observations import Recording
from khmm_torch.io.readers import reader_for
from khmm_torch.io.sensor import Sensor, read_sensor
from khmm_torch.io.source import Hints, opened
from khmm_torch.results.estimate import Estimate
from khmm_torch.results.goodness import goodness_of_fit
from khmm_torch.runtime.devices import named_device
from khmm_torch.runtime.memory import checked_budget, memory_budget
from khmm_torch.status import EstimateWarning

_ESTIMATORS: dict[str, Any] = {
    "fit": fit,
    "two-step": two_step,
    "moments": method_of_moments,
    "em": baum_welch,
}
# The steps times X² from which a method takes long enough to be worth a progress bar.
_WORTH_PROGRESS = {"fit": 7_500_000, "em": 375_000}


def run(options: Namespace) -> None:
    _check(options)
    symbols = options.symbols and options.symbols.split(",")
    sensor = read_sensor(
        options.sensor,
        transpose=options.transpose_sensor,
        counts=options.counts,
        symbols=symbols,
        header=options.sensor_header and options.sensor_header == "yes",
        label_column=options.label_column,
        encoding=options.encoding,
    )
    matrix = torch.from_numpy(sensor.matrix).to(named_device(options.device))
    common = {"known": _known(options, sensor.states), "pseudocount": options.pseudocount}
    initial = parse_initial(options.initial, sensor.states)
    # The output states every flag in words.
    quiet = warnings.catch_warnings(action="ignore", category=EstimateWarning)
    with memory_budget(options.memory_gb), quiet:
        data, notes = _read(options, sensor)
        if isinstance(data, WindowCounts):
            estimate = fit_counts(data, matrix, **common)
        else:
            estimate = _fit(options, data, matrix, initial=initial, **common)
        test = goodness_of_fit(data if isinstance(data, WindowCounts) else data.sequences, estimate)
        inputs = {str(options.observations): notes, str(options.sensor): sensor.notes}
        result = answer(estimate, test, sensor, options.level, inputs)
        print(json.dumps(result, allow_nan=False) if options.json else printable(as_text(result)))
        if options.out:
            decoded = data if options.decode and isinstance(data, Recording) else None
            export.write(options.out, result, estimate, decoded)


def _check(options: Namespace) -> None:
    """Refuse what would otherwise fail only after the work."""
    confidence_level(options.level, "--level")
    checked_budget(options.memory_gb, "--memory-gb")
    non_negative(options.pseudocount, "--pseudocount")
    windows, decode = options.method == "windows", options.decode
    refusals = {
        "--decode needs --out DIR to write to": decode and not options.out,
        "--decode needs whole sequences, which --method windows does not keep": decode and windows,
        "--method windows has no use for --initial": options.initial is not None and windows,
        "--window belongs to --method windows": options.window is not None and not windows,
    }
    if message := next(filter(refusals.get, refusals), None):
        raise ValueError(message)
    if options.out:
        inputs = [options.observations, options.sensor, options.known]
        export.require_free(options.out, options.overwrite, inputs)


def _known(options: Namespace, states: list[str]) -> np.ndarray:
    known = np.full((len(states), len(states)), np.nan)
    if options.known:
        known = read_known(options.known, states, options.encoding)
    for origin, target, value in options.hold:
        place = tuple(state_number(label, states, "--hold") for label in (origin, target))
        known[place] = probability(value, "--hold")
    try:
        checked_known(known, len(states))
    except errors.HeldRowError as error:
        cause = f"the held entries from state {states[error.row]!r} sum to {error.total:g}"
        raise ValueError(f"{cause}, but a whole row sums to one") from None
    return known


def _read(options: Namespace, sensor: Sensor) -> tuple[Recording | WindowCounts, list[str]]:
    hints = Hints(**{name: getattr(options, name) for name in Hints._fields})
    try:
        with opened(options.observations, sensor.symbols, hints) as source:
            if options.method == "windows":
                counts = WindowCounts(len(sensor.symbols), options.window)
                return observations.count(reader_for(source), counts, progress=True)
            recording = observations.load(reader_for(source), progress=True)
            source.require_legible(recording.names if options.decode else [])
            return recording, recording.notes
    except errors.UnknownSymbolError as error:
        if Labels(sensor.states).find(error.symbol) is None:
            raise
        remedy = "if the sensor is transposed, use --transpose-sensor"
        raise ValueError(f"{error}. That label is a state of the sensor: {remedy}") from None


def _fit(options: Namespace, data: Recording, sensor: torch.Tensor, **arguments: Any) -> Estimate:
    if work := _WORTH_PROGRESS.get(options.method):
        arguments["progress"] = sum(map(len, data.sequences)) * len(sensor) ** 2 > work
    try:
        return _ESTIMATORS[options.method](data.sequences, sensor, pooled=True, **arguments)
    except errors.TooFewObservationsError as error:
        raise ValueError(f"the file has too few observations: {error.cause}") from None
    except errors.ImpossibleObservationError as error:
        step, name = data.first_steps[error.sequence] + error.step, data.names[error.sequence]
        raise ValueError(
            f"{options.observations}: the symbol at step {step} of sequence {name!r} is "
            f"impossible: {error.cause}. Check the zeros in the sensor, --initial and the held "
            "entries"
        ) from None
