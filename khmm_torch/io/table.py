"""A text table as people save it: finding its encoding and delimiter, and reading its rows."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from khmm_torch.data.matching import INVISIBLE, tidy
from khmm_torch.io.containers.file import File
from khmm_torch.io.encoding import Encoding, checked_name, find_encoding

# In order of preference: beside any of the others, a comma is a decimal mark.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
# The shares of lines that a delimiter needs: titles lack it, and a preferred one may lag the best.
_LEAST_SHARE, _NEAR_BEST = 0.4, 0.8
_HEAD_ROWS, _HEAD_BYTES = 200, 1 << 20  # a first look: long enough to get past any title
_LONGEST_LINE = 100_000_000  # characters; a row must fit in memory several times
COMMENT = re.compile("# |sep=|```", re.IGNORECASE)
_WRAPPED = re.compile(r'"(?=.*[,;\t|])([^"]|"")*"')


class Record(NamedTuple):
    """A row's tidied cells, its place among all rows, and its line in the file."""

    cells: list[str]
    place: int
    line: int


class Counted:
    """Rows that know their last line, as those of a `csv.reader` do."""

    def __init__(self, numbered: Iterator[tuple[int, list[str]]]) -> None:
        self._numbered, self.line_num = numbered, 0

    def __iter__(self) -> "Counted":
        return self

    def __next__(self) -> list[str]:
        self.line_num, row = next(self._numbered)
        return row


class Table:
    """`delimiter` is None for a single column, and a space for columns set apart by blanks.

    `labels` are those expected in the file, which are evidence for its encoding.
    """

    def __init__(
        self, file: File, encoding: str | None, delimiter: str | None, labels: Sequence[str] = ()
    ) -> None:
        self.file, self.name = file, file.name
        given = checked_name(encoding) if encoding else None
        try:
            is_ours = file.is_converted
            self._found = Encoding("utf-8") if is_ours else find_encoding(file.path, given, labels)
        except ValueError as error:
            raise self.error(None, str(error)) from None
        self.encoding = self._found.name
        self._guessed = not given and not self.encoding.startswith("utf")
        with self.open() as text:
            self.sample = text.read(_HEAD_BYTES).splitlines()[:_HEAD_ROWS]
        if delimiter in ("tab", "\\t"):
            delimiter = "\t"
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"the delimiter must be one character or 'tab', not {delimiter!r}")
        self.delimiter = "\t" if is_ours else delimiter or self._find_delimiter()
        self._is_wrapped = False

    def unwrap(self, is_label: Callable[[str], bool]) -> None:
        """A spreadsheet that took each line of a table for one cell saves those in quotes."""
        lines = [line.strip() for line in self.sample if line.strip()]
        if (
            lines
            and all(map(_WRAPPED.fullmatch, lines))
            and not any(is_label(x[1:-1]) for x in lines[-2:])
        ):
            self.sample = list(map(_unwrapped, self.sample))
            self.delimiter = self._find_delimiter()
            self._is_wrapped = True

    def line(self, number: int) -> str:
        return f"{'row' if self.file.is_converted else 'line'} {number}"

    def error(self, line: int | None, cause: str) -> ValueError:
        return ValueError(f"{self.name}{f', {self.line(line)}' if line else ''}: {cause}")

    def require_legible(self, labels: Iterable[str]) -> None:
        """Refuse labels that an uncertain encoding may have garbled. Other text does no harm."""
        if self._found.rivals and (label := next((x for x in labels if not x.isascii()), None)):
            raise self.error(None, self._found.doubt(label))

    def describe(self) -> str:
        if self.file.is_converted:
            return self.file.origin
        guess = " (a guess: if labels look wrong, use --encoding)" * self._guessed
        origin = f"; from {self.file.origin}" * bool(self.file.origin)
        return f"{self.encoding.removesuffix('-sig').upper()} text{guess}, {self._layout()}{origin}"

    @contextmanager
    def rows(self) -> Iterator[Any]:
        """A `csv.reader` of every row, blank ones included."""
        with self.open() as text:
            reader = self._reader(text)
            try:
                yield reader
            except csv.Error as error:
                raise self.error(reader.line_num, f"{error}; is a quote left open above?") from None

    def records(self, most: int | None = _HEAD_ROWS, comments: bool = False) -> list[Record]:
        """The first rows that hold any cells."""
        with self.rows() as reader:
            found = (Record([*map(tidy, x)], i, reader.line_num) for i, x in enumerate(reader))
            wanted = (x for x in found if x.cells and (comments or not COMMENT.match(x.cells[0])))
            records, cells = list[Record](), 0
            for record in itertools.islice(wanted, most):
                records.append(record)
                if most and (cells := cells + len(record.cells)) > _HEAD_BYTES and records[2:]:
                    break
            return records

    def text(self) -> str:
        with self.open() as text:
            return "\n".join(text.read().translate(INVISIBLE).splitlines())

    def line_of(self, place: int) -> int:
        """The line on which a row starts. Only errors need it, so the file is read again."""
        with self.rows() as reader:
            next(itertools.islice(reader, place, place), None)
            return reader.line_num + 1

    @contextmanager
    def open(self) -> Iterator[io.TextIOWrapper]:
        with open(self.file.path, encoding=self.encoding, newline="") as text:
            try:
                yield text
            except UnicodeError:
                cause = f"it is not {self.encoding} text: name its encoding with --encoding"
                raise self.error(None, cause) from None

    def _layout(self) -> str:
        between = (_DELIMITERS | {" ": "spaces"}).get(self.delimiter or "", self.delimiter)
        return f"separated by {between}" if between else "one column"

    def _reader(self, text: io.TextIOWrapper) -> Any:
        lines: Iterator[str] = text
        if is_long := any(len(line) > csv.field_size_limit() for line in self.sample):
            lines = self._bounded(text)
        lines = map(_unwrapped, lines) if self._is_wrapped else lines
        if self.delimiter in (" ", None):
            lines = (" ".join(line.split()) for line in lines)
        delimiter = self.delimiter or "\x1f"
        if is_long and not any('"' in line for line in self.sample):  # csv limits a cell's size
            return Counted(enumerate((x.rstrip("\r\n").split(delimiter) for x in lines), 1))
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

    def _bounded(self, text: io.TextIOWrapper) -> Iterator[str]:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                cause = f"a line passes the limit of {_LONGEST_LINE:,} characters"
                raise self.error(None, f"{cause}: write one symbol on each line")
            yield line

    def _find_delimiter(self) -> str | None:
        lines = [re.sub(r'"[^"]*"', "x", line) for line in self.sample if line.strip()]
        if lines and (declared := re.fullmatch(r"sep=(.)", lines[0], re.IGNORECASE)):
            return declared[1]
        lines = [line for line in lines if not line.startswith("# ")]
        counts = {d: sum(d in line.strip() for line in lines) for d in _DELIMITERS}
        shares = {d: count / max(len(lines), 1) for d, count in counts.items()}
        if (best := max(shares.values())) < _LEAST_SHARE:
            return None
        return next(d for d, share in shares.items() if share >= _NEAR_BEST * best)


def _unwrapped(line: str) -> str:
    text = line.strip()
    return text[1:-1].replace('""', '"') if _WRAPPED.fullmatch(text) else line
