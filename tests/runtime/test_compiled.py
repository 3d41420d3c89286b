import platform
import subprocess
import sys

import numba
import pytest

from khmm_torch.runtime import compiled, simd


def test_kernels_compile_where_nothing_can_be_cached():
    scope = {}
    exec("def double(x): return 2 * x", scope)
    assert compiled.kernel(scope["double"])(21) == 42


@pytest.mark.slow
def test_fit_loads_no_solver():
    script = (
        "import sys, khmm_torch; khmm_torch.fit([0, 0, 1, 1] * 9, [[0.9, 0.1], [0.1, 0.9]]); "
        "print([m for m in ('cvxpy', 'scipy.stats', 'torch._dynamo') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.slow
def test_the_library_loads_no_study_or_plotting_code():
    script = (
        "import sys; from khmm_torch import *; "
        "print([m for m in ('hydra', 'tensorboard', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only x86 has AVX")
def test_vectors_are_narrow_where_avx_is_turned_off(monkeypatch):
    for name, value in {"ENABLE_AVX": 0, "CPU_NAME": None, "CPU_FEATURES": None}.items():
        monkeypatch.setattr(numba.config, name, value)
    assert simd._registers() == (2, 16)
