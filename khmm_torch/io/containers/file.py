"""What all containers share: their description, the limit of size, and the choice of a part."""

import csv
import errno
import importlib
import shlex
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from re import Pattern
from types import SimpleNamespace
from typing import Any, BinaryIO, NamedTuple

from khmm_torch.data.matching import Labels, shortened

PART = "::"
_MEGABYTE, _GIGABYTE = 10**6, 10**9
# Tables shrink about tenfold, and seldom a hundredfold. What shrinks far more is one line repeated.
_MOST_GIGABYTES, _FREE_MEGABYTES, _MOST_GROWTH = 4, 250, 250


class File(NamedTuple):
    """`name` is the user's. A file that `is_converted` is UTF-8 with tabs, whatever it was."""

    path: Path
    name: str
    origin: str = ""
    is_converted: bool = False


class RefusalError(Exception):
    """If there is an `example` of a part, the message ends by showing how to name it."""

    def __init__(self, cause: str, example: str = "") -> None:
        self.cause, self.example = cause, example

    def told_of(self, name: str) -> str:
        remedy = f": name one, as in {shlex.quote(name + PART + self.example)}"
        return self.cause + remedy * bool(self.example)


class Output:
    """Where a container's content goes. `size` is that of the user's file."""

    FAILURES = (errno.ENOSPC, errno.EDQUOT)  # of this side, and not of the input

    def __init__(self, target: BinaryIO, size: int, parts: list[str]) -> None:
        self.target, self._size, self._parts, self._written = target, size, parts, 0

    def require(self, size: float, is_text: bool = True, share_read: float = 1) -> None:
        """Binary tables pack repeated values far more tightly than text can."""
        packed = self._size * share_read
        if size > _MOST_GIGABYTES * _GIGABYTE:
            limit = f"{_MOST_GIGABYTES} GB"
        elif is_text and size > max(_FREE_MEGABYTES * _MEGABYTE, _MOST_GROWTH * packed):
            limit = f"{_FREE_MEGABYTES} MB and {_MOST_GROWTH} times its own size"
        else:
            return
        raise RefusalError(
            f"it is too large: unpacked, it passes the limit of {limit}. If that is right, give "
            "it as a plain CSV file, which has no limit"
        )

    def write(self, data: bytes, is_text: bool = True, share_read: float = 1) -> None:
        self._written += len(data)
        self.require(self._written, is_text, share_read)
        self.target.write(data)

    def write_rows(self, rows: Iterable[Iterable[Any]]) -> None:
        sink = SimpleNamespace(write=lambda line: self.write(line.encode(errors="replace")))
        csv.writer(sink, delimiter="\t", lineterminator="\n").writerows(rows)

    def choose(self, names: Sequence[str], kind: str, likely: Sequence[str] | None = None) -> str:
        """The part that the user named, or else the only one that is `likely` to be a table."""
        likely = likely or names
        if not names:
            raise RefusalError(f"it has no {kind} with a table")
        if self._parts:
            if (place := Labels(names).find(name := self._parts.pop(0))) is None:
                raise RefusalError(f"it has no {name!r} among its {kind}: {shortened(names)}")
            return names[place]
        if len(likely) > 1:
            raise RefusalError(f"it has the {kind} {shortened(likely)}", likely[0])
        return likely[0]


class Container(NamedTuple):
    """`extract` returns the name of the part that it took, if there was a choice."""

    kind: str
    signature: Pattern[bytes]
    extract: Callable[[Path, Output], str]
    converts: bool
    holds: Callable[[Path], bool] = Path.is_file


def optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise RefusalError(
            f"reading it needs the package {name}: run pip install {name}, or save the table as CSV"
        ) from None
