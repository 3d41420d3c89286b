"""Numbering the sequences' names as they first appear, in little memory however many there are."""

import bisect
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Int

from khmm_torch.data.matching import tidy_names

_LAST_HASH = np.array([np.iinfo(np.int64).max])  # ends the sorted ones, so that no search passes it


class Names:
    """They are told apart by a 64-bit hash. Among ten million, two share one by a chance of three
    in a million."""

    def __init__(self) -> None:
        self._hashes, self._numbers = _LAST_HASH, np.zeros(1, np.int32)
        self._texts: list[str] = []  # the new names of each block, joined
        self._firsts = [0]
        self._opened: tuple[int, list[str]] = (-1, [])

    def __len__(self) -> int:
        return self._firsts[-1]

    def __getitem__(self, number: int) -> str:
        if (block := bisect.bisect(self._firsts, number) - 1) != self._opened[0]:
            self._opened = block, self._texts[block].split("\n")
        return self._opened[1][number - self._firsts[block]]

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))

    def add(self, names: Collection[str]) -> None:
        """They are tidy, and are taken to be new."""
        self._texts.append("\n".join(names))
        self._firsts.append(len(self) + len(names))

    def numbers(
        self, codes: Int[np.ndarray, " rows"], texts: list[str], groups: np.ndarray | int = 0
    ) -> Int[np.ndarray, " rows"]:
        """Each row has one of the `texts`. Each group may use the same names."""
        texts = tidy_names(texts)
        rows, keys = pd.factorize(hashes_of(texts)[codes] + groups)
        order = keys.argsort()  # in which the search stays within the cache
        places = np.empty(len(keys), np.int64)
        places[order] = self._hashes.searchsorted(keys[order])
        numbers, is_new = self._numbers[places], self._hashes[places] != keys
        if count := int(is_new.sum()):
            numbers[is_new] = np.arange(len(self), len(self) + count)
            new = order[is_new[order]]
            self._hashes = np.insert(self._hashes, places[new], keys[new])
            self._numbers = np.insert(self._numbers, places[new], numbers[new])
            spelled = np.empty(len(keys), np.int64)
            spelled[rows] = codes
            self.add(np.array(texts, object)[spelled[is_new]])
        return numbers[rows]

    def close(self) -> None:
        """No further names will come."""
        self._hashes, self._numbers = _LAST_HASH, self._numbers[:1].copy()


def hashes_of(names: Collection[str] | Names) -> Int[np.ndarray, " names"]:
    return np.fromiter(map(hash, names), np.int64, len(names))


def count_repeats(hashes: Int[np.ndarray, " names"]) -> int:
    """It sorts them in place."""
    hashes.sort()
    return int(np.count_nonzero(hashes[1:] == hashes[:-1]))
