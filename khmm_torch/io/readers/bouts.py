"""Noticing a table in long form whose rows are bouts, each of which lasts several steps."""

import itertools

import numpy as np

from khmm_torch.data.matching import number
from khmm_torch.io.readers.header import Header

_FEWEST_BOUTS, _NEARLY_ALL = 20, 0.95  # changes of symbol; the rest are where sequences meet
_REMEDY = "repeat each row for every step that it lasts"


def check_for_bouts(header: Header, step: int | None, symbol: int, is_named: bool) -> str:
    """Refuse rows of unequal duration that last until the symbol changes, or until the next row.

    Under steps that are named as such, the second may be visits with their gaps, and gets a note.
    """
    hints, place = header.source.hints, header.find("duration")
    if place is None or place in (step, symbol) or hints.step_column == "none":
        return ""
    lengths, starts = (
        np.array([number(x) for x in header.column(i)], float)
        for i in (place, place if step is None else step)
    )
    symbols = list(map(str.casefold, header.column(symbol)))
    if not len(starts) == len(symbols) == len(lengths):
        return ""

    def are_bouts(rows: np.ndarray, share: float) -> bool:
        return len(set(lengths[:-1][rows].tolist())) > 1 and rows.mean() > share

    changes = np.array([a != b for a, b in itertools.pairwise(symbols)], bool)
    do_change = len(changes) >= _FEWEST_BOUTS and are_bouts(changes, _NEARLY_ALL)
    has_steps = step is not None and not hints.time_column
    do_adjoin = has_steps and are_bouts(np.diff(starts) == lengths[:-1], 1 / 2)
    if do_change or (do_adjoin and not is_named):
        raise header.error(
            f"its rows are bouts of unequal duration, and no steps: {_REMEDY}; if each row is one "
            "step after the last, use --step-column none"
        )
    note = f". If its rows are bouts, only their first steps were read: {_REMEDY}"
    return note if do_adjoin else ""
