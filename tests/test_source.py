"""Rules for the source that no linter knows."""

import ast
from pathlib import Path

import pytest

import khmm_torch as khmm

PACKAGE = Path(khmm.__file__).parent
# Their numbers are sizes and shades.
DRAWING = ("figures.py", "sweep_figures.py", "plotting.py", "display.py", "text.py")
FILES = [file for file in sorted(PACKAGE.rglob("*.py")) if file.name not in DRAWING]


def unnamed_numbers(source):
    """Fractions anywhere in a function's body, and large whole numbers in a comparison."""
    functions = [x for x in ast.walk(ast.parse(source)) if isinstance(x, ast.FunctionDef)]
    for node in (node for f in functions for line in f.body for node in ast.walk(line)):
        if isinstance(node, ast.Constant) and isinstance(node.value, float):
            yield from {node.value} - {0, 0.5, 1}
        if isinstance(node, ast.Compare):
            sides = [x.value for x in (node.left, *node.comparators) if isinstance(x, ast.Constant)]
            yield from (x for x in sides if type(x) is int and x > 4)


def test_every_tolerance_and_threshold_has_a_name():
    found = {file.name: list(unnamed_numbers(file.read_bytes())) for file in FILES}
    assert {name: numbers for name, numbers in found.items() if numbers} == {}


@pytest.mark.parametrize("line", ["return x < 1e-9", "return len(x) > 200"])
def test_the_search_finds_them(line):
    assert list(unnamed_numbers(f"def f(x):\n    {line}"))


def test_the_tests_mirror_the_package():
    layers = {folder.parent.name for folder in PACKAGE.glob("*/__init__.py")}
    assert layers <= {file.parent.name for file in Path(__file__).parent.glob("*/test_*.py")}
