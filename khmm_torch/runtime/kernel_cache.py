"""A cache of compiled kernels that any number of processes can share, without locks.

Numba numbers a function's data files and lists them in an index. Two writers take the same number,
and the index then gives one signature the other's code. Here there is no index: a file is named
after all that its code depends on, appears whole or not at all, and is checked before it is used.
"""

import ast
import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from khmm_torch.runtime.storage import atomically
from khmm_torch.runtime.threads import once

_ROOT = Path(__file__).parents[2]
_PACKAGE = Path(__file__).parents[1].name
_NAME_DIGITS = 32  # of a digest: too many to collide, and few enough for a path on Windows


class KernelFiles:
    """One function's files, by a key for each. Raises `OSError` if the function has no source."""

    def __init__(self, function: Callable[..., Any], folder: Path, stem: str) -> None:
        # Numba watches only the function's own file, and would miss a change in what it uses.
        files = sorted(sources(Path(function.__code__.co_filename)))
        versions = [module.__version__ for module in (numba, llvmlite, np)]
        self._origin = repr([versions, [_digest(file.read_bytes()) for file in files]])
        self._folder, self._stem = folder, stem

    def read(self, key: str) -> bytes | None:
        path = self._path(key)
        with suppress(OSError):
            checksum, _, content = path.read_bytes().partition(b"\n")
            if checksum == _checksum(path, content):
                return content
        return None

    def write(self, key: str, content: bytes) -> None:
        path = self._path(key)
        with atomically(path) as file:
            file.write(_checksum(path, content) + b"\n" + content)

    def _path(self, key: str) -> Path:
        name = _digest((self._origin + key).encode())
        return self._folder / f"{self._stem}.{name}.nbc"


def sources(file: Path) -> set[Path]:
    """A file, and every file of this package that it imports, directly or through others."""
    found, pending = set(), {file}
    while pending:
        found |= pending
        pending = {other for path in pending for other in _imported_files(path)} - found
    return found


@once  # `ast.parse` fails at random if two threads are in it
def _imported_files(file: Path) -> list[Path]:
    modules = [x.split(".") for x in _imported_names(file)]
    paths = [_ROOT.joinpath(*x) for x in modules if x[0] == _PACKAGE]
    return [x for p in paths for x in (p.with_suffix(".py"), p / "__init__.py") if x.is_file()]


def _imported_names(file: Path) -> Iterator[str]:
    for node in _statements(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = file.relative_to(_ROOT).parts[: -node.level] if node.level else ()
            module = ".".join(filter(None, [*package, node.module]))
            yield from (module, *(f"{module}.{alias.name}" for alias in node.names))


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """As `ast.walk`, without the expressions, which hold no import and are most of the time."""
    yield node
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield from _statements(child)


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name, so that one kernel's file cannot pass for another's."""
    return _digest(path.name.encode() + content).encode()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_NAME_DIGITS]
