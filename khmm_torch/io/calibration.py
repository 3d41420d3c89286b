"""Reading a calibration: a table in long form, with the true state beside the sensor's symbol."""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from khmm_torch.data.calibration import FEW_CASES, Calibration
from khmm_torch.data.errors import UnknownSymbolError, UnshownStateError
from khmm_torch.data.observations import MISSING
from khmm_torch.io.grid import MOST_STATES, MOST_SYMBOLS
from khmm_torch.io.labels import Labels, folded, is_absent, number, shortened
from khmm_torch.io.observations import Recording, load
from khmm_torch.io.readers.long import COLUMN_NAMES, LongReader
from khmm_torch.io.sensor import Sensor
from khmm_torch.io.source import UNKNOWN, Hints, Source
from khmm_torch.io.table import tidy

_DOUBTFUL = ("none", "-1")  # these mark a missing step, but are labels in many tables too
_MOST_SHOWN = 12  # states or symbols of a matrix that the notes include


class CalibrationFile(NamedTuple):
    """`lacking` has the symbols that look like states, of which it has no case."""

    calibration: Calibration
    sensor: Sensor
    lacking: list[str]


class _Column(Source):
    """One column of a file. Unless its labels are given, it collects them as they come."""

    def __init__(self, source: Source, hints: Hints, role: str, given: Sequence[str]) -> None:
        super().__init__(source.path, source.name, Labels(given), hints)
        self.role, self.given, self.heading = role, bool(given), ""
        self.spellings: dict[str, set[str]] = {}
        self.doubtful: set[str] = set()
        self._codes: dict[str, int] = {}

    def code(self, cell: str) -> int:
        if self.given:
            return super().code(cell)
        if is_absent(label := tidy(cell)):
            self.doubtful |= {folded(label)}.intersection(_DOUBTFUL)
            return MISSING
        if label.casefold() == self.heading.casefold():
            return UNKNOWN  # the header again
        self.spellings.setdefault(folded(label), set()).add(label)
        if len(self.spellings) > (most := MOST_STATES if self.role == "states" else MOST_SYMBOLS):
            cause = f"the column {self.heading!r} has over {most} labels, the limit for {self.role}"
            raise self.table.error(None, f"{cause}: is it the right column?")
        return self._codes.setdefault(folded(label), len(self._codes))

    def unknown(self, where: str, cell: str, advice: str = "") -> UnknownSymbolError:
        cause = f"is not among the --{self.role}" if self.given else "is also its column's heading"
        return UnknownSymbolError(f"{where}: the label {tidy(cell)!r} {cause}", symbol=cell)

    def read(self) -> tuple[Recording, list[str]]:
        """With the label of each of its codes."""
        if (reader := LongReader.recognise(self)) is None:
            name = self.hints.symbol_column or COLUMN_NAMES["symbol"][0]
            option = "--truth-column" if self.role == "states" else "--symbol-column"
            header = max(self.records, key=lambda record: sum(map(bool, record.cells))).cells
            raise self.table.error(
                None,
                f"there is no column {name!r}, only {shortened(header)}. A calibration has a "
                f"header and a row per step: name the column of its {self.role} with {option}. "
                "For a confusion matrix, use --sensor FILE --uncertain-sensor",
            )
        self.heading = reader.symbol_heading
        recording = load(reader, progress=True)
        found = [min(x, key=lambda text: (len(text), text)) for x in self.spellings.values()]
        self.require_legible(found)
        return recording, self.labels.labels or found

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
    if zipfile.is_zipfile(source.path) and "counts.npy" in _members(source.path):
        cause = "is a saved Calibration, which has no labels"
        raise ValueError(f"{source.name} {cause}: give the table that it was made from")
    hints = source.hints._replace(rows=False)
    shown = _Column(source, hints, "symbols", symbols)
    seen, symbol_labels = shown.read()
    hints = hints._replace(symbol_column=hints.truth_column, truth_column=shown.heading)
    true = _Column(source, hints, "states", states)
    truth, state_labels = true.read()
    if true.heading == shown.heading:
        raise source.table.error(None, f"{true.heading!r} cannot hold both states and symbols")
    _refuse_doubtful(true, shown, state_labels, symbol_labels)

    rows, columns = _ordered(state_labels, symbol_labels, bool(states), bool(symbols))
    kept = [i for i, sequence in enumerate(truth.sequences) if sequence.max() >= 0]
    try:
        calibration = Calibration(
            _recoded([truth.sequences[i] for i in kept], state_labels, rows),
            _recoded([seen.sequences[i] for i in kept], symbol_labels, columns),
            shape=(len(rows), len(columns)),
        )
    except UnshownStateError as error:
        cause = f"it never shows the state {rows[error.state]!r} beside a symbol"
        raise source.table.error(None, f"{cause}, so its error rates are unknown") from None

    lacking = [x for x in columns if Labels(rows).find(x) is None]
    if states or len(lacking) > len(columns) - len(rows):  # the two have labels of their own
        lacking = []
    size = f"{int(calibration.counts.sum()):,} labelled steps in {len(kept):,} sequence"
    notes = [*seen.notes[:2], f"true states in {true.heading!r}: {size}{'s' * (len(kept) > 1)}"]
    notes += true.notes() + shown.notes()
    if rare := [x for x, n in zip(rows, calibration.counts.sum(1), strict=True) if n < FEW_CASES]:
        notes.append(f"it has under {FEW_CASES} cases of {shortened(rare)}")
    if lacking:
        notes.append(
            f"it never shows {shortened(lacking)} as a true state, so the chain has no such state; "
            "if that is right, list the states with --states"
        )
    table = calibration._table(rows, columns).splitlines()
    notes += table * (max(len(rows), len(columns)) <= _MOST_SHOWN) + [calibration._runs_in_words()]
    sensor = Sensor(calibration.matrix.numpy(), rows, columns, notes)
    return CalibrationFile(calibration, sensor, lacking)


def _members(archive: Path) -> list[str]:
    with zipfile.ZipFile(archive) as opened:
        return opened.namelist()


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
    """Where the symbols are named as the states are, every state is a symbol, in the same place."""
    states = states if states_given else sorted(states, key=_natural)
    if symbols_given:
        return states, symbols
    others = sorted((x for x in symbols if Labels(states).find(x) is None), key=_natural)
    return states, others if len(others) == len(symbols) else states + others


def _natural(label: str) -> tuple[float, list[tuple[int, str]]]:
    """Numbers by their value, and then N2 before N10."""
    runs = re.findall(r"\d+|\D+", label.casefold())
    value = number(label)
    return np.inf if value is None else value, [(len(x) * x.isdecimal(), x) for x in runs]


def _recoded(sequences: list[np.ndarray], labels: list[str], order: list[str]) -> list[np.ndarray]:
    codes = np.array([*map(Labels(order).find, labels), MISSING])
    return [codes[sequence] for sequence in sequences]
