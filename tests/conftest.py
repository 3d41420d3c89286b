import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from jaxtyping import install_import_hook

os.environ["MPLBACKEND"] = "Agg"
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
_SHAPE_CHECKED = ["likelihood.tensor", "likelihood.sweep", "estimators.qp", "estimators.pairs"]
install_import_hook([f"khmm_torch.{name}" for name in _SHAPE_CHECKED], "beartype.beartype")


@pytest.fixture(params=["kernels", "tensors"])
def path(request, monkeypatch):
    """Runs a test on the compiled CPU kernels, and on the tensor path that a GPU takes."""
    if request.param == "tensors":
        monkeypatch.setattr("khmm_torch.runtime.compiled.has_kernels", lambda device: False)
    return request.param


@pytest.fixture
def real_data():
    if "KHMM_REAL_DATA" not in os.environ:
        pytest.skip("KHMM_REAL_DATA is not set")
    return Path(os.environ["KHMM_REAL_DATA"])


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
