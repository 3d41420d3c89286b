"""The roles that a question offers for the columns of a table in long form.

Nothing is read by them until the user has given their options.
"""

import itertools
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from khmm_torch.data.cells import factorized
from khmm_torch.data.columns import Roles, find_roles, is_attribute, suggests
from khmm_torch.data.dependence import follow_each_other
from khmm_torch.data.faults import Choice, TableError
from khmm_torch.data.matching import UNKNOWN
from khmm_torch.data.ragged import opening
from khmm_torch.data.steps import Steps
from khmm_torch.io.body import Body
from khmm_torch.io.header import Header
from khmm_torch.io.layouts.layout import Form, Layout, attributes_of

_MOST_ROWS, _MOST_COLUMNS = 20_000, 12  # every pair of columns is tried on so many rows
_LEAST_FOLLOWED = 1 / 3  # of the rows: with fewer, most sequences would have one step
_MOSTLY = 0.6  # of the gaps: if so many are the shortest, the steps are regular


class _Merit(NamedTuple):
    """Of a column for the sequences and one for the steps, by what counts most."""

    has_steps: bool = False
    start_again: bool = False  # as the steps of a panel do
    are_steps_named: bool = False
    are_steps_regular: bool = False
    is_sequence_named: bool = False
    do_symbols_follow: bool = False
    is_in_blocks: bool = False
    sequences: int = 0


def given_roles(header: Header) -> Roles:
    given = {role: x for role, x in header.source.hints.roles.items() if x is not None}
    return {role: None if x == "none" else header.place(x) for role, x in given.items()}


def spare_columns(header: Header, roles: Roles) -> list[int]:
    truth = header.find(header.source.hints.truth_column or "")
    taken = {*roles.values(), *attributes_of(header).places, truth}
    return [i for i, x in enumerate(header.cells) if i not in taken and (x or not header.line)]


def long_choice(header: Header, roles: Roles) -> tuple[Choice, bool]:
    """The likeliest columns beside those in `roles`, and whether their steps bear that out."""
    sample, source = _Sample(header), header.source
    if not (symbols := [roles["symbol"]] if "symbol" in roles else _symbol_columns(header, roles)):
        raise header.error("it has no column of symbols beside those that the options name")
    tried = (sample.completed(roles | {"symbol": place}) for place in symbols)
    changing = (x for x in tried if sample.changes(x[0]["symbol"], x[0]["sequence"]))
    found, merit = next(changing, None) or sample.completed(roles | {"symbol": symbols[0]})
    keys = [i for i in (found["sequence"], found["step"]) if i is not None]
    are_waves = all(source.mostly_symbols(header.column(i)) for i in keys)
    return _choice(header, found), merit.are_steps_named or (merit.start_again and not are_waves)


def telling_apart(layout: Layout, fault: TableError) -> TableError:
    """A step or a name is repeated. As a question, if other roles would put an end to that."""
    header, hints, choices = layout.header, layout.header.source.hints, list[Choice]()
    if layout.form is not Form.STEPS:
        choices = [Choice("if each row is a sequence all the same", {"sequence_column": "none"})]
        choice, is_likely = long_choice(header, given_roles(header))
        choices[:0] = [choice] * (is_likely and not hints.is_wide and layout.form is Form.WAVES)
    elif layout.step is not None:
        sample, roles = _Sample(header), Roles(symbol=layout.symbols[0], step=layout.step)
        if sample.completed(roles)[0]["sequence"] not in (None, layout.sequence):
            choices = [long_choice(header, roles)[0]]
        elif hints.command and not hints.group_column and layout.sequence is not None:
            for i in spare_columns(header, roles | {"sequence": layout.sequence}):
                is_key = not sample.frame.duplicated([i, layout.sequence, layout.step]).any()
                if is_key and sample.codes(i).max() <= sample.codes(layout.sequence).max():
                    condition = f"if the groups in {header.said(i)} use the same names"
                    choices.append(Choice(condition, {"group_column": header.name(i)}))
    if not choices:
        return fault
    question = header.question(fault.cause, choices)
    question.place, question.earlier = fault.place, fault.earlier
    return question


def _choice(header: Header, roles: Roles) -> Choice:
    symbol, sequence, step = (roles[x] for x in ("symbol", "sequence", "step"))
    clauses = [
        "in the order of the rows" if step is None else f"its time in {header.said(step)}",
        "all in one sequence" if sequence is None else f"its sequence in {header.said(sequence)}",
    ]
    condition = f"if each row is a step, with its symbol in {header.said(symbol or 0)}, "
    given, has_times = given_roles(header), bool(header.source.hints.time_column)
    options = {
        f"{role}_column": "none" if place is None else header.name(place)
        for role, place in (("symbol", symbol), ("sequence", sequence), ("step", step))
        if place != given.get(role, -1) and not (role == "step" and has_times)
    }
    return Choice(condition + " and ".join(clauses), options)


