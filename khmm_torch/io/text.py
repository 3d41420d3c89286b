"""A text table as people save it, with its encoding and its delimiter."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, TextIO

import pandas as pd

from khmm_torch.data.matching import INVISIBLE
from khmm_torch.io.containers.file import File
from khmm_torch.io.encoding import find_encoding
from khmm_torch.io.table import CELLS_AT_ONCE, HEAD_ROWS, Table
from khmm_torch.runtime.sharing import spread, threads_for

COMMENT = re.compile("#+ |sep=|```", re.IGNORECASE)
# In order of preference: beside any of the others, a comma is a decimal mark.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
# The shares of lines that a delimiter needs: titles lack it, and a preferred one may lag the best.
_LEAST_SHARE, _NEAR_BEST = 0.4, 0.8
_LONGEST_LINE = 100_000_000  # characters; a row must fit in memory several times
_CHARACTERS_AT_ONCE, _MOST_THREADS = 1 << 21, 2
_NO_DELIMITER = "\x1f"
_NO_TEXT = "it is not text, nor a format that is read: save it as CSV"
_HARDLY_BLANK = re.compile(r'" *"|[^\S \n]')  # pandas would mix up blank lines and empty cells
_MOST_COLUMNS = 2000  # pandas takes longer over each further one than over its cells
_WRAPPED = re.compile(r'"(?=.*[,;\t|])([^"]|"")*"')
_TIMESTAMP = re.compile(r"(?<!\S)\d{4}-\d\d-\d\d \d\d:\d\d\S*")
# Their lines would pass for titles and data, and only some of them would be read.
_OTHER_FORMATS = {
    "FASTA": r">.*\n\s*[A-Za-z.*-]{2,}\s*$",
    "FASTQ": r"@.*\n[A-Za-z.]+\n\+",
    "an alignment": r"CLUSTAL |#NEXUS|# STOCKHOLM",
    "GenBank": r"LOCUS {3}",
    "VCF": r"##fileformat=VCF",
    "ARFF": r"(?i:(%.*\n\s*)*@relation\s)",
    "JSON": r'(\[\s*)?\{\s*"',
    "XML or HTML": r"(?i:<(\?xml|!doctype|html|table))",
}


class TextTable(Table):
    """`delimiter` is None for a single column, and a space for columns set apart by blanks.

    `labels` are those expected in the file, which are evidence for its encoding.
    """

    def __init__(
        self, file: File, encoding: str | None, delimiter: str | None, labels: Sequence[str] = ()
    ) -> None:
        super().__init__(file.name, file.origin, list)
        self._path, self._mend = file.path, list[Callable[[str], str]]()
        if not (found := find_encoding(file.path, encoding, labels)):
            raise self.error(None, _NO_TEXT)
        self.encoding, self._is_guessed = found, not encoding and not found.startswith("utf")
        with self._opened() as text:
            self.sample = text.read(CELLS_AT_ONCE).splitlines()[:HEAD_ROWS]
        self.refuse(_OTHER_FORMATS, labels)
        if delimiter in ("tab", "\\t"):
            delimiter = "\t"
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"the delimiter must be one character or 'tab', not {delimiter!r}")
        self.delimiter = delimiter or self._find_delimiter()
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_LINE))

    def refuse(self, formats: dict[str, str], labels: Sequence[str]) -> None:
        """Each format is known by a pattern for how it begins, unless a label begins so."""
        start = "\n".join(self.sample).lstrip("\ufeff \n")
        is_label = any(start.startswith(label) for label in labels if label[1:])
        for name, opening in formats.items():
            if re.match(opening, start, re.MULTILINE) and not is_label:
                cause = f"it is {name}, a format that is not read: save it as CSV"
                raise self.error(None, f"{cause}, with a row for each step or each sequence")

    def unwrap(self, is_label: Callable[[str], bool]) -> None:
        """A spreadsheet that took each line of a table for one cell saves those in quotes."""
        lines = [line.strip() for line in self.sample if line.strip()]
        if all(map(_WRAPPED.fullmatch, lines)) and not any(is_label(x[1:-1]) for x in lines[-2:]):
            self._mend.append(_unwrapped)
            self.sample = list(map(_unwrapped, self.sample))
            self.delimiter = self._find_delimiter()

    def join_timestamps(self) -> None:
        """R writes one without quotes, so that its row has a cell more than the header."""
        for above, line in itertools.pairwise(filter(str.strip, self.sample)):
            if _TIMESTAMP.search(line):
                header, row = (
                    next(csv.reader([" ".join(x.split())], delimiter=" ")) for x in (above, line)
                )
                if len(row) - line.startswith('"') == len(header) + 1:
                    self._mend.append(partial(_TIMESTAMP.sub, r'"\g<0>"'))
                return

    def rows(self) -> Iterator[tuple[int, list]]:
        with self._opened() as text:
            yield from self._rows(text)

    def frames(self, first: int, width: int, numeric: Collection[int]) -> Iterator[pd.DataFrame]:
        """pandas reads regular rows many times faster. It hands over at the first that are not."""
        if self._suits_pandas(width):
            for frame in self._parsed_blocks(first, partial(self._parsed, width, numeric)):
                if frame is None:
                    break
                frame.index = pd.RangeIndex(first, first := first + len(frame))
                if len(frame := frame if self.delimiter else frame[frame[0] != ""]):
                    yield frame
            else:
                return
        yield from super().frames(first, width, numeric)

    def text(self) -> str:
        with self._opened() as text:
            return "\n".join(text.read().translate(INVISIBLE).splitlines())

    def line(self, number: int) -> str:
        return f"line {number}"

    def where(self, place: int) -> str:
        """Only messages need it, so the file is read again."""
        return self.line(next(itertools.islice(self.rows(), place, None))[0])

    def describe(self) -> str:
        guess = " (a guess: if labels look wrong, use --encoding)" * self._is_guessed
        origin = f"; from {self.origin}" * bool(self.origin)
        return f"{self.encoding.removesuffix('-sig').upper()} text{guess}, {self._layout()}{origin}"

    def mismatch(self, labels: Iterable[str]) -> str:
        remedy = "if a label looks garbled, name the files' encoding with --encoding"
        return f". It was read as {self.encoding}: {remedy}" * (not all(map(str.isascii, labels)))

    def _layout(self) -> str:
        between = (_DELIMITERS | {" ": "spaces"}).get(self.delimiter or "", self.delimiter)
        return f"separated by {between}" if between else "one column"

    @contextmanager
    def _opened(self) -> Iterator[TextIO]:
        with open(self._path, encoding=self.encoding) as text:
            try:
                yield text
            except UnicodeError:
                cause = f"it is not {self.encoding} text: name its encoding with --encoding"
                raise self.error(None, cause) from None

    def _line(self, text: TextIO) -> str:
        if len(line := text.readline(_LONGEST_LINE)) == _LONGEST_LINE:
            cause = f"a line passes the limit of {_LONGEST_LINE:,} characters"
            raise self.error(None, f"{cause}: write one symbol on each line")
        if "\0" in line:
            raise self.error(None, _NO_TEXT)
        return line

    def _rows(self, text: TextIO) -> Iterator[tuple[int, list]]:
        lines: Iterable[str] = iter(partial(self._line, text), "")
        for mend in self._mend:
            lines = map(mend, lines)
        if self.delimiter in (" ", None):
            lines = map(" ".join, map(str.split, lines))
        # A blank line after the last is a row of its own, unless a quote takes it in.
        reader = csv.reader(
            itertools.chain(lines, ["\n"]),
            delimiter=self.delimiter or _NO_DELIMITER,
            skipinitialspace=True,
        )
        line, row = 1, list[str]()
        try:
            for row in reader:
                yield (start := line), row
                line = reader.line_num + 1
        except csv.Error:
            raise self.error(line, "a quote is left open: close it, or remove it") from None
        if row:
            raise self.error(start, "a quote is left open: close it, or remove it")

    def _suits_pandas(self, width: int) -> bool:
        """It knows only ASCII's delimiters and blanks."""
        if self._mend or width > _MOST_COLUMNS:
            return False
        marks = self.sample if self.delimiter == " " else [self.delimiter or ""]
        return all(map(str.isascii, marks)) and (width > 1) == bool(self.delimiter)

    def _parsed_blocks(self, first: int, parse: Callable[[str], Any]) -> Iterator[Any]:
        with self._opened() as text:
            next(itertools.islice(self._rows(text), first, first), None)
            blocks = iter(lambda: text.read(_CHARACTERS_AT_ONCE) + self._line(text), "")
            threads = min(threads_for(_CHARACTERS_AT_ONCE), _MOST_THREADS)
            while some := [[block] for block in itertools.islice(blocks, threads)]:
                yield from spread(parse, some, threads)

    def _parsed(self, width: int, numeric: Collection[int], block: str) -> pd.DataFrame | None:
        """None if a row is too long, a quote is open, or a cell's spelling has been lost."""
        if "\0" in block or (not self.delimiter and _HARDLY_BLANK.search(block)):
            return None
        types = {i: "category" if i in self._repetitive else object for i in range(width)}
        wholes = [i for i in numeric if i in self._whole]
        # This row settles the width, and keeps pandas from taking categories for numbers.
        top = (self.delimiter or "").join("0" if i in wholes else "x" for i in range(width))
        try:
            frame = pd.read_csv(
                io.BytesIO(f"{top}\n{block}".encode()),
                sep=r"\s+" if self.delimiter == " " else self.delimiter or _NO_DELIMITER,
                header=None,
                dtype={i: kind for i, kind in types.items() if i not in wholes},
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
            ).iloc[1:]
        except pd.errors.ParserError:
            return None
        return frame if all(frame[i].dtype.kind in "iO" for i in wholes) else None

    @cached_property
    def _last_columns(self) -> list[tuple[str, ...]]:
        """The later half of the first rows, which is below any header."""
        rows = [record.cells for record in self.head()]
        return list(itertools.zip_longest(*rows[len(rows) // 2 :], fillvalue=""))

    @cached_property
    def _repetitive(self) -> set[int]:
        return {i for i, x in enumerate(self._last_columns) if 2 * len(set(x)) <= len(x)}

    @cached_property
    def _whole(self) -> set[int]:
        return {i for i, x in enumerate(self._last_columns) if all(map(str.isdecimal, x))}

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
