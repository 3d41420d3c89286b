"""Ctrl-C while Numba compiles a kernel, or loads one.

LLVM calls back into Python, where an exception is printed and lost. Numba then fails for want of
the code, with an error of its own. So the signal is held until Numba begins its next pass.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from khmm_torch.runtime.sharing import leave_if_dropped


class _BeforePass(event.Listener):
    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action

    def on_start(self, _: Any) -> None:
        self.action()

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def interrupted_between_passes() -> Iterator[None]:
    """For the thread that holds Numba's lock, so that all passes are its own."""
    usual: Any = signal.getsignal(signal.SIGINT)
    holds = callable(usual) and threading.current_thread() is threading.main_thread()
    held: list[tuple[Any, ...]] = []

    def deliver() -> None:
        while held:
            usual(*held.pop())
        leave_if_dropped()

    if holds:
        signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        with event.install_listener("numba:run_pass", _BeforePass(deliver)):
            yield
    finally:
        if holds:
            signal.signal(signal.SIGINT, usual)
        deliver()
