"""Reading a calibration: a table in long form, with the true state beside the sensor's symbol."""

import itertools
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from khmm_torch.data.calibration import FEW_CASES, Calibration
from khmm_torch.data.faults import Choice, TableError
from khmm_torch.data.matching import (
    UNKNOWN,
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
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.scores import Scores, named_states, places_of
from khmm_torch.io.axes import names_states
from khmm_torch.io.grid import MOST_STATES, MOST_SYMBOLS
from khmm_torch.io.header import header_at
from khmm_torch.io.hints import Hints
from khmm_torch.io.layouts.long import long
from khmm_torch.io.levels import Levels
from khmm_torch.io.loading import load
from khmm_torch.io.question import asked
from khmm_torch.io.reader import Reader
from khmm_torch.io.sensor import Sensor
from khmm_torch.io.source import Source
from khmm_torch.status import EstimateWarning

_DOUBTFUL = ("none", "-1")  # these mark a missing step, but are labels in many tables too


class CalibrationFile(NamedTuple):
    """`lacking` has the symbols that look like states, of which it has no case.

    Any `score_columns` are in the order of the states.
    """

    calibration: Calibration
    sensor: Sensor
    lacking: list[str]
    score_columns: list[str]


class _Column:
    """One column of a file. Unless its labels are `given`, it collects them as they come."""

    def __init__(self, source: Source, hints: Hints, role: str, given: Sequence[str]) -> None:
        self._source = source = Source(source.file, given, hints, is_trial=source.is_trial)
        self._role, self.doubtful = role, set[str]()
        if (layout := long(source)) is None:
            raise _unnamed(source, hints.symbol_column or "symbol", role, source)
        if layout.step is None:
            source.hints = hints._replace(step_size=None)
        self.heading = layout.header.name(layout.symbols[0]).casefold()
        most = MOST_STATES if role == "states" else MOST_SYMBOLS
        self._levels = Levels(f"the column {self.heading!r}", most)
        try:
            panel, self.read_as = load(Reader(layout, self._code), progress=True)
        except TableError as fault:
            if fault.symbol is None:
                raise
            cause = f"is not among the --{role}" if given else "is also its column's heading"
            raise TableError(f"the label {fault.symbol!r} {cause}", fault.place) from None
        found = [min(x, key=lambda text: (len(text), text)) for x in self._levels.spellings]
        self.panel, self.labels = panel.with_weight(), source.labels.labels or found
        self.score_columns = list(map(layout.header.name, layout.attributes.scores))

    def notes(self) -> list[str]:
        remedy = f"list all {self._role} with --{self._role}"
        notes = [
            f"{word!r} in {self.heading!r} was read as missing; if it is a label, {remedy}"
            for word in sorted(self.doubtful)
        ]
        return notes + [
            f"{' and '.join(map(repr, sorted(texts)))} were read as one; if they differ, {remedy}"
            for texts in self._levels.spellings
            if len(texts) > 1 and number(min(texts)) is None
        ]

    def _code(self, cell: str) -> int:
        if (labels := self._source.labels).labels or labels.is_said_missing(cell):
            return labels.code(cell)
        if is_absent(label := tidy(cell)):
            self.doubtful |= {folded(label)}.intersection(_DOUBTFUL)
            return MISSING
        is_header = label.casefold() == self.heading and not label.isdecimal()
        return UNKNOWN if is_header else self._levels.code(label)


def read_calibration(
    source: Source, states: Sequence[str], symbols: Sequence[str], observations: Source
) -> CalibrationFile:
    """Labels that are not given are those of the file, in the order of their names or numbers."""
    return asked(partial(_read, states, symbols, observations), source, [observations])


def _read(
    states: Sequence[str], symbols: Sequence[str], observations: Source, source: Source
) -> CalibrationFile:
    hints = _column_hints(source)
    for name, role in ((hints.truth_column, "states"), (hints.symbol_column, "symbols")):
        if name and not (name.isdecimal() or source.has_column(name)):
            raise _unnamed(source, name, role, observations)
    shown = _Column(source, hints, "symbols", symbols)
    hints = hints._replace(symbol_column=hints.truth_column, truth_column=shown.heading)
    true = _Column(source, hints, "states", states)
    if true.heading == shown.heading:
        raise TableError(f"{true.heading!r} cannot hold both states and symbols")
    _refuse_doubtful(true, shown)
    notes, score_columns = shown.read_as, list[str]()
    kept = np.array([x.max() >= 0 for x in true.panel.sequences])
    seen: Scores | list[np.ndarray]
    if shown.score_columns:
        rows, score_columns, seen = _of_scores(true, shown, kept, bool(states))
        columns = rows
    else:
        rows, columns, seen = _of_symbols(true, shown, kept, bool(states), bool(symbols))
    truth = _recoded(true.panel.only(kept).sequences, true.labels, rows)
    with warnings.catch_warnings(action="error", category=EstimateWarning):
        try:
            calibration = Calibration(truth, seen, shape=(len(rows), len(columns)))
        except EstimateWarning:
            cause = f"the scores {shortened(score_columns)} do not go with {shortened(rows)}"
            raise TableError(f"{cause}: list the states in their order with --states") from None

    lacking = [x for x in columns if Labels(rows).find(x) is None]
    if states or len(lacking) > len(columns) - len(rows):  # the two have labels of their own
        lacking = []
    size = f"{int(calibration.counts.sum()):,} labelled steps in {len(truth):,} sequence"
    notes = [*notes[:2], f"true states in {true.heading!r}: {size}{'s' * (len(truth) > 1)}"]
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
    sensor = Sensor(
        np.nan_to_num(calibration.matrix.numpy(), nan=1 / len(columns)), rows, columns, notes
    )
    return CalibrationFile(calibration, sensor, lacking, score_columns)


def _of_symbols(
    true: _Column, shown: _Column, kept: np.ndarray, states_given: bool, symbols_given: bool
) -> tuple[list[str], list[str], list[np.ndarray]]:
    """The states, the symbols, and the sequences that are `kept`."""
    rows = true.labels if states_given else sorted(true.labels, key=natural)
    columns = shown.labels
    if not symbols_given:
        columns = like_states(rows, sorted(columns, key=natural))
    return rows, columns, _recoded(shown.panel.only(kept).sequences, shown.labels, columns)


def _of_scores(
    true: _Column, shown: _Column, kept: np.ndarray, states_given: bool
) -> tuple[list[str], list[str], Scores]:
    """The states, the headings of their columns, and the sequences that are `kept`."""
    headings, rows = shown.score_columns, true.labels
    if len(set(headings)) < len(headings):
        raise TableError(f"--score-columns has a column twice: {shortened(headings)}")
    if names := named_states(headings, rows):
        rows = rows + [x for x in names if not states_given and Labels(rows).find(x) is None]
    rows = rows if states_given else sorted(rows, key=natural)
    if len(rows) != len(headings) or not (names or states_given or None not in map(number, rows)):
        raise TableError(
            f"it is unclear which of the states {shortened(rows)} each of the scores "
            f"{shortened(headings)} stands for: name a column for each state, and list the states "
            "in that order with --states"
        )
    order = places_of(rows, names) if names else list(range(len(rows)))
    panel = shown.panel.only(kept)
    scores: Any = Ragged(panel.scores[:, order], panel.lengths)
    return rows, [headings[i] for i in order], Scores(scores)


def _column_hints(source: Source) -> Hints:
    """Of the options for the observations, those that a calibration can follow."""
    hints = source.hints._replace(rows=False, columns=None, covariate=(), skip_leading=None)
    optional = ("time_column", "group_column", "weight_column")
    named = [x for x in optional if getattr(hints, x)]
    absent: dict[str, Any] = {x: None for x in named if not source.has_column(getattr(hints, x))}
    return hints._replace(**absent)


def _unnamed(source: Source, name: str, role: str, observations: Source) -> TableError:
    """It offers the two columns that most often agree."""
    header = header_at(source, max(source.records, key=lambda x: sum(map(bool, x.cells))))
    columns = {i: list(map(folded, header.column(i))) for i, x in enumerate(header.cells) if x}
    columns = {i: x for i, x in columns.items() if 1 < len(set(x)) <= min(MOST_STATES, len(x) / 2)}

    def agreements(pair: tuple[int, ...]) -> int:
        cells = zip(*(columns[i] for i in pair), strict=False)
        return sum(a == b and not is_absent(a) for a, b in cells)

    def seems_true(place: int) -> tuple[bool, bool]:
        """The observations need no true states."""
        heading = header.cells[place]
        return not observations.has_column(heading), names_states(heading)

    best = max(itertools.combinations(columns, 2), key=agreements, default=())
    likeliest = sorted(best, key=seems_true, reverse=True)
    choices = [
        Choice(
            f"if {header.said(true)} has the true states, and {header.said(seen)} the symbols",
            {"truth_column": header.name(true), "symbol_column": header.name(seen)},
            seems_true(true) >= seems_true(seen),
        )
        for true, seen in itertools.permutations(likeliest if agreements(best) else [], 2)
    ]
    option = "--truth-column" if role == "states" else "--symbol-column"
    return header.question(
        f"there is no column {name!r}. A calibration has a header and a row per step, and {option} "
        f"names the column of its {role}. For a classifier's probabilities, use --score-columns. "
        "For a confusion matrix, use --sensor FILE --uncertain-sensor",
        choices,
    )


def _refuse_doubtful(true: _Column, shown: _Column) -> None:
    if "none" in true.doubtful & shown.doubtful:
        cause = "'none' may be a label, or may mark a missing step"
        raise TableError(f"{cause}: list the labels with --states and --symbols")
    for column in [true] if shown.score_columns else [true, shown]:
        if len(column.labels) < 2:
            found = f"only the label {column.labels[0]!r}" if column.labels else "no labels"
            cause = f"the column {column.heading!r} has {found}, and a calibration needs two"
            raise TableError("; ".join([cause, *column.notes()]))


def _recoded(sequences: list[np.ndarray], labels: list[str], order: list[str]) -> list[np.ndarray]:
    codes = np.array([*map(Labels(order).find, labels), MISSING])
    return [codes[sequence] for sequence in sequences]
