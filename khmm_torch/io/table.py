"""A text table as people save it: finding its encoding and delimiter, and reading its rows."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from khmm_torch.io.encoding import checked_name, find_encoding

# In order of preference: beside any of the others, a comma is a decimal mark.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
# The shares of lines that a delimiter needs: titles lack it, and a preferred one may lag the best.
_LEAST_SHARE, _NEAR_BEST = 0.4, 0.8
_HEAD_ROWS, _HEAD_BYTES = 200, 1 << 20  # a first look: long enough to get past any title
_COMMENT = re.compile("# |sep=", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def tidy(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).split())


class Record(NamedTuple):
    """A row's tidied cells, its place among all rows, and its line in the file."""

    cells: list[str]
    place: int
    line: int


class Table:
    """`delimiter` is None for a single column, and a space for columns set apart by blanks.

    `labels` are those expected in the file, which are evidence for its encoding.
    """

    def __init__(
        self,
        path: Path,
        name: str,
        encoding: str | None,
        delimiter: str | None,
        labels: Sequence[str] = (),
    ) -> None:
        self.path, self.name = path, name
        given = checked_name(encoding) if encoding else None
        try:
            self._found = find_encoding(path, given, labels)
        except ValueError as error:
            raise self.error(None, str(error)) from None
        self.encoding = self._found.name
        self._guessed = not given and not self.encoding.startswith("utf")
        with self._open() as file:
            self.sample = file.read(_HEAD_BYTES).splitlines()[:_HEAD_ROWS]
        if delimiter in ("tab", "\\t"):
            delimiter = "\t"
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"the delimiter must be one character or 'tab', not {delimiter!r}")
        self.delimiter = delimiter or self._find_delimiter()

    def error(self, line: int | None, cause: str) -> ValueError:
        return ValueError(f"{self.name}{f', line {line}' if line else ''}: {cause}")

    def require_legible(self, labels: Iterable[str]) -> None:
        """Refuse labels that an uncertain encoding may have garbled. Other text does no harm."""
        if self._found.rivals and (label := next((x for x in labels if not x.isascii()), None)):
            raise self.error(None, self._found.doubt(label))

    def describe(self) -> str:
        names = _DELIMITERS | {" ": "spaces"}
        between = names.get(self.delimiter or "", self.delimiter)
        columns = f"separated by {between}" if between else "one column"
        guess = " (a guess: if labels look wrong, use --encoding)" * self._guessed
        return f"{self.encoding.removesuffix('-sig').upper()} text{guess}, {columns}"

    @contextmanager
    def rows(self) -> Iterator[Any]:
        """A `csv.reader` of every row, blank ones included."""
        with self._open() as file:
            spaced = self.delimiter in (" ", None)
            lines = (" ".join(line.split()) for line in file) if spaced else file
            reader = csv.reader(lines, delimiter=self.delimiter or "\x1f", skipinitialspace=True)
            try:
                yield reader
            except csv.Error as error:
                raise self.error(reader.line_num, f"{error}; is a quote left open above?") from None

    def records(self, most: int | None = _HEAD_ROWS) -> list[Record]:
        """The first rows that hold any cells, comments aside."""
        with self.rows() as reader:
            found = (Record([*map(tidy, x)], i, reader.line_num) for i, x in enumerate(reader))
            wanted = (x for x in found if x.cells and not _COMMENT.match(x.cells[0]))
            return list(itertools.islice(wanted, most))

    def text(self) -> str:
        with self._open() as file:
            return "\n".join(file.read().translate(_INVISIBLE).splitlines())

    def line_of(self, place: int) -> int:
        """The line on which a row starts. Only errors need it, so the file is read again."""
        with self.rows() as reader:
            next(itertools.islice(reader, place, place), None)
            return reader.line_num + 1

    @contextmanager
    def _open(self) -> Iterator[io.TextIOWrapper]:
        with open(self.path, encoding=self.encoding, newline="") as file:
            try:
                yield file
            except UnicodeError:
                cause = f"it is not {self.encoding} text: name its encoding with --encoding"
                raise self.error(None, cause) from None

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
