"""A table's rows of data in blocks, without blank rows, repeated headers, totals and footnotes."""

import itertools
import re
from collections.abc import Callable, Collection, Iterator
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool

from khmm_torch.data.cells import factorized, interpreted, text_of, texts_of
from khmm_torch.data.faults import TableError
from khmm_torch.data.matching import number, shortened, tidy
from khmm_torch.io.header import Header
from khmm_torch.io.table import cells_of
from khmm_torch.io.text import COMMENT
from khmm_torch.io.totals import TOTAL

_STATISTICS = "mean|average|median|mode|n valid|valid n"
MARGIN = re.compile(rf"({TOTAL.pattern}|.+ total|totals? .+|{_STATISTICS}):?", re.IGNORECASE)
# These are names too, and so mark a row only below another margin.
_FURTHER = re.compile(r"(min(imum)?|max(imum)?|sd|std.*|variance|count|n|\d\d%):?", re.IGNORECASE)
# One of these is in every comment and every margin's word in ASCII, and they are found far faster.
_STEMS = "# ` tot sum som sup all gesamt mean median average mode valid"
_MOST_FOOTNOTES = 20
_TRIAL_BLOCKS = 3  # about a million rows


class Body:
    """Every block has a column for each of the header's cells, and with `is_open` may have more.

    In the `marked` columns, a word such as Total marks a row. It is kept if `is_data` says
    that it could be data, unless it is the last row, and the first with that word.
    """

    def __init__(
        self,
        header: Header,
        marked: Collection[int | None] = (),
        is_data: Callable[[list[str]], bool] = lambda row: False,
        is_open: bool = False,
        numeric: Collection[int] = (),
    ) -> None:
        self._header, self._source, self._is_data = header, header.source, is_data
        self._is_open, self._numeric = is_open, numeric
        self._headings = [cell.casefold() for cell in header.cells]
        first = next((place for place, cell in enumerate(header.cells) if cell), 0)
        self._marked = sorted({first, *(i for i in marked if i is not None)})
        self.blank, self._left_out, self._names = 0, list[tuple[str, int]](), set[str]()

    def __iter__(self) -> Iterator[pd.DataFrame]:
        self._left_out, self._names, seen = [], set(), self._header.first
        width = max([len(self._headings), *(len(x.cells) for x in self._header.body)])
        frames = self._source.table.frames(self._header.first, width, self._numeric)
        held = pd.DataFrame()  # rows that are margins if no data follows
        for frame in itertools.islice(frames, _TRIAL_BLOCKS if self._source.is_trial else None):
            self.blank = frame.index[-1] + 1 - (seen := seen + len(frame))
            frame, held = self._sifted(pd.concat([held, frame]) if len(held) else frame)
            if len(frame):
                yield frame if self._is_open else self._checked(frame)
        self._left_out += [(self._margin(row) or "", place) for place, row in _rows(held)]

    def notes(self) -> list[str]:
        table, notes = self._source.table, []
        if totals := [repr(word) for word, _ in self._left_out if word]:
            line = table.where(next(place for x, place in self._left_out if x))
            many = f"{len(totals):,} rows of totals were left out, the first on {line}"
            one = f"{line} was left out as a row of totals"
            notes.append(f"{many if totals[1:] else one}: {shortened([*dict.fromkeys(totals)])}")
        if places := [place for word, place in self._left_out if not word]:
            notes.append(f"the text from {table.where(places[0])} on is a footnote")
        return notes

    def _sifted(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The data, and the rows at its end that are still in doubt."""
        if not len(suspects := np.flatnonzero(self._suspects(frame))):
            return frame, frame.iloc[:0]
        kept, held = np.ones(len(frame), bool), dict[int, str | None]()
        for at, (place, row) in zip(suspects.tolist(), _rows(frame.iloc[suspects]), strict=True):
            if at and kept[at - 1] and at - 1 not in held:  # data came between
                self._release(held)
            if not self._may_be_data(row):
                kept[at] = False
                continue
            follows = at - 1 in held or any(x == place - 1 for _, x in self._left_out[-1:])
            word = self._margin(row, follows)
            if word and all(number(x) is None for x in row[1:]) and self._is_data(row):
                word = None  # labels have no total
            if word == "" and at and not held and tidy(text_of(frame.iat[at - 1, 0])) == row[0]:
                word = None  # a missing step of the sequence above
            is_new = word is not None and word not in self._names
            is_repeat = bool(word) and word in held.values()
            if word and is_new and not (is_repeat or self._is_data(row)):
                self._left_out.append((word, place))
                kept[at] = False
            elif is_repeat or not is_new or len(held) >= _MOST_FOOTNOTES:
                self._release(held)
            else:
                held[at] = word
        if suspects[-1] < len(frame) - 1:
            self._release(held)
        kept[list(held)] = False
        return frame if kept.all() else frame[kept], frame.iloc[list(held)]

    def _release(self, held: dict[int, str | None]) -> None:
        """They are data after all, so their words are names."""
        self._names |= set(filter(None, held.values()))
        held.clear()

    def _suspects(self, frame: pd.DataFrame) -> Bool[np.ndarray, " rows"]:
        suspects = np.zeros(len(frame), bool)
        for i in self._marked:
            if (column := frame[i]).dtype.kind in "biufmM":
                suspects |= column.isna().to_numpy()
                continue
            texts = texts_of(column) if column.dtype == object else factorized(column)[1]
            if _may_have_marks(texts, heading := self._headings[i]):
                suspects |= interpreted(column, partial(_may_mark, heading=heading), bool)
        tail = frame.iloc[-_MOST_FOOTNOTES:, 0]
        suspects[-len(tail) :] |= np.array([" " in tidy(text_of(cell)) for cell in tail])
        return suspects

    def _may_be_data(self, row: list[str]) -> bool:
        if not any(row):
            return len(self._headings) == 1  # a missing step, since blank lines never come here
        if self._source.is_comment(row[0]):  # "# 12" may be a name, and the sign alone is none
            return bool(row[0].strip("#")) and self._is_data(row)
        if len(self._headings) == 1 or row[0].casefold() not in self._headings[:2]:
            return True
        return [x.casefold() for x in row if x] != list(filter(None, self._headings))

    def _margin(self, row: list[str], follows: bool = True) -> str | None:
        """The word that marks a row of totals, or an empty one for a footnote."""
        find = self._source.labels.find
        for cell in (row[i] for i in self._marked):
            is_marked = MARGIN.fullmatch(cell) or (follows and _FURTHER.fullmatch(cell))
            if is_marked and find(cell) is None:
                return cell
        is_footnote = len(row) > 1 and not any(row[1:]) and " " in row[0]
        return "" if is_footnote and find(row[0]) is None else None

    def _checked(self, frame: pd.DataFrame) -> pd.DataFrame:
        if frame.shape[1] > (width := len(self._headings)):
            is_filled = interpreted(frame.iloc[:, width:], lambda x: bool(tidy(x)), bool)
            for row in np.flatnonzero(is_filled.any(1))[:1]:
                cause = f"it has {width + np.flatnonzero(is_filled[row])[-1] + 1} cells where"
                remedy = "put quotes around a label that holds the delimiter"
                raise TableError(f"{cause} {width} are expected; {remedy}", frame.index[row])
        return frame


def _rows(frame: pd.DataFrame) -> Iterator[tuple[int, list[str]]]:
    texts = ([tidy(text_of(cell)) for cell in row] for row in cells_of(frame))
    return zip(frame.index, texts, strict=True)


def _may_have_marks(texts: list[str], heading: str) -> bool:
    """A quick test of a whole block, which spares most the test of each cell."""
    joined = "\n".join(texts).casefold()
    is_plain = joined.isascii() and "\x1a" not in joined and all(map(str.strip, texts))
    has_heading = heading in joined and heading in map(str.strip, joined.split("\n"))
    return not is_plain or has_heading or any(stem in joined for stem in _STEMS.split())


def _may_mark(text: str, heading: str) -> bool:
    is_margin = MARGIN.fullmatch(cell := tidy(text)) or _FURTHER.fullmatch(cell)
    return bool(cell.casefold() in ("", heading) or is_margin or COMMENT.match(f"{cell} "))
