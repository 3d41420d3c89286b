"""What a failure leaves behind: its message, and none of its memory."""

import gc
import traceback
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")


class AllTrialsFailedError(Exception):
    """No trial that a run asked for has a result."""


class FunctionError(Exception):
    """A method, system or metric went wrong. The message names it."""


def for_each_trial(count: int, work: Callable[[slice], list[Value]]) -> list[Value | str]:
    """Each trial's value, or its error's message. A batch that fails runs again one by one."""
    if not isinstance(whole := attempted(work, slice(0, count)), str):
        return list(whole)
    if count == 1:
        return [whole]
    # The batch may have failed for lack of memory, so nothing of that attempt may be left.
    gc.collect()
    singles = (attempted(work, slice(i, i + 1)) for i in range(count))
    return [x if isinstance(x, str) else x[0] for x in singles]


def attempted(work: Callable[..., Value], *arguments: object) -> Value | str:
    try:
        return work(*arguments)
    except Exception as error:
        message = str(error) if isinstance(error, FunctionError) else described(error)
        release(error)
        return message


def described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def release(error: BaseException) -> None:
    """Drop the variables of the calls that `error` ended, whoever goes on holding it."""
    pending, seen = [error], set()
    while pending:
        seen.add(id(link := pending.pop()))
        traceback.clear_frames(link.__traceback__)
        pending += [x for x in (link.__cause__, link.__context__) if x and id(x) not in seen]
