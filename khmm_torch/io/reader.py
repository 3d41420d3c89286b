"""From the blocks of a table in some layout to numbered entries."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from khmm_torch.data.cells import factorized, interpreted, texts_of
from khmm_torch.data.clock import Clock
from khmm_torch.data.entries import Entries
from khmm_torch.data.faults import Choice, TableError
from khmm_torch.data.matching import UNKNOWN, is_absent, number, tidy, tidy_names
from khmm_torch.data.numbers import Numbers, plain_number, weights_of
from khmm_torch.data.observations import MISSING
from khmm_torch.io.body import Body
from khmm_torch.io.layouts.histories import character_code, characters
from khmm_torch.io.layouts.layout import Form, Layout
from khmm_torch.io.layouts.proposal import telling_apart
from khmm_torch.io.levels import GROUPS, Levels
from khmm_torch.io.names import Names, count_repeats, hashes_of
from khmm_torch.io.table import NO_VALUE

_MOST_GROUPS, _MOST_CLASSES = 1000, 20
_EMPTY = -3  # the code of an empty wave, which is no step at the end of its row


class Reader:
    """`code` gives a cell's symbol, if that is not by the source's labels.

    `names` has the sequences that have been read, if the file names them.
    """

    def __init__(self, layout: Layout, code: Callable[[str], int] | None = None) -> None:
        self.layout, self.source, self.names = layout, layout.header.source, Names()
        self._code, hints = code or self.source.code, self.source.hints
        self.clock: Clock | None = None
        if layout.step is not None:
            self.clock = Clock(
                (frame[layout.step] for frame in self._new_body()),
                layout.header.name(layout.step),
                self.source,
                bool(hints.time_column),
                hints.step_size,
                hints.date_order,
            )
        self._body, self._count, self._hashes = self._new_body(), 0, bytearray()

    def __iter__(self) -> Iterator[Entries]:
        """The whole file, a block at a time. It can be read again."""
        self.names, self._count, self._hashes = Names(), 0, bytearray()
        read = self._steps if self.layout.form is Form.STEPS else self._sequences
        yield from itertools.starmap(read, self._blocks())
        if count_repeats(np.frombuffer(self._hashes, np.int64)):
            self._refuse_second_row()
        self._hashes = bytearray()

    def notes(self) -> list[str]:
        notes = [self.source.table.describe(), *self.layout.notes, *self._body.notes()]
        note = f"{self._body.blank} blank lines were skipped; write NA for a missing step"
        return notes + [note] * bool(self._body.blank and len(self.layout.header.cells) == 1)

    @property
    def may_be_transposed(self) -> bool:
        return self.layout.may_be_transposed

    def advised(self, fault: TableError) -> TableError:
        """Of a fault that only the whole file shows."""
        return fault if fault.earlier is None else telling_apart(self.layout, fault)

    def check_lengths(self, sequences: int, steps: int) -> None:
        """The command can fit nothing to single steps, so it looks for other sequences."""
        if sequences == steps > 1 and self.source.hints.command and self.layout.form is Form.STEPS:
            fault = TableError("each sequence has one row")
            if (question := telling_apart(self.layout, fault)) is not fault:
                raise question

    def _new_body(self) -> Body:
        layout = self.layout
        numeric = [x for x in (layout.step, *layout.attributes.weights) if x is not None]
        numeric = [x for x in numeric if x not in layout.attributes.groups]
        numeric += layout.attributes.scores
        return Body(layout.header, layout.marked, self._is_data, layout.is_open, numeric)

    def _blocks(self) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
        for frame in self._body:
            if self.source.table.has_formulas:
                interpreted(frame[self.layout.used], _refuse_formula, bool)
            frame, more = self._attributes(frame)
            if len(frame):
                yield frame, more

    def _refuse_second_row(self) -> None:
        """Finding it takes more time and memory than knowing that there is one."""
        names = Names()
        for frame, more in self._blocks():
            (codes, texts), first = factorized(self._names_in(frame)), len(names)
            numbers = names.numbers(codes, texts, more.get("group", 0))
            for row in np.flatnonzero(numbers != first + np.arange(len(frame)))[:1]:
                cause = f"the sequence {tidy(texts[codes[row]])!r} has a second row"
                raise telling_apart(self.layout, TableError(cause, frame.index[row]))

    def _names_in(self, frame: pd.DataFrame) -> pd.Series | np.ndarray:
        """Those of several columns are joined, and are empty if any part is."""
        if len(key := self.layout.key) == 1:
            return frame[key[0]]
        rows = zip(*(tidy_names(texts_of(frame[i])) for i in key), strict=True)
        return np.array([" / ".join(parts) * all(parts) for parts in rows], object)

    def _is_data(self, row: list[str]) -> bool:
        layout = self.layout
        if layout.form is Form.HISTORY:
            codes = {character_code(self.source, x) for x in characters(row[layout.symbols[0]])}
        elif layout.has_scores:
            codes = {MISSING if plain_number(row[layout.symbols[0]]) is None else 0}
        else:
            codes = {self._code(row[i]) for i in self._symbols(len(row))}
        has_step = layout.step is None or bool(row[layout.step])
        return has_step and UNKNOWN not in codes and max(codes, default=MISSING) >= 0

    def _symbols(self, width: int) -> list[int]:
        symbols = self.layout.symbols
        return [*symbols, *range(max(symbols) + 1, width if self.layout.is_open else 0)]

    def _steps(self, frame: pd.DataFrame, more: dict[str, Any]) -> Entries:
        layout, column = self.layout, frame[self.layout.symbols[0]]
        if layout.has_scores:
            code, more["covariates"] = self._scores(frame)
        elif (code := interpreted(column, self._code, np.int16)).min() == UNKNOWN:
            (cell,) = texts_of(column.iloc[[code.argmin()]])
            fault = self.source.unknown(cell, frame.index[code.argmin()])
            if fault.place == 0:
                fault.choices[:0] = [Choice("if that is a header", {"symbol_column": tidy(cell)})]
            raise fault
        if self.clock:
            more["step"] = self.clock.steps.of(frame[layout.step])
        sequence = np.zeros(len(frame), np.int32)
        if layout.key:
            codes, texts = factorized(self._names_in(frame))
            for empty in (i for i, text in enumerate(texts) if not text.strip()):
                cause = "the sequence's name is empty: fill it in on every row"
                raise TableError(cause, frame.index[(codes == empty).argmax()])
            sequence = self.names.numbers(codes, texts, more.get("group", 0))
        elif "group" in more:
            sequence = self.names.numbers(sequence, ["0"], more["group"])
        return Entries(sequence, code, place=_places(frame) if more else None, **more)

    def _scores(self, frame: pd.DataFrame) -> tuple[np.ndarray, Float[np.ndarray, "rows X"]]:
        """Each row's likeliest column. The scores travel as covariates do, with zeros for none."""
        numbers = Numbers("the score", self.source, gaps=True)
        scores = np.stack([numbers.of(frame[i]) for i in self.layout.attributes.scores], 1)
        for code in filter(None, map(number, self.source.hints.missing)):
            scores[(scores == code).all(1)] = np.nan
        for row in np.flatnonzero(~((scores >= 0).all(1) | np.isnan(scores).all(1)))[:1]:
            cause = "a score is negative: give probabilities, which a softmax makes of logits"
            if np.isnan(scores[row]).any():
                cause = "only some scores are empty: fill in all, or none for an unseen step"
            raise TableError(cause, frame.index[row])
        scores = np.nan_to_num(scores)
        return np.where(scores.any(1), scores.argmax(1), MISSING).astype(np.int16), scores

    def _sequences(self, frame: pd.DataFrame, more: dict[str, Any]) -> Entries:
        layout = self.layout
        code, lengths = (self._histories if layout.form is Form.HISTORY else self._waves)(frame)
        numbers = np.arange(self._count, self._count + len(frame), dtype=np.int32)
        self._count += len(frame)
        if layout.key:
            self.names.add(names := tidy_names(texts_of(self._names_in(frame))))
            self._hashes += (hashes_of(names) + more.get("group", 0)).tobytes()
        place = _places(frame) if "covariates" in more else None
        return Entries(numbers, code, lengths.astype(np.int32), place=place, **more)

    def _waves(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        waves = frame.iloc[:, self._symbols(frame.shape[1])]
        code = interpreted(waves, lambda x: self._code(x) if tidy(x) else _EMPTY, np.int16)
        for row, wave in np.argwhere(code == UNKNOWN)[:1]:
            cells = texts_of(waves.iloc[row])
            is_unknown = len(cells) > 1 and (code[row] == UNKNOWN).all()
            are_totals = is_unknown and None not in map(number, cells)
            advice = ". If the row holds totals, remove it" * bool(are_totals)
            raise self.source.unknown(cells[wave], frame.index[row], advice)
        if code.min() > _EMPTY:
            return code.ravel(), np.full(len(code), code.shape[1])
        places = np.arange(code.shape[1], dtype=np.int32)
        lengths = ((code != _EMPTY) * places).max(1) + 1
        return code[places < lengths[:, None]].clip(MISSING), lengths

    def _histories(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        texts = texts_of(frame[self.layout.symbols[0]])
        if not all(map(str.isdecimal, texts)):
            texts = [characters(text) or " " for text in texts]
        lengths = np.fromiter(map(len, texts), np.int32, len(texts))
        joined = "".join(texts).encode("utf-32-le", "surrogatepass")
        which, letters = pd.factorize(np.frombuffer(joined, "<u4"))
        code = np.array([character_code(self.source, chr(x)) for x in letters], np.int16)[which]
        if code.min() == UNKNOWN:
            row = lengths.cumsum().searchsorted(at := code.argmin(), "right")
            raise self.source.unknown(chr(letters[which[at]]), frame.index[row])
        return code, lengths

    def _attributes(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The further fields of `Entries`, and the rows that they belong to."""
        attributes, source, more = self.layout.attributes, self.source, dict[str, Any]()
        groups = source.levels.setdefault(GROUPS, Levels(GROUPS, _MOST_GROUPS))
        if attributes.weights:
            columns = (
                weights_of(frame[i], source, attributes.is_signed) for i in attributes.weights
            )
            weights = np.stack(list(columns), 1)
            more["weight"] = weights.sum(1)
            if attributes.counts_groups or weights.min() < 0:
                rows, column = weights.nonzero()
                frame = self._unreleased(frame.iloc[rows], weights[rows, column] < 0)
                more["weight"] = abs(weights[rows, column])
        if attributes.counts_groups:
            names = (self.layout.header.cells[i] or f"column {i + 1}" for i in attributes.groups)
            more["group"] = np.array(list(map(groups.code, names)), np.int16)[column]
        elif attributes.groups:
            more["group"] = interpreted(frame[attributes.groups[0]], groups.code, np.int16)
            if more["group"].min(initial=0) < 0:
                cause = "the group is missing: fill it in, or give those sequences a label"
                raise TableError(cause, frame.index[more["group"].argmin()])
        elif source.hints.group_column:
            more["group"] = np.full(len(frame), groups.code(source.name), np.int16)
        if attributes.covariates:
            pairs = zip(source.hints.covariate, attributes.covariates, strict=True)
            more["covariates"] = np.stack([self._covariate(x, i, frame[i]) for x, i in pairs], 1)
        return frame, more

    def _unreleased(self, frame: pd.DataFrame, is_lost: np.ndarray) -> pd.DataFrame:
        """An animal that was not released has no steps after its last capture."""
        if not is_lost.any():
            return frame
        histories = interpreted(frame[place := self.layout.symbols[0]], characters, object)
        histories[is_lost] = [history.rstrip("0.") for history in histories[is_lost]]
        frame = frame.copy()
        frame[place] = histories
        return frame

    def _covariate(self, name: str, place: int, column: pd.Series) -> Float[np.ndarray, " rows"]:
        """A column of words has classes, which are numbered here."""
        filled = [cell for cell in self.layout.header.column(place) if not is_absent(cell)]
        if 2 * sum(plain_number(cell) is None for cell in filled) > len(filled):
            self.source.levels.setdefault(name, Levels(f"the covariate {name!r}", _MOST_CLASSES))
        if name not in self.source.levels:
            return Numbers("the covariate", self.source, gaps=True).of(column)
        codes = interpreted(column, self.source.levels[name].code, np.int16)
        return np.where(codes < 0, np.nan, codes)


def _refuse_formula(cell: str) -> bool:
    if cell == NO_VALUE:
        raise TableError(f"it has a {NO_VALUE!r}")
    return False


def _places(frame: pd.DataFrame) -> Int[np.ndarray, " rows"]:
    return frame.index.to_numpy(np.int32 if frame.index[-1] < np.iinfo(np.int32).max else np.int64)
