"""Matching labels and reading numbers, however they were typed."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from khmm_torch.data.observations import MISSING

UNKNOWN = -2  # the code of a cell that is neither a symbol nor missing
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_ABSENT = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", ".", "-", "-1"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # the mark may be a separator or a decimal one
_TRUTH_VALUES = {"false": "0", "true": "1"}
_UNTIDY, _WHOLE = re.compile(r"[^\w\n-]", re.ASCII), re.compile(r"^(\d+)[.,]0$")
_MOST_LISTED = 12  # labels in a message, which must stay one line


def tidy(cell: str) -> str:
    if cell.isascii() and cell.isprintable():
        return " ".join(cell.split())
    return " ".join(unicodedata.normalize("NFC", cell).translate(INVISIBLE).split())


def tidy_names(names: list[str]) -> list[str]:
    """Of sequences, which must otherwise match exactly. Most need nothing, and may be millions."""
    if not _UNTIDY.search(joined := "\n".join(names)) and joined.count("\n") < len(names):
        return names
    return [_WHOLE.sub(r"\1", tidy(name)) for name in names]


def number(cell: str) -> float | None:
    """A number with a decimal point or comma; a percentage keeps its face value."""
    text = unicodedata.normalize("NFKC", cell).removesuffix("%").strip()
    text = text.replace("\N{MINUS SIGN}", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def folded(label: str) -> str:
    value = None if label.endswith("%") else number(label)
    plain = label if label.isascii() else unicodedata.normalize("NFKC", label)
    return plain.casefold() if value is None else repr(value + 0.0).removesuffix(".0")


def canonical(label: object) -> int | str:
    """In one spelling, since a file's header is text where its first column is numbers."""
    text = folded(tidy(str(label)))
    text = _TRUTH_VALUES.get(text, text)
    return int(text) if text.removeprefix("-").isdecimal() else text


def is_absent(cell: str) -> bool:
    return folded(tidy(cell)) in _ABSENT


def shortened(labels: Sequence[str]) -> str:
    return ", ".join([*labels[:_MOST_LISTED], *["..."] * (len(labels) > _MOST_LISTED)])


class Labels:
    """Finds a label exactly, or else by a looser spelling that only one label has.

    `missing` are further codes for a step that passed unseen.
    """

    def __init__(self, labels: Sequence[object], missing: Sequence[str] = ()) -> None:
        self._missing = {folded(tidy(code)) for code in missing}
        self.labels = [tidy(str(label)) for label in labels]
        self._exact = {label: place for place, label in enumerate(self.labels)}
        if len(self._exact) < len(self.labels):
            [(repeated, _)] = Counter(self.labels).most_common(1)
            raise ValueError(f"the label {repeated!r} occurs twice")
        spellings = Counter(loose := list(map(folded, self.labels)))
        self._loose = {x: place for place, x in enumerate(loose) if spellings[x] == 1}

    def find(self, cell: str) -> int | None:
        label = tidy(cell)
        place = self._exact.get(label, self._loose.get(loose := folded(label)))
        return self._loose.get(_TRUTH_VALUES.get(loose, loose)) if place is None else place

    def code(self, cell: str) -> int:
        """Its place, or else `MISSING` or `UNKNOWN`."""
        if self.is_said_missing(cell):
            return MISSING
        place = self.find(cell)
        return place if place is not None else MISSING if is_absent(cell) else UNKNOWN

    def is_said_missing(self, cell: str) -> bool:
        return bool(self._missing) and folded(tidy(cell)) in self._missing


def natural(label: str) -> tuple[float, list[tuple[int, str]]]:
    """A key that sorts numbers by their value, and then N2 before N10."""
    runs = re.findall(r"\d+|\D+", label.casefold())
    value = number(label)
    return math.inf if value is None else value, [(len(x) * x.isdecimal(), x) for x in runs]


def like_states(states: list[str], symbols: list[str]) -> list[str]:
    """Where the symbols are named as the states are, every state is a symbol, in the same place."""
    others = [x for x in symbols if Labels(states).find(x) is None]
    return others if len(others) == len(symbols) else states + others
