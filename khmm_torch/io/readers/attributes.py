"""The columns beside the symbols: weights, groups and covariates."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from khmm_torch.data.matching import folded, is_absent, tidy
from khmm_torch.io.numbers import Numbers, plain_number
from khmm_torch.io.readers.header import Header
from khmm_torch.io.source import Memo

GROUPS = "--group-column"  # the key of the groups in `Source.levels`, beside the covariates' names
BY_FILE = "file"
MOST_GROUPS, _MOST_CLASSES = 1000, 20  # more are an identifier or a measurement
_CLASSES_TOO = ("none", "-1", "-")  # as a symbol, each of these would be missing


class Attributes:
    """`weights` are the columns whose counts are added, if the user names none.

    With `is_signed`, a count may be negative, as MARK's are for animals that were not released.
    """

    def __init__(
        self, header: Header, weights: Sequence[int] = (), is_signed: bool = False
    ) -> None:
        self._header, hints, self._is_signed = header, header.source.hints, is_signed
        self.weights, self.groups = list(weights), list[int]()
        if hints.weight_column is not None:
            self.weights = [] if hints.weight_column == "none" else header.span(hints.weight_column)
        if hints.group_column and (hints.group_column != BY_FILE or BY_FILE in self._headings):
            self.groups = header.span(hints.group_column)
        self.weights = self.groups if self.counts_groups else self.weights
        self.covariates = [header.place(name) for name in hints.covariate]
        self._of_words, self._memos = (
            set(filter(self._has_words, self.covariates)),
            dict[str, Memo](),
        )
        self._counts = Numbers(header.source, "the weight")
        self._values = Numbers(header.source, "the covariate", gaps=True)

    @property
    def counts_groups(self) -> bool:
        """Whether each of several columns holds the counts of one group."""
        return len(self.groups) > 1

    @property
    def places(self) -> set[int]:
        return {*self.weights, *self.groups, *self.covariates}

    @property
    def note(self) -> str:
        roles = {"weights": self.weights, "groups": self.groups, "covariates": self.covariates}
        listed = ((role, ", ".join(map(self._header.said, x))) for role, x in roles.items() if x)
        return "".join(f"; {role} in {names}" for role, names in listed)

    def of(self, rows: list[list[str]], places: Int[np.ndarray, " rows"]) -> dict[str, Any]:
        """Fields of `Entries`, but the weights have a column for each of the file's."""

        def cells(place: int) -> list[str]:
            return list(map(itemgetter(place), rows))

        found, source = {}, self._header.source
        if self.weights:
            found["weight"] = np.stack([self._weights(cells(i), places) for i in self.weights], 1)
        if self.counts_groups:
            names = [self._header.cells[i] or f"column {i + 1}" for i in self.groups]
            found["group"] = self._classes(GROUPS, names)
        elif source.hints.group_column:
            labels = cells(self.groups[0]) if self.groups else [source.name] * len(rows)
            if (group := self._classes(GROUPS, labels)).min() < 0:
                cause = "the group is missing: fill it in, or give those sequences a label"
                raise source.error(places[group.argmin()], cause)
            found["group"] = group
        if self.covariates:
            pairs = zip(source.hints.covariate, self.covariates, strict=True)
            columns = [self._covariate(name, i, cells(i), places) for name, i in pairs]
            found["covariates"] = np.stack(columns, 1)
        return found

    @property
    def _headings(self) -> list[str]:
        return [cell.casefold() for cell in self._header.cells]

    def _weights(self, cells: list[str], places: np.ndarray) -> Float[np.ndarray, " rows"]:
        weights = self._counts.of(cells, places)
        if weights.min() < 0 and not self._is_signed:
            cause = f"the weight {tidy(cells[weights.argmin()])} is negative"
            remedy = "it says how many times its sequence counts, and 0 leaves that out"
            raise self._header.source.error(places[weights.argmin()], f"{cause}: {remedy}")
        return weights

    def _covariate(
        self, name: str, place: int, cells: list[str], places: np.ndarray
    ) -> Float[np.ndarray, " rows"]:
        """A column of words has classes, which are numbered here."""
        if name not in self._header.source.levels and place not in self._of_words:
            return self._values.of(cells, places)
        codes = self._classes(name, cells)
        return np.where(codes < 0, np.nan, codes)

    def _has_words(self, place: int) -> bool:
        filled = [cell for cell in self._header.column(place) if not is_absent(cell)]
        return 2 * sum(plain_number(cell) is None for cell in filled) > len(filled)

    def _classes(self, key: str, cells: list[str]) -> Int[np.ndarray, " rows"]:
        levels = self._header.source.levels.setdefault(key, {})

        def code(cell: str) -> int:
            if _is_no_class(label := tidy(cell)):
                return -1
            levels.setdefault(folded(label), label)
            if len(levels) > (most := MOST_GROUPS if key == GROUPS else _MOST_CLASSES):
                what = key if key == GROUPS else f"the covariate {key!r}"
                cause = f"{what} has over {most} labels, which is the limit"
                raise self._header.error(f"{cause}: is it the right column?")
            return list(levels).index(folded(label))

        return self._memos.setdefault(key, Memo(code)).of(cells, np.int16)


def _is_no_class(cell: str) -> bool:
    return is_absent(cell) and cell.casefold() not in _CLASSES_TOO
