"""Trying columns as the sequences' names and as the steps, on a table's first rows."""

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from khmm_torch.data.cells import factorized
from khmm_torch.data.columns import in_words, suggests
from khmm_torch.data.dependence import between_pairs
from khmm_torch.data.faults import TableError
from khmm_torch.data.ragged import opening
from khmm_torch.data.steps import Steps
from khmm_torch.io.body import Body
from khmm_torch.io.header import Header

Key = tuple[int, ...]  # the columns that together name a sequence
_MOST_ROWS, _MOST_CANDIDATES, _MOST_PARTS = 20_000, 7, 4  # the last two are columns, for a key
_MOST_TIMES = 30  # the first columns, among which the parts of the time are looked for
_LEAST_FOLLOWED = 1 / 3  # of the rows: with fewer, most sequences would have one step
_LEAST_REPEATED = 0.05  # of the steps: fewer are slips, and show no further column of names
_MOSTLY = 0.6  # of the gaps: if so many are the shortest, the steps are regular
_FEWEST_BOUTS = 30  # changes in a row; fewer come by chance
_FEW_LENGTHS = 4  # of the runs: a flag that the calendar sets has no more
_SHORT_UNIT = re.compile(r"(yr|qtr|q|mo|mon|mnth|mth|wk|dy|hr|h|min|sec)s?|\w?(year|wave|qtr)")


class Merit(NamedTuple):
    """Of a key and a column of steps, by what counts most."""

    do_symbols_follow: bool = False
    has_steps: bool = False
    start_again: bool = False  # as the steps of a panel do
    are_steps_named: bool = False
    dependence: float = 0  # which is greatest between neighbours in time
    are_steps_regular: bool = False
    is_sequence_named: bool = False
    is_in_blocks: bool = False
    sequences: int = 0


class Proposal(NamedTuple):
    symbol: int
    key: Key
    step: int | None
    merit: Merit


