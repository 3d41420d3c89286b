"""Keeping `torch.compile` out of code that branches on values, and calls NumPy and kernels."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

Arguments, Result = ParamSpec("Arguments"), TypeVar("Result")
_frames: Any = torch._C._dynamo.eval_frame
_SKIP_WITH_CALLEES = _frames._FrameExecStrategy(
    _frames._FrameAction.SKIP, _frames._FrameAction.SKIP
)


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For every way into the package: a public call, a lazy attribute, or a backward rule.

    It acts as `torch.compiler.disable`, which would import all of `torch._dynamo`, and put a frame
    of its own between a warning and the line that it is about.
    """

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return function(*args, **kwargs)

    vars(call)["_torchdynamo_disable"] = True  # a caller's graph ends at this call
    _frames.set_code_exec_strategy(call.__code__, _SKIP_WITH_CALLEES)  # and none starts inside it
    return call
