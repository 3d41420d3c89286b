"""Keeping `torch.compile` out of code that branches on values, and calls NumPy and kernels."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_frames: Any = torch._C._dynamo.eval_frame
_SKIP = _frames._FrameAction.SKIP
_SKIP_WITH_CALLEES = _frames._FrameExecStrategy(_SKIP, _SKIP)


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For every way into the package: a public call, a lazy attribute, or a backward rule.

    It acts as `torch.compiler.disable`, which would import all of `torch._dynamo`, and put a frame
    of its own between a warning and the line that it is about.
    """

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return function(*args, **kwargs)

    _frames.set_code_exec_strategy(call.__code__, _SKIP_WITH_CALLEES)  # no graph starts inside it
    vars(call)["_torchdynamo_disable"] = True  # and a caller's graph ends at it
    return wraps(function)(call)


_frames.set_code_exec_strategy(eager.__code__, _SKIP_WITH_CALLEES)  # compiled code may import us
