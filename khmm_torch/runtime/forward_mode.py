"""Sharing torch's one level of forward-mode differentiation among threads.

The outermost `torch.func.jvp` of a process opens that level, and all others use it, on whichever
thread. When it closes the level, they lose their tangents and return zeros. Here the level is
opened for all of them, as if by an outermost `jvp`, and stays open until the last has left.
"""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from torch.autograd import forward_ad

from khmm_torch.runtime.private_torch import jvp_nesting, set_jvp_nesting
from khmm_torch.runtime.threads import exclusive
from khmm_torch.runtime.transforms import active_transforms

_RETRY_SECONDS = 0.01  # between tries to close a level that the program's own `jvp` has joined

# The first dual tensor of a process loads some rules, and warns that torch builds them with its own
# deprecated `torch.jit.script`. So one is made on import, since all threads share the warning
# filters. torch loads the rules before it finds that no level is open.
with warnings.catch_warnings(), suppress(RuntimeError):
    warnings.filterwarnings("ignore", message=r".*torch\.jit\.")
    forward_ad.make_dual(torch.zeros((), device="cpu"), torch.zeros((), device="cpu"))


class _Level:
    def __init__(self) -> None:
        self.is_open, self.holders = False, 0

    @exclusive()
    def hold(self) -> bool:
        if not self.is_open and not jvp_nesting():
            set_jvp_nesting(jvp_nesting() + 1)
            try:
                forward_ad.enter_dual_level()
                self.is_open = True
            except RuntimeError:  # the program has opened the level itself
                set_jvp_nesting(jvp_nesting() - 1)
        self.holders += self.is_open
        return self.is_open

    @exclusive()
    def release(self, holders: int) -> None:
        self.holders -= holders
        if self.holders or not self.is_open:
            return
        if jvp_nesting() > 1:
            retry = threading.Timer(_RETRY_SECONDS, self.release, [0])
            retry.daemon = True
            retry.start()
        else:
            set_jvp_nesting(0)
            self.is_open = False
            forward_ad.exit_dual_level()

    def forget_other_threads(self) -> None:
        if self.is_open:
            set_jvp_nesting(1 + active_transforms().count("Jvp"))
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
