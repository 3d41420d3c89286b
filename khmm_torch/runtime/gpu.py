"""Whether Triton's kernels can run, and launching them. This file works without Triton."""

import importlib
import os
import shutil
import sysconfig
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any

import numpy as np
import torch
from packaging.version import Version

from khmm_torch.runtime.devices import is_gpu
from khmm_torch.runtime.memory import fresh_budget
from khmm_torch.runtime.notes import note_once
from khmm_torch.runtime.threads import once

WARP = 32
"""The items of one program. Each has a thread of its own, and shares nothing with the others."""
OPTIONS = {"num_warps": 1, "enable_fp_fusion": True}
_LOWEST_TRITON = "3.5"  # 3.4 does not compile the kernels
_INTERPRETED_LANES = 4096  # the interpreter's time goes by the program, and not by the item
_failures: dict[torch.device, str] = {}


class MismatchError(Exception):
    """Kernels gave a wrong answer on a tiny input."""


@once
def _triton() -> Any:
    """The module, or why there is none."""
    try:
        triton = importlib.import_module("triton")
        if Version(triton.__version__) < Version(_LOWEST_TRITON):
            return f"Triton is at {triton.__version__}, and the kernels need {_LOWEST_TRITON}"
        return triton
    except Exception as error:  # a broken installation may raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == "triton":
            return 'Triton is not installed; pip install ".[gpu]" adds it'
        return f"Triton cannot be imported ({_brief(error)})"


def is_interpreted() -> bool:
    """Triton reads TRITON_INTERPRET when it defines a function, its own ones included."""
    triton = _triton()
    return not isinstance(triton.language.max, triton.JITFunction)


def obstacle(device: torch.device) -> str | None:
    """Why no kernel can run on a device, as far as that shows without trying one."""
    if isinstance(triton := _triton(), str):
        return triton
    if is_gpu(device) or (device.type == "cpu" and is_interpreted()):
        return None
    return (
        f"the tensors are on {device}, and Triton needs CUDA, or for CPU tensors its interpreter, "
        "with TRITON_INTERPRET=1 set before it is imported"
    )


def failure_of(check: Callable[..., None], device: torch.device, *variant: Hashable) -> str | None:
    """Why a device's kernels are not trusted. One check that fails there rules them all out.

    `check(device, *variant)` compiles some kernels and tries them on a tiny input. It runs once.
    """
    if device not in _failures and (reason := _tried(check, device, *variant)):
        _failures.setdefault(device, reason)
    return _failures.get(device)


@once
def _tried(check: Callable[..., None], *arguments: Hashable) -> str | None:
    try:
        with fresh_budget():
            check(*arguments)
    except (torch.OutOfMemoryError, MemoryError):
        raise  # that may pass, so it is not remembered
    except MismatchError as error:
        return f"Triton's kernels failed their check: {error}"
    except Exception as error:
        return f"Triton could not build or run its kernels ({_brief(error)}){_missing_tool()}"
    return None


def _missing_tool() -> str:
    """Triton builds its launcher in C on first use."""
    compilers = [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"]
    if not any(map(shutil.which, compilers)):
        return ". There is no C compiler: install gcc (on Debian or Ubuntu, build-essential)"
    if not Path(sysconfig.get_config_var("INCLUDEPY"), "Python.h").exists():
        package = f"python{sysconfig.get_python_version()}-dev"
        return f". Python's headers are missing: install them (on Debian or Ubuntu, {package})"
    return ""


def note_fallback(reason: str) -> None:
    note_once(f"using tensor operations, which are slower, since {reason}")


def _brief(error: BaseException) -> str:
    """Triton wraps an error in others that quote source code."""
    while error.__cause__ is not None:
        error = error.__cause__
    if isinstance(error, CalledProcessError):  # whose message is the whole command line
        return f"{Path(error.cmd[0]).name} failed"
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[-1:]])


def launch(
    kernel: Any, device: torch.device, count: int, *arguments: Any, **constants: Any
) -> None:
    """Run `kernel(count, *arguments)` on the items from 0 to `count`, without waiting for it."""
    lanes = _lanes(count)
    # Triton launches on the current device. Its interpreter computes in NumPy, which would warn.
    current = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
    with current, np.errstate(all="ignore"):
        kernel[(-(-count // lanes),)](count, *arguments, **constants, LANES=lanes, **OPTIONS)


def _lanes(count: int) -> int:
    return min(max(WARP, 1 << count.bit_length()), _INTERPRETED_LANES) if is_interpreted() else WARP
