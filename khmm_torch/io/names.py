"""Numbering the sequences' names as they first appear, in little memory however many there are."""

import bisect
import itertools
import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from khmm_torch.data.matching import tidy

_MOST_RECENT = 50_000  # names in a dictionary, at 150 bytes each; older ones take 20
_LARGEST_RUN = 2_000_000  # merging longer runs would double their memory for a moment
_UNTIDY = re.compile(r"[^\w\n-]|[^\0-\x7f]")
_WHOLE = re.compile(r"^(\d+)[.,]0$")
SEPARATOR = "\x1f"  # between a group and a name; no tidied cell has it


def tidy_names(cells: list[str]) -> list[str]:
    joined = "\n".join(distinct := dict.fromkeys(cells))
    if not _UNTIDY.search(joined) and joined.count("\n") < len(distinct):
        return cells
    tidied = {cell: _WHOLE.sub(r"\1", tidy(cell)) for cell in distinct}
    return list(map(tidied.__getitem__, cells))


class Names:
    """Older names are told apart by a 64-bit hash. Among ten million, two share one by a chance of
    three in a million."""

    def __init__(self) -> None:
        self._recent: dict[str, int] = {}
        self._runs: list[tuple[np.ndarray, np.ndarray]] = []  # sorted hashes, and their numbers
        self._texts: list[str] = []  # the older names, joined
        self._firsts = [0]
        self._opened: tuple[int, list[str]] = (-1, [])

    def __len__(self) -> int:
        return self._firsts[-1] + len(self._recent)

    def __getitem__(self, number: int) -> str:
        if (block := bisect.bisect(self._firsts, number) - 1) != self._opened[0]:
            is_recent = block == len(self._texts)
            self._opened = (
                block,
                list(self._recent) if is_recent else self._texts[block].split("\n"),
            )
        return self._opened[1][number - self._firsts[block]].rpartition(SEPARATOR)[2]

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))

    def numbers(self, names: list[str]) -> Int[np.ndarray, " rows"]:
        if len(self._recent) > _MOST_RECENT:
            self._store_recent()
        unseen = list(itertools.filterfalse(self._recent.__contains__, dict.fromkeys(names)))
        older = self._older(unseen) if self._runs else {}
        self._recent.update(
            zip(itertools.filterfalse(older.__contains__, unseen), itertools.count(len(self)))
        )
        self._opened = (-1, [])
        return np.fromiter(map(self._recent.get, names, map(older.get, names)), np.int32)

    def close(self) -> None:
        """No further names will come."""
        self._runs = []

    def _older(self, names: list[str]) -> dict[str, int]:
        hashes, found = np.fromiter(map(hash, names), np.int64), dict[str, int]()
        hashes = hashes[order := hashes.argsort()]
        for known, theirs in self._runs:
            places = known.searchsorted(hashes).clip(max=len(known) - 1)
            same = known[places] == hashes
            matched = map(names.__getitem__, order[same].tolist())
            found.update(zip(matched, theirs[places[same]].tolist(), strict=True))
        return found

    def _store_recent(self) -> None:
        hashes = np.fromiter(map(hash, self._recent), np.int64)
        numbers = np.arange(self._firsts[-1], len(self), dtype=np.int32)
        self._texts.append("\n".join(self._recent))
        self._firsts.append(len(self))
        self._recent = {}
        while self._runs and len(self._runs[-1][0]) < min(2 * len(hashes), _LARGEST_RUN / 2):
            known, theirs = self._runs.pop()
            hashes, numbers = np.append(known, hashes), np.append(theirs, numbers)
        order = hashes.argsort()
        self._runs.append((hashes[order], numbers[order]))
