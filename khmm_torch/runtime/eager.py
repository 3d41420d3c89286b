"""The way into code that branches on values, and calls NumPy and kernels."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import torch

from khmm_torch.runtime.private_torch import COMPILER_MODULE
from khmm_torch.runtime.threads import once
from khmm_torch.runtime.transforms import Arguments, RefusedError, Result, active_transforms

_OUTSIDE = (
    "does not run under torch.func as it is called here: call it outside the transform. Of an "
    "estimate that was made outside, read stderr and log_likelihood once there"
)


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For every way into the package: a public call, a lazy attribute, or a backward rule.

    It is `torch.compiler.disable`, put off until the program has imported torch's compiler. That
    import takes over a second, and nothing is compiled without it. Whatever `torch.func` cannot
    run is refused by name.
    """
    disabled: Any = None

    def explained(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return function(*args, **kwargs)
        except RuntimeError as error:
            if isinstance(error, RefusedError | torch.OutOfMemoryError) or not active_transforms():
                raise
            raise RefusedError(f"{function.__name__} {_OUTSIDE}") from error

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        nonlocal disabled
        if COMPILER_MODULE not in sys.modules:
            return explained(*args, **kwargs)
        # A graph break in a loop makes torch skip this frame for good. Otherwise it would compile
        # the frame again for each function, and log a warning on reaching its limit.
        for _ in range(1):
            disabled = disabled or torch.compiler.disable(explained)
            result = disabled(*args, **kwargs)
        return result

    return call


@once
def import_compiler() -> None:
    """Before `torch.func.hessian`, which would import it while other threads import too."""
    torch.compiler.disable(lambda: None)
