"""Opening what holds a table: a pipe, an archive, a workbook, a Parquet, NumPy or MATLAB file.

Pipes and archives become plain files in a temporary folder, since a table is read more than once.
"""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from khmm_torch.io.containers import archives, arrays, parquet, workbooks
from khmm_torch.io.containers.file import PART, Container, File, Opening
from khmm_torch.runtime.storage import PathLike

_CONTAINERS = (*workbooks.CONTAINERS, *archives.CONTAINERS, *arrays.CONTAINERS, parquet.CONTAINER)
_DEEPEST = 3  # as a workbook in a zip archive that was compressed once more
_HEAD_BYTES = 512


@contextmanager
def unpacked(path: PathLike) -> Iterator[File]:
    """`path` may be "-" for standard input, and may end in `::NAME` for one part of the file."""
    whole, parts = split_parts(path)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        file = File(whole, "standard input" if path == "-" else str(path))
        if path == "-" or not whole.is_file():
            pipe = sys.stdin.buffer if path == "-" else whole.open("rb")
            with pipe, Path(folder, "input").open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
            file = file._replace(path=Path(copy.name))
        size = file.path.stat().st_size
        for depth in range(_DEEPEST):
            if file.table or not (container := _container_of(file.path)):
                break
            opening = Opening(file, container.kind, size, parts, Path(folder, str(depth)), stack)
            with opening.guarded():
                file = container.open(file.path, opening)
        if parts:
            raise ValueError(f"{file.name}: it has no sheets, members or variables to choose from")
        yield file


def split_parts(path: PathLike) -> tuple[Path, list[str]]:
    whole, *parts = str(path).split(PART)
    return (Path(path), []) if Path(path).exists() or not parts else (Path(whole), parts)


def _container_of(path: Path) -> Container | None:
    with path.open("rb") as opened:
        head = opened.read(_HEAD_BYTES)
    return next((x for x in _CONTAINERS if x.signature.match(head) and x.holds(path)), None)
