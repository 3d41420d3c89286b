"""What all containers share: their description, the limit of size, and the choice of a part."""

import errno
import importlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from re import Pattern
from typing import IO, Any, NamedTuple

import pandas as pd

from khmm_torch.data.matching import Labels, shortened
from khmm_torch.io.table import HEAD_ROWS, FrameTable, Table
from khmm_torch.runtime.text import shell_word

PART = "::"
_MEGABYTE, _GIGABYTE, _BLOCK_BYTES = 10**6, 10**9, 1 << 20
# Tables shrink about tenfold, and seldom a hundredfold. What shrinks far more is one line repeated.
_MOST_GIGABYTES, _FREE_MEGABYTES, _MOST_GROWTH = 4, 250, 250


class File(NamedTuple):
    """`name` is the user's. Without a `table`, it is text."""

    path: Path
    name: str
    origin: str = ""
    table: Table | None = None


class RefusalError(Exception):
    """Its message says why a container is not read, though it may be sound."""


@dataclass
class Opening:
    """Of one container. `size` is that of the user's file, and `parts` are those still to find.

    What is unpacked goes to `target`, and `stack` closes what must stay open for reading.
    """

    file: File
    kind: str
    size: int
    parts: list[str]
    target: Path
    stack: ExitStack
    part: str = ""

    @property
    def origin(self) -> str:
        whole = f"{self.part!r} of " * bool(self.part) + self.kind
        return ", in ".join(filter(None, [whole, self.file.origin]))

    def require(self, size: float, is_text: bool = True, share_read: float = 1) -> None:
        """Binary tables pack repeated values far more tightly than text can."""
        packed = self.size * share_read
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

    def choose(self, names: Sequence[str], kind: str, likely: Sequence[str] = ()) -> str:
        """The part that the user named, or else the only one that is `likely` to be a table."""
        if not (likely := likely or names):
            raise RefusalError(f"it has no {kind} with a table")
        if self.parts:
            if (place := Labels(names).find(name := self.parts.pop(0))) is None:
                raise RefusalError(f"it has no {name!r} among its {kind}: {shortened(names)}")
            likely = [names[place]]
        if len(likely) > 1:
            example = shell_word(self.file.name + PART + likely[0])
            raise RefusalError(f"it has the {kind} {shortened(likely)}: name one, as in {example}")
        self.part = likely[0]
        return self.part

    def copied(self, source: IO[bytes], share_read: Callable[[], float] = lambda: 1) -> File:
        with source, self.target.open("wb") as copy:
            while block := source.read(_BLOCK_BYTES):
                self.require(copy.tell() + len(block), share_read=share_read())
                copy.write(block)
        return File(self.target, self.file.name, self.origin)

    def table_of(self, rows: Callable[[], Iterable[list]]) -> Table:
        return Table(self.file.name, self.origin, lambda: self._each(rows, HEAD_ROWS))

    def of_rows(self, rows: Callable[[], Iterable[list]]) -> File:
        return self.file._replace(table=self.table_of(rows))

    def of_frames(
        self, blocks: Callable[[], Iterable[pd.DataFrame]], headings: Sequence[str] = ()
    ) -> File:
        table = FrameTable(self.file.name, self.origin, lambda: self._each(blocks, 1), headings)
        return self.file._replace(table=table)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles and the like
                yield
        except RefusalError as error:
            raise ValueError(f"{self.file.name}: {error}") from None
        except Exception as error:  # the libraries raise errors of every type on a damaged file
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            cause = f"it looks like {self.kind}, but is damaged or locked"
            raise ValueError(f"{self.file.name}: {cause}: save it again, or as CSV") from None

    def _each(self, items: Callable[[], Iterable], at_once: int) -> Iterator:
        """The guard must not reach over whoever takes the items."""
        with self.guarded():
            pending = iter(items())
        while True:
            with self.guarded():
                some = list(itertools.islice(pending, at_once))
            if not some:
                return
            yield from some


class Container(NamedTuple):
    kind: str
    signature: Pattern[bytes]
    open: Callable[[Path, Opening], File]
    holds: Callable[[Path], bool] = Path.is_file


def optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise RefusalError(
            f"reading it needs the package {name}: run pip install {name}, or save the table as CSV"
        ) from None
