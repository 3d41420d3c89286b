"""Where Triton's kernels run in the tests: on a GPU if there is one, or else in its interpreter."""

import os
from functools import cache
from importlib.metadata import PackageNotFoundError, version

import pytest
import torch
from packaging.version import Version

DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")
# Triton reads this when it is imported, which torch may do at any time.
os.environ["TRITON_INTERPRET"] = str(int(DEVICE.type == "cpu"))
_LOWEST = "3.5" if DEVICE.type == "cuda" else "3.7"  # earlier interpreters fail with NumPy 2.4


def _has_triton():
    try:
        return Version(version("triton")) >= Version(_LOWEST)
    except PackageNotFoundError:
        return False


needs_triton = pytest.mark.skipif(not _has_triton(), reason=f"needs Triton {_LOWEST} or later")
runs_kernels = [needs_triton, *[pytest.mark.cuda] * (DEVICE.type == "cuda")]


@cache
def hasten_the_interpreter():
    """It patches the whole language again on every inner call, which is half of its time."""
    from triton.runtime.interpreter import InterpretedFunction

    usual = InterpretedFunction.__call__

    def call(self, *args, **kwargs):
        is_ours = self.fn.__module__.startswith("khmm_torch")
        return self.rewrite()(*args, **kwargs) if is_ours else usual(self, *args, **kwargs)

    InterpretedFunction.__call__ = call


def moved(parameters, sequences, device=DEVICE):
    return parameters._make(x.to(device) for x in parameters), sequences.to(device)


class ForCpuTensors:
    """The Triton backend, wherever its kernels run. It raises where it cannot."""

    def __init__(self, backend):
        from khmm_torch.inference.backends.triton import MOST_STATES

        hasten_the_interpreter()
        self._backend, self.most_states = backend, MOST_STATES
        self.posteriors, self.best_path = backend.posteriors, backend.best_path
        self.posterior_gradient = backend.posterior_gradient

    def pieces(self, parameters, sequences, *task):
        for piece in self._backend.pieces(*moved(parameters, sequences), *task):
            yield piece._make(None if x is None else x.cpu() for x in piece)
