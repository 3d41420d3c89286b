"""Matching labels and reading numbers, however they were typed."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from khmm_torch.io.table import tidy

_ABSENT = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", ".", "-", "-1"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # the mark may be a separator or a decimal one
_MOST_LISTED = 12  # labels in a message, which must stay one line


def number(cell: str) -> float | None:
    """A number with a decimal point or comma; a percentage keeps its face value."""
    text = unicodedata.normalize("NFKC", cell).removesuffix("%").strip()
    text = text.replace("\N{MINUS SIGN}", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def folded(label: str) -> str:
    value = None if label.endswith("%") else number(label)
    return label.casefold() if value is None else repr(value + 0.0).removesuffix(".0")


def is_absent(cell: str) -> bool:
    return folded(tidy(cell)) in _ABSENT


def shortened(labels: Sequence[str]) -> str:
    return ", ".join([*labels[:_MOST_LISTED], *["..."] * (len(labels) > _MOST_LISTED)])


class Labels:
    """Finds a label exactly, or else by a looser spelling that only one label has."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels = [tidy(str(label)) for label in labels]
        self._exact = {label: place for place, label in enumerate(self.labels)}
        if len(self._exact) < len(self.labels):
            [(repeated, _)] = Counter(self.labels).most_common(1)
            raise ValueError(f"the label {repeated!r} occurs twice")
        spellings = Counter(loose := list(map(folded, self.labels)))
        self._loose = {x: place for place, x in enumerate(loose) if spellings[x] == 1}

    def find(self, cell: str) -> int | None:
        label = tidy(cell)
        return self._exact.get(label, self._loose.get(folded(label)))
