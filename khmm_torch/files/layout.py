"""Working out how a table of observations is laid out, from its first rows."""

import itertools
from typing import NamedTuple

from khmm_torch.files.labels import Labels, is_absent, number, shortened
from khmm_torch.files.table import Record, Table

_NAMES = {
    "sequence": ("sequence", "sequence_id", "seq", "id", "subject", "patient"),
    "step": ("step", "time", "t"),
    "symbol": ("symbol", "symbols", "observation", "observations", "obs", "y"),
}
_ADVICE = (
    "for a table in long form, name its columns with --symbol-column, --sequence-column and "
    "--step-column"
)


class Columns(NamedTuple):
    """The names that the user gave. "none" says that there is no such column."""

    sequence: str | None
    step: str | None
    symbol: str | None


class Layout(NamedTuple):
    """`first` is the place of the first row of data. With no `symbol`, rows are sequences."""

    first: int
    sequence: int | None
    step: int | None
    symbol: int | None
    header: list[str]
    note: str


def find_layout(table: Table, labels: Labels, columns: Columns, by_rows: bool) -> Layout:
    if table.delimiter is None:
        lines = [line for line in table.sample if line.strip()]
        split = sum(
            len(line.split()) > 1 and labels.find(line.strip('" ')) is None for line in lines
        )
        table.delimiter = " " if split > len(lines) / 2 else None
    records = table.records()
    if (
        table.delimiter == ","
        and records
        and all(labels.find(",".join(x.cells)) is not None for x in records[1:] or records)
    ):
        table.delimiter = None  # the commas are part of the labels
        records = table.records()
    if not any(any(record.cells) for record in records):
        raise table.error(None, "it holds no observations")
    if not by_rows and (layout := _long_form(table, records, labels, columns)):
        return layout
    if named := [name for name in columns if name and name != "none"]:
        raise table.error(
            None,
            f"no header row has the column {(columns.symbol or 'symbol')!r}; the file starts with "
            f"{shortened(records[0].cells)}"
            if not by_rows
            else f"--rows takes no column names, such as {named[0]!r}",
        )
    return _without_column_names(table, records, labels, by_rows)


def _long_form(
    table: Table, records: list[Record], labels: Labels, columns: Columns
) -> Layout | None:
    for record in records[:30]:
        cells = [cell.casefold() for cell in record.cells]
        places = {
            role: _column(table, record, role, name) for role, name in columns._asdict().items()
        }
        symbol = places["symbol"]
        if symbol is None or (not columns.symbol and labels.find(record.cells[symbol]) is not None):
            continue
        spare = [cell for i, cell in enumerate(record.cells) if cell and i not in places.values()]
        for role, name in columns._asdict().items():
            if places[role] is None and name not in (None, "none"):
                raise table.error(
                    record.line, f"there is no column {name!r}, only {shortened(record.cells)}"
                )
            if places[role] is None and name is None and spare and places["step"] is None:
                raise table.error(
                    record.line,
                    f"no column is called {role!r}. If {shortened(spare)} holds it, use "
                    f"--{role}-column NAME; if none does, use --{role}-column none",
                )
        found = (
            f"{role}s in {record.cells[place]!r}"
            for role, place in places.items()
            if place is not None
        )
        note = (
            f"header on line {record.line}; {', '.join(found)}"
            + f"; ignored: {shortened(spare)}" * bool(spare)
        )
        return Layout(record.place + 1, places["sequence"], places["step"], symbol, cells, note)
    return None


def _column(table: Table, record: Record, role: str, given: str | None) -> int | None:
    cells = [cell.casefold() for cell in record.cells]
    for name in [given.strip().casefold()] if given else _NAMES[role]:
        if name in cells and given != "none":
            if cells.count(name) > 1 and len(set(cells)) > 2:
                raise table.error(record.line, f"two columns are called {name!r}")
            return cells.index(name)
    return None


def _without_column_names(
    table: Table, records: list[Record], labels: Labels, by_rows: bool
) -> Layout:
    def is_symbol(cell: str) -> bool:
        return labels.find(cell) is not None or is_absent(cell)

    def is_heading(record: Record) -> bool:
        cells = [cell for cell in record.cells if cell]
        if len(cells) == 1 and (not by_rows or " " in cells[0]):
            # One unknown word may be a mistyped symbol; a title has several, or stands apart.
            return not is_symbol(cells[0]) and (" " in cells[0] or len(records[-1].cells) > 1)
        values = [number(cell) for cell in cells[1:]]
        if len(values) > 1 and all(
            b is not None and b - 1 == a for a, b in itertools.pairwise(values)
        ):
            return not all(map(is_symbol, cells))
        return (
            not any(labels.find(cell) is not None for cell in cells)
            and not all(map(is_symbol, cells))
            and number(cells[-1]) is None
        )

    filled = [record for record in records if any(record.cells)]
    skipped = next((i for i, record in enumerate(filled) if not is_heading(record)), 0)
    body, first = filled[skipped:], filled[skipped - 1].place + 1 if skipped else records[0].place
    note = (
        f"; lines up to {filled[skipped - 1].line} were taken as headings" * bool(skipped)
        if skipped
        else ""
    )
    if not by_rows and not any(any(record.cells[1:]) for record in body):
        if skipped and " " in filled[skipped - 1].cells[0]:
            first = body[0].place  # an empty cell under a title is spacing, not a missing step
        return Layout(first, None, None, 0, [""], "one symbol per line" + note)
    header = [cell for cell in filled[skipped - 1].cells if skipped]
    if not by_rows and sum(map(bool, header)) in (2, 3) and len(header) == len(body[0].cells):
        raise table.error(
            filled[skipped - 1].line,
            f"no column is called 'symbol': {_ADVICE}; for one row per sequence, use --rows",
        )
    firsts = [record.cells[0] for record in body]
    named = len(header) == len(body[0].cells) and header[0].casefold() in ("", *_NAMES["sequence"])
    named |= len(set(firsts)) == len(firsts) > 1 and not any(map(is_symbol, firsts))
    note += "; the first column names them" * named
    return Layout(first, 0 if named else None, None, None, [], "one row per sequence" + note)
