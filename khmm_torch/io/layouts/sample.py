"""Trying columns as the sequences' names and as the steps, on a table's first rows."""

import itertools
import re
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from khmm_torch.data.cells import factorized
from khmm_torch.data.columns import in_words, suggests
from khmm_torch.data.dependence import follow_each_other
from khmm_torch.data.faults import TableError
from khmm_torch.data.ragged import opening
from khmm_torch.data.steps import Steps
from khmm_torch.io.body import Body
from khmm_torch.io.header import Header

Key = tuple[int, ...]  # the columns that together name a sequence
_MOST_ROWS = 20_000
_LEAST_FOLLOWED = 1 / 3  # of the rows: with fewer, most sequences would have one step
_LEAST_REPEATED = 0.05  # of the steps: fewer are slips, and show no second column of names
_MOSTLY = 0.6  # of the gaps: if so many are the shortest, the steps are regular
_FEWEST_BOUTS = 30  # changes in a row; fewer come by chance
_SHORT_UNIT = re.compile(r"(yr|qtr|q|mo|mon|mnth|mth|wk|dy|hr|h|min|sec)s?|\w?(year|wave)")


class Merit(NamedTuple):
    """Of a key and a column of steps, by what counts most."""

    do_symbols_follow: bool = False
    has_steps: bool = False
    start_again: bool = False  # as the steps of a panel do
    are_steps_named: bool = False
    are_steps_regular: bool = False
    is_sequence_named: bool = False
    is_in_blocks: bool = False
    sequences: int = 0


