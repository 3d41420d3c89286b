"""What a `Calibration` adds to a panel."""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.arguments import normalised
from khmm_torch.data.calibration import Calibration
from khmm_torch.data.error_runs import error_runs
from khmm_torch.data.exact_entry import is_exact
from khmm_torch.data.naming import LabelledMatrix, labels_of
from khmm_torch.data.packing import with_sensor
from khmm_torch.data.panel import Panel
from khmm_torch.runtime.batches import flat
from khmm_torch.runtime.devices import CPU


def as_counted(calibration: Calibration) -> LabelledMatrix:
    """No count of zero makes a symbol impossible."""
    counts = calibration.counts
    return LabelledMatrix(normalised(counts + 1 / counts.shape[-1]).numpy(), labels_of(calibration))


def with_cases(panel: Panel, calibration: Calibration) -> Panel:
    """The panel's sensor is zero wherever it is held at zero, and positive elsewhere."""
    counts = calibration.counts
    tables = zip(
        calibration._problems(), counts.numpy().reshape(-1, *counts.shape[-2:]), strict=True
    )
    found = [x is not None and error_runs(x, table).are_dependent for x, table in tables]
    in_runs = torch.tensor(np.reshape(found, counts.shape[:-2]), device=CPU)
    cases = flat(counts, panel.batch, 2)
    panel = replace(panel, cases=cases, errs_in_runs=flat(in_runs, panel.batch, 0))
    if not panel.exact_entry:
        return panel
    sensor = normalised(panel.sensor * _may_emit(cases, panel.exact_entry))
    return replace(panel, sensor=sensor, emissions=with_sensor(panel.emissions, sensor))


def _may_emit(
    cases: Float[Tensor, "problems X Y"], exact_entry: list[int]
) -> Bool[Tensor, "problems X Y"]:
    """A state of exact entry is never confused with another, unless the calibration shows it."""
    exact = is_exact(exact_entry, cases.shape[1])[:, None]
    shows_entry = ((cases > 0) & exact).any(1, keepdim=True)
    return (exact == shows_entry) | (cases > 0)
