import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from reference import close, simulate

import khmm_torch as khmm
from khmm_torch.estimators.counting import count_windows
from khmm_torch.likelihood.chunks import HESSIAN
from khmm_torch.likelihood.sweep import sweep
from khmm_torch.likelihood.value import prepare
from khmm_torch.runtime import compiled


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


def test_work_follows_torchs_threads(threads):
    for count in (1, 2):
        threads(count)
        seen = []
        compiled.in_threads(
            lambda *span, s=seen: s.append((span, threading.get_ident())), np.full(10, 1e6)
        )
        assert sorted(i for span, _ in seen for i in range(*span)) == list(range(10))
        assert len({thread for _, thread in seen}) == count


def test_threads_and_unrolled_kernels_give_the_tensor_paths_answer(threads, monkeypatch):
    model, y = simulate(5, 5, 140_000, batch=2)
    chain, (sequences, table, *_), *_ = prepare(y, model, [140_000, 9000], False)
    threads(2)
    actual = [sweep(chain, table, sequences, order, True) for order in (1, HESSIAN)]
    monkeypatch.setattr(compiled, "has_kernels", lambda device: False)
    expected = sweep(chain, table, sequences, HESSIAN, True)
    close(actual[0].score, expected.score, 1e-12)
    for part, reference in zip(actual[1][:4], expected[:4], strict=True):
        close(part, reference, 1e-10)
    close(actual[0].table_score[:, 1:], expected.table_score[:, 1:], 1e-10)


def test_bad_codes_stay_inside_the_tables():
    model, y = simulate(3, 3, 50)
    chain, (sequences, table, *_), *_ = prepare(y, model, None, False)
    sequences.codes[10], sequences.codes[20], y[10], y[20] = 127, -128, 2, khmm.MISSING
    close(sweep(chain, table, sequences, HESSIAN).value[0], khmm.log_likelihood(y, model))
    assert count_windows(sequences, 3, 3).sum() == 48


def test_kernels_compile_where_nothing_can_be_cached():
    scope = {}
    exec("def double(x): return 2 * x", scope)
    assert compiled.kernel(scope["double"])(21) == 42


def test_the_library_loads_no_study_or_plotting_code():
    script = (
        "import sys; from khmm_torch import *; "
        "print([m for m in ('hydra', 'tensorboard', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
