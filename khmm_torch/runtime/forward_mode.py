"""Sharing torch's one level of forward-mode differentiation among threads.

The outermost `torch.func.jvp` of a process opens that level, and all others use it, on whichever
thread. When it closes the level, they lose their tangents and return zeros. Here the level is
opened for all of them, as if by an outermost `jvp`, and stays open until the last has left.
"""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torch._functorch import eager_transforms
from torch.autograd import forward_ad

from khmm_torch.runtime.threads import exclusive
from khmm_torch.runtime.transforms import active_transforms

_RETRY_SECONDS = 0.01  # between tries to close a level that the program's own `jvp` has joined

# The first `jvp` of a process would load these rules, and warn that torch builds them with its own
# deprecated `torch.jit.script`. On import, since all threads share the warning filters.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r".*torch\.jit\.")
    if load_rules := getattr(forward_ad, "_maybe_load_decompositions", None):
        load_rules()


class _Level:
    def __init__(self) -> None:
        self.is_open, self.holders = False, 0

    @exclusive()
    def hold(self) -> bool:
        if not self.is_open and not eager_transforms.JVP_NESTING and forward_ad._current_level < 0:
            eager_transforms.JVP_NESTING += 1
            self.is_open = True
            forward_ad.enter_dual_level()
        self.holders += self.is_open
        return self.is_open

    @exclusive()
    def release(self, holders: int) -> None:
        self.holders -= holders
        if self.holders or not self.is_open:
            return
        if eager_transforms.JVP_NESTING > 1:
            retry = threading.Timer(_RETRY_SECONDS, self.release, [0])
            retry.daemon = True
            retry.start()
        else:
            eager_transforms.JVP_NESTING, self.is_open = 0, False
            forward_ad.exit_dual_level()

    def forget_other_threads(self) -> None:
        if self.is_open:
            eager_transforms.JVP_NESTING = 1 + active_transforms().count("Jvp")
            self.release(self.holders)


_level = _Level()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_level.forget_other_threads)


@contextmanager
def forward_mode() -> Iterator[bool]:
    """Whether forward mode is safe in this block. It is not while the program's own is running."""
    held = _level.hold()
    try:
        yield held
    finally:
        _level.release(held)
