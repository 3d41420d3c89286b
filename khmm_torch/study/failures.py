"""What a failure leaves behind: its message, and none of its memory."""

import traceback


class AllTrialsFailedError(Exception):
    """No trial that a run asked for has a result."""


def release(error: BaseException) -> None:
    """Drop the variables of the calls that `error` ended, whoever goes on holding it."""
    pending, seen = [error], set()
    while pending:
        seen.add(id(link := pending.pop()))
        traceback.clear_frames(link.__traceback__)
        pending += [x for x in (link.__cause__, link.__context__) if x and id(x) not in seen]
