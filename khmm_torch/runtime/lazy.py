"""Loading the package's modules on first use, from any thread and from compiled code."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from khmm_torch.runtime.threads import exclusive


def late_import(load: Callable[..., Any]) -> Callable[..., Any]:
    """Make `load` both `exclusive` and `eager`, without importing torch until it is called."""

    @wraps(load)
    def call(*args: Any) -> Any:
        with exclusive():
            from khmm_torch.runtime.eager import eager

            return eager(load)(*args)

    return call
