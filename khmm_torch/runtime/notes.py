"""Telling the user about speed. Unlike a warning, a note can never stop a program."""

import sys
from contextlib import suppress

from khmm_torch.runtime.threads import once


def note(text: str) -> None:
    with suppress(OSError, ValueError, AttributeError):  # there may be no standard error
        sys.stderr.write(f"khmm_torch: {text}\n")


note_once = once(note)
