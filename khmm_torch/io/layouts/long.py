"""A table in long form, with a row for each step; and a symbol on each line."""

from khmm_torch.data.bouts import check_for_bouts
from khmm_torch.data.columns import (
    Roles,
    find_roles,
    has_waves,
    is_named,
    likely_column,
    named_column,
    suggests,
    unclear_role,
)
from khmm_torch.data.dates import are_dates
from khmm_torch.data.faults import TableError
from khmm_torch.data.matching import UNKNOWN, shortened
from khmm_torch.io.grid import are_distinct, counts_up
from khmm_torch.io.header import Header, filled_width, header_at
from khmm_torch.io.layouts.headings import find_header
from khmm_torch.io.layouts.layout import Form, Layout, attributes_of, given_key
from khmm_torch.io.layouts.proposal import given_roles, long_choice, spare_columns, symbol_columns
from khmm_torch.io.layouts.sample import Sample
from khmm_torch.io.source import HEADER_ROWS, Source


def long(source: Source) -> Layout | None:
    if source.hints.is_wide or not (found := _with_symbols(source)):
        return None
    (header, symbol), hints = found, source.hints
    if (attributes := attributes_of(header)).counts_groups:
        raise header.error("a table in long form has one column of groups: name only that")
    _refuse_other_values(header, symbol)
    roles = _roles(header, symbol)
    spare, step, sequence = spare_columns(header, roles), roles.get("step"), roles.get("sequence")
    key = given_key(header) or _columns(sequence)
    is_sure = step is not None and not hints.time_column
    is_sure = is_sure and bool(hints.step_column or is_named(header.cells[step or 0], "step"))
    if (place := header.find("duration")) in spare and hints.step_column != "none":
        rows = header._replace(body=[x for x in header.body if len(x.cells) == len(header.cells)])
        steps = None if step is None or hints.time_column else rows.column(step)
        names = rows.column(key[-1]) if key else None
        check_for_bouts(rows.column(place), names, steps, rows.column(symbol), is_sure, source)
    do_count = is_sure and not any(are_dates(header.column(step or 0)[:1]))
    lacking = [role for role in ("sequence", "step") if role not in roles]
    if role := unclear_role(lacking, {header.name(i): header.column(i) for i in spare}, do_count):
        # A column that only sounds like the steps may be one part of the time.
        sure = {x: i for x, i in roles.items() if x == "symbol" or hints.roles[x]}
        raise header.question(f"no column is called {role!r}", [long_choice(header, sure)[0]])
    said = {"sequences": key, "times" if hints.time_column else "steps": _columns(step)}
    parts = (f"{x} in {' with '.join(map(header.said, y))}, " for x, y in said.items() if y)
    note = f"header on {source.table.line(header.line)}; " if header.line else ""
    shown = f"symbols in {header.said(symbol)}"
    shown = f"scores in {header.listed(sorted(attributes.scores))}" if attributes.scores else shown
    note += "".join(parts) + shown
    note += attributes.note(header) + f"; ignored: {header.listed(spare)}" * bool(spare)
    return Layout(header, Form.STEPS, [symbol], key, attributes, [note], key, step)


def lines(source: Source) -> Layout | None:
    header, heading = find_header(source)
    if source.hints.is_wide or any(any(record.cells[1:]) for record in header.body):
        return None
    if any(name not in (None, "none") for name in source.hints.roles.values()):
        return None
    # An empty cell under a title is spacing, not a missing step.
    first = header.body[0].place if heading and " " in heading.cells[0] else header.first
    note = f"; up to {source.table.line(heading.line)} are headings" if heading else ""
    header = header._replace(cells=[""], top=None, first=first)
    notes = ["one symbol per line" + note]
    return Layout(header, Form.STEPS, [0], (), attributes_of(header), notes, [])


def _columns(place: int | None) -> tuple[int, ...]:
    return () if place is None else (place,)


def _refuse_other_values(header: Header, symbol: int) -> None:
    """A column called y or Symbol may hold coordinates or tickers, too many to be misspelled."""
    source, roles = header.source, given_roles(header)
    cells, labels = header.column(symbol), source.labels.labels
    if "symbol" in roles or source.mostly_symbols(cells) or UNKNOWN not in map(source.code, cells):
        return
    held = (source.mostly_symbols(header.column(i)) for i in symbol_columns(header, roles))
    if any(held) and Sample(header).count(symbol) > len(labels) + 1:
        cause = f"{header.said(symbol)} has many values that are not the sensor's symbols"
        raise header.question(cause, [long_choice(header, roles)[0]])


