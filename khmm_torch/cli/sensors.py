"""The sensor of khmm-fit, from --sensor or from --calibration."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from khmm_torch.data.calibration import Calibration
from khmm_torch.io.calibration import read_calibration
from khmm_torch.io.grid import small_table
from khmm_torch.io.labelling import Layout
from khmm_torch.io.sensor import Sensor, sensor_and_cases
from khmm_torch.io.source import Source
from khmm_torch.runtime.devices import named_device
from khmm_torch.status import Status

_OWN_OPTIONS = {
    "sensor": ("transpose_sensor", "counts", "sensor_header", "label_column", "uncertain_sensor"),
    "calibration": ("truth_column", "states"),
}


class GivenSensor(NamedTuple):
    """`argument` is a tensor or a `Calibration`. `doubts` are flags that only the file shows."""

    sensor: Sensor
    argument: Any
    doubts: Status = Status.OK


def is_counted(options: Namespace) -> bool:
    return options.calibration is not None or options.uncertain_sensor


def refuse_foreign_options(options: Namespace) -> None:
    for owner, names in _OWN_OPTIONS.items():
        for name in names if getattr(options, owner) is None else ():
            if getattr(options, name):
                raise ValueError(f"--{name.replace('_', '-')} belongs to --{owner}")


def given_sensor(options: Namespace, source: Callable[[str], Source]) -> GivenSensor:
    states, symbols = (str(x).split(",") if x else () for x in (options.states, options.symbols))
    if options.calibration is not None:
        calibration, sensor, lacking = read_calibration(
            source(options.calibration), states, symbols
        )
        return GivenSensor(sensor, calibration, Status.FEW_LABELS if lacking else Status.OK)
    header = options.sensor_header and options.sensor_header == "yes"
    sensor, cases = sensor_and_cases(
        small_table(options.sensor, options.encoding, None),
        Layout(header, options.label_column),
        options.transpose_sensor,
        options.counts,
        symbols or None,
    )
    if not options.uncertain_sensor:
        return GivenSensor(sensor, torch.from_numpy(sensor.matrix).to(named_device(options.device)))
    if cases is None:
        raise ValueError(
            f"--uncertain-sensor needs counts, but {options.sensor} holds shares: multiply each "
            "state's by the number of cases behind them"
        )
    sensor.notes.append(f"taken as counted from {cases.sum():,.12g} cases")
    return GivenSensor(sensor, Calibration.from_counts(cases))
