"""Noticing observations whose last axis is not consecutive steps of time."""

from typing import Any

from torch import Tensor

from khmm_torch.data.arguments import as_tensor
from khmm_torch.data.arrays import is_pandas, items_of
from khmm_torch.data.dependence import runs_across, runs_down
from khmm_torch.data.observations import Evidence
from khmm_torch.data.sequences import Sequences
from khmm_torch.data.times import (
    are_waves_mixed,
    as_series,
    goes_back,
    has_several,
    is_panel,
    is_time,
)
from khmm_torch.runtime.transforms import inspect_values
from khmm_torch.status import warn

COLUMN = (
    "Time is the last axis of y, so a column of shape (N, 1), as hmmlearn takes, is N sequences of "
    "one step. To read it as one sequence, drop that axis: pass y[..., 0], a frame's one column, "
    "or Evidence(log_densities[..., 0, :])"
)
_TRANSPOSE = "but a frame's rows are read as sequences: pass y.T if each column is a sequence"


def check_tables(y: Any, listed: bool, are_symbols: bool = True) -> None:
    """Warn once about the Series and frames in `y`, and refuse one that is surely transposed."""
    values = y.log_densities if isinstance(y, Evidence) else y
    tables = items_of(values) if listed or isinstance(values, list | tuple) else [values]
    # Looking at each of a million items would take a second.
    kinds = {type(table): table for table in tables or ()}
    if not any(map(is_pandas, kinds.values())):
        return
    for table in filter(is_pandas, tables):
        table = as_series(table)
        is_wide = table.ndim == 2 and not isinstance(y, Evidence)
        if is_wide and (doubt := _transposed(table, are_symbols)):
            return warn(doubt)
        if not is_wide and is_panel(table.index):
            return warn(
                "y is read as one sequence, but its index has several at each time: pass them as a "
                "list, such as the groups of a groupby, or as rows, by unstack"
            )
        if not is_wide and has_several(table.index):
            return warn(
                "y is read as one sequence, but labels recur in its index: pass several sequences "
                "as a list, such as the groups of a groupby; if it is one, reset its index"
            )
        axis = table.columns if is_wide else table.index
        if goes_back(axis) or (is_wide and are_waves_mixed(axis)):
            return warn(
                "y is read in the order given, but its times go back: put them in order, or pass "
                "several sequences as a list, such as the groups of a groupby"
            )


def doubt_order(y: Any, **beside: Any) -> None:
    """Warn about Series and frames that have the labels of `y` in another order."""
    for name, given in beside.items():
        are_lists = isinstance(y, list | tuple) and isinstance(given, list | tuple)
        are_tables = are_lists and y and is_pandas(y[0])
        if any(map(_is_reordered, *((y, given) if are_tables else ([y], [given])))):
            warn(
                f"{name} has the labels of y in another order, but is read by position: put it in "
                "the order of y, as reindex does, or pass it as an array if its order is right"
            )


def _is_reordered(y: Any, given: Any) -> bool:
    if not (is_pandas(y) and is_pandas(given)):
        return False
    axes = zip(y.axes[-given.ndim :], given.axes, strict=False)
    return any(len(a) == len(b) and not a.equals(b) and a.isin(b).all() for a, b in axes)


def doubt_column(y: Any, sequences: Sequences, pooled: bool, models: tuple[int, ...]) -> None:
    """Warn about sequences of one step, unless each has its own model or its own symbol."""
    if not (height := _height(sequences, pooled)) or (not pooled and models[-1:] == (height,)):
        return
    repeats = [isinstance(y, Evidence)]

    def check(codes: Tensor) -> None:
        repeats.append(len(codes.unique()) < height)

    inspect_values(check, sequences.codes)
    if any(repeats):
        warn(f"{COLUMN}. If sequences of one step are meant, pass an array with lengths=1")


def doubt_streams(sequences: Sequences, pooled: bool) -> None:
    """Streams may come one step at a time, but then neighbours do not depend on each other."""
    height = _height(sequences, pooled)
    if height and runs_down(sequences.codes.reshape(-1, height).T.cpu().numpy()):
        warn(f"{COLUMN}. If {height} streams are meant, pass an array with lengths=1")


def _height(sequences: Sequences, pooled: bool) -> int:
    """N for sequences from the shape (..., N, 1), and otherwise zero."""
    shape = sequences.starts.shape if pooled else sequences.starts.shape[:-1]
    return shape[-1] if shape and shape[-1] > 1 and (sequences.lengths == 1).all() else 0


def _transposed(frame: Any, are_symbols: bool) -> str | None:
    down, across = map(is_time, frame.axes)
    if frame.shape[1] < 2 or len(frame) < 2 or (across and not down):
        return None
    by_labels, by_symbols = down and not across, False
    if are_symbols:
        table = as_tensor(frame, "y").numpy()
        by_labels, by_symbols = by_labels and not runs_across(table), runs_down(table)
    if by_labels and by_symbols:
        raise ValueError(f"y has time down its index, {_TRANSPOSE}")
    if not (by_labels or by_symbols):
        return None
    sign = (
        "its index is time" if by_labels else "its symbols depend on those above, not beside them"
    )
    return f"time seems to run down y, since {sign}, {_TRANSPOSE}, or y.to_numpy() if each row is"
