"""What a sensor's headings say: which axis holds the true states, and which the symbols."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from khmm_torch.io.grid import Grid, are_shares
from khmm_torch.io.table import Table

_SURELY_TRUE = re.compile(
    r"\b(states?|true|truth|actual|reference|from|zustand|[ée]tat|estado|stato|состояние|状[态態]|상태)\b"
)
_TRUE = re.compile(
    rf"{_SURELY_TRUE.pattern}"
    r"|\b(actuals|ref|gold|gt|expert|target|hidden|y test|disease|condition)\b"
)
_SURELY_AXIS = re.compile(rf"{_SURELY_TRUE.pattern}|\b(pred|predicted|prediction)\b")
_PREDICTED = re.compile(r"\b(pred|observ|symbol|measured|output|reported)")
_SEEN = re.compile(rf"{_PREDICTED.pattern}|\b(detected|device|sensor|obs\b|(?<!y )test\b|assay)")
_LABELS = re.compile(
    r"\b(class|label|index|id|unnamed|name|category|row|stage|grade|status|code|level|group|rater"
    r"|scorer|annotator|manual|expert|gold|y test)\b"
)


def names_states(name: str) -> bool:
    return bool(_TRUE.search(_spaced(name))) and not names_symbols(name)


def names_symbols(name: str) -> bool:
    return bool(_SEEN.search(_spaced(name)))


def is_heading(cell: str, neighbours: Sequence[str]) -> bool:
    """Whether a cell names an axis, and is not one label among its like, as in `true,false`."""
    is_alone = _stands_alone(_SURELY_AXIS, cell, neighbours)
    names_both = bool(re.search(r"\w ?\\ ?\w", cell))  # as in true\predicted
    return names_both or (is_alone and not any("false" in x.casefold() for x in neighbours))


def may_be_heading(cell: str, neighbours: Sequence[str]) -> bool:
    """Such words as "gold" may as well be a class."""
    return cell == "#" or any(_stands_alone(x, cell, neighbours) for x in (_LABELS, _PREDICTED))


def has_states_across(table: Table, grid: Grid, values: np.ndarray, counts: bool) -> bool:
    """Whether both axes are named so. One name alone may be meant for either axis."""
    symbols_down = names_symbols(grid.rows_name) or _only(names_symbols, grid.down, grid.across)
    states_across = names_states(grid.columns_name) or _only(names_states, grid.across, grid.down)
    if names_states(grid.rows_name) or (are_shares(values) and not are_shares(values.T)):
        return False
    if symbols_down and states_across:
        return True
    suspect = grid.rows_name if _PREDICTED.search(_spaced(grid.rows_name)) else ""
    suspect = suspect or grid.columns_name * bool(_TRUE.fullmatch(_spaced(grid.columns_name)))
    if suspect and not (counts or are_shares(values)):
        cause = f"the heading {suspect!r} suggests that rows are symbols, so the matrix looks "
        cause += "transposed: use --transpose-sensor, or --counts if rows are true states"
        raise table.error(None, cause)
    return False


def _spaced(name: str) -> str:
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z\d])", " ", name).casefold().strip()


def _stands_alone(kind: re.Pattern, cell: str, neighbours: Sequence[str]) -> bool:
    return bool(kind.search(_spaced(cell))) and not any(kind.search(_spaced(x)) for x in neighbours)


def _only(test: Callable[[str], bool], labels: list[str], others: list[str]) -> bool:
    return len(labels) > 1 and all(map(test, labels)) and not any(map(test, others))
