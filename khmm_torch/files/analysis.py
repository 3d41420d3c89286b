"""What khmm-fit does: from its options to an answer."""

import json
import re
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import torch

import khmm_torch as khmm
from khmm_torch.arguments import ROUNDING, named_device, non_negative
from khmm_torch.console import printable
from khmm_torch.files import observations, output
from khmm_torch.files.known import parse_initial, probability, read_known, state_number
from khmm_torch.files.labels import Labels
from khmm_torch.files.layout import Columns
from khmm_torch.files.observations import Recording
from khmm_torch.files.sensor import Sensor

_STEPS_WORTH_PROGRESS = 300_000


def run(options: Namespace) -> None:
    _check(options)
    symbols = options.symbols and options.symbols.split(",")
    sensor = khmm.read_sensor(
        options.sensor,
        transpose=options.transpose_sensor,
        counts=options.counts,
        symbols=symbols,
        encoding=options.encoding,
    )
    matrix = torch.from_numpy(sensor.matrix).to(named_device(options.device))
    common = {"known": _known(options, sensor.states), "pseudocount": options.pseudocount}
    initial = parse_initial(options.initial, sensor.states)
    with khmm.memory_budget(options.memory_gb), warnings.catch_warnings():
        # The output states every flag in words.
        warnings.simplefilter("ignore", khmm.EstimateWarning)
        data, notes = _read(options, sensor)
        if isinstance(data, khmm.WindowCounts):
            estimate = khmm.fit_counts(data, matrix, **common)
            test = khmm.goodness_of_fit(data, estimate)
        else:
            estimate = _fit(options, data, matrix, initial, common)
            test = khmm.goodness_of_fit(data.sequences, estimate)
        inputs = {str(options.observations): notes, str(options.sensor): sensor.notes}
        answer = output.answer(estimate, test, sensor, options.level, inputs)
        print(
            json.dumps(answer, allow_nan=False)
            if options.json
            else printable(output.as_text(answer))
        )
        if options.out:
            decoded = data if options.decode and isinstance(data, Recording) else None
            output.write(options.out, answer, estimate, decoded)


def _check(options: Namespace) -> None:
    """Refuse what would otherwise fail only after the work."""
    windows = options.method == "windows"
    refusals = {
        "--level must lie between 0 and 1, such as 0.95": not 0 < options.level < 1,
        "--memory-gb must be a positive number": not 0 < options.memory_gb < np.inf,
        "--decode needs --out DIR to write to": options.decode and not options.out,
        "--decode needs whole sequences, which --method windows does not keep": options.decode
        and windows,
        "--method windows has no use for --initial": options.initial is not None and windows,
        "--window belongs to --method windows": options.window is not None and not windows,
    }
    for message, applies in refusals.items():
        if applies:
            raise ValueError(message)
    non_negative(options.pseudocount, "--pseudocount")
    if options.out:
        output.require_free(
            options.out, options.overwrite, [options.observations, options.sensor, options.known]
        )


def _known(options: Namespace, states: list[str]) -> np.ndarray:
    known = np.full((len(states), len(states)), np.nan)
    if options.known:
        known = read_known(options.known, states, options.encoding)
    for origin, target, value in options.hold:
        place = tuple(state_number(label, states, "--hold") for label in (origin, target))
        known[place] = probability(value, "--hold")
    for state, row in zip(states, known, strict=True):
        if np.nansum(row) > 1 + ROUNDING or row.sum() < 1 - ROUNDING:
            raise ValueError(
                f"the held entries from state {state!r} sum to {np.nansum(row):g}, but a whole "
                "row sums to one"
            )
    return known


def _read(options: Namespace, sensor: Sensor) -> tuple[Recording | khmm.WindowCounts, list[str]]:
    columns = Columns(options.sequence_column, options.step_column, options.symbol_column)
    how = (columns, options.rows, options.encoding, options.delimiter)
    try:
        with observations.opened(options.observations, sensor.symbols, *how) as source:
            if options.method == "windows":
                return observations.count(
                    source, khmm.WindowCounts(len(sensor.symbols), options.window), True
                )
            recording = observations.load(source, True)
            return recording, recording.notes
    except ValueError as error:
        unknown = re.search(r"unknown symbol '(.*?)';", str(error))
        if unknown and Labels(sensor.states).find(unknown[1]) is not None:
            hint = (
                "That label is a state of the sensor: if the sensor is transposed, use "
                "--transpose-sensor"
            )
            raise ValueError(f"{error}. {hint}") from None
        raise


def _fit(
    options: Namespace, data: Recording, sensor: torch.Tensor, initial: Any, common: dict
) -> khmm.Estimate:
    estimators: dict[str, Any] = {
        "fit": khmm.fit,
        "two-step": khmm.two_step,
        "moments": khmm.method_of_moments,
        "em": khmm.baum_welch,
    }
    if options.method in ("fit", "em"):
        work = (
            sum(map(len, data.sequences))
            * (len(sensor) / 5) ** 2
            * (20 if options.method == "em" else 1)
        )
        common = common | {"progress": work > _STEPS_WORTH_PROGRESS}
    try:
        return estimators[options.method](data.sequences, sensor, initial, pooled=True, **common)
    except ValueError as error:
        if not (
            found := re.search(r"sequence (\d+), step (\d+) is impossible: (.*?)\.", str(error))
        ):
            raise ValueError(re.sub(r"^y has (.*?)\. .*", r"the file has \1", str(error))) from None
        index, step = int(found[1]), int(found[2])
        raise ValueError(
            f"{options.observations}: the symbol at step {data.first_steps[index] + step} of "
            "sequence "
            f"{data.names[index]!r} is impossible: {found[3]}. Check the zeros in the sensor, "
            "--initial and the held entries"
        ) from None
