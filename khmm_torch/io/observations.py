"""The public reader of observations."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from khmm_torch.data.dates import ORDERS
from khmm_torch.data.ragged import Ragged
from khmm_torch.io.containers import unpacked
from khmm_torch.io.hints import Hints
from khmm_torch.io.loading import load, reader_for
from khmm_torch.io.panel import FilePanel
from khmm_torch.io.question import asked
from khmm_torch.io.source import Source
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.storage import PathLike

_MOST_REPEATED = 10_000_000  # sequences: a list of more is slow to fit, where weights are not


class _Fields(NamedTuple):
    sequences: list[Int[np.ndarray, " steps"]]
    names: list[str]
    first_steps: list[int]
    notes: list[str]


class Recording(_Fields):
    """What `read_observations` returns. It unpacks into its first four attributes.

    Attributes:
        sequences: An array of symbols for each sequence, numbered from 0, with `MISSING` in gaps.
        names: Each sequence's name in the file, or else its number.
        first_steps: The step at which each sequence starts. Dates count from 1970.
        notes: How the file was understood, in words.
        weights: With `weight_column`, one for each sequence. Otherwise None.
        times: With `time_column`, an array for each sequence. Otherwise None.
    """

    weights: Float[np.ndarray, " sequences"] | None = None
    times: list[Float[np.ndarray, " steps"]] | None = None


@eager
def read_observations(
    path: PathLike,
    symbols: Sequence[str],
    *,
    sequence_column: str | None = None,
    step_column: str | None = None,
    symbol_column: str | None = None,
    rows: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    columns: str | Sequence[str | int] | None = None,
    weight_column: str | int | None = None,
    time_column: str | None = None,
    step_size: str | float | timedelta | None = None,
    missing: Sequence[str | int] = (),
    skip_leading: str | int | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Recording:
    """Read observations from a long or a wide table, histories, a flow table or an array.

    The layout, encoding and delimiter are found from the file. The keywords settle any doubt, as
    do the options of `khmm-fit` with the same names. Without `weight_column`, each sequence of a
    flow table or a MARK file is repeated as often as it is counted.

    Args:
        path: The file, or "-" for standard input. It may be compressed, or be an Excel, Parquet or
            MATLAB file. `"book.xlsx::visits"` names one sheet, member or variable.
        symbols: The Y labels to match, in the order of the sensor's columns.
        sequence_column: The heading of the sequences' names, "A,B" if several columns together
            name them, or "none" if there are none.
        step_column: The heading of the steps' numbers, or "none" to take rows in their order.
        symbol_column: The heading of the symbols.
        rows: Whether each row is a sequence for certain.
        encoding: Of the text, such as "cp1251". A file that is plainly Unicode is read as such.
        delimiter: The character between cells, or "tab".
        columns: The waves of a wide table, as "FIRST:LAST" or a list, by heading or number from 1.
        weight_column: The heading or number of the sequences' weights, or "none".
        time_column: The heading of real times or dates, in place of steps, for `fit_rates`.
        step_size: The length of one step, such as 30, or for dates "7d" or "1month". With
            `time_column` it is the unit of time, which for dates is otherwise a day.
        missing: Further codes for a step that passed unseen, such as `[8, -2]`.
        skip_leading: Each sequence starts at its first symbol other than this one.
        date_order: "dmy", "mdy" or "ymd", where the dates leave that open.
        decimal: The decimal mark, where the numbers leave that open.

    Returns:
        A named tuple of `sequences`, `names`, `first_steps` and `notes`. The first is a list of
            arrays of shape (steps,), which the estimators take as `y`. With `weight_column` or
            `time_column` it also has the attribute `weights` or `times`, to pass on to them.

    Raises:
        ValueError: If the file is faulty or ambiguous. The message gives the line and a remedy.

    Examples:
        >>> from pathlib import Path
        >>> import khmm_torch as khmm
        >>> _ = Path("y.csv").write_text("sequence,step,symbol\\na,1,on\\na,3,off\\nb,1,on\\n")
        >>> [y.tolist() for y in khmm.read_observations("y.csv", ["off", "on"]).sequences]
        [[1, -1, 0], [1]]
    """
    if date_order not in (None, *ORDERS) or decimal not in (None, ".", ","):
        raise ValueError(f"date_order must be one of {', '.join(ORDERS)}, and decimal '.' or ','")
    if isinstance(step_size, timedelta):
        step_size = f"{step_size.total_seconds()}s"
    hints = Hints(
        sequence_column=_text(sequence_column),
        step_column=_text(step_column),
        symbol_column=_text(symbol_column),
        rows=rows,
        encoding=encoding,
        delimiter=delimiter,
        columns=_text(columns),
        weight_column=_text(weight_column),
        time_column=_text(time_column),
        missing=list(map(str, np.atleast_1d(np.array(missing, object)))),
        skip_leading=_text(skip_leading),
        step_size=_text(step_size),
        date_order=date_order,
        decimal=decimal,
    )
    with _naming_keywords(), unpacked(path) as file:
        panel, notes = asked(lambda source: load(reader_for(source)), Source(file, symbols, hints))
    return _recording(panel.with_weight(), notes, is_weighted=weight_column is not None)


def _text(value: object) -> str | None:
    """As the command line would have it."""
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return None if value is None else str(value)


@contextmanager
def _naming_keywords() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        names = (x.replace("-", "_") for x in re.findall(r" --([a-z-]+)", str(error)))
        keywords = [
            f"{x}="
            for x in dict.fromkeys(names)
            if x in Hints._fields and f"{x}=" not in str(error)
        ]
        error.args = (f"{error} (in Python, {', '.join(keywords)})",) if keywords else error.args
        raise


def _recording(panel: FilePanel, notes: list[str], is_weighted: bool) -> Recording:
    (origin,), firsts = panel.origins, np.zeros(len(panel))
    if origin.clock and panel.times is None:
        firsts += panel.starts / origin.clock.unit
    if panel.skipped is not None:
        firsts += panel.skipped
    names = [panel.origin(i)[1] for i in range(len(panel))]
    fields: list[list] = [panel.sequences, names, firsts.round().astype(int).tolist()]
    if panel.weights is not None and not is_weighted:
        if (panel.weights % 1).any() or panel.weights.sum() > _MOST_REPEATED:
            cause = "has weights that are fractional, or too large to repeat its sequences by"
            remedy = "name their column with weight_column=, and give the estimator .weights"
            raise ValueError(f"{origin.file} {cause}: {remedy}")
        places = np.arange(len(panel)).repeat(panel.weights.astype(int)).tolist()
        fields = [list(map(field.__getitem__, places)) for field in fields]
    recording = Recording(fields[0], fields[1], fields[2], notes)
    recording.weights = panel.weights if is_weighted else None
    if origin.clock and panel.times is not None:
        recording.times = Ragged(panel.times / origin.clock.unit, panel.lengths).split()
    return recording
