"""Histories written as strings, such as 0110: alone, in a column of a table, or in MARK's files."""

import re
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from khmm_torch.data.columns import in_words, suggests
from khmm_torch.data.faults import Choice
from khmm_torch.data.matching import UNKNOWN, is_absent, number, tidy
from khmm_torch.data.numbers import plain_number
from khmm_torch.data.observations import MISSING
from khmm_torch.io.grid import are_distinct, counts_up
from khmm_torch.io.header import Header, header_at
from khmm_torch.io.hints import option
from khmm_torch.io.layouts.counts import check_for_counts, counts_in_doubt
from khmm_torch.io.layouts.headings import Top, find_header
from khmm_torch.io.layouts.layout import Form, Layout, attributes_of, by_rows, given_key
from khmm_torch.io.layouts.wide import name_column
from khmm_torch.io.mark import MarkTable
from khmm_torch.io.source import Source
from khmm_torch.io.table import Record

_HISTORY = re.compile(r"ch|(.* )?(history|histories|string|pattern|sequence|path|bits)")
_SYMBOL_WITH_DECIMALS = re.compile(r"\d\.0+")
_GLANCE = 1000  # characters of a history that show what it is
_UNSEEN = "*_"  # beside those that mark a missing symbol anywhere


def histories(source: Source) -> Layout | None:
    """Each character is a symbol."""
    hints, is_mark = source.hints, isinstance(source.table, MarkTable)
    if hints.time_column or hints.step_column not in (None, "none"):
        return None
    is_history = cache(partial(_is_history, source))
    top = find_header(source, lambda record: is_mark or any(map(is_history, record.cells)))
    first, *others = top.header.body
    if not top.header.line and others and _is_heading(source, first):
        top = Top(header_at(source, first), first)
    header = top.header
    if (place := 0 if is_mark else _history_column(header, is_history)) is None:
        return None
    taken = {place, *given_key(header), *attributes_of(header).places}
    name = None if is_mark else name_column(header, taken)
    if name is not None and name > place and not suggests(header.cells[name], "sequence"):
        name = None  # as likely a count
    spare = [i for i in range(len(header.cells)) if i not in taken and i != name]
    spare = [i for i in spare if any(header.column(i)) and (header.cells[i] or not header.line)]
    counts = [] if hints.weight_column else _counts(header, spare, place, is_mark)
    notes = check_for_counts(header, spare, name) if header.line and not counts else []
    is_signed = is_mark or header.cells[place] == "ch"
    attributes = attributes_of(header, counts)._replace(is_signed=is_signed)
    note = f"one history per sequence in {header.said(place)}, a character a step{top.note}"
    if ignored := [i for i in spare if i not in attributes.places]:
        note += f"; ignored: {header.listed(ignored)}"
    if len(counts) > 1 and not attributes.counts_groups:
        remedy = option("group-column", f"{counts[0] + 1}:{counts[-1] + 1}")
        notes.append(
            f"the counts of {len(counts)} groups were added; to compare them, use {remedy}"
        )
    found = list(filter(is_history, header.column(place)))
    if all(re.fullmatch(r"[1-9]\d*", x) for x in found) and len(set(map(len, found))) > 1:
        notes.append("no history begins with 0: a spreadsheet may have dropped leading zeros")
    name = None if attributes.counts_groups else name
    return by_rows(header, Form.HISTORY, [place], name, attributes, [note, *notes], [place])


def characters(cell: str) -> str:
    if cell.isdecimal():
        return cell
    text = tidy(cell).removeprefix("'")  # which keeps a spreadsheet from dropping zeros
    return "" if text in ("NA", "NaN", "nan") else text


def character_code(source: Source, character: str) -> int:
    code = source.code(character)
    return MISSING if code == UNKNOWN and character in _UNSEEN else code


def _is_heading(source: Source, record: Record) -> bool:
    """A word alone, which is too unlike a history to be a mistyped one."""
    word = record.cells[0]
    is_word = word.replace("_", "").isalpha() and not any(record.cells[1:])
    return is_word and 2 * sum(character_code(source, x) == UNKNOWN for x in word) > len(word)


def _is_history(source: Source, cell: str) -> bool:
    text = characters(cell)[:_GLANCE]
    if len(text) < 2 or text in source.labels.labels or _SYMBOL_WITH_DECIMALS.fullmatch(text):
        return False
    if (
        (is_absent(text) and number(text) is None)
        or text == "-1"
        or source.labels.is_said_missing(text)
    ):
        return False
    codes = np.array([character_code(source, x) for x in set(text)])
    return " " not in text and UNKNOWN not in codes and codes.max() >= 0


def _history_column(header: Header, is_history: Callable[[str], bool]) -> int | None:
    source, hints = header.source, header.source.hints
    given = hints.symbol_column or hints.columns
    columns = {i: [x for x in header.column(i) if x] for i in range(len(header.cells))}
    found = [i for i, x in columns.items() if 2 * sum(map(is_history, x)) >= len(x) > 0]
    if given:
        ends = {header.find(end) for end in given.split(":")}
        found = [place for place in found if {place} == ends]
    headed = [i for i in found if _HISTORY.fullmatch(in_words(header.cells[i]))]
    if not found:
        return None
    place = (headed or sorted(found, key=lambda i: -np.median(list(map(len, columns[i])))))[0]
    cells, is_told = columns[place], hints.is_wide or hints.skip_leading is not None
    # Beside columns of symbols, such digits are more likely an identifier.
    others = {i for i, x in columns.items() if i != place and source.mostly_symbols(x)}
    others -= attributes_of(header).places
    is_sure = given or (headed and in_words(header.cells[place]) != "sequence") or not others
    is_padded = len(set(map(len, cells))) == 1 and not (_could_name(cells) or header.line)
    if not (is_sure or (is_padded and len(others) < len(cells[0]))):
        return None
    if not is_told and UNKNOWN not in set(map(source.code, cells)):
        # 0001 may be the symbol 1, padded with zeros.
        if given or len(max(cells, key=len)) == 2:
            return None
        choices = [
            Choice("if each character is a step", {"rows": True}),
            Choice("if not", {"symbol_column": header.name(place)}),
        ]
        raise header.question(f"{cells[0]!r} may be a history or one symbol", choices)
    return place


def _could_name(cells: list[str]) -> bool:
    return counts_up(cells) or (are_distinct(cells) and not any(x.startswith("0") for x in cells))


def _counts(header: Header, spare: list[int], history: int, is_mark: bool) -> list[int]:
    """RMark calls them freq. MARK has a column for each group, and then any covariates."""
    values = {i: list(map(plain_number, header.column(i))) for i in spare}
    numeric = [i for i in spare if any(x is not None for x in values[i])]
    if header.line:
        numeric = list(filter(header.heads_counts, spare))
        if [header.cells[i].casefold() for i in numeric] in (["freq"], ["frequency"]):
            return numeric
    if not numeric or ":" in (header.source.hints.group_column or ""):
        return []
    if is_mark:
        whole = [i for i in numeric if not any(x is None or x % 1 for x in values[i])]
        whole = [i for k, i in enumerate(whole) if i == history + 1 + k]
        rows = np.array([x.cells[1 : len(whole) + 1] for x in header.body if x.cells[len(whole) :]])
        counted = np.vectorize(lambda x: bool(number(x)), otypes=[bool])(rows)
        # The last column is a group's if some row has a count in it alone.
        if len(whole) == 1 or (whole and (counted[:, -1] & ~counted[:, :-1].any(1)).any()):
            return whole
    raise counts_in_doubt(header, numeric)
