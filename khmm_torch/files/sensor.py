"""Reading a sensor: probabilities, percentages or counts, with or without labels."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from khmm_torch.files.labels import Labels, folded, number
from khmm_torch.files.table import Record, Table
from khmm_torch.storage import PathLike

MOST_STATES, MOST_SYMBOLS = 64, 5000
_MOST_BYTES = 20e6
_ROUNDING = 0.0151  # rows typed with two decimals seldom sum to one exactly
_TOTALS = {"total", "totals", "sum", "all", "grand total"}
_CORNER = re.compile(r"\b(states?|true|truth|actual|reference|from)\b|\\", re.IGNORECASE)
_OBSERVED_FIRST = re.compile(r"(predict|observ|symbol|measured|output|reported)", re.IGNORECASE)


class Sensor(NamedTuple):
    """`matrix` has a row per state that sums to one. `notes` say how the file was understood."""

    matrix: Float[np.ndarray, "X Y"]
    states: list[str]
    symbols: list[str]
    notes: list[str]


def read_sensor(
    path: PathLike,
    *,
    transpose: bool = False,
    counts: bool = False,
    symbols: Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Sensor:
    """Read a table with a row per true state, or with `transpose` a column per true state.

    `counts` settles that whole numbers are counts. `symbols` names the symbols of a file without
    labels, which are otherwise 0, 1, and so on.
    """
    table = small_table(path, encoding, delimiter)
    notes = [table.describe()]
    records = _grid(table, notes)
    corner, across, down, body = _split_labels(table, records, transpose)
    values = np.array([[_entry(table, record, cell) for cell in record.cells] for record in body])
    if (
        across
        and down
        and across[-1].casefold() in _TOTALS
        and np.allclose(values[:, :-1].sum(1), values[:, -1], rtol=0.02)
    ):
        values, across = values[:, :-1], across[:-1]
        notes.append("the column of totals was left out")
    if (
        down
        and down[-1].casefold() in _TOTALS
        and np.allclose(values[:-1].sum(0), values[-1], rtol=0.02)
    ):
        values, down, body = values[:-1], down[:-1], body[:-1]
        notes.append("the row of totals was left out")
    if transpose:
        values, across, down = values.T, down, across
    elif (
        _OBSERVED_FIRST.match(corner)
        and not counts
        and not _sums_to(values, 1)
        and not _sums_to(values, 100)
    ):
        raise table.error(
            records[0].line,
            f"the heading {corner!r} suggests that rows are symbols, so the matrix looks transposed: use --transpose-sensor, or --counts if rows are true states",
        )
    if len(values) > MOST_STATES or values.shape[1] > MOST_SYMBOLS:
        raise table.error(
            None,
            f"it has {len(values)} states and {values.shape[1]} symbols; the limits are {MOST_STATES} and {MOST_SYMBOLS}",
        )
    kind = _kind(table, values, body, transpose, counts)
    notes.append(
        f"{kind}, with a {'column' if transpose else 'row'} for each of {len(values)} true states, and {values.shape[1]} symbols"
    )
    states, names = _names(table, down, across, symbols, values.shape, notes)
    return Sensor(values / values.sum(1, keepdims=True), states, names, notes)


def small_table(path: PathLike, encoding: str | None, delimiter: str | None) -> Table:
    if Path(path).stat().st_size > _MOST_BYTES:
        raise ValueError(
            f"{path} is over {_MOST_BYTES / 1e6:g} MB, too large for a matrix within the limits of {MOST_STATES} states and {MOST_SYMBOLS} symbols"
        )
    table = Table(Path(path), str(path), encoding, delimiter)
    table.delimiter = table.delimiter or " "
    return table


def _grid(table: Table, notes: list[str]) -> list[Record]:
    """The rows of the matrix and its header, without titles, blank rows and blank columns."""
    records = [record for record in table.records(None) if any(record.cells)]
    numeric = [x for x in records if sum(number(cell) is not None for cell in x.cells) >= 2]
    if not numeric:
        raise table.error(None, "it holds no matrix of numbers")
    margin = min(next(i for i, cell in enumerate(x.cells) if cell) for x in numeric)
    records = [
        x._replace(cells=x.cells[margin : max(i for i, c in enumerate(x.cells) if c) + 1])
        for x in records
    ]
    width = Counter(
        len(x.cells) for x in reversed(records) if x.place >= numeric[0].place and len(x.cells) > 1
    ).most_common(1)[0][0]

    def is_data(record: Record) -> bool:
        return (
            len(record.cells) > 1
            and sum(number(c) is None for c in record.cells[1:]) < len(record.cells) / 2
        )

    first = next((i for i, record in enumerate(records) if is_data(record)), 0)
    heading = records[first - 1].cells if first else []
    if (
        sum(map(bool, heading)) >= max(width - 1, 2)
        and len(heading) <= width
        and not _is_header(records[first:])
    ):
        first -= 1
    last = max(i for i, record in enumerate(records) if i <= first or len(record.cells) > 1)
    if skipped := [str(x.line) for x in records[:first] + records[last + 1 :]]:
        notes.append(f"line {', '.join(skipped)} was taken as a title or note")
    records = records[first : last + 1]
    if len(records[0].cells) == width - 1 and (
        not is_data(records[0]) or _counts_up(records[0].cells)
    ):
        records[0] = records[0]._replace(cells=["", *records[0].cells])
    for record in records:
        if len(record.cells) != width:
            raise table.error(
                record.line, f"it has {len(record.cells)} cells, where the other rows have {width}"
            )
    return records


def _counts_up(cells: Sequence[str]) -> bool:
    values = list(map(number, cells))
    return values in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _is_header(records: list[Record]) -> bool:
    """Whether the first row holds labels, which may well be numbers."""
    corner, *rest = records[0].cells
    sides = [record.cells[0] for record in records[1:]]
    if not sides or not corner or all(number(cell) is None for cell in rest):
        return bool(sides)
    below = np.array(
        [
            [number(c) or 0 for c in (x.cells + [""] * len(rest))[1 : len(rest) + 1]]
            for x in records[1:]
        ]
    )
    if number(corner) is not None:
        whole = np.column_stack([[number(side) or 0 for side in sides], below])
        return _counts_up(records[0].cells) and (
            len(whole) == whole.shape[1] or (len(whole) > 1 and _sums_to(whole, 1))
        )
    own = np.array([[number(cell) or 0 for cell in rest]])
    return (
        bool(_CORNER.search(corner) and not any(map(_CORNER.search, sides)))
        or any(number(cell) is None for cell in rest)
        or all(number(side) is not None for side in sides)
        or (_counts_up(rest) and not _sums_to(own, 1))
        or (_sums_to(below, 1) and not _sums_to(own, 1) and not (own % 1).any())
    )


def _split_labels(
    table: Table, records: list[Record], transpose: bool
) -> tuple[str, list[str], list[str], list[Record]]:
    """The corner, the labels across and down, and the rows of numbers."""
    header = records[0].cells if _is_header(records) else []
    body = records[bool(header) :]
    sides = [record.cells[0] for record in body]
    rest = np.array([[number(cell) or 0 for cell in record.cells[1:]] for record in body])
    rest = rest.T if transpose else rest
    labelled = sum(number(side) is None for side in sides) > len(sides) / 2
    if header:
        labelled |= not header[0] or bool(_CORNER.fullmatch(header[0])) or "\\" in header[0]
        labelled |= sorted(map(folded, sides)) == sorted(map(folded, header[1:]))
    labelled |= (
        _counts_up(sides)
        and len(sides) > 1
        and (
            _sums_to(rest, 1)
            or _sums_to(rest, 100)
            or (bool(header) and number(header[0]) is None and _counts_up(header[1:]))
        )
    )
    if not labelled:
        return "", header, [], body
    return "".join(header[:1]), header[1:], sides, [x._replace(cells=x.cells[1:]) for x in body]


def _entry(table: Table, record: Record, cell: str) -> float:
    value = number(cell)
    if value is None or not 0 <= value < np.inf:
        raise table.error(record.line, f"{cell!r} is not a probability, percentage or count")
    return value


def _sums_to(values: np.ndarray, total: float) -> bool:
    return bool((abs(values.sum(1) / total - 1) <= _ROUNDING).all())


def _kind(
    table: Table, values: np.ndarray, body: list[Record], transpose: bool, counts: bool
) -> Literal["probabilities", "percentages", "counts"]:
    sums, whole = values.sum(1), not (values % 1).any()
    lines = [None] * len(values) if transpose else [record.line for record in body]
    if not sums.all():
        raise table.error(
            lines[int(sums.argmin())], "a state has only zeros, so its error rates are unknown"
        )
    marked = any(cell.endswith("%") for record in body for cell in record.cells)
    if not counts:
        if _sums_to(values, 1) and not marked:
            return "probabilities"
        if _sums_to(values, 100):
            return "percentages"
        if _sums_to(values.T, 1) or _sums_to(values.T, 100):
            remedy = "leave out --transpose-sensor" if transpose else "use --transpose-sensor"
            raise table.error(
                None,
                f"the matrix looks transposed: it sums to one, or 100, over the states instead of the symbols. If so, {remedy}{'; if these are counts, use --counts' * whole}",
            )
        if marked or not whole:
            unit = 100 if sums.mean() > 10 else 1
            worst = int(abs(sums - unit).argmax())
            raise table.error(
                lines[worst],
                f"a state's entries sum to {sums[worst]:g}, not {unit}; if they are weighted counts, use --counts",
            )
    for record, cell in ((record, cell) for record in body for cell in record.cells):
        others = any(re.fullmatch(r"\d+", other) for other in record.cells)
        if others and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell):
            raise table.error(
                record.line,
                f"{cell!r} may have a thousands separator or a decimal mark: write counts without separators",
            )
    return "counts"


def _names(
    table: Table,
    down: list[str],
    across: list[str],
    given: Sequence[str] | None,
    shape: tuple[int, ...],
    notes: list[str],
) -> tuple[list[str], list[str]]:
    square = shape[0] == shape[1]
    if given is not None:
        if across or len(given) != shape[1]:
            raise table.error(
                None,
                "it names its symbols itself"
                if across
                else f"it has {shape[1]} symbols, but {len(given)} were named",
            )
        across = list(given)
    if not across:
        across = down if down and square else list(map(str, range(shape[1])))
        notes.append(f"the symbols have no labels, and were taken as {across[0]} to {across[-1]}")
    states = down or (across if square else list(map(str, range(shape[0]))))
    if not all(states + across):
        raise table.error(None, "a row or column has an empty label")
    try:
        return Labels(states).labels, Labels(across).labels
    except ValueError as error:
        raise table.error(None, str(error)) from None
