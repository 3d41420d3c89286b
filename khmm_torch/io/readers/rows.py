"""A table's rows of data in blocks, without blank rows, repeated headers, totals and footnotes."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter

import numpy as np
from jaxtyping import Int

from khmm_torch.data.matching import INVISIBLE, number, shortened, tidy
from khmm_torch.io.readers.header import Header
from khmm_torch.io.readers.protocol import ENTRIES_AT_ONCE
from khmm_torch.io.table import COMMENT
from khmm_torch.io.totals import TOTAL

ROWS_AT_ONCE = 2000  # more lists at once only keep the garbage collector busy
Block = tuple[list[list[str]], Int[np.ndarray, " rows"]]
_STATISTICS = "mean|average|median|mode|n valid|valid n"
_MARGIN = re.compile(rf"({TOTAL.pattern}|.+ total|totals? .+|{_STATISTICS}):?", re.IGNORECASE)
# These are names too, and so mark a row only below another margin.
_FURTHER = re.compile(r"(min(imum)?|max(imum)?|sd|std.*|variance|count|n|\d\d%):?", re.IGNORECASE)
# One of these is in every such word, and they are found far faster.
_STEMS = "#|`|tot|sum|som|sup|all|gesamt|mean|average|median|mode|valid|итог|всего|计|計|합"
_MOST_FOOTNOTES = 20


class Rows:
    """Every row has a cell for each of the header's, and with `is_open` may have more.

    `keys` are the columns in which a word such as Total marks a row. It is kept if `is_data` says
    that it could be data, unless it is the last row, and the first with that word.
    """

    def __init__(
        self,
        header: Header,
        keys: Sequence[int | None],
        is_data: Callable[[list[str]], bool],
        is_open: bool = False,
    ) -> None:
        self._header, self._is_data, self._is_open = header, is_data, is_open
        self._headings = [cell.casefold() for cell in header.cells]
        first = next((place for place, cell in enumerate(header.cells) if cell), 0)
        self._keys = sorted({first, *(key for key in keys if key is not None)})
        self.blank, self._left_out, self._names = 0, list[tuple[str, int]](), set[str]()

    def __iter__(self) -> Iterator[Block]:
        self.blank, self._left_out, self._names = 0, [], set()
        size = max(min(ROWS_AT_ONCE, ENTRIES_AT_ONCE // len(self._headings)), 1)
        held: list[tuple[list[str], int]] = []  # rows that are margins if no data follows
        with self._header.source.table.rows() as reader:
            rest = itertools.islice(reader, self._header.first, None)
            for first in itertools.count(self._header.first, size):
                if not (rows := list(itertools.islice(rest, size))):
                    break
                places = _places(first, len(rows))
                if held or not self._is_plain(rows):
                    kept = self._sifted(rows, first, held)
                    rows, places = (
                        [x for x, _ in kept],
                        np.array([x for _, x in kept], places.dtype),
                    )
                if rows:
                    yield rows, places
        self._left_out += [(self._margin(row) or "", place) for row, place in held]

    def notes(self) -> list[str]:
        table, notes = self._header.source.table, []
        if totals := [repr(word) for word, _ in self._left_out if word]:
            line = table.line(table.line_of(next(place for x, place in self._left_out if x)))
            many = f"{len(totals):,} rows of totals were left out, the first on {line}"
            one = f"{line} was left out as a row of totals"
            notes.append(f"{many if totals[1:] else one}: {shortened([*dict.fromkeys(totals)])}")
        if places := [place for word, place in self._left_out if not word]:
            notes.append(f"the text from {table.line(table.line_of(places[0]))} on is a footnote")
        return notes

    def _is_plain(self, rows: list[list[str]]) -> bool:
        widths, width = set(map(len, rows)), len(self._headings)
        if min(widths) < width or (max(widths) > width and not self._is_open):
            return False
        for key in self._keys:
            text = "\n".join(set(map(itemgetter(key), rows))).casefold()
            text = text if text.isascii() else text.translate(INVISIBLE)
            cells = set(map(str.strip, text.split("\n")))
            if "" in cells or self._headings[key] in cells:
                return False
            if any(stem in text for stem in _STEMS.split("|")) and any(map(_may_be_margin, cells)):
                return False
        return not _is_footnote(rows[-1])

    def _sifted(
        self, rows: list[list[str]], first: int, held: list[tuple[list[str], int]]
    ) -> list[tuple[list[str], int]]:
        kept, width = list[tuple[list[str], int]](), len(self._headings)
        for place, row in enumerate(rows, first):
            if not self._may_be_data(row):
                continue
            row += [""] * (width - len(row))
            word = self._margin(row, self._follows_margin(place, held))
            if word and all(number(tidy(x)) is None for x in row[1:]) and self._is_data(row):
                word = None  # labels have no total
            if word == "" and kept and kept[-1][0][0] == row[0]:
                word = None  # a missing step of the sequence above
            is_new = word is not None and word not in self._names
            is_repeat = bool(word) and any(self._margin(other) == word for other, _ in held)
            if word and is_new and not (is_repeat or self._is_data(row)):
                self._left_out.append((word, place))
                continue
            held.append((row, place))
            if is_repeat or not is_new or len(held) > _MOST_FOOTNOTES:
                self._names |= {x for x in (self._margin(other) for other, _ in held[:-1]) if x}
                kept += [self._checked(*pair) for pair in held]
                held.clear()
        return kept

    def _may_be_data(self, row: list[str]) -> bool:
        if not any(map(tidy, row)):
            is_missing = len(self._headings) == 1 and row == [""]
            self.blank += not is_missing
            return is_missing
        first, is_spaced = tidy(row[0]), self._header.source.table.delimiter == " "
        if COMMENT.match(first + " " * is_spaced) and not self._is_data([*row, *self._headings]):
            return False
        if len(self._headings) == 1 or first.casefold() not in self._headings[:2]:
            return True
        return [x.casefold() for x in map(tidy, row) if x] != list(filter(None, self._headings))

    def _follows_margin(self, place: int, held: list[tuple[list[str], int]]) -> bool:
        return any(x[-1][1] == place - 1 for x in (held, self._left_out) if x)

    def _margin(self, row: list[str], follows: bool = True) -> str | None:
        """The word that marks a row of totals, or an empty one for a footnote."""
        source = self._header.source
        for cell in (tidy(row[key]) for key in self._keys):
            is_marked = _MARGIN.fullmatch(cell) or (follows and _FURTHER.fullmatch(cell))
            if is_marked and source.labels.find(cell) is None:
                return cell
        return "" if _is_footnote(row) and source.labels.find(row[0]) is None else None

    def _checked(self, row: list[str], place: int) -> tuple[list[str], int]:
        width = len(self._headings)
        if not self._is_open and any(map(tidy, row[width:])):
            remedy = "put quotes around a label that holds the delimiter"
            cause = f"it has {len(row)} cells where {width} are expected"
            raise self._header.source.error(place, f"{cause}; {remedy}")
        return row, place


def _places(first: int, count: int) -> Int[np.ndarray, " rows"]:
    is_small = first + count < np.iinfo(np.int32).max
    return np.arange(first, first + count, dtype=np.int32 if is_small else np.int64)


def _may_be_margin(cell: str) -> bool:
    return bool(_MARGIN.fullmatch(cell) or COMMENT.match(f"{cell} "))


def _is_footnote(row: list[str]) -> bool:
    """Several words, alone in a row that has room for more."""
    return len(row) > 1 and not any(map(tidy, row[1:])) and " " in tidy(row[0])
