"""Probabilities, tables and commands as text."""

import math
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence

_MOST_DECIMALS = 12  # beyond these an error, or a distance from one, is only rounding


def _decimals(probability: float, error: float | None, usual: int) -> int:
    """The usual decimals, or enough for two digits of an error that those would hide.

    Without an error, the distance from zero or one must show instead.
    """
    unit, noise = 10.0**-usual, 10.0**-_MOST_DECIMALS
    distance = min(abs(probability), abs(1 - probability))
    if error is not None and error >= noise:
        is_rare = noise <= distance < 10 * unit
        scale, hidden = error, error < (unit if is_rare else unit / 2)
    else:
        scale, hidden = distance, noise <= distance < unit
    return 1 - math.floor(math.log10(scale)) if hidden else usual


def figures(
    probability: float, error: float | None = None, *others: float, usual: int = 4
) -> list[str]:
    """A probability and the numbers that go with it, to the decimals that its error calls for."""
    places = _decimals(probability, error, usual)
    texts = [f"{x:.{places}f}" for x in (probability, *others)]
    if error == 0 and 0 < probability < 10.0**-_MOST_DECIMALS:  # held there, so not rounding
        texts[0] = f"{probability:.1e}"
    return texts


def significant(value: float) -> str:
    """Four digits, for a number whose unit is the user's."""
    return f"{value + 0.0:#.4g}".rstrip(".") if value else "0"


def distribution(shares: Sequence[float]) -> list[str]:
    return [figures(share)[0] for share in shares]


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table with its first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def shell_word(text: str) -> str:
    """As it can be pasted into this system's shell. Windows knows only double quotes."""
    # A last stop or comma is quoted too, or it passes for punctuation.
    if sys.platform != "win32":
        word = shlex.quote(text)
        return f"'{word}'" if word.endswith((".", ",")) else word
    if re.fullmatch(r"[\w.:/\\-]*\w", text):
        return text
    # Only a space makes `list2cmdline` quote, though the shell also acts on & and others.
    return subprocess.list2cmdline([f" {text}"]).replace(" ", "", 1)


def printable(text: str) -> str:
    """Users' text must not carry control codes to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
