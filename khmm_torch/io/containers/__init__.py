"""Opening what holds a table: a pipe, an archive, a workbook, a Parquet or a MATLAB file.

Each becomes a plain file in a temporary folder, since a layout is found from a first look.
"""

import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from khmm_torch.io.containers import archives, arrays, sheets
from khmm_torch.io.containers.file import PART, Container, File, Output, RefusalError
from khmm_torch.runtime.storage import PathLike

_CONTAINERS = (*sheets.CONTAINERS, *archives.CONTAINERS, *arrays.CONTAINERS)
_DEEPEST = 3  # as a workbook in a zip archive that was compressed once more
_HEAD_BYTES = 512


@contextmanager
def unpacked(path: PathLike, arrays_as_text: bool = False) -> Iterator[File]:
    """`path` may be "-" for standard input, and may end in `::NAME` for one part of the file."""
    whole, parts = split_parts(path)
    with tempfile.TemporaryDirectory() as folder:
        file = File(whole, "standard input" if path == "-" else str(path))
        if path == "-" or not whole.is_file():
            pipe = sys.stdin.buffer if path == "-" else whole.open("rb")
            with pipe, Path(folder, "input").open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
            file = file._replace(path=Path(copy.name))
        size, containers = file.path.stat().st_size, _CONTAINERS + (arrays.NUMPY,) * arrays_as_text
        for depth in range(_DEEPEST):
            if not (container := _container_of(file, containers)):
                break
            with Path(folder, str(depth)).open("wb") as target:
                file = _extracted(file, container, Output(target, size, parts))
        if parts:
            raise ValueError(f"{file.name}: it has no sheets, members or variables to choose from")
        yield file


def split_parts(path: PathLike) -> tuple[Path, list[str]]:
    whole, *parts = str(path).split(PART)
    return (Path(path), []) if Path(path).exists() or not parts else (Path(whole), parts)


def _container_of(file: File, containers: tuple[Container, ...]) -> Container | None:
    with file.path.open("rb") as opened:
        head = b"" if file.is_converted else opened.read(_HEAD_BYTES)
    return next((x for x in containers if x.signature.match(head) and x.holds(file.path)), None)


def _extracted(file: File, container: Container, output: Output) -> File:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            part = container.extract(file.path, output)
    except RefusalError as error:
        raise ValueError(f"{file.name}: {error.told_of(file.name)}") from None
    except Exception as error:  # the libraries raise errors of every type on a damaged file
        if isinstance(error, OSError) and error.errno in output.FAILURES:
            raise
        cause = f"it looks like {container.kind}, but is damaged or locked"
        raise ValueError(f"{file.name}: {cause}: save it again, or as CSV") from None
    origin = ", in ".join(
        filter(None, [f"{part!r} of " * bool(part) + container.kind, file.origin])
    )
    return File(Path(output.target.name), file.name, origin, container.converts)