def _roles(header: Header, symbol: int) -> Roles:
    """The column of groups may name the sequences too, if it is called so beyond doubt."""
    given, groups = given_roles(header) | {"symbol": symbol}, attributes_of(header).groups
    free = spare_columns(header, given) + [
        i for i in groups if is_named(header.cells[i], "sequence")
    ]
    roles = find_roles([x if i in free else "" for i, x in enumerate(header.cells)], given)
    for place in (i for role, i in roles.items() if role not in given and i is not None):
        _refuse_repeated(header, place)
    sequence, step = roles.get("sequence"), roles.get("step")
    if "sequence" not in given and sequence is not None and step is not None:
        is_serial = all(are_distinct(header.column(i)) for i in (sequence, step))
        if is_serial and header.body[1:] and not is_named(header.cells[sequence], "sequence"):
            del roles["sequence"]  # it numbers the rows, as a trial's or a record's number may
    return roles


def _with_symbols(source: Source) -> tuple[Header, int] | None:
    """The header, and the column of the symbols."""
    given, records = source.hints.symbol_column, source.records[:HEADER_ROWS]
    if given and given.strip().isdecimal():
        is_numbered = records[0].cells[0] == "0" and counts_up(records[0].cells)  # by pandas
        header = header_at(source, records[0]) if is_numbered else find_header(source).header
        return header, header.place(given)
    headers = [header_at(source, record) for record in records]
    # Last, those that were typed with spaces above cells that are set apart otherwise.
    typed = (x._replace(cells=x.cells[0].split()) for x in records if len(x.cells) == 1)
    typed_headers = [header_at(source, record) for record in typed]
    headers += [x for x in typed_headers if {len(row.cells) for row in x.body} == {len(x.cells)}]
    for header in headers:
        is_told = any(source.hints.roles.values()) or named_column(header.cells, "step") is not None
        if not is_told and _heads_waves(header):
            return None
        place = header.find(given) if given else named_column(header.cells, "symbol")
        if place is not None and (given or source.labels.find(header.cells[place]) is None):
            _refuse_repeated(header, place)
            return header, place
    if given:
        cause = f"no header row has the column {given!r}; the file starts with "
        raise TableError(cause + shortened(records[0].cells) + source.table.mismatch([given]))
    likely = ((header, _likely_symbols(header)) for header in headers)
    return next(((header, place) for header, place in likely if place is not None), None)


def _heads_waves(header: Header) -> bool:
    source, cells = header.source, list(enumerate(header.cells))
    held = [
        x for i, x in cells if source.code(x) == UNKNOWN and source.mostly_symbols(header.column(i))
    ]
    is_long = named_column(header.cells, "symbol") is not None and "y" not in header.cells
    return has_waves([x for x in held if not x.isdecimal()]) and not is_long


def _likely_symbols(header: Header) -> int | None:
    source, hints = header.source, header.source.hints
    if len(header.cells) == 2 and not header.cells[0] and counts_up(header.column(0)):
        return 1 if header.body[2:] else None  # a vector, as R and pandas write it
    if not header.body or filled_width(header.cells) < filled_width(header.body[0].cells):
        return None
    if not any(suggests(cell, "symbol") for cell in set(header.cells)):
        return None
    named = {header.find(name) for name in (*hints.headings, hints.truth_column or "")}
    free = [i for i, cell in enumerate(header.cells) if cell and i not in named]
    # A calibration's labels are still to be found.
    held = [i for i in free if not source.labels.labels or source.mostly_symbols(header.column(i))]
    # With a column of times it is in long form, even if the labels are not the sensor's.
    tried = set(held or (free if hints.time_column else []))
    place = likely_column([x if i in tried else "" for i, x in enumerate(header.cells)], "symbol")
    if place is None or source.labels.find(header.cells[place]) is not None:
        return None
    has_steps = any(hints.roles.values()) or any(suggests(header.cells[i], "step") for i in free)
    others = [i for i in held if i != place and not suggests(header.cells[i], "sequence")]
    is_wide = has_waves([header.cells[i] for i in held]) or (others and not has_steps)
    return None if is_wide else place


def _refuse_repeated(header: Header, place: int) -> None:
    headings = [cell.casefold() for cell in header.cells]
    if headings.count(headings[place]) > 1 and len(set(headings)) > 2:
        raise header.error(f"two columns are called {headings[place]!r}")