class Sample:
    def __init__(self, header: Header) -> None:
        self._header, empty = header, pd.DataFrame(columns=range(len(header.cells)))
        self._frame = next(iter(Body(header, is_open=True)), empty).iloc[:_MOST_ROWS]
        self._codes, self._steps = cache(self._read_codes), cache(self._read_steps)

    def is_time(self, place: int) -> bool:
        heading, steps = self._header.cells[place], self._steps(place)
        is_named = suggests(heading, "step") or _SHORT_UNIT.fullmatch(in_words(heading))
        return bool(steps and (is_named or steps[1]))

    def count(self, *places: int) -> int:
        """Of the distinct rows in these columns."""
        return int(self._codes(places).max(initial=0)) + 1

    def changes(self, place: int, key: Key) -> bool:
        """Within a sequence, as a symbol does and a sex does not."""
        return self.count(*key, place) > self.count(*key)

    def are_bouts(self, symbol: int, key: Key) -> bool:
        """Whether no symbol ever follows itself."""
        follows = ~opening(self._codes(key))
        return follows.sum() >= _FEWEST_BOUTS and bool(opening(self._codes((*key, symbol))).all())

    def is_whole(self, key: Key, step: int) -> bool:
        """Whether the rows are in order and skip no step, where the key is partly the time."""
        steps, opens = self._values(step), opening(self._codes(key))
        times = [self._values(i) for i in key if self.is_time(i)]
        follows = ~opening(self._codes(tuple(i for i in key if not self.is_time(i))))
        gaps = np.diff(steps)[~opens[1:]]
        do_rise = (np.diff(times[0])[follows[1:]] >= 0).all() if times else False
        do_wrap = (steps[opens & follows] == steps.min()).all()
        return bool(do_rise and do_wrap and len(set(gaps.round(3))) == 1 and gaps[0] > 0)

    def best(
        self, symbol: int, keys: list[Key], steps: list[int | None], given: set[str]
    ) -> tuple[Key, int | None, Merit]:
        """`given` has the roles of which there is no doubt."""
        pairs = [(key, i) for key, i in itertools.product(keys, steps) if i not in key]
        if "sequence" not in given:
            pairs = [x for x in pairs if self._needs_every_part(symbol, *x)]
        found = ((*pair, self._merit(symbol, *pair, given)) for pair in pairs)
        valid = [(key, step, merit) for key, step, merit in found if merit]
        return max(valid, key=lambda x: x[2], default=(keys[0], steps[0], Merit()))

    def _needs_every_part(self, symbol: int, key: Key, step: int | None) -> bool:
        """Without one, steps would repeat, or symbols would follow others by mere chance."""
        parts = list(itertools.combinations(key, len(key) - 1)) if key[1:] else []
        if step is not None:
            most = (1 - _LEAST_REPEATED) * len(self._frame)
            return all(self.count(*part, step) < most for part in parts)
        opens = opening(self._codes(key))
        breaks = (opens & ~opening(self._codes(part)) for part in parts)
        return all(self._are_unrelated(symbol, rows, ~opens) for rows in breaks if rows.any())

    def _are_unrelated(
        self, symbol: int, rows: Bool[np.ndarray, " rows"], others: Bool[np.ndarray, " rows"]
    ) -> bool:
        """Whether these repeat the symbol above them as chance has it, and the others do not."""
        symbols = self._codes((symbol,))
        if not follow_each_other(symbols[:-1][others[1:]], symbols[1:][others[1:]]):
            return False
        stays, chance = ~opening(symbols), ((np.bincount(symbols) / len(symbols)) ** 2).sum()
        return abs(stays[rows].mean() - chance) < abs(stays[rows].mean() - stays[others].mean())

    def _merit(self, symbol: int, key: Key, step: int | None, given: set[str]) -> Merit | None:
        """None if they cannot have these roles."""
        if step is not None and "step" not in given and not self._steps(step):
            return None
        cells, rows, owner = self._header.cells, len(self._frame), self._codes(key)
        order = np.lexsort([steps := self._values(step), owner])
        follows, symbols = ~opening(owner[order])[1:], self._codes((symbol,))[order]
        gaps, count = np.diff(steps[order])[follows], self.count(*key)
        is_told_apart = bool(key) and (count > 1 or rows == _MOST_ROWS)
        is_regular = len(gaps) > 1 and (gaps == gaps.min()).mean() > _MOSTLY
        merit = Merit(
            do_symbols_follow=follow_each_other(symbols[:-1][follows], symbols[1:][follows]),
            has_steps=step is not None,
            start_again=len(np.unique(steps)) < rows,
            are_steps_named=step is not None and ("step" in given or self.is_time(step)),
            are_steps_regular=step is not None and is_regular,
            is_sequence_named=any(suggests(cells[i], "sequence") for i in key),
            is_in_blocks=is_told_apart and opening(owner).sum() == count,
            sequences=count,
        )
        is_clock = merit.are_steps_named or merit.are_steps_regular
        do_rise = (np.diff(order)[follows] > 0).all()
        if not (gaps.all() or self._header.source.hints.time_column) or not (is_clock or do_rise):
            return None
        if not do_rise and "step" not in given and self._upsets_a_time(order, follows):
            return None
        if not key or "sequence" in given:
            return merit
        # A time may be part of the key only above a finer one, and a name is a step only of a name.
        if any(map(self.is_time, key)) and not (merit.are_steps_named and merit.is_in_blocks):
            return None
        if step is not None and suggests(cells[step], "sequence") and not merit.is_sequence_named:
            return None
        is_panel = merit.start_again and is_clock
        is_likely = merit.is_sequence_named or merit.is_in_blocks or is_panel
        return merit if is_likely and len(gaps) >= _LEAST_FOLLOWED * rows else None

    def _upsets_a_time(self, order: Int[np.ndarray, " rows"], follows: np.ndarray) -> bool:
        """As sorting by the month does to the years, which the rows had in order."""
        times = map(self._values, filter(self.is_time, range(len(self._header.cells))))
        is_next = follows & (np.diff(order) == 1)
        if is_next.sum() <= _MOSTLY * follows.sum():
            return False
        gaps = (np.diff(values[order]) for values in times)
        return any(x[is_next].min() >= 0 > x[follows].min() for x in gaps)

    def _values(self, step: int | None) -> Float[np.ndarray, " rows"]:
        steps = None if step is None else self._steps(step)
        return steps[0] if steps else np.arange(len(self._frame), dtype=float)

    def _read_codes(self, places: Key) -> Int[np.ndarray, " rows"]:
        if len(places) == 1:
            return factorized(self._frame[places[0]])[0]
        if not places:
            return np.zeros(len(self._frame), int)
        return pd.factorize(self._codes(places[:-1]) * _MOST_ROWS + self._codes(places[-1:]))[0]

    def _read_steps(self, place: int) -> tuple[Float[np.ndarray, " rows"], bool] | None:
        """With whether they are dates."""
        for order in (None, "dmy"):
            with suppress(TableError):
                column = Steps([self._frame[place]], self._header.source, False, order)
                return column.of(self._frame[place]), column.are_dates
        return None
