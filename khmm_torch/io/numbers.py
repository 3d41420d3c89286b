"""Reading a column of numbers, whichever marks their decimals and thousands have."""

import re
from contextlib import suppress
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from khmm_torch.data.matching import THOUSANDS, is_absent, number, tidy
from khmm_torch.io.source import Source

_LARGEST = 10**15  # a double, as a spreadsheet wrote it, is exact up to here
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?")
_OTHER_MARK = {".": ",", ",": "."}


def plain_number(cell: str) -> float | None:
    """With any marks between thousands. A single point or comma is taken as decimal."""
    if (value := number(cell)) is None and (grouped := _GROUPED.fullmatch(cell)):
        return number(cell.replace(grouped[1], ""))
    return value


class Numbers:
    """`what` names one of them. Those that `count` things are more likely to have thousands."""

    def __init__(self, source: Source, what: str, count: bool = False, gaps: bool = False) -> None:
        self._source, self._what, self._count, self._gaps = source, what, count, gaps
        self.advice = ""  # which follows "is not a number"

    def of(self, cells: list[str], places: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """With `gaps`, NaN stands for an empty cell."""
        if self._decimal_mark(".") == "." or "." not in "".join(cells):
            with suppress(ValueError):
                if abs(values := np.fromiter(map(float, cells), float)).max() < _LARGEST:
                    return values
        return np.fromiter(map(self._one, map(tidy, cells), places), float)

    def _one(self, cell: str, place: int) -> float:
        value = plain_number(cell)
        if THOUSANDS.fullmatch(cell):
            mark = cell[-4]
            if (decimal := self._decimal_mark(mark)) is None:
                raise self._source.error(
                    place,
                    f"{self._what} {cell!r} may have a thousands separator or a decimal mark: use "
                    f"--decimal {_OTHER_MARK[mark]} if it is {cell.replace(mark, '')}, or else "
                    f"--decimal {mark}",
                )
            return float(cell.replace(mark, "." * (mark == decimal)))
        if value is not None and abs(value) < _LARGEST:
            return value
        if value is None and self._gaps and is_absent(cell):
            return np.nan
        cause = f"is not a number{self.advice}" if value is None else "passes the limit of 1e15"
        raise self._source.error(
            place, f"{self._what} {f'{cell!r} {cause}' if cell else 'is empty'}"
        )

    def _decimal_mark(self, beside: str) -> str | None:
        """Files with semicolons come from where the comma is the decimal mark."""
        is_usual = beside == "." and not self._count and self._source.table.delimiter != ";"
        return self._shown_mark or ("." if is_usual else None)

    @cached_property
    def _shown_mark(self) -> str | None:
        source, marks = self._source, set()
        if source.file.is_converted or source.hints.decimal:
            return source.hints.decimal or "."
        for cell in {cell for record in source.records for cell in record.cells}:
            if plain_number(cell) is not None and not THOUSANDS.fullmatch(cell):
                last = re.findall("[.,]", cell)[-1:]
                marks |= {x if cell.count(x) == 1 else _OTHER_MARK[x] for x in last}
        return marks.pop() if len(marks) == 1 else None
