"""Noticing that a user's function has changed.

A fingerprint covers the function, and whatever it can reach by name in the user's modules. So a
changed helper or constant counts, but a comment or another function in the same file does not.
"""

import ast
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from khmm_torch.study.calls import digest

_ALL = "*"
_LENGTH = 16
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
# A sweep goes on with the module that it has loaded, also if the file is edited in the meantime.
_as_loaded: dict[str, tuple[Any, list[ast.stmt]]] = {}


def fingerprint(function: str) -> str:
    """Of a dotted name that has been imported."""
    words = function.split(".")
    cut = max(i for i in range(1, len(words)) if ".".join(words[:i]) in sys.modules)
    pending, seen = [(".".join(words[:cut]), words[cut])], set()
    used: dict[tuple[str, int], str] = {}
    while pending:
        if (item := pending.pop()) in seen:
            continue
        seen.add(item)
        module, wanted = item
        package, statements = _read(module, words[0])
        own = {x.name for x in statements if isinstance(x, _DEFINITIONS)}
        for place, statement in enumerate(statements):
            defined = _defined(statement, own)
            is_needed = wanted == _ALL or wanted in defined or not defined
            if is_needed and (module, place) not in used:
                used[module, place] = ast.unparse(statement)
                pending += _references(statement, module, package)
    return digest("\n".join(used[key] for key in sorted(used)), _LENGTH)


def _read(module: str, home: str) -> tuple[str, list[ast.stmt]]:
    """Its package and its statements. A library has none, unless it is the function's `home`."""
    top = module.partition(".")[0]
    if top == "khmm_torch" or (top != home and top in sys.stdlib_module_names):
        return "", []
    # Not all that is imported is a module, or is installed, or has source.
    with suppress(ImportError, AttributeError, ValueError, SyntaxError):
        spec: Any = find_spec(module)
        if top == home or _LIBRARY_FOLDERS.isdisjoint(Path(spec.origin or "").parts):
            if module not in _as_loaded or _as_loaded[module][0] is not spec:
                _as_loaded[module] = spec, list(_statements(spec.loader.get_source(module) or ""))
            return spec.parent, _as_loaded[module][1]
    return "", []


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
