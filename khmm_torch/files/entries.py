"""Files of observations as a stream of entries, a bounded number at a time."""

import itertools
import re
from collections.abc import Callable, Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from khmm_torch.files.labels import Labels, is_absent, number, shortened
from khmm_torch.files.layout import Layout
from khmm_torch.files.table import Table, tidy
from khmm_torch.model import MISSING

_ROWS_AT_ONCE, _ITEMS_AT_ONCE = 2000, 1 << 20
_UNKNOWN, _LARGEST_STEP = -2, 10**15


class Entries(NamedTuple):
    """Sequences are numbered as they first appear. `place` leads back to a row of the file."""

    sequence: Int[np.ndarray, " entries"]
    code: Int[np.ndarray, " entries"]
    step: Int[np.ndarray, " entries"] | None = None
    place: Int[np.ndarray, " entries"] | None = None

    def take(self, index: slice | np.ndarray) -> "Entries":
        columns: list[Any] = [column if column is None else column[index] for column in self]
        return Entries(*columns)

    def is_ordered(self) -> bool:
        """Whether each sequence's entries stand together, in the order of their steps."""
        change = np.diff(self.sequence)
        ascends = True if self.step is None else np.diff(self.step) >= 0
        return bool(((change > 0) | ((change == 0) & ascends)).all())


def concatenate(blocks: list[Entries]) -> Entries:
    columns: list[Any] = [
        None if parts[0] is None else np.concatenate(parts) for parts in zip(*blocks, strict=True)
    ]
    return Entries(*columns)


class _Memo(dict):
    """Each distinct spelling is interpreted once."""

    def __init__(self, interpret: Callable[[str], int]) -> None:
        self._interpret = interpret

    def __missing__(self, cell: str) -> int:
        if len(self) > 100_000:
            self.clear()
        self[cell] = value = self._interpret(cell)
        return value

    def of(self, cells: Any, dtype: type) -> np.ndarray:
        return np.fromiter(map(self.__getitem__, cells), dtype)


def _code(labels: Labels, cell: str) -> int:
    place = labels.find(cell)
    return place if place is not None else MISSING if is_absent(cell) else _UNKNOWN


def _unknown(labels: Labels, cell: str) -> str:
    cause = (
        f"unknown symbol {tidy(cell)[:60]!r}; the sensor's symbols are {shortened(labels.labels)}"
    )
    if labels.labels == list(map(str, range(len(labels.labels)))) and number(cell) == len(
        labels.labels
    ):
        cause += ". If the symbols are numbered from 1, label the sensor's columns or use --symbols"
    return cause


