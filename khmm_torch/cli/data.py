"""The observations of khmm-fit: all its files as one panel, or as window counts."""

import operator
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from khmm_torch.cli.sensors import GivenSensor
from khmm_torch.data import errors
from khmm_torch.data.classes import coded, dropped_note
from khmm_torch.data.matching import Labels, natural, number, shortened, tidy
from khmm_torch.data.naming import AxisLabels
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.io import loading
from khmm_torch.io.array import counts_symbols, is_array
from khmm_torch.io.hints import option
from khmm_torch.io.levels import GROUPS, Levels
from khmm_torch.io.panel import FilePanel, joined
from khmm_torch.io.question import asked
from khmm_torch.io.sensor import Sensor
from khmm_torch.io.source import Source

Notes = dict[str, list[str]]  # for each file
_LEAST_LATE = 0.25  # the share of histories that begin before their first capture, at the least


class Data(NamedTuple):
    """The panel's groups count `groups`, and its covariates are those of `covariates`."""

    panel: FilePanel
    groups: list[str]
    covariates: AxisLabels

    def with_weight(self) -> "Data":
        """What is fitted. The other sequences are only decoded."""
        panel = self.panel.with_weight()
        groups = self.groups[: int(panel.groups.max()) + 1] if self.groups else []
        return self._replace(panel=panel, groups=groups)


def codes_of(options: Namespace, sensor: Sensor) -> list[str]:
    """What the numbers of a panel stand for."""
    return [*sensor.symbols, *(tidy(code) for code, _ in options.censored)]


def observation_files(options: Namespace) -> list[str]:
    files = [options.observations, *options.more]
    if len({Path(file).resolve() for file in files}) < len(files):
        raise ValueError("a file of observations is given twice, which would count it twice")
    return files


def count_files(
    options: Namespace, source: Callable[[str], Source], given: GivenSensor
) -> tuple[WindowCounts, Notes]:
    blank, parts, notes = WindowCounts(len(given.sensor.symbols), options.window), [], {}
    read = partial(loading.count, counts=blank, progress=True)
    for file in observation_files(options):
        with _of_sensor(options, source(file), given, {}) as observations:
            counts, notes[file] = asked(read, observations, _all_tables(options, source))
        parts.append(counts)
    return reduce(operator.add, parts), notes


def read_files(
    options: Namespace, source: Callable[[str], Source], given: GivenSensor
) -> tuple[Data, Notes]:
    panels, notes, levels = [], {}, dict[str, Levels]()
    for file in observation_files(options):
        with _of_sensor(options, source(file), given, levels) as observations:
            panel, notes[file] = asked(
                lambda x: loading.load(loading.reader_for(x), True),
                observations,
                _all_tables(options, source),
            )
        notes[file] += _notes(options, panel, given.sensor, levels)
        panels.append(panel)
    _refuse_other_clocks(panels)
    panel, groups, covariates = joined(panels), list[str](), AxisLabels()
    if options.group_column:
        panel, groups = _grouped(panel, levels[GROUPS].labels)
    if options.covariate:
        pairs = zip(options.covariate, panel.covariates.T, strict=True)
        columns = [_covariate(name, values, levels.get(name)) for name, values in pairs]
        values, covariates = coded(columns, {})
        panel = replace(panel, covariates=values)
    return Data(panel, groups, covariates), notes


def notes_on_classes(options: Namespace, labels: AxisLabels) -> list[str]:
    """As the estimate has them, which knows those that govern no move."""
    notes = [
        f"the classes of {name!r} are set against {str(x).removeprefix(f'{name}=')!r}"
        for name in options.covariate
        for x in labels.get("baselines", ())
        if str(x).startswith(f"{name}=")
    ]
    return notes + [dropped_note(x) for x in [labels.get("dropped")] if x]


def _all_tables(options: Namespace, source: Callable[[str], Source]) -> Iterator[Source]:
    """Those for which the options on columns hold."""
    return map(source, filter(None, [*observation_files(options), options.calibration]))


def _covariate(name: str, values: np.ndarray, levels: Levels | None) -> pd.Series:
    if levels is None:
        return pd.Series(values, name=name)
    classes = pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), levels.labels)
    ordered = classes.reorder_categories(sorted(levels.labels, key=natural))
    return pd.Series(ordered.remove_unused_categories(), name=name)


