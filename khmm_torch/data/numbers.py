"""Reading a column of numbers, whichever marks their decimals and thousands have."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from khmm_torch.data.cells import factorized, interpreted
from khmm_torch.data.faults import Choice, Reporter, TableError
from khmm_torch.data.matching import THOUSANDS, is_absent, number, tidy

_LARGEST = 10**15  # a double, as a spreadsheet wrote it, is exact up to here
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?")
_OTHER_MARK = {".": ",", ",": "."}


def plain_number(cell: str) -> float | None:
    """With any marks between thousands. A single point or comma is taken as decimal."""
    if (value := number(cell)) is None and (grouped := _GROUPED.fullmatch(cell)):
        return number(cell.replace(grouped[1], ""))
    return value


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some of these numbers show it and none contradicts them."""
    marks = set()
    for cell in cells:
        if plain_number(cell) is not None and not THOUSANDS.fullmatch(cell):
            last = re.findall("[.,]", cell)[-1:]
            marks |= {x if cell.count(x) == 1 else _OTHER_MARK[x] for x in last}
    return marks.pop() if len(marks) == 1 else None


class Numbers(NamedTuple):
    """`what` names one of them. One that `counts` things is more likely to have thousands.

    With `gaps`, an empty cell is NaN.
    """

    what: str
    reporter: Reporter
    counts: bool = False
    gaps: bool = False

    def of(self, column: pd.Series) -> Float[np.ndarray, " rows"]:
        values = self._plain(column)
        if values is None or not (abs(values) < _LARGEST).all():
            return interpreted(column, self._one, float)
        return values

    def _plain(self, column: pd.Series) -> Float[np.ndarray, " rows"] | None:
        if column.dtype.kind in "biuf":
            return column.to_numpy(float, na_value=np.nan)
        codes, texts = factorized(column)
        if self.reporter.decimal_mark(".", self.counts) == "." or "." not in "".join(texts):
            with suppress(ValueError):
                return np.array(texts, object).astype(float)[codes]
        return None

    def _one(self, text: str) -> float:
        value = plain_number(cell := tidy(text))
        if THOUSANDS.fullmatch(cell):
            mark = cell[-4]
            if (decimal := self.reporter.decimal_mark(mark, self.counts)) is None:
                raise TableError(
                    f"{self.what} {cell!r} may have a thousands separator or a decimal mark",
                    choices=[
                        Choice(
                            f"if it is {cell.replace(mark, '')}", {"decimal": _OTHER_MARK[mark]}
                        ),
                        Choice("if not", {"decimal": mark}),
                    ],
                )
            return float(cell.replace(mark, "." * (mark == decimal)))
        if value is None and self.gaps and is_absent(cell):
            return np.nan
        if value is None or not np.isfinite(value):
            raise TableError(f"{self.what} {f'{cell!r} is not a number' if cell else 'is empty'}")
        if abs(value) >= _LARGEST:
            self.reporter.doubt(TableError(f"{self.what} {cell!r} passes the limit of 1e15"))
        return value


def weights_of(
    column: pd.Series, reporter: Reporter, is_signed: bool = False
) -> Float[np.ndarray, " rows"]:
    weights = Numbers("the weight", reporter).of(column)
    if weights.min() < 0 and not is_signed:
        cause = f"the weight {weights.min():g} is negative: it says how many times its sequence"
        raise TableError(f"{cause} counts, and 0 leaves that out", column.index[weights.argmin()])
    return weights
