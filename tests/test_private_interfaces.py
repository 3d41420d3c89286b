"""A library's private parts are used in one module, and only up to a version that was tested."""

import ast
import importlib
import re
import subprocess
import sys
import tomllib
from collections import namedtuple
from functools import cache
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import khmm_torch as khmm

PACKAGE = Path(khmm.__file__).parent
PRIVATE_MODULES = {x: f"private_{x}" for x in ("torch", "numba", "hydra", "jaxtyping")}
# These libraries have internal modules without an underscore, so their documented ones are listed.
DOCUMENTED = {
    "torch": {
        "torch.autograd",
        "torch.autograd.forward_ad",
        "torch.distributions",
        "torch.nn",
        "torch.nn.functional",
        "torch.nn.utils.rnn",
        "torch.utils.tensorboard",
    },
    "numba": {"numba.config", "numba.core.event", "numba.extending", "numba.types"},
    "llvmlite": {"llvmlite.binding", "llvmlite.ir"},
    "triton": {"triton.language"},
    "hydra": {"hydra.core.hydra_config", "hydra.errors", "hydra.types", "hydra.utils"},
}
# They have an underscore, and yet Python or Hydra documents them.
STANDARD = {*dir(namedtuple("Record", "")), "_getframe", "_target_", "_partial_", "_convert_"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


@cache
def our_names():
    """What the package defines itself: its modules, functions, variables, fields and attributes."""
    names = set()
    for file in PACKAGE.rglob("*.py"):
        names.add(file.stem)
        for node in () if file.stem in PRIVATE_MODULES.values() else nodes(file.read_bytes()):
            match node:
                case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                    names.add(name)
                case ast.Name(name, ast.Store()):
                    names.add(name)
                case ast.Attribute(ast.Name("self"), name, ast.Store()):
                    names.add(name)
    return names


def nodes(source):
    return ast.walk(ast.parse(source))


def is_private_path(path):
    library, *parts = path.split(".")
    if library == khmm.__name__ or library in sys.stdlib_module_names:
        return False
    return any(map(is_private, parts))


def is_private_import(module, name=None):
    library, path = module.split(".")[0], f"{module}.{name}" if name else module
    if library not in DOCUMENTED:
        return is_private_path(path)
    documented = {library, *DOCUMENTED[library]}
    if path in documented:
        return False
    return module not in documented or is_private(name) or path in ("numba.core", "torch.utils")


def private_uses(source):
    """Paths that begin with a library's name, and bare names whose owner the source cannot show."""
    known, endings = our_names() | STANDARD, []  # what follows a field in an f-string ends a word
    for node in nodes(source):
        match node:
            case ast.JoinedStr([_, *pieces]):
                endings += pieces
            case ast.Constant() if node in endings:
                pass
            case ast.Import(aliases):
                yield from (x.name for x in aliases if is_private_import(x.name))
            case ast.ImportFrom(str(module), aliases, 0):
                names = (x.name for x in aliases if is_private_import(module, x.name))
                yield from (f"{module}.{name}" for name in names)
            case ast.Attribute() | ast.Constant(str()) if is_library_internal(path := text(node)):
                yield path
            case ast.Attribute(attr=name) | ast.keyword(str(name)) | ast.Constant(str(name)):
                if re.fullmatch(r"_[A-Za-z]\w+", name) and is_private(name) and name not in known:
                    yield name


def text(node):
    return node.value if isinstance(node, ast.Constant) else ast.unparse(node)


def is_library_internal(path):
    if not re.fullmatch(r"[\w.]+", path) or path.split(".")[0] not in DOCUMENTED:
        return False
    return is_private_path(path) or path.startswith("numba.core")


def test_no_other_module_uses_a_private_part_of_a_library():
    files = [x for x in PACKAGE.rglob("*.py") if x.stem not in PRIVATE_MODULES.values()]
    found = {str(x.relative_to(PACKAGE)): set(private_uses(x.read_bytes())) for x in files}
    assert {file: uses for file, uses in found.items() if uses} == {}


@pytest.mark.parametrize("library", PRIVATE_MODULES)
def test_a_private_module_serves_one_library(library):
    source = (PACKAGE / "runtime" / f"{PRIVATE_MODULES[library]}.py").read_bytes()
    assert {x.split(".")[0] for x in private_uses(source) if "." in x} <= {library}


@pytest.mark.parametrize(
    "line",
    [
        "import torch._dynamo",
        "from torch import _C",
        "from torch.utils._pytree import tree_map",
        "from torch.utils.weak import WeakTensorKeyDictionary",
        "from numba.core import cgutils",
        "from triton.runtime import interpreter",
        "from scipy._lib import doccer",
        "torch._C.DisableTorchFunction()",
        "numba.core.cgutils.printf",
        "dispatcher._compiler.compile = None",
        "getattr(forward_ad, '_maybe_load_decompositions')",
        "numba.njit(_nrt=False)",
        "patch('hydra._internal.utils.argparse')",
    ],
)
def test_the_search_finds_them(line):
    assert list(private_uses(line))


@pytest.mark.parametrize("module", PRIVATE_MODULES.values())
def test_the_upper_bound_is_the_minor_release_that_was_tested(module):
    [(name, tested)] = importlib.import_module(f"khmm_torch.runtime.{module}").TESTED_WITH.items()
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    [admitted] = [
        x.specifier for x in map(Requirement, project["project"]["dependencies"]) if x.name == name
    ]
    major, minor, *_ = Version(tested).release
    assert tested in admitted
    assert [str(x) for x in admitted if x.operator.startswith("<")] == [f"<{major}.{minor + 1}"]


AFTER_RENAMES = """
import sys, torch

del torch._C._dynamo.eval_frame, torch._C._functorch.get_interpreter_stack
del torch._C._is_key_in_tls, torch._C.DisableTorchFunction
del torch._functorch.eager_transforms.JVP_NESTING
sys.modules["torch._functorch.pyfunctorch"] = sys.modules["torch._dynamo.eval_frame"] = None

from khmm_torch import *

model = random_hmm(2, 2, seed=0)
y, sensor = sample(model, 2000, seed=1), model.sensor.requires_grad_()
(fit(y, sensor).transition[0, 0] + log_likelihood(y, model)).backward()
assert sensor.grad.isfinite().all() and sensor.grad.any()
"""


@pytest.mark.slow
def test_a_fit_and_its_gradient_survive_renames_in_torch():
    run = subprocess.run([sys.executable, "-c", AFTER_RENAMES], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
