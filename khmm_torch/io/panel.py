"""Sequences as they were read from files, end to end, with all that belongs to each."""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from khmm_torch.data.clock import Clock
from khmm_torch.data.ragged import Ragged, opening
from khmm_torch.data.sequences import ragged_range
from khmm_torch.io.names import Names
from khmm_torch.runtime.batches import Absent

_STEPS_AT_ONCE = 1 << 19
_PER_STEP = ("codes", "times", "covariates")
_PER_SEQUENCE = ("lengths", "numbers", "starts", "skipped", "weights", "groups")
_BLANKS = {"starts": 0, "skipped": 0, "weights": 1}  # where only some files have them
_KEY_BITS = 62
_MOST_DISTINCT = 1_000_000  # sequences; the search for more would cost more than it saves


class Origin(NamedTuple):
    """A file, and how many sequences it had."""

    file: str
    sequences: int
    names: Names
    clock: Clock | None


@dataclass(frozen=True)
class FilePanel:
    """`numbers` count the sequences through the `origins`. A sequence begins `skipped` steps after
    the one that the file has in `starts`."""

    origins: tuple[Origin, ...]
    codes: Int[np.ndarray, " steps"]
    lengths: Int[np.ndarray, " sequences"]
    numbers: Int[np.ndarray, " sequences"]
    starts: Float[np.ndarray, " sequences"] | Absent = None
    skipped: Int[np.ndarray, " sequences"] | Absent = None
    weights: Float[np.ndarray, " sequences"] | Absent = None
    groups: Int[np.ndarray, " sequences"] | Absent = None
    times: Float[np.ndarray, " steps"] | Absent = None
    covariates: Float[np.ndarray, "steps K"] | Absent = None

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def sequences(self) -> list[np.ndarray]:
        return Ragged(self.codes, self.lengths).split()

    @property
    def scores(self) -> Float[np.ndarray, "steps X"]:
        """Where those were read in place of covariates. A skipped step has none."""
        return self.covariates * (self.codes >= 0)[:, None]

    def origin(self, sequence: int) -> tuple[Origin, str]:
        """Its file, and its name there."""
        firsts = [0, *itertools.accumulate(origin.sequences for origin in self.origins)]
        origin = self.origins[place := bisect.bisect(firsts, self.numbers[sequence]) - 1]
        number = int(self.numbers[sequence]) - firsts[place]
        return origin, origin.names[number] if origin.names else str(number)

    def step_names(self, sequence: int, steps: range, offset: int) -> Sequence[int | str]:
        """As the file has them. The sequence lies `offset` steps into the panel."""
        if (clock := self.origin(sequence)[0].clock) and self.times is not None:
            times = self.times[offset + steps.start : offset + steps.stop]
            return list(map(clock.steps.text, times))
        skipped = 0 if self.skipped is None else int(self.skipped[sequence])
        steps = range(steps.start + skipped, steps.stop + skipped)
        return clock.later(self.starts[sequence], steps) if clock else steps

    def parts(self) -> Iterator["FilePanel"]:
        """Runs of whole sequences, small enough for a few numbers beside each step."""
        first = start = 0
        while first < len(self):
            ends = self.lengths[first : first + _STEPS_AT_ONCE].cumsum()
            count = int(ends[:-1].searchsorted(_STEPS_AT_ONCE)) + 1
            stop = start + int(ends[count - 1])
            yield self._selected(slice(first, first + count), slice(start, stop))
            first, start = first + count, stop

    def only(self, kept: Bool[np.ndarray, " sequences"]) -> "FilePanel":
        return self if kept.all() else self._selected(kept, kept.repeat(self.lengths))

    def with_weight(self) -> "FilePanel":
        return self if self.weights is None else self.only(self.weights > 0)

    def by_group(self) -> "FilePanel":
        if (self.groups[1:] >= self.groups[:-1]).all():
            return self
        steps = self.groups.repeat(self.lengths).argsort(stable=True)
        return self._selected(self.groups.argsort(stable=True), steps)

    def without_leading(self, symbol: int) -> "FilePanel":
        """Each sequence from its first other symbol on. Those that have none are left out."""

        def trimmed(part: FilePanel) -> FilePanel:
            ends = part.lengths.cumsum()
            others = np.append(np.flatnonzero((part.codes >= 0) & (part.codes != symbol)), ends[-1])
            firsts = np.minimum(others[others.searchsorted(ends - part.lengths)], ends)
            lengths = (ends - firsts).astype(part.lengths.dtype)
            steps = np.arange(ends[-1]) >= firsts.repeat(part.lengths)
            part = replace(part, lengths=lengths, skipped=part.lengths - lengths)
            return part._selected(lengths > 0, steps)

        return _concatenated(list(map(trimmed, self.parts())))

    def distinct(self, symbols: int) -> "FilePanel":
        """Equal sequences of a group as one, with their weights added. It has the first's name."""
        groups = 1 if self.groups is None else int(self.groups.max()) + 1
        found = [np.zeros(0, np.int64)]
        for of_part in self._keys(symbols + 2, groups):
            found.append(of_part)
            if sum(map(len, found)) > 2 * _MOST_DISTINCT:
                found = [_sorted_once(found)]
                if len(found[0]) > _MOST_DISTINCT:
                    return self
        keys = _sorted_once(found)
        weights, firsts, done = np.zeros(len(keys)), np.full(len(keys), len(self)), 0
        for of_part in self._keys(symbols + 2, groups):
            order = of_part.argsort()  # in which the search stays within the cache
            places, part = keys.searchsorted(of_part[order]), done + order
            done += len(of_part)
            np.add.at(weights, places, 1 if self.weights is None else self.weights[part])
            np.minimum.at(firsts, places, part)
        kept = np.zeros(len(self), bool)
        kept[firsts] = True
        return replace(self.only(kept), weights=weights[firsts.argsort()])

    def _keys(self, base: int, groups: int) -> Iterator[Int[np.ndarray, " sequences"]]:
        """A short sequence is the digits of one number, and a long one has a key of its own."""
        longest = int((_KEY_BITS - groups.bit_length()) / np.log2(base))
        for part in self.parts():
            is_short, keys = part.lengths <= longest, -1 - part.numbers.astype(np.int64)
            if len(short := part.only(is_short)):
                digits = (short.codes + np.int64(2)) * base ** ragged_range(short.lengths)[1]
                spelled = np.add.reduceat(digits, short.lengths.cumsum() - short.lengths) * groups
                keys[is_short] = spelled + (0 if short.groups is None else short.groups)
            yield keys

    def _selected(self, sequences: Any, steps: Any) -> "FilePanel":
        return self._with(
            lambda name: getattr(self, name)[steps if name in _PER_STEP else sequences]
        )

    def _with(self, field: Callable[[str], Any]) -> "FilePanel":
        names = [x for x in _PER_STEP + _PER_SEQUENCE if getattr(self, x) is not None]
        return replace(self, **{name: field(name) for name in names})


def joined(panels: list[FilePanel]) -> FilePanel:
    """Those of several files as one."""
    origins, moved = tuple(x.origins[0] for x in panels), list[FilePanel]()
    firsts = itertools.accumulate((origin.sequences for origin in origins), initial=0)
    shared = {x: y for x, y in _BLANKS.items() if any(getattr(p, x) is not None for p in panels)}
    for panel, first in zip(panels, firsts, strict=False):
        lacking = {x: y for x, y in shared.items() if getattr(panel, x) is None}
        blanks: dict[str, Any] = {name: np.full(len(panel), x) for name, x in lacking.items()}
        numbers = panel.numbers + first if first else panel.numbers
        moved.append(replace(panel, origins=origins, numbers=numbers, **blanks))
    return _concatenated(moved)


def _sorted_once(parts: list[np.ndarray]) -> np.ndarray:
    """`np.unique` hashes whole numbers, which takes many times as long."""
    values = np.sort(np.concatenate(parts))
    return values[opening(values)]


def _concatenated(parts: list[FilePanel]) -> FilePanel:
    if len(parts) == 1:
        return parts[0]
    return parts[0]._with(lambda name: np.concatenate([getattr(part, name) for part in parts]))
