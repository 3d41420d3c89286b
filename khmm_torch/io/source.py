"""A file of observations as every reader sees it: its first rows, and the symbols to look for."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from khmm_torch.data.errors import UnknownSymbolError
from khmm_torch.data.observations import MISSING
from khmm_torch.io.labels import Labels, is_absent, number, shortened
from khmm_torch.io.table import Record, Table, tidy
from khmm_torch.runtime.storage import PathLike

UNKNOWN = -2  # the code of a cell that is neither a symbol nor missing
_MOST_SPELLINGS = 100_000  # that are remembered, so that a file of names cannot fill the memory
_LONGEST_QUOTE = 60  # of a cell in a message, which must stay one line


class Hints(NamedTuple):
    """What the user said of the layout. A column named "none" says that there is no such column."""

    sequence_column: str | None = None
    step_column: str | None = None
    symbol_column: str | None = None
    rows: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    truth_column: str | None = None

    @property
    def columns(self) -> dict[str, str | None]:
        return {role: getattr(self, f"{role}_column") for role in ("sequence", "step", "symbol")}


class Source:
    def __init__(self, path: Path, name: str, labels: Labels, hints: Hints) -> None:
        self.path, self.name, self.labels, self.hints = path, name, labels, hints

    @cached_property
    def table(self) -> Table:
        """Only the labels can settle whether blanks, or commas, set cells apart."""
        hints = self.hints
        expected = [*self.labels.labels, *filter(None, hints.columns.values())]
        table = Table(self.path, self.name, hints.encoding, hints.delimiter, expected)
        find = self.labels.find
        if table.delimiter is None:
            lines = [line for line in table.sample if line.strip()]
            split = sum(len(line.split()) > 1 and find(line.strip('" ')) is None for line in lines)
            table.delimiter = " " if split > len(lines) / 2 else None
        elif table.delimiter == "," and (records := table.records()):
            is_label = (find(",".join(x.cells)) is not None for x in records[1:] or records)
            table.delimiter = None if all(is_label) else ","
        return table

    @cached_property
    def records(self) -> list[Record]:
        """The first rows."""
        records = self.table.records()
        if not any(any(record.cells) for record in records):
            raise self.table.error(None, "it holds no observations")
        return records

    def with_symbols(self, symbols: Sequence[str]) -> "Source":
        return Source(self.path, self.name, Labels(symbols), self.hints)

    def code(self, cell: str) -> int:
        place = self.labels.find(cell)
        return place if place is not None else MISSING if is_absent(cell) else UNKNOWN

    def require_legible(self, labels: Iterable[str]) -> None:
        if "table" in vars(self):  # an array is never opened as text
            self.table.require_legible(labels)

    def where(self, place: int) -> str:
        return f"{self.name}, line {self.table.line_of(int(place))}"

    def error(self, place: int, cause: str) -> ValueError:
        return ValueError(f"{self.where(place)}: {cause}")

    def unknown(self, where: str, cell: str, advice: str = "") -> UnknownSymbolError:
        labels, symbol = self.labels.labels, tidy(cell)
        if labels == list(map(str, range(len(labels)))) and number(cell) == len(labels):
            remedy = "label the sensor's columns or use --symbols"
            advice = f". If the symbols are numbered from 1, {remedy}{advice}"
        self.require_legible([symbol])
        cause = f"unknown symbol {symbol[:_LONGEST_QUOTE]!r}; "
        cause += f"the sensor's symbols are {shortened(labels)}"
        return UnknownSymbolError(f"{where}: {cause}{advice}", symbol=symbol)


class Memo(dict):
    """Each distinct spelling is interpreted once."""

    def __init__(self, interpret: Callable[[str], int]) -> None:
        self._interpret = interpret

    def __missing__(self, cell: str) -> int:
        if len(self) > _MOST_SPELLINGS:
            self.clear()
        self[cell] = value = self._interpret(cell)
        return value

    def of(self, cells: Iterable[str], dtype: type) -> np.ndarray:
        return np.fromiter(map(self.__getitem__, cells), dtype)


@contextmanager
def opened(path: PathLike, symbols: Sequence[str], hints: Hints) -> Iterator[Source]:
    file, name, labels = Path(path), "standard input" if path == "-" else str(path), Labels(symbols)
    with tempfile.TemporaryDirectory() as folder:
        if path == "-" or not file.is_file():
            # A pipe can be read only once, and the layout is found from a first look.
            pipe = sys.stdin.buffer if path == "-" else file.open("rb")
            with pipe, (file := Path(folder, "input")).open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
        yield Source(file, name, labels, hints)
