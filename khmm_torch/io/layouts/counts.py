"""Noticing a column that says how many times each row counts, which no option has named."""

import math
from collections import Counter

from khmm_torch.data.columns import is_attribute
from khmm_torch.data.faults import Choice
from khmm_torch.data.numbers import plain_number
from khmm_torch.io.header import Header, RolesError
from khmm_torch.io.hints import option

_FEWEST_ROWS = 3
_MANY_REPEATS = 3  # where so many pairs of equal rows are expected, none comes once in twenty
_GLANCE = 100  # characters of a history: longer ones never repeat
_MOST_OFFERED = 4  # columns of counts, as the groups of a MARK file are


def named_counts(header: Header, spare: list[int]) -> list[int]:
    if header.source.hints.weight_column is not None:
        return []
    named = list(filter(header.heads_counts, spare))
    return [i for i in named if any(map(plain_number, header.column(i)))]


def check_for_counts(header: Header, spare: list[int], name: int | None) -> list[str]:
    """Refuse a table of distinct patterns whose counts would be left out. Otherwise, any notes."""
    if (hints := header.source.hints).weight_column is not None:
        return []
    named = named_counts(header, spare)
    numeric = [i for i in spare if i in named or not is_attribute(header.cells[i])]
    numeric = sorted(
        filter(lambda i: _could_count(header, i), numeric), key=lambda i: i not in named
    )
    rows = [
        tuple(x for i, x in enumerate(row.cells) if i != name and i not in numeric)
        for row in header.body
    ]
    if numeric and len(set(rows)) == len(rows) >= _FEWEST_ROWS:
        has_names = name is not None and bool(header.cells[name] or not header.line)
        is_likely = not has_names and (numeric[0] in named or not hints.columns)
        if is_likely or _expected_repeats(rows) >= _MANY_REPEATS:
            raise counts_in_doubt(header, numeric[:1] if numeric[0] in named else numeric)
    return [
        f"each row was counted once; {_counted(header, i).condition}, use "
        + option("weight-column", header.name(i))
        for i in named[:1]
    ]


def counts_in_doubt(header: Header, numeric: list[int], is_likely: bool = True) -> RolesError:
    first, *others = map(header.name, numeric)
    lasts = dict.fromkeys([*others[: _MOST_OFFERED - 1], *others[-1:]])
    spans = ({"weight_column": f"{first}:{last}"} for last in lasts)
    choices = [_counted(header, numeric[0])]
    choices += [Choice(f"if each of {x['weight_column']} counts a group", x) for x in spans]
    once = Choice("if each row counts once", {"weight_column": "none"})
    is_likely = is_likely and _could_count(header, numeric[0])
    choices.insert(len(choices) * is_likely, once)
    return header.question(f"the numbers in {header.listed(numeric)} may be counts", choices)


def _counted(header: Header, place: int) -> Choice:
    condition = f"if {header.said(place)} says how many times each row counts"
    return Choice(condition, {"weight_column": header.name(place)})


def _could_count(header: Header, place: int) -> bool:
    values = {plain_number(cell) for cell in header.column(place) if cell}
    return all(x is not None and x >= 0 for x in values) and bool(values - {0, 1})


def _expected_repeats(rows: list[tuple[str, ...]]) -> float:
    """Pairs of equal rows, if all characters were independent. Dependence only adds to them."""
    columns: dict[tuple[int, int], Counter[str]] = {}
    for row in rows:
        for place, cell in enumerate(row):
            for k, part in enumerate(cell[:_GLANCE] if cell.isdecimal() else [cell]):
                columns.setdefault((place, k), Counter())[part] += 1
    chances = (sum(n * n for n in x.values()) / x.total() ** 2 for x in columns.values())
    return math.comb(len(rows), 2) * math.prod(chances)
