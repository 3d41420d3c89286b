"""Being called from several threads, in a program that may also fork."""

# The fork hooks of these two modules take locks that an `exclusive` section may need. Hooks run
# in reverse order, so importing them first makes a fork wait for the section before it takes those.
import concurrent.futures.thread  # noqa: F401
import logging  # noqa: F401
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

Value = TypeVar("Value")
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def exclusive() -> Iterator[None]:
    """A block or function that one thread runs at a time, and that no fork cuts in two.

    It is for late imports, compiling and drawing, never for a pass over data. Packages that import
    each other break when two threads load them, and their `warnings.catch_warnings` blocks leave
    the wrong filters behind when they overlap. One lock serves all, so there is no order to keep.
    """
    with _lock:
        yield


def once(function: Callable[..., Value]) -> Callable[..., Value]:
    """As `functools.cache`, but a value is made in an `exclusive` section, and never twice."""
    # The outer cache spares later calls the lock. The inner one serves threads that waited for it.
    return cache(exclusive()(cache(function)))


@contextmanager
def ignoring_warnings(modules: str) -> Iterator[None]:
    """From modules that match a pattern. Unlike `warnings.catch_warnings`, blocks may overlap."""
    rule = ("ignore", None, Warning, re.compile(modules), 0)
    with exclusive():  # or the list may be the copy that Numba uses while it compiles
        filters: Any = warnings.filters
        filters.insert(0, rule)
    try:
        yield
    finally:
        with suppress(ValueError):  # the program may have reset its filters
            filters.remove(rule)
