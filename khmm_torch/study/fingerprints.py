"""Noticing that a user's function has changed.

A fingerprint covers the function, and whatever it can reach by name in the user's modules. So a
changed helper or constant counts, but a comment or another function in the same file does not.
"""

import ast
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any, NamedTuple

from khmm_torch.study.calls import digest

_ALL = "*"
_LENGTH = 16
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


class _Module(NamedTuple):
    """`defined` has the names that each statement binds. One without any is always needed."""

    spec: Any
    statements: list[ast.stmt]
    defined: list[set[str]]


# A sweep goes on with the module that it has loaded, also if the file is edited in the meantime.
_as_loaded: dict[str, _Module] = {}


def fingerprint(function: str) -> str:
    """Of a dotted name that has been imported."""
    words = function.split(".")
    if words[0] != "khmm_torch" and _is_library(words[0]):
        return _of_library(words[0])
    cut = max(i for i in range(1, len(words)) if ".".join(words[:i]) in sys.modules)
    pending, seen = [(".".join(words[:cut]), words[cut])], set()
    used: dict[tuple[str, int], str] = {}
    while pending:
        if (item := pending.pop()) in seen:
            continue
        seen.add(item)
        name, wanted = item
        spec, statements, defined = _read(name)
        for place, (statement, names) in enumerate(zip(statements, defined, strict=True)):
            if (wanted == _ALL or wanted in names or not names) and (name, place) not in used:
                used[name, place] = ast.unparse(statement)
                pending += _references(statement, name, spec.parent)
    return digest("\n".join(used[key] for key in sorted(used)), _LENGTH)


def _places(package: str) -> list[Path]:
    spec: Any = find_spec(package)
    return [Path(x) for x in spec.submodule_search_locations or [spec.origin] * spec.has_location]


def _is_library(package: str) -> bool:
    standard = Path(sysconfig.get_path("stdlib"))
    return package == "khmm_torch" or all(
        _LIBRARY_FOLDERS & set(x.parts) or x.is_relative_to(standard) for x in _places(package)
    )


@cache
def _of_library(package: str) -> str:
    """All of its source, since following names through a large library takes minutes."""
    files = (file for x in _places(package) for file in sorted(x.rglob("*.py")) or [x])
    texts = (x.read_text("utf-8", "replace") for x in files if x.is_file())
    return digest("".join(digest(text, _LENGTH) for text in texts), _LENGTH)


def _read(name: str) -> _Module:
    """Without statements, unless it is a module of the user's."""
    # Not all that is imported is a module, or is there, or has source, or can be imported.
    with suppress(Exception):
        if not _is_library(name.partition(".")[0]):
            spec: Any = find_spec(name)
            if name not in _as_loaded or _as_loaded[name].spec is not spec:
                statements = list(_statements(spec.loader.get_source(name)))
                own = {x.name for x in statements if isinstance(x, _DEFINITIONS)}
                _as_loaded[name] = _Module(spec, statements, [_defined(x, own) for x in statements])
            return _as_loaded[name]
    return _Module(None, [], [])


def _statements(source: str) -> Iterator[ast.stmt]:
    """Those that an import runs, without docstrings. Each imported name gets one of its own."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, (ast.Module, *_DEFINITIONS)) and ast.get_docstring(node) is not None:
            del node.body[0]
    for statement in tree.body:
        match statement:
            case ast.Import(names):
                yield from (ast.Import([x]) for x in names)
            case ast.ImportFrom(module, names, level):
                yield from (ast.ImportFrom(module, [x], level) for x in names)
            case ast.If(ast.Compare(ast.Name("__name__"), [ast.Eq()]), orelse=[]):
                pass
            case _:
                yield statement


def _defined(statement: ast.stmt, own: set[str]) -> set[str]:
    """The names that it binds, if that is all that it does. Its module defines the `own`."""
    match statement:
        case ast.Import([alias]) | ast.ImportFrom(names=[alias]):
            return {alias.asname or alias.name.partition(".")[0]} - {_ALL}
        case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name)):
            return {name}
    if not isinstance(statement, _DEFINITIONS):
        return set()
    # A decorator of the module's own may put the function into a table.
    decorators = {x for node in statement.decorator_list for x in _names_in(node)}
    return set() if decorators & own else {statement.name}


def _references(statement: ast.stmt, module: str, package: str) -> Iterator[tuple[str, str]]:
    yield from ((module, name) for name in _names_in(statement))
    for node in ast.walk(statement):
        if isinstance(node, ast.Import):
            yield from ((x.name, _ALL) for x in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            source = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((source, x.name) for x in node.names)
            yield from ((f"{source}.{x.name}", _ALL) for x in node.names)


def _names_in(tree: ast.AST) -> Iterator[str]:
    return (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
