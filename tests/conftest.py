import gc
import importlib
import itertools
import os
import sys
import textwrap
from pathlib import Path

import kernels
import pytest
import shapes
import torch
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

os.environ["MPLBACKEND"] = "Agg"
# Idle threads would spin on the cores that other workers need, here and in child processes.
os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_WAIT_POLICY": "PASSIVE"}
threadpool_limits(1, "blas")
torch.set_num_threads(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The shapes in these modules' annotations are checked on every call.
_SHAPE_CHECKED = [
    "inference.backends.tensor",
    "inference.backends.totals",
    "inference.forward_backward",
    "optimize.qp",
    "optimize.curvature",
    "estimators.moments.pairs",
]
shapes.check_in([f"khmm_torch.{name}" for name in _SHAPE_CHECKED])


def pytest_collection_finish():
    """Or each full collection of garbage would search all that has been imported."""
    gc.freeze()


# Every test of these layers runs once on each backend. The others only call them.
_NUMERICAL = {"data", "markov", "inference", "optimize", "results", "estimators"}


def pytest_generate_tests(metafunc):
    test, slow = metafunc.definition, pytest.mark.slow
    is_costly = bool(test.get_closest_marker("slow_on_tensor"))
    backends = ["numba", pytest.param("tensor", marks=[slow] * is_costly)]
    if test.get_closest_marker("triton_too"):
        backends.append(pytest.param("triton", marks=[slow, *kernels.runs_kernels]))
    layer = test.path.relative_to(Path(__file__).parent).parts[0]
    if layer in _NUMERICAL and not test.get_closest_marker("one_backend"):
        metafunc.parametrize("backend_in_use", backends, indirect=True)


def pytest_addoption(parser):
    parser.addoption(
        "--large-everywhere", action="store_true", help="run large cases on every backend"
    )


def pytest_collection_modifyitems(config, items):
    def is_left_out(item):
        backend = getattr(item, "callspec", None) and item.callspec.params.get("backend_in_use")
        return item.get_closest_marker("large") and backend not in (None, "numba")

    if not config.getoption("large_everywhere"):
        config.hook.pytest_deselected(items=list(filter(is_left_out, items)))
        items[:] = itertools.filterfalse(is_left_out, items)


@pytest.fixture(autouse=True)
def backend_in_use(request, monkeypatch):
    """Off the Numba backend, sampling and counting take their tensor versions too, as on a GPU."""
    from khmm_torch.inference import backends

    name = getattr(request, "param", "numba")
    if name != "numba":
        monkeypatch.setattr("khmm_torch.runtime.compiled.has_kernels", lambda device: False)
    backend = backends.BACKENDS[name]
    if name == "triton":
        monkeypatch.setitem(backends.BACKENDS, "tensor", backend := kernels.ForCpuTensors(backend))
    assert backends.backend_for(torch.device("cpu")) is backend
    return backend


# Each number of states up to 20 has a kernel of its own, which takes seconds to compile.
_UNROLLED_STATES = (2, 3)


@pytest.fixture(autouse=True)
def few_kernels(request, monkeypatch):
    """In the quick tests, other numbers of states share the kernel that serves large ones."""
    from khmm_torch.inference.backends.numba.planning import Shape

    def compiled(shape, function, maximum=False, unroll=True, usual=Shape.compiled):
        return usual(shape, function, maximum, unroll and shape.states in _UNROLLED_STATES)

    if not any(map(request.node.get_closest_marker, ("slow", "survey"))):
        monkeypatch.setattr(Shape, "compiled", compiled)


@pytest.fixture
def real_data():
    if "KHMM_REAL_DATA" not in os.environ:
        pytest.skip("KHMM_REAL_DATA is not set")
    return Path(os.environ["KHMM_REAL_DATA"])


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.fixture(
    params=[
        pytest.param("stand-in", marks=kernels.needs_triton),
        pytest.param("cuda", marks=pytest.mark.cuda),
    ]
)
def gpu(request):
    from benchmarks.stand_in import DEVICE, stand_in  # after the hook that checks shapes

    if request.param == "cuda":
        yield torch.device("cuda", 0)
    else:
        with stand_in():
            yield DEVICE


@pytest.fixture
def small_blocks(monkeypatch):
    """Files are read a few rows at a time, so that every boundary between blocks is met."""
    monkeypatch.setattr("khmm_torch.io.text._CHARACTERS_AT_ONCE", 4)
    monkeypatch.setattr("khmm_torch.io.table._MOST_LISTS", 3)
    for module in ("array", "containers.parquet", "containers.arrays"):
        monkeypatch.setattr(f"khmm_torch.io.{module}.CELLS_AT_ONCE", 12)


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    """Writes a module into the current folder. As in a new process, none of them is loaded."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    written = set()

    def forget():
        for name in [x for x in sys.modules if x.partition(".")[0] in written]:
            del sys.modules[name]

    def write(source, name="mine"):
        file = tmp_path / f"{name.replace('.', '/')}.py"
        file.parent.mkdir(exist_ok=True)
        file.write_text(textwrap.dedent(source), "utf-8")
        written.add(name.partition(".")[0])
        forget()
        importlib.invalidate_caches()

    yield write
    forget()
