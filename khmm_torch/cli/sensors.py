"""The sensor of khmm-fit, from --sensor or from --calibration."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from khmm_torch.data.calibration import Calibration
from khmm_torch.data.matching import Labels, shortened
from khmm_torch.data.naming import present, with_labels
from khmm_torch.inference.device_choice import named_device
from khmm_torch.io.calibration import read_calibration
from khmm_torch.io.grid import small_table
from khmm_torch.io.labelling import Layout
from khmm_torch.io.sensor import Sensor, sensor_and_cases
from khmm_torch.io.source import Source
from khmm_torch.status import Status


class GivenSensor(NamedTuple):
    """`argument` is a tensor or a `Calibration`. `doubts` are flags that only the file shows.

    The symbols are `in_order` if they stand as the user gave them, so that numbers can count them.
    """

    sensor: Sensor
    argument: Any
    in_order: bool
    status: Status = Status.OK
    score_columns: Sequence[str] = ()  # in the order of the states


def given_sensor(options: Namespace, source: Callable[[str], Source]) -> GivenSensor:
    states, symbols = (str(x).split(",") if x else () for x in (options.states, options.symbols))
    if options.calibration is None:
        given = _from_matrix(options, symbols)
    else:
        labelled, observed = source(options.calibration), source(options.observations)
        counted, sensor, lacking, scores = read_calibration(labelled, states, symbols, observed)
        status = Status.FEW_LABELS if lacking else Status.OK
        given = GivenSensor(sensor, counted, bool(symbols or scores), status, scores)
    with_labels(given.argument, present(states=given.sensor.states, symbols=given.sensor.symbols))
    return given


def _from_matrix(options: Namespace, symbols: Sequence[str]) -> GivenSensor:
    header = options.sensor_header and options.sensor_header == "yes"
    with small_table(options.sensor, options.encoding, None) as table:
        layout, turned = Layout(header, options.label_column), options.transpose_sensor
        whole, cases = sensor_and_cases(table, layout, turned, options.counts, symbols or None)
    sensor, kept = _without(whole, options.missing)
    in_order = sensor.symbols == whole.symbols
    if not options.uncertain_sensor:
        device = named_device(options.device, len(sensor.matrix))
        return GivenSensor(sensor, torch.from_numpy(sensor.matrix).to(device), in_order)
    if cases is None:
        raise ValueError(
            f"--uncertain-sensor needs counts, but {options.sensor} holds shares: multiply each "
            "state's by the number of cases behind them"
        )
    sensor.notes.append(f"taken as counted from {cases[kept].sum():,.12g} cases")
    return GivenSensor(sensor, Calibration.from_counts(cases[kept]), in_order)


def _without(sensor: Sensor, missing: Sequence[str]) -> tuple[Sensor, Any]:
    """A code for a missing step is neither a state nor a symbol. With the index of what is kept."""
    axes = sensor.states, sensor.symbols
    dropped = [{Labels(labels).find(code) for code in missing} for labels in axes]
    places = [[i for i in range(len(x)) if i not in y] for x, y in zip(axes, dropped, strict=True)]
    states, symbols = ([x[i] for i in left] for x, left in zip(axes, places, strict=True))
    matrix = sensor.matrix[kept := np.ix_(*places)]
    if matrix.shape == sensor.matrix.shape:
        return sensor, kept
    if min(matrix.shape) < 2 or not matrix.any(1).all():
        cause = "leaves the sensor a state that shows no symbol, or fewer than two of either"
        raise ValueError(f"--missing {shortened(missing)} {cause}: is that code a real symbol?")
    for kind, old, new in (("row", axes[0], states), ("column", axes[1], symbols)):
        if gone := [label for label in old if label not in new]:
            sensor.notes.append(f"the {kind} of {shortened(gone)} was left out, for --missing")
    return Sensor(matrix / matrix.sum(1, keepdims=True), states, symbols, sensor.notes), kept
