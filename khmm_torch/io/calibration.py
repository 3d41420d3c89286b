"""Reading a calibration: a table in long form, with the true state beside the sensor's symbol."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from khmm_torch.data.calibration import FEW_CASES, Calibration
from khmm_torch.data.columns import COLUMN_NAMES, in_words
from khmm_torch.data.errors import UnknownSymbolError, UnshownStateError
from khmm_torch.data.matching import (
    Labels,
    folded,
    is_absent,
    like_states,
    natural,
    number,
    shortened,
    tidy,
)
from khmm_torch.data.observations import MISSING
from khmm_torch.io.grid import MOST_STATES, MOST_SYMBOLS
from khmm_torch.io.hints import Hints
from khmm_torch.io.loading import load
from khmm_torch.io.readers.long import HEADER_ROWS, LongReader
from khmm_torch.io.sensor import Sensor
from khmm_torch.io.source import UNKNOWN, Source

_DOUBTFUL = ("none", "-1")  # these mark a missing step, but are labels in many tables too


class CalibrationFile(NamedTuple):
    """`lacking` has the symbols that look like states, of which it has no case."""

    calibration: Calibration
    sensor: Sensor
    lacking: list[str]


class _Column(Source):
    """One column of a file. Unless its labels are given, it collects them as they come."""

    def __init__(self, source: Source, hints: Hints, role: str, given: Sequence[str]) -> None:
        super().__init__(source.file, Labels(given), hints, {})
        self.role, self.given, self.heading = role, bool(given), ""
        self.spellings: dict[str, set[str]] = {}
        self.doubtful: set[str] = set()
        self._codes: dict[str, int] = {}

    def code(self, cell: str) -> int:
        if self.given or not self.heading or self.is_said_missing(cell):
            return super().code(cell)
        if is_absent(label := tidy(cell)):
            self.doubtful |= {folded(label)}.intersection(_DOUBTFUL)
            return MISSING
        if label.casefold() == self.heading and not label.isdecimal():
            return UNKNOWN  # the header again
        self.spellings.setdefault(folded(label), set()).add(label)
        if len(self.spellings) > (most := MOST_STATES if self.role == "states" else MOST_SYMBOLS):
            cause = f"the column {self.heading!r} has over {most} labels, the limit for {self.role}"
            raise self.table.error(None, f"{cause}: is it the right column?")
        return self._codes.setdefault(folded(label), len(self._codes))

    def unknown(self, where: str, cell: str, advice: str = "") -> UnknownSymbolError:
        cause = f"is not among the --{self.role}" if self.given else "is also its column's heading"
        return UnknownSymbolError(f"{where}: the label {tidy(cell)!r} {cause}", symbol=cell)

    def read(self) -> tuple[list[np.ndarray], list[str], list[str]]:
        """Its sequences, the label of each of their codes, and notes."""
        given = self.hints.symbol_column
        is_there = not given or given.isdecimal() or _has_column(self, given)
        if not is_there or (reader := LongReader.recognise(self)) is None:
            option = "--truth-column" if self.role == "states" else "--symbol-column"
            header = max(self.records, key=lambda record: sum(map(bool, record.cells))).cells
            raise self.table.error(
                None,
                f"there is no column {given or COLUMN_NAMES['symbol'][0]!r}, only "
                f"{shortened(header)}. A calibration has a header and a row per step: name the "
                f"column of its {self.role} with {option}. For a confusion matrix, use --sensor "
                "FILE --uncertain-sensor",
            )
        if reader.clock is None:
            self.hints = self.hints._replace(step_size=None)
        self.heading = reader.symbol_heading
        panel, notes = load(reader, progress=True)
        found = [min(x, key=lambda text: (len(text), text)) for x in self.spellings.values()]
        self.require_legible(found)
        return panel.with_weight().sequences, self.labels.labels or found, notes

    def notes(self) -> list[str]:
        remedy = f"list all {self.role} with --{self.role}"
        notes = [
            f"{word!r} in {self.heading!r} was read as missing; if it is a label, {remedy}"
            for word in sorted(self.doubtful)
        ]
        return notes + [
            f"{' and '.join(map(repr, sorted(texts)))} were read as one; if they differ, {remedy}"
            for texts in self.spellings.values()
            if len(texts) > 1 and number(min(texts)) is None
        ]


def read_calibration(
    source: Source, states: Sequence[str] = (), symbols: Sequence[str] = ()
) -> CalibrationFile:
    """Labels that are not given are those of the file, in the order of their names or numbers."""
    shown = _Column(source, hints := _column_hints(source), "symbols", symbols)
    seen, symbol_labels, notes = shown.read()
    hints = hints._replace(symbol_column=hints.truth_column, truth_column=shown.heading)
    true = _Column(source, hints, "states", states)
    truth, state_labels, _ = true.read()
    if true.heading == shown.heading:
        raise source.table.error(None, f"{true.heading!r} cannot hold both states and symbols")
    _refuse_doubtful(true, shown, state_labels, symbol_labels)

    rows, columns = _ordered(state_labels, symbol_labels, bool(states), bool(symbols))
    kept = [i for i, sequence in enumerate(truth) if sequence.max() >= 0]
    try:
        calibration = Calibration(
            _recoded([truth[i] for i in kept], state_labels, rows),
            _recoded([seen[i] for i in kept], symbol_labels, columns),
            shape=(len(rows), len(columns)),
        )
    except UnshownStateError as error:
        cause = f"it never shows the state {rows[error.state]!r} beside a symbol"
        raise source.table.error(None, f"{cause}, so its error rates are unknown") from None

    lacking = [x for x in columns if Labels(rows).find(x) is None]
    if states or len(lacking) > len(columns) - len(rows):  # the two have labels of their own
        lacking = []
    size = f"{int(calibration.counts.sum()):,} labelled steps in {len(kept):,} sequence"
    notes = [*notes[:2], f"true states in {true.heading!r}: {size}{'s' * (len(kept) > 1)}"]
    notes += true.notes() + shown.notes()
    if rare := [x for x, n in zip(rows, calibration.counts.sum(1), strict=True) if n < FEW_CASES]:
        notes.append(f"it has under {FEW_CASES} cases of {shortened(rare)}")
    if lacking:
        notes.append(
            f"it never shows {shortened(lacking)} as a true state, so the chain has no such state; "
            "if that is right, list the states with --states"
        )
    cases = (f"{x} {n:,.0f}" for x, n in zip(rows, calibration.counts.sum(1), strict=True))
    notes += [f"cases of each state: {shortened(list(cases))}", calibration._runs_in_words()]
    sensor = Sensor(calibration.matrix.numpy(), rows, columns, notes)
    return CalibrationFile(calibration, sensor, lacking)


def _column_hints(source: Source) -> Hints:
    """Of the options for the observations, those that a calibration can follow."""
    hints = source.hints._replace(rows=False, columns=None, covariate=(), skip_leading=None)
    optional = ("time_column", "group_column", "weight_column")
    absent: dict[str, Any] = {
        x: None for x in optional if not _has_column(source, getattr(hints, x))
    }
    return hints._replace(**absent)


def _has_column(source: Source, name: str | None) -> bool:
    cells = {in_words(x) for record in source.records[:HEADER_ROWS] for x in record.cells}
    return name is not None and not name.isdecimal() and in_words(name) in cells


def _refuse_doubtful(true: _Column, shown: _Column, states: list[str], symbols: list[str]) -> None:
    if "none" in true.doubtful & shown.doubtful:
        cause = "'none' may be a label, or may mark a missing step"
        raise true.table.error(None, f"{cause}: list the labels with --states and --symbols")
    for column, labels in ((true, states), (shown, symbols)):
        if len(labels) < 2:
            found = f"only the label {labels[0]!r}" if labels else "no labels"
            cause = f"the column {column.heading!r} has {found}, and a calibration needs two"
            raise column.table.error(None, "; ".join([cause, *column.notes()]))


def _ordered(
    states: list[str], symbols: list[str], states_given: bool, symbols_given: bool
) -> tuple[list[str], list[str]]:
    states = states if states_given else sorted(states, key=natural)
    return states, symbols if symbols_given else like_states(states, sorted(symbols, key=natural))


def _recoded(sequences: list[np.ndarray], labels: list[str], order: list[str]) -> list[np.ndarray]:
    codes = np.array([*map(Labels(order).find, labels), MISSING])
    return [codes[sequence] for sequence in sequences]
