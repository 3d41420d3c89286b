"""What the commands share: starting quickly, and failing in one line."""

import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from khmm_torch.runtime.text import printable


@contextmanager
def never_collected() -> Iterator[None]:
    """For imports: the garbage collector passes over what they load, then, later and at exit.

    Searching through torch's objects again and again would take a third of a short run.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def one_line_errors(command: str, *expected: type[Exception], advice: str = "") -> Iterator[None]:
    """`advice` follows a failure that lies outside the input, such as a full disk."""

    def fail(message: str, code: int) -> NoReturn:
        print(f"{command}: {printable(' '.join(message.strip().splitlines()))}", file=sys.stderr)
        raise SystemExit(code)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    refusals: tuple[type[Exception], ...] = (ValueError, *expected)
    try:
        yield
        sys.stdout.flush()
    except refusals as error:
        fail(str(error), 2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        fail(f"{place}{error.strerror or error}. {advice}", 1)
    except KeyboardInterrupt:
        fail(f"interrupted. {advice}", 130)
