"""A file of observations as every reader sees it: its first rows, and the symbols to look for."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from khmm_torch.data.columns import has_waves, named_column
from khmm_torch.data.errors import UnknownSymbolError
from khmm_torch.data.matching import Labels, folded, is_absent, number, shortened, tidy
from khmm_torch.data.observations import MISSING
from khmm_torch.io.containers import unpacked
from khmm_torch.io.containers.file import File
from khmm_torch.io.hints import Hints, option
from khmm_torch.io.mark import MarkTable
from khmm_torch.io.table import COMMENT, Record, Table
from khmm_torch.runtime.storage import PathLike

UNKNOWN = -2  # the code of a cell that is neither a symbol nor missing
_MOST_SPELLINGS = 100_000  # that are remembered, so that a file of names cannot fill the memory
_LONGEST_QUOTE = 60  # of a cell in a message, which must stay one line


class Source:
    """`levels` has the labels found in each column of classes. Several files may share it."""

    def __init__(
        self, file: File, labels: Labels, hints: Hints, levels: dict[str, dict[str, str]]
    ) -> None:
        self.file, self.labels, self.hints, self.levels = file, labels, hints, levels
        self.path, self.name = file.path, file.name
        self._missing = {folded(tidy(label)) for label in hints.missing}

    @cached_property
    def table(self) -> Table:
        """Only the labels can settle whether blanks, or commas, set cells apart."""
        hints = self.hints
        expected = [*self.labels.labels, *hints.headings, *hints.missing]
        table = Table(self.file, hints.encoding, hints.delimiter, expected)
        if MarkTable.suits(table) and not hints.delimiter:
            return MarkTable(self.file, hints.encoding, " ", expected)
        find = self.labels.find
        if table.delimiter is None:
            table.unwrap(lambda cell: self.code(cell) != UNKNOWN)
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
        records = list(filter(None, map(self._uncommented, self.table.records(comments=True))))
        if not any(any(record.cells) for record in records):
            raise self.table.error(None, "it holds no observations")
        return records

    def _uncommented(self, record: Record) -> Record | None:
        """NumPy writes its header as a comment."""
        first, *rest = record.cells
        is_alone = first == "#" and self.table.delimiter == " " and self.labels.find(first) is None
        if not (is_alone or COMMENT.match(first)):
            return record
        cells = rest if is_alone else [first.removeprefix("# "), *rest]
        is_header = len(cells) > 1 and (
            named_column(cells, "symbol") == len(cells) - 1 or has_waves(cells)
        )
        return record._replace(cells=cells) if is_header else None

    def code(self, cell: str) -> int:
        if self.is_said_missing(cell):
            return MISSING
        place = self.labels.find(cell)
        return place if place is not None else MISSING if is_absent(cell) else UNKNOWN

    def is_said_missing(self, cell: str) -> bool:
        return bool(self._missing) and folded(tidy(cell)) in self._missing

    def mostly_symbols(self, cells: Iterable[str]) -> bool:
        """A column of symbols may have mistyped ones, and codes that stand for none."""
        codes = [code for code in map(self.code, cells) if code != MISSING]
        return 2 * codes.count(UNKNOWN) <= len(codes) > 0

    def require_legible(self, labels: Iterable[str]) -> None:
        if "table" in vars(self):  # an array is never opened as text
            self.table.require_legible(labels)

    def where(self, place: int) -> str:
        return f"{self.name}, {self.table.line(self.table.line_of(int(place)))}"

    def error(self, place: int, cause: str) -> ValueError:
        return ValueError(f"{self.where(place)}: {cause}")

    def unknown(self, where: str, cell: str, advice: str = "") -> UnknownSymbolError:
        labels, symbol = self.labels.labels, tidy(cell)[:_LONGEST_QUOTE]
        if labels == list(map(str, range(len(labels)))) and number(cell) == len(labels):
            remedy = "label the sensor's columns or use --symbols"
            advice = f". If the symbols are numbered from 1, {remedy}{advice}"
        self.require_legible([symbol])
        advice += f". If it marks a step that passed unseen, use {option('missing', symbol)}"
        cause = f"unknown symbol {symbol!r}; the sensor's symbols are {shortened(labels)}"
        return UnknownSymbolError(f"{where}: {cause}{advice}", symbol=tidy(cell))


class Memo(dict):
    """Each distinct spelling is interpreted once."""

    def __init__(self, interpret: Callable[[str], object]) -> None:
        self._interpret = interpret

    def __missing__(self, cell: str) -> object:
        if len(self) > _MOST_SPELLINGS:
            self.clear()
        self[cell] = value = self._interpret(cell)
        return value

    def of(self, cells: Iterable[str], dtype: type) -> np.ndarray:
        return np.fromiter(map(self.__getitem__, cells), dtype)


@contextmanager
def opened(path: PathLike, symbols: Sequence[str], hints: Hints) -> Iterator[Source]:
    """An array is read as it is, unless the user picks its columns."""
    has_columns = any((hints.columns, hints.weight_column, hints.group_column, *hints.covariate))
    with unpacked(path, has_columns or any(hints.roles.values())) as file:
        yield Source(file, Labels(symbols), hints, {})