def _symbol_columns(header: Header, roles: Roles) -> list[int]:
    """The likeliest first. If none holds the sensor's symbols, only that one."""
    source, spare = header.source, spare_columns(header, roles)

    def merit(place: int) -> tuple:
        heading, cells = header.cells[place], set(header.column(place))
        is_other = any(suggests(heading, role) for role in ("sequence", "step"))
        is_other |= heading.casefold() == "truth" or is_attribute(heading)
        unknown = list(map(source.code, cells)).count(UNKNOWN)
        return not is_other, suggests(heading, "symbol"), len(cells) > 1, -unknown, place

    held = [i for i in spare if source.mostly_symbols(header.column(i))]
    return sorted(held or spare, key=merit, reverse=True)[: _MOST_COLUMNS if held else 1]


class _Sample:
    """The first rows of a table, on which roles are tried."""

    def __init__(self, header: Header) -> None:
        self._header, empty = header, pd.DataFrame(columns=range(len(header.cells)))
        self.frame = next(iter(Body(header, is_open=True)), empty).iloc[:_MOST_ROWS]
        self.codes, self._steps = cache(self._read_codes), cache(self._read_steps)

    def changes(self, symbol: int | None, sequence: int | None) -> bool:
        """Within a sequence, as a symbol does and a sex does not."""
        pairs = set(zip(owners := self.codes(sequence), self.codes(symbol), strict=True))
        return sequence is None or len(pairs) > len(set(owners))

    def completed(self, roles: Roles) -> tuple[Roles, _Merit]:
        """`roles` with the best columns for any that it lacks."""
        cells, spare = self._header.cells, spare_columns(self._header, roles)
        named = find_roles([x if i in spare else "" for i, x in enumerate(cells)], roles).values()
        spare = sorted(spare, key=lambda i: i not in named)[:_MOST_COLUMNS]
        choices = ([roles[x]] if x in roles else [None, *spare] for x in ("sequence", "step"))
        pairs = [(a, b) for a, b in itertools.product(*choices) if a != b or a is None]
        merits = {pair: merit for pair in pairs if (merit := self._merit(roles, *pair))}
        merits = merits or {(roles.get("sequence"), roles.get("step")): _Merit()}
        sequence, step = best = max(merits, key=merits.__getitem__)
        return roles | {"sequence": sequence, "step": step}, merits[best]

    def _merit(self, given: Roles, sequence: int | None, step: int | None) -> _Merit | None:
        """None if the two cannot have these roles."""
        header, rows, owner = self._header, len(self.frame), self.codes(sequence)
        read = None if step is None else self._steps(step)
        if step is not None and read is None and "step" not in given:
            return None
        steps, are_dates = read or (np.arange(rows), False)
        order = np.lexsort([steps, owner])
        follows, symbols = ~opening(owner[order])[1:], self.codes(given["symbol"])[order]
        gaps, count = np.diff(steps[order])[follows], int(owner.max(initial=0)) + 1
        name, step_name = ("" if i is None else header.cells[i] for i in (sequence, step))
        has_steps, is_named = step is not None, "step" in given or suggests(step_name, "step")
        is_told_apart = sequence is not None and (count > 1 or rows == _MOST_ROWS)
        merit = _Merit(
            has_steps=has_steps,
            start_again=len(np.unique(steps)) < rows,
            are_steps_named=has_steps and (are_dates or is_named),
            are_steps_regular=has_steps and len(gaps) > 1 and (gaps == gaps.min()).mean() > _MOSTLY,
            is_sequence_named=suggests(name, "sequence"),
            do_symbols_follow=follow_each_other(symbols[:-1][follows], symbols[1:][follows]),
            is_in_blocks=is_told_apart and opening(owner).sum() == count,
            sequences=count,
        )
        is_clock = merit.are_steps_named or merit.are_steps_regular
        do_rise = (np.diff(order)[follows] > 0).all()
        if not (gaps.all() or header.source.hints.time_column) or not (is_clock or do_rise):
            return None
        if sequence is None or "sequence" in given:
            return merit
        is_likely = (
            merit.is_sequence_named or merit.is_in_blocks or (merit.start_again and is_clock)
        )
        are_long = len(gaps) >= _LEAST_FOLLOWED * rows
        return merit if is_likely and are_long and not suggests(name, "step") else None

    def _read_codes(self, place: int | None) -> Int[np.ndarray, " rows"]:
        return np.zeros(len(self.frame), int) if place is None else factorized(self.frame[place])[0]

    def _read_steps(self, place: int) -> tuple[Float[np.ndarray, " rows"], bool] | None:
        """With whether they are dates."""
        for order in (None, "dmy"):
            with suppress(TableError):
                column = Steps([self.frame[place]], self._header.source, False, order)
                return column.of(self.frame[place]), column.are_dates
        return None
