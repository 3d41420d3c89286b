"""Writing files whole or not at all, and the versioned archive that holds saved results."""

import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

from khmm_torch.runtime.batches import each

PathLike = str | os.PathLike[str]


@contextmanager
def atomically(path: PathLike) -> Iterator[BinaryIO]:
    """A file that replaces `path` only once all of it is on the disk."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    draft = target.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomically(path) as file:
        file.write(text.encode())


def require_readable(path: PathLike, written: int, newest: int) -> None:
    """Refuse a file whose format is later than the `newest` that this release knows."""
    if written > newest:
        raise ValueError(
            f"{path} has format version {written}, and this release reads up to {newest}: "
            "upgrade khmm_torch"
        )


def save_archive(path: PathLike, kind: str, version: int, fields: dict[str, Any]) -> None:
    """Write a NumPy archive of plain arrays. Fields that are None are left out."""
    given = {name: x for name, x in fields.items() if x is not None}
    arrays = {name: each(lambda x: x.numpy(force=True), x) for name, x in given.items()}
    with atomically(path) as file:
        np.savez_compressed(file, format=f"khmm_torch.{kind}", version=version, **arrays)


def load_archive(
    path: PathLike, kind: str, version: int, required: tuple[str, ...]
) -> dict[str, Any]:
    """The fields of an archive: numbers as CPU tensors, and text as strings."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            found, written = str(arrays.pop("format")), int(arrays.pop("version"))
        except (ValueError, TypeError, KeyError, EOFError, OSError, zipfile.BadZipFile, zlib.error):
            raise ValueError(f"{path} is not a saved {kind}, or is damaged") from None
    if found != f"khmm_torch.{kind}":
        raise ValueError(f"{path} holds a {found}, not a saved {kind}")
    require_readable(path, written, version)
    if missing := [name for name in required if name not in arrays]:
        raise ValueError(f"{path} is damaged: it lacks {', '.join(missing)}")
    return {k: str(x) if x.dtype.kind == "U" else torch.from_numpy(x) for k, x in arrays.items()}