@contextmanager
def _of_sensor(
    options: Namespace, file: Source, given: GivenSensor, levels: dict[str, Levels]
) -> Iterator[Source]:
    """Within it, an unknown symbol is put in the terms of the sensor's own file."""
    sensor = given.sensor
    hints = file.hints
    if columns := given.score_columns:
        if is_array(file):
            raise ValueError(
                f"--score-columns needs a table with a header, and {file.name} is none"
            )
        hints = hints._replace(symbol_column=columns[0], score_columns=columns)
    source = Source(file.file, codes_of(options, sensor), hints, levels)
    # An array's numbers may stand for the symbols in order, but nobody chose this order.
    if not given.in_order and counts_symbols(source):
        cause = "the calibration names its symbols: list those for 0, 1, ... with --symbols"
        cause = cause if options.calibration else "--missing names a symbol: give its number"
        raise ValueError(f"{source.name} holds numbers, but {cause}")
    try:
        yield source
    except errors.UnknownSymbolError as error:
        if options.calibration is not None:
            raise ValueError(
                f"{source.name} has the symbol {error.symbol!r}, which the calibration never "
                f"shows: its symbols are {shortened(sensor.symbols)}. Use the same labels in both, "
                f"or list all symbols with --symbols; if it marks a step that passed unseen, use "
                f"{option('missing', error.symbol)}, which allows every state; if it rules some "
                f"out, use {option('censored', error.symbol)} STATE,STATE"
            ) from None
        if Labels(sensor.states).find(error.symbol) is None:
            raise
        remedy = "if the sensor is transposed, use --transpose-sensor"
        raise ValueError(f"{error}. That label is a state of the sensor: {remedy}") from None


def _refuse_other_clocks(panels: list[FilePanel]) -> None:
    origins = [panel.origins[0] for panel in panels]
    kinds = {(x.clock.are_dates, x.clock.unit): x.file for x in origins if x.clock}
    if len({unit for _, unit in kinds}) > 1 or (len(kinds) > 1 and panels[0].times is not None):
        files = " and ".join(list(kinds.values())[:2])
        raise ValueError(f"{files} count time in different units: give one with --step-size")


def _grouped(panel: FilePanel, labels: list[str]) -> tuple[FilePanel, list[str]]:
    """In the order of their labels, those of no weight last. Empty ones are left out."""
    weights = np.bincount(panel.groups, panel.weights)
    found = np.flatnonzero(np.bincount(panel.groups)).tolist()
    found.sort(key=lambda group: (not weights[group], natural(labels[group])))
    if np.count_nonzero(weights) < 2:
        raise ValueError(f"--group-column needs two groups, but there is only {labels[found[0]]!r}")
    places = np.zeros(len(labels), panel.groups.dtype)
    places[found] = range(len(found))
    return replace(panel, groups=places[panel.groups]).by_group(), [labels[i] for i in found]


def _notes(
    options: Namespace, panel: FilePanel, sensor: Sensor, levels: Collection[str]
) -> list[str]:
    notes = []
    if panel.weights is not None and (panel.weights % 1).any() and not options.clustered:
        notes.append(
            "the weights count as numbers of sequences; for survey weights, use --clustered"
        )
    for place, name in enumerate(options.covariate):
        codes = [x for x in options.missing if (panel.covariates[:, place] == number(x)).any()]
        if options.carry_forward and (empty := np.isnan(panel.covariates[:, place]).sum()):
            notes.append(f"the covariate {name!r} takes its last value at {empty:,} steps")
        if codes and name not in levels:
            notes.append(
                f"the covariate {name!r} has the value {shortened(codes)}, which was taken as a "
                "number: --missing is for symbols, so replace it if it is unknown"
            )
    for symbol in np.flatnonzero((sensor.matrix == 1).any(0) & ((sensor.matrix > 0).sum(0) > 1)):
        if options.skip_leading is None and _are_capture_histories(
            next(panel.parts()), int(symbol)
        ):
            label = sensor.symbols[symbol]
            notes.append(
                f"many sequences begin with {label!r}, and none has only that: if they are capture "
                f"histories, use {option('skip-leading', label)}, or survival is overestimated"
            )
    return notes


def _are_capture_histories(panel: FilePanel, unseen: int) -> bool:
    is_late = panel.codes[panel.lengths.cumsum() - panel.lengths] == unseen
    return is_late.mean() >= _LEAST_LATE and len(panel.without_leading(unseen)) == len(panel)
