"""What khmm-fit does: from its options to an answer."""

import json
import warnings
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

from khmm_torch.cli import export
from khmm_torch.cli.answer import answer, as_text
from khmm_torch.cli.console import printable
from khmm_torch.cli.sensors import given_sensor, is_counted, refuse_foreign_options
from khmm_torch.data import errors
from khmm_torch.data.arguments import confidence_level, non_negative
from khmm_torch.data.known import checked_known
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.estimators.baum_welch import baum_welch
from khmm_torch.estimators.fit import fit
from khmm_torch.estimators.moments.estimator import method_of_moments
from khmm_torch.estimators.robust.estimator import fit_robust
from khmm_torch.estimators.two_step import two_step
from khmm_torch.estimators.windows.estimator import fit_counts
from khmm_torch.io import observations
from khmm_torch.io.known import parse_initial, probability, read_known, state_number
from khmm_torch.io.labels import Labels, shortened
from khmm_torch.io.observations import Recording
from khmm_torch.io.readers import reader_for
from khmm_torch.io.sensor import Sensor
from khmm_torch.io.source import Hints, Source, opened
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
    "robust": fit_robust,
}
# The steps times X² from which a method takes long enough to be worth a progress bar.
_WORTH_PROGRESS = {"fit": 7_500_000, "em": 375_000}


def run(options: Namespace) -> None:
    _check(options)
    hints = Hints(**{name: getattr(options, name) for name in Hints._fields})
    # The output states every flag in words.
    quiet = warnings.catch_warnings(action="ignore", category=EstimateWarning)
    with memory_budget(options.memory_gb), quiet, ExitStack() as files:
        source = cache(lambda path: files.enter_context(opened(path, [], hints)))
        sensor, argument, doubts = given_sensor(options, source)
        common: dict[str, Any] = {"known": _known(options, sensor.states)}
        if options.method != "robust":
            common["pseudocount"] = options.pseudocount
        initial = parse_initial(options.initial, sensor.states)
        data, notes = _read(options, source(options.observations), sensor)
        if isinstance(data, WindowCounts):
            estimate = fit_counts(data, argument, **common)
        else:
            estimate = _fit(options, data, sensor, argument, initial=initial, **common)
        estimate, test = replace(estimate, status=estimate.status | doubts), None
        if options.method != "robust":
            y = data if isinstance(data, WindowCounts) else _on_device(options, data)
            test = goodness_of_fit(y, estimate)
        inputs, other = (
            {str(options.observations): notes},
            str(options.sensor or options.calibration),
        )
        inputs[other] = list(dict.fromkeys(inputs.get(other, []) + sensor.notes))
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
    robust, exact = options.method == "robust", options.method not in ("fit", "robust")
    refusals = {
        "--decode needs --out DIR to write to": decode and not options.out,
        "--decode needs whole sequences, which --method windows does not keep": decode and windows,
        "--method windows has no use for --initial": options.initial is not None and windows,
        "--window belongs to --method windows": options.window is not None and not windows,
        "--pseudocount needs a --method other than robust": options.pseudocount and robust,
        "--uncertain-sensor needs --method fit or robust": options.uncertain_sensor and exact,
    }
    if message := next(filter(refusals.get, refusals), None):
        raise ValueError(message)
    refuse_foreign_options(options)
    if options.out:
        inputs = [options.observations, options.sensor, options.calibration, options.known]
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


def _read(
    options: Namespace, file: Source, sensor: Sensor
) -> tuple[Recording | WindowCounts, list[str]]:
    source = file.with_symbols(sensor.symbols)
    try:
        reader = reader_for(source)
        # An array's numbers may stand for the symbols in order, but nobody chose this order.
        if options.calibration and not options.symbols and source.labels.labels != sensor.symbols:
            cause = "holds numbers, but the calibration names its symbols"
            raise ValueError(f"{source.name} {cause}: list those for 0, 1, ... with --symbols")
        if options.method == "windows":
            counts = WindowCounts(len(sensor.symbols), options.window)
            return observations.count(reader, counts, progress=True)
        recording = observations.load(reader, progress=True)
        source.require_legible(recording.names if options.decode else [])
        return recording, recording.notes
    except errors.UnknownSymbolError as error:
        if options.calibration is not None:
            raise ValueError(
                f"{source.name} has the symbol {error.symbol!r}, which the calibration never "
                f"shows: its symbols are {shortened(sensor.symbols)}. Use the same labels in both, "
                "or list all symbols with --symbols"
            ) from None
        if Labels(sensor.states).find(error.symbol) is None:
            raise
        remedy = "if the sensor is transposed, use --transpose-sensor"
        raise ValueError(f"{error}. That label is a state of the sensor: {remedy}") from None


def _on_device(options: Namespace, data: Recording) -> list[Any]:
    """A matrix takes the work to its device, but a calibration follows the symbols."""
    device = named_device(options.device)
    if device.type == "cpu" or not is_counted(options):
        return data.sequences
    return [torch.from_numpy(sequence).to(device) for sequence in data.sequences]


def _fit(
    options: Namespace, data: Recording, sensor: Sensor, argument: Any, **arguments: Any
) -> Estimate:
    if work := _WORTH_PROGRESS.get(options.method):
        arguments["progress"] = sum(map(len, data.sequences)) * len(sensor.states) ** 2 > work
    try:
        y = _on_device(options, data)
        return _ESTIMATORS[options.method](y, argument, pooled=True, **arguments)
    except errors.TooFewObservationsError as error:
        raise ValueError(f"the file has too few observations: {error.cause}") from None
    except errors.ImpossibleObservationError as error:
        step, name = data.first_steps[error.sequence] + error.step, data.names[error.sequence]
        raise ValueError(
            f"{options.observations}: the symbol at step {step} of sequence {name!r} is "
            f"impossible: {error.cause}. Check the zeros in the sensor, --initial and the held "
            "entries"
        ) from None
