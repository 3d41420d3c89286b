"""Noticing that a user's function has changed.

A fingerprint covers the function, and whatever it can reach by name in the user's modules. So a
changed helper or constant counts, but a comment or another function in the same file does not.
"""

import ast
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.metadata import distributions
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any, NamedTuple

from khmm_torch.study.calls import digest

_ALL = "*"
_BY_ANY_NAME = ("globals", "eval")
_LENGTH = 16
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


class _Module(NamedTuple):
    spec: Any
    statements: list[ast.stmt]
    triggers: list[set[str]]


# A sweep goes on with the module that it has loaded, also if the file is edited in the meantime.
_as_loaded: dict[str, _Module] = {}


def fingerprint(function: str) -> str:
    """Of a dotted name that has been imported."""
    words = function.split(".")
    if words[0] != "khmm_torch" and not _is_users(function):
        return _of_library(words[0])
    cut = max(i for i in range(1, len(words)) if ".".join(words[:i]) in sys.modules or i == 1)
    pending, seen = [(".".join(words[:cut]), words[cut])], set()
    used: dict[tuple[str, int], str] = {}
    read = cache(_read)
    while pending:
        if (item := pending.pop()) in seen:
            continue
        seen.add(item)
        name, wanted = item
        spec, statements, triggers = read(name)
        for place, (statement, names) in enumerate(zip(statements, triggers, strict=True)):
            if (wanted == _ALL or wanted in names or not names) and (name, place) not in used:
                used[name, place] = ast.unparse(statement)
                pending += _references(statement, name, spec.parent)
            elif not wanted and isinstance(statement, ast.Import | ast.ImportFrom):
                # Whatever is taken from a module, its import also does what has no name.
                pending += [(x, "") for x, _ in _references(statement, name, spec.parent)]
        pending.append((name, ""))
    return digest("\n".join(used[key] for key in sorted(used)), _LENGTH)


def _spec(module: str) -> Any:
    """As `find_spec`, which would import the packages above it."""
    if module in sys.modules:
        return getattr(sys.modules[module], "__spec__", None)
    if not (package := module.rpartition(".")[0]):
        return find_spec(module)
    return PathFinder.find_spec(module, _spec(package).submodule_search_locations or [])


def _places(package: str) -> list[Path]:
    if (spec := _spec(package)) is None:
        return []
    return [Path(x) for x in spec.submodule_search_locations or [spec.origin] * spec.has_location]


def _is_users(module: str) -> bool:
    package = module.partition(".")[0]
    return package != "khmm_torch" and not all(map(_is_installed, _places(package)))


@cache
def _is_installed(place: Path) -> bool:
    """pip may also install into any other folder on the path, as clusters have it."""
    if _LIBRARY_FOLDERS & set(place.parts) or place.is_relative_to(sysconfig.get_path("stdlib")):
        return True
    records = (x.read_text("RECORD") or "" for x in distributions(path=[str(place.parent)]))
    return any(re.search(f"^{re.escape(place.name)}[/,]", x, re.M) for x in records)


@cache
def _of_library(package: str) -> str:
    """All of its source, since following names through a large library takes minutes."""
    files = (file for x in _places(package) for file in sorted(x.rglob("*.py")) or [x])
    texts = (x.read_text("utf-8", "replace") for x in files if x.is_file())
    return digest("".join(digest(text, _LENGTH) for text in texts), _LENGTH)


def _read(name: str) -> _Module:
    """Without statements, unless it is a module of the user's."""
    # Not all that is named is a module, or has source.
    with suppress(ImportError, AttributeError, ValueError, KeyError, SyntaxError):
        if _is_users(name):
            spec = _spec(name)
            if name not in _as_loaded or _as_loaded[name].spec is not spec:
                statements = list(_statements(spec.loader.get_source(name) or ""))
                _as_loaded[name] = _Module(spec, statements, _triggers(statements))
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


def _triggers(statements: list[ast.stmt]) -> list[set[str]]:
    """The names for which each statement is needed. One without any is always needed."""
    bound, own = [], set()
    for statement in statements:
        match statement:
            case ast.Import([alias]) | ast.ImportFrom(names=[alias]):
                names = {alias.asname or alias.name.partition(".")[0]} - {_ALL}
                source = getattr(statement, "module", alias.name)
                if getattr(statement, "level", 0) or _is_users(source):
                    own |= names
            case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name)):
                own |= (names := {name})
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
                # A decorator or a base class of the user's may put it into a table.
                hooks = [*statement.decorator_list, *getattr(statement, "bases", ())]
                is_hooked = any(x in own for hook in hooks for x in _names_in(hook))
                names = set() if is_hooked else {statement.name}
                own.add(statement.name)
            case _:
                names = set()
        bound.append(names)
    return bound


def _references(statement: ast.stmt, module: str, package: str) -> Iterator[tuple[str, str]]:
    for node in ast.walk(statement):
        match node:
            case ast.Name(name):
                yield module, _ALL if name in _BY_ANY_NAME else name
            case ast.Constant(str(text)) if all(map(str.isidentifier, text.split("."))):
                yield text, _ALL  # as for `import_module`
            case ast.Import(names):
                yield from ((x.name, _ALL) for x in names)
            case ast.ImportFrom(name, names, level) if package or not level:
                source = resolve_name("." * level + (name or ""), package)
                yield from ((source, x.name) for x in names)
                yield from ((f"{source}.{x.name}", _ALL) for x in names)


def _names_in(tree: ast.AST) -> Iterator[str]:
    return (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
