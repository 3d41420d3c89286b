"""Which edits count as a change of a user's function."""

import importlib
import sys
from pathlib import Path

import pytest

from khmm_torch.study.fingerprints import fingerprint

FILES = {
    "lab.__init__": "from lab.methods import f",
    "lab.methods": '''
import importlib
from functools import partial

import plugins, shared
from . import tables
from .helpers import scale, spare

LAGS = 2
UNUSED = 5
TABLE = {"a": 1}
TABLE["b"] = 4


def register(function):
    TABLE[function.__name__] = function


@register
def plugged():
    return 6


class Base:
    def __init_subclass__(cls):
        TABLE["solver"] = cls


class Faster(Base):
    speed = 11


class Solver(Base):
    def run(self):
        return 7


def inner(y, lags=1):
    """Why."""
    from lab.late import offset

    importlib.import_module("by_text")

    return scale(y) + lags + TABLE["a"] + shared.BIAS + tables.ROW + offset + Solver().run()


def other():
    return spare(UNUSED)


f = partial(inner, lags=LAGS)

if __name__ == "__main__":
    print(other())
''',
    "lab.helpers": "def scale(y):\n    return 3 * y\n\ndef spare(x):\n    return -x",
    "lab.late": "offset = 8",
    "lab.tables": "ROW = 9",
    "shared": "BIAS = 10",
    "plugins": "import shared\nshared.BIAS += 12",
    "by_text": "FOUND = 13",
}
CHANGES = ["+ lags", "LAGS = 2", '"a": 1', "] = 4", "return 6", "return 7", "3 * y"]
CHANGES += ["offset = 8", "ROW = 9", "BIAS = 10", "speed = 11", "+= 12", "FOUND = 13"]
NO_CHANGES = {
    "Why.": "Because.",
    "LAGS = 2": "LAGS = (2)  # enough\nimport os\nMORE = 1",
    "UNUSED = 5": "UNUSED = 50",
    "return spare(UNUSED)": "return 0",
    "return -x": "return x",
    "import scale, spare": "import spare, scale",
    "print(other())": "print(f)",
}


@pytest.fixture
def after(write_module, tmp_path):
    sys.path.insert(0, str(tmp_path))

    def edit(old, new):
        assert any(old in source for source in FILES.values())
        for name, source in FILES.items():
            write_module(source.replace(old, new), name)
        importlib.import_module("lab")
        return fingerprint("lab.f")

    return edit


@pytest.mark.parametrize("text", CHANGES)
def test_whatever_the_function_reaches_counts(after, text):
    assert after(text, f"{text} + 1") != after("", "")


@pytest.mark.parametrize(("old", "new"), NO_CHANGES.items())
def test_comments_and_other_functions_do_not(after, old, new):
    assert after(old, new) == after("", "")


def test_an_installed_package_counts_as_a_whole(write_module, tmp_path):
    sys.path.insert(0, str(folder := tmp_path / "site-packages"))
    found = set()
    for name, other in {"first": 1, "second": 1, "third": 2}.items():
        (folder / name).mkdir(parents=True)
        (folder / name / "__init__.py").write_text("def f():\n    return 0")
        (folder / name / "other.py").write_text(f"VALUE = {other}")
        importlib.invalidate_caches()
        found.add(fingerprint(f"{name}.f"))
    assert len(found) == 2


def test_a_library_in_any_folder_is_not_followed(after):
    Path("shared-1.dist-info").mkdir()
    Path("shared-1.dist-info/RECORD").write_text("shared.py,,\n")
    assert after("BIAS = 10", "BIAS = 11") == after("", "") != after("ROW = 9", "ROW = 1")


def test_it_is_of_the_code_that_was_loaded(after):
    loaded = after("", "")
    Path("lab/helpers.py").write_text("scale = abs")
    assert fingerprint("lab.f") == loaded
