"""Noticing a table in long form whose rows are bouts, each of which lasts several steps."""

from collections.abc import Sequence

import numpy as np

from khmm_torch.data.faults import Choice, Reporter, TableError
from khmm_torch.data.matching import number
from khmm_torch.data.ragged import opening

_FEWEST_BOUTS, _NEARLY_ALL = 20, 0.95  # changes of symbol; the rest are slips
_REMEDY = "repeat each row for every step that it lasts"


def check_for_bouts(
    durations: Sequence[str],
    names: Sequence[str] | None,
    steps: Sequence[str] | None,
    symbols: Sequence[str],
    is_named: bool,
    reporter: Reporter,
) -> None:
    """Doubt rows of unequal duration that last until the symbol changes, or until the next row.

    Under steps that are named as such, the second may be visits with their gaps, and gets a note.
    """
    lengths, starts = (np.array(list(map(number, x)), float) for x in (durations, steps or ()))

    def are_bouts(rows: np.ndarray, share: float) -> bool:
        """Of the rows that their sequence goes on after."""
        return len(set(lengths[:-1][rows & follows].tolist())) > 1 and rows[follows].mean() > share

    changes = opening(np.array([symbol.casefold() for symbol in symbols]))[1:]
    follows = ~opening(np.array(names))[1:] if names else np.ones_like(changes)
    do_change = follows.sum() >= _FEWEST_BOUTS and are_bouts(changes, _NEARLY_ALL)
    do_adjoin = steps is not None and are_bouts(np.diff(starts) == lengths[:-1], 1 / 2)
    remedy = "if they are not, leave out the column 'duration'"
    if do_change or (do_adjoin and not is_named):
        cause = f"its rows are bouts of unequal duration, and no steps: {_REMEDY}"
        in_order = Choice("if each row is one step after the last", {"step_column": "none"})
        reporter.doubt(TableError(cause, None, [in_order], remedy, is_fault=True))
    elif do_adjoin:
        cause = f"if its rows are bouts, only their first steps were read: {_REMEDY}"
        reporter.note(TableError(cause, remedy=remedy))
