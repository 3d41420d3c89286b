"""Matching labels and reading numbers, however they were typed."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from khmm_torch.files.table import tidy

_ABSENT = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", ".", "-", "-1"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


def number(cell: str) -> float | None:
    """A number with a decimal point or comma; a percentage keeps its face value."""
    text = (
        unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").removesuffix("%").strip()
    )
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def folded(label: str) -> str:
    value = None if label.endswith("%") else number(label)
    return label.casefold() if value is None else repr(value + 0.0).removesuffix(".0")


def is_absent(cell: str) -> bool:
    return folded(tidy(cell)) in _ABSENT


def shortened(labels: Sequence[str]) -> str:
    return ", ".join([*labels[:12], *["..."] * (len(labels) > 12)])


class Labels:
    """Finds a label exactly, or else by a looser spelling that only one label has."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels = [tidy(str(label)) for label in labels]
        self._exact = {label: place for place, label in enumerate(self.labels)}
        if len(self._exact) < len(self.labels):
            raise ValueError(
                f"the label {Counter(self.labels).most_common(1)[0][0]!r} occurs twice"
            )
        spellings = Counter(map(folded, self.labels))
        self._loose = {
            folded(x): place for x, place in self._exact.items() if spellings[folded(x)] == 1
        }

    def find(self, cell: str) -> int | None:
        label = tidy(cell)
        return self._exact.get(label, self._loose.get(folded(label)))