class Sample:
    def __init__(self, header: Header) -> None:
        self._header, empty = header, pd.DataFrame(columns=range(len(header.cells)))
        self._frame = next(iter(Body(header, is_open=True)), empty).iloc[:_MOST_ROWS]
        self._codes, self._steps = cache(self._read_codes), cache(self._read_steps)
        self.is_time, self.count = cache(self._is_time), cache(self._count)

    def keys(self, spare: list[int]) -> Iterator[Key]:
        """Each column alone, pairs of the first few, and more of those if each tells rows apart."""
        yield from [(), *zip(spare)]
        most = (1 - _LEAST_FOLLOWED) * len(self._frame)
        candidates = sorted([i for i in spare if 1 < self.count(i) <= most][:_MOST_CANDIDATES])
        for size in range(2, _MOST_PARTS + 1):
            for key in itertools.combinations(candidates, size):
                counts = itertools.starmap(self.count, _parts(key) if size > 2 else [])
                if max(counts, default=0) < self.count(*key) <= most:
                    yield key

    def best(
        self, symbol: int, keys: list[Key], steps: list[int | None], given: set[str]
    ) -> Proposal:
        """`given` has the roles of which there is no doubt."""
        steps = steps if "step" in given else list(filter(self._may_be_steps, steps))
        pairs = [(key, i) for key, i in itertools.product(keys, steps) if i not in key]
        if "sequence" not in given:
            pairs = [x for x in pairs if self._needs_every_part(symbol, *x)]
        merits = ((*pair, self._merit(symbol, *pair, given)) for pair in pairs)
        found = [Proposal(symbol, key, step, merit) for key, step, merit in merits if merit]
        nothing = Proposal(symbol, keys[0], steps[0], Merit())
        return max(found, key=lambda x: x.merit, default=nothing)

    def looks_random(self, place: int, proposal: Proposal) -> tuple[bool, bool, bool]:
        """A symbol changes within a sequence, differs between them, and follows no calendar."""
        _, key, step, merit = proposal
        when = [*filter(self.is_time, key), *([] if step is None else [step])]
        runs = np.diff(np.flatnonzero(opening(self._codes((place,)))))
        return (
            self.count(*key, place) > self.count(*key),
            not merit.start_again or self.count(*when, place) > self.count(*when),
            len(np.unique(runs)) > _FEW_LENGTHS,
        )

    def are_bouts(self, proposal: Proposal) -> bool:
        """Whether no symbol ever follows itself."""
        follows = ~opening(self._codes(proposal.key))
        changes = opening(self._codes((*proposal.key, proposal.symbol)))
        return follows.sum() >= _FEWEST_BOUTS and bool(changes.all())

    def is_out_of_order(self, proposal: Proposal) -> bool:
        """Whether the rows' order stands for the steps, though the table's times deny that."""
        if proposal.step is not None or not (times := self._times()):
            return False
        order, follows = self._sorted(proposal.key, None)
        do_fall = any(np.sign(np.diff(self._values(i)[order])[follows]).sum() < 0 for i in times)
        do_repeat = self.count(*proposal.key, *times) < len(self._frame)
        return do_fall or (do_repeat and not proposal.merit.do_symbols_follow)

    def is_whole(self, key: Key, step: int) -> bool:
        """Whether the rows are in order and skip no step, where the key is partly the time."""
        if not (times := [i for i in key if self.is_time(i)]):
            return False
        order, follows = self._sorted(tuple(i for i in key if i not in times), None)
        steps, opens = self._values(step)[order], opening(self._codes(key)[order])[1:]
        gaps = np.diff(steps)[~opens]
        do_rise = (np.diff(self._values(times[0])[order])[follows] >= 0).all()
        do_wrap = (steps[1:][opens & follows] == steps.min()).all()
        return bool(do_rise and do_wrap and len(set(gaps.round(3))) == 1 and gaps[0] > 0)

    def _may_be_steps(self, place: int | None) -> bool:
        """Numbers that only count the rows say no more than their order does."""
        if place is None or not self._steps(place):
            return place is None
        return self.is_time(place) or bool((np.diff(self._values(place)) != 1).any())

    def _needs_every_part(self, symbol: int, key: Key, step: int | None) -> bool:
        """Without one, steps would repeat, or symbols would follow others by mere chance."""
        parts = _parts(key) if key[1:] or any(map(self.is_time, key)) else []
        if step is not None:
            rows, most = len(self._frame), (1 - _LEAST_REPEATED) * len(self._frame)
            is_key = self._header.source.hints.time_column or self.count(*key, step) == rows
            return bool(is_key) and all(self.count(*part, step) < most for part in parts)
        opens = opening(self._codes(key))
        if not parts or opens.sum() > self.count(*key):
            return not parts
        are_named = all(suggests(self._header.cells[i], "sequence") for i in key)
        breaks = (opens & ~opening(self._codes(part)) for part in parts)
        return are_named or all(self._are_unrelated(symbol, x, ~opens) for x in breaks if x.any())

    def _are_unrelated(
        self, symbol: int, rows: Bool[np.ndarray, " rows"], others: Bool[np.ndarray, " rows"]
    ) -> bool:
        """Whether these repeat the symbol above them as chance has it, and the others do not."""
        symbols = self._codes((symbol,))
        if not between_pairs(symbols[:-1][others[1:]], symbols[1:][others[1:]]):
            return False
        stays, chance = ~opening(symbols), ((np.bincount(symbols) / len(symbols)) ** 2).sum()
        return abs(stays[rows].mean() - chance) < abs(stays[rows].mean() - stays[others].mean())

    def _merit(self, symbol: int, key: Key, step: int | None, given: set[str]) -> Merit | None:
        """None if they cannot have these roles."""
        cells, rows = self._header.cells, len(self._frame)
        order, follows = self._sorted(key, step)
        symbols, steps = self._codes((symbol,))[order], self._values(step)[order]
        gaps, count = np.diff(steps)[follows], self.count(*key)
        dependence = between_pairs(symbols[:-1][follows], symbols[1:][follows])
        is_regular = len(gaps) > 1 and (gaps == gaps.min()).mean() > _MOSTLY
        is_told_apart = bool(key) and (count > 1 or rows == _MOST_ROWS)
        merit = Merit(
            do_symbols_follow=dependence > 0,
            has_steps=step is not None,
            start_again=len(np.unique(steps)) < rows,
            are_steps_named=step is not None and ("step" in given or self.is_time(step)),
            dependence=round(dependence, 1),
            are_steps_regular=step is not None and is_regular,
            is_sequence_named=any(suggests(cells[i], "sequence") for i in key),
            is_in_blocks=is_told_apart and opening(self._codes(key)).sum() == count,
            sequences=count,
        )
        is_clock = merit.are_steps_named or merit.are_steps_regular
        do_rise = (np.diff(order)[follows] > 0).all()
        if not (gaps.all() or self._header.source.hints.time_column) or not (is_clock or do_rise):
            return None
        if step is not None and "step" not in given and self._upsets_a_time(key, step):
            return None
        if not key or "sequence" in given:
            return merit
        # A time may be part of the key only beside another, and a name is a step only of a name.
        if any(map(self.is_time, key)) and not merit.are_steps_named:
            return None
        if step is not None and suggests(cells[step], "sequence") and not merit.is_sequence_named:
            return None
        take_turns = step is None and is_regular and gaps.min() > 1 and merit.do_symbols_follow
        is_panel = take_turns or (merit.start_again and is_clock)
        is_likely = merit.is_sequence_named or merit.is_in_blocks or is_panel
        return merit if is_likely and len(gaps) >= _LEAST_FOLLOWED * rows else None

    def _upsets_a_time(self, key: Key, step: int) -> bool:
        """As months do without their years, and as years do where the key has the months."""
        subject = tuple(i for i in key if not self.is_time(i))

        def is_sorted(place: int) -> bool:
            return len(self._directions(place, subject, None)) < 2 and bool(self._steps(place))

        if is_sorted(step):
            return any(self.is_time(i) and not is_sorted(i) for i in key)
        return any(-1 in self._directions(i, key, step) for i in filter(is_sorted, self._times()))

    def _directions(self, place: int, key: Key, step: int | None) -> set[float]:
        """With 1 if the column ever rises within a sequence, and -1 if it ever falls."""
        order, follows = self._sorted(key, step)
        return set(np.unique(np.sign(np.diff(self._values(place)[order])[follows]))) - {0}

    def _sorted(self, key: Key, step: int | None) -> tuple[np.ndarray, Bool[np.ndarray, " pairs"]]:
        """The order of the rows, and which of them then follow one of their own sequence."""
        order = np.lexsort([self._values(step), self._codes(key)])
        return order, ~opening(self._codes(key)[order])[1:]

    def _is_time(self, place: int) -> bool:
        heading, steps = self._header.cells[place], self._steps(place)
        is_named = suggests(heading, "step") or _SHORT_UNIT.fullmatch(in_words(heading))
        return bool(is_named or (steps and steps[1]))

    def _times(self) -> list[int]:
        return [i for i in range(len(self._header.cells))[:_MOST_TIMES] if self.is_time(i)]

    def _values(self, step: int | None) -> Float[np.ndarray, " rows"]:
        steps = None if step is None else self._steps(step)
        return steps[0] if steps else np.arange(len(self._frame), dtype=float)

    def _count(self, *places: int) -> int:
        """Of the distinct rows in these columns."""
        return int(self._read_codes(places).max(initial=0)) + 1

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


def _parts(key: Key) -> list[Key]:
    return list(itertools.combinations(key, len(key) - 1))