class TextEntries:
    def __init__(self, table: Table, layout: Layout, labels: Labels) -> None:
        self.table, self.layout, self.labels = table, layout, labels
        self.names: dict[str, int] = {}
        self.blank_rows = 0

    def __iter__(self) -> Iterator[Entries]:
        self.names, self.blank_rows = {}, 0
        codes = _Memo(lambda cell: _code(self.labels, cell))
        with self.table.rows() as reader:
            rows = itertools.islice(reader, self.layout.first, None)
            yield from (self._by_rows if self.layout.symbol is None else self._long_form)(
                rows, codes
            )

    def error(self, place: int, cause: str) -> ValueError:
        return self.table.error(self.table.line_of(int(place)), cause)

    def _by_rows(self, rows: Iterator[list[str]], codes: _Memo) -> Iterator[Entries]:
        pending: list[np.ndarray] = []
        size, count, named = 0, 0, self.layout.sequence is not None
        for place, row in enumerate(rows, self.layout.first):
            while row and not tidy(row[-1]):
                row.pop()
            if not row:
                continue
            own = codes.of(row[named:], np.int16)
            if len(own) and own.min() == _UNKNOWN:
                raise self.error(
                    place,
                    _unknown(self.labels, row[named + int(own.argmin())])
                    + ". A table in long form needs a header with the column 'symbol'",
                )
            if named and self.names.setdefault(tidy(row[0]), count) != count:
                raise self.error(place, f"the sequence {tidy(row[0])!r} has a second row")
            pending.append(own if len(own) else np.array([MISSING], np.int16))
            size, count = size + len(own) + 100, count + 1
            if size > _ITEMS_AT_ONCE:
                yield _joined(pending, count)
                pending, size = [], 0
        if pending:
            yield _joined(pending, count)

    def _long_form(self, rows: Iterator[list[str]], codes: _Memo) -> Iterator[Entries]:
        layout, sequences = self.layout, _Memo(self._sequence_number)
        for first in itertools.count(layout.first, _ROWS_AT_ONCE):
            if not (block := list(itertools.islice(rows, _ROWS_AT_ONCE))):
                return
            places = np.arange(first, first + len(block))
            regular = set(map(len, block)) == {len(layout.header)}
            code = codes.of(map(itemgetter(layout.symbol), block), np.int16) if regular else None
            if code is None or code.min() < 0:
                kept = [
                    i
                    for i, row in enumerate(block)
                    if (code is not None and code[i] >= 0) or self._keep(row, first + i)
                ]
                block, places = [block[i] for i in kept], places[kept]
                code = codes.of(map(itemgetter(layout.symbol), block), np.int16)
            if not block:
                continue
            if code.min() == _UNKNOWN:
                place, row = places[code.argmin()], block[code.argmin()]
                advice = ". If that is a header, name it with --symbol-column" * int(place == 0)
                raise self.error(place, _unknown(self.labels, row[layout.symbol or 0]) + advice)
            sequence = np.zeros(len(block), np.int32)
            if layout.sequence is not None:
                sequence = sequences.of(map(itemgetter(layout.sequence), block), np.int32)
                if sequence.min() < 0:
                    raise self.error(places[sequence.argmin()], "the sequence's name is empty")
            step = (
                None
                if layout.step is None
                else self._steps([row[layout.step] for row in block], places)
            )
            yield Entries(sequence, code, step, None if step is None else places)

    def _keep(self, row: list[str], place: int) -> bool:
        """Whether a row is data. One that stops before its last cells is filled up."""
        width, cells = len(self.layout.header), list(map(tidy, row))
        if not any(cells) and not (width == 1 and row == [""]):
            self.blank_rows += 1
            return False
        if [cell.casefold() for cell in cells] == self.layout.header and width > 1:
            return False
        if any(cells[width:]):
            raise self.error(
                place,
                f"it has {len(row)} cells where {width} are expected; put quotes around a label "
                "that holds the delimiter",
            )
        row += [""] * (width - len(row))
        return True

    def _sequence_number(self, cell: str) -> int:
        name = re.sub(r"^(\d+)[.,]0$", r"\1", tidy(cell))
        return self.names.setdefault(name, len(self.names)) if name else -1

    def _steps(self, cells: list[str], places: np.ndarray) -> Int[np.ndarray, " entries"]:
        try:
            steps = np.fromiter(map(int, cells), np.int64)
            if abs(steps).max() < _LARGEST_STEP:
                return steps
        except (ValueError, OverflowError):
            pass
        values = [number(tidy(cell)) for cell in cells]
        for cell, value, place in zip(cells, values, places, strict=True):
            if (
                value is None
                or not abs(value) < _LARGEST_STEP
                or value % 1
                or re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", tidy(cell))
            ):
                raise self.error(
                    place,
                    f"the step {tidy(cell)!r} is not a plain whole number below the limit of "
                    "1e15; to take rows in their order, use --step-column none",
                )
        return np.array(values, np.int64)


def _joined(sequences: list[np.ndarray], stop: int) -> Entries:
    numbers = np.arange(stop - len(sequences), stop, dtype=np.int32)
    return Entries(np.repeat(numbers, list(map(len, sequences))), np.concatenate(sequences))


class ArrayEntries:
    """A NumPy file with one sequence, or one per row."""

    def __init__(self, path: Path, name: str, labels: Labels) -> None:
        self.path, self.name, self.labels = path, name, labels
        array = self._mapped()
        if array.ndim not in (1, 2) or not array.size or array.dtype.kind not in "biufUS":
            raise ValueError(
                f"{name} must hold one sequence or one per row, not {array.dtype} in the shape "
                f"{array.shape}"
            )
        self.size, self.length = array.size, array.size if array.shape[-1] == 1 else array.shape[-1]
        self.note = f"a NumPy array of shape {array.shape}"
        if array.dtype.kind not in "US" and all(number(label) is None for label in labels.labels):
            self.labels = Labels(list(map(str, range(len(labels.labels)))))
            self.note += ", whose numbers count the sensor's symbols from 0"

    def __iter__(self) -> Iterator[Entries]:
        for first in range(0, self.size, _ITEMS_AT_ONCE):
            # Mapped anew each time, so that the pages already read leave memory.
            array, stop = self._mapped(), min(first + _ITEMS_AT_ONCE, self.size)
            values = np.array(
                (array.reshape(-1) if array.flags.c_contiguous else array.flat)[first:stop]
            )
            distinct, inverse = np.unique(
                values + 0 if values.dtype == bool else values, return_inverse=True
            )
            cells = [
                x.decode(errors="replace") if isinstance(x, bytes) else str(x)
                for x in distinct.tolist()
            ]
            code = np.array([_code(self.labels, cell) for cell in cells], np.int16)[inverse]
            if code.min() == _UNKNOWN:
                row, step = divmod(first + int(code.argmin()), self.length)
                raise ValueError(
                    f"{self.name}, sequence {row}, step {step}: "
                    f"{_unknown(self.labels, cells[inverse[code.argmin()]])}"
                )
            yield Entries((np.arange(first, stop) // self.length).astype(np.int32), code)

    def _mapped(self) -> np.ndarray:
        try:
            return np.load(self.path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError):
            raise ValueError(
                f"{self.name} is damaged, or holds Python objects: save a plain array"
            ) from None
