"""The roles that a question offers for the columns of a table in long form.

Nothing is read by them until the user has given their options.
"""

import itertools
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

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

    has_steps: bool
    start_again: bool  # as the steps of a panel do
    are_steps_named: bool
    are_steps_regular: bool
    is_sequence_named: bool
    do_symbols_follow: bool
    is_in_blocks: bool
    sequences: int


def given_roles(header: Header) -> Roles:
    given = {role: x for role, x in header.source.hints.roles.items() if x is not None}
    return {role: None if x == "none" else header.place(x) for role, x in given.items()}


def spare_columns(header: Header, roles: Roles) -> list[int]:
    truth = header.find(header.source.hints.truth_column or "")
    taken = {*roles.values(), *attributes_of(header).places, truth}
    return [i for i, x in enumerate(header.cells) if i not in taken and (x or not header.line)]


def long_choice(header: Header, roles: Roles) -> tuple[Choice, bool]:
    """The likeliest columns beside those in `roles`, and whether their steps bear that out."""
    frame, tried = _sample(header), []
    for symbol in [roles["symbol"]] if "symbol" in roles else _symbol_columns(header, roles):
        tried.append(_with_keys(header, frame, roles | {"symbol": symbol}))
        if (owner := tried[-1][0]["sequence"]) is None or _changes(frame, symbol, owner):
            tried = tried[-1:]
            break
    if not tried:
        raise header.error("it has no column of symbols beside those that the options name")
    (found, merit), hints = tried[0], header.source.hints
    said = {role: "" if i is None else header.said(i) for role, i in found.items()}
    condition = f"if each row is a step, with its symbol in {said['symbol']}, "
    condition += f"its time in {said['step']}" if said["step"] else "in the order of the rows"
    condition += (
        f" and its sequence in {said['sequence']}"
        if said["sequence"]
        else " and all in one sequence"
    )
    options = {
        f"{role}_column": "none" if i is None else header.name(i)
        for role, i in sorted(found.items(), key=lambda x: x[0] != "symbol")
        if i != given_roles(header).get(role, -1) and not (role == "step" and hints.time_column)
    }
    return Choice(condition, options), merit.start_again or merit.are_steps_named


def telling_apart(layout: Layout, fault: TableError) -> TableError:
    """A step or a name is repeated. As a question, if other roles would put an end to that."""
    header, hints, choices = layout.header, layout.header.source.hints, list[Choice]()
    if layout.form is not Form.STEPS:
        choices = [Choice("if each row is a sequence all the same", {"sequence_column": "none"})]
        choice, is_likely = long_choice(header, given_roles(header))
        choices[:0] = [choice] * (is_likely and not hints.is_wide and layout.form is Form.WAVES)
    elif layout.step is not None:
        frame, roles = _sample(header), Roles(symbol=layout.symbols[0], step=layout.step)
        if _with_keys(header, frame, roles)[0]["sequence"] not in (None, layout.sequence):
            choices = [long_choice(header, roles)[0]]
        elif hints.command and not hints.group_column and layout.sequence is not None:
            for i in spare_columns(header, roles | {"sequence": layout.sequence}):
                is_key = not frame.duplicated([i, layout.sequence, layout.step]).any()
                if is_key and frame[i].nunique() <= frame[layout.sequence].nunique():
                    condition = f"if the groups in {header.said(i)} use the same names"
                    choices.append(Choice(condition, {"group_column": header.name(i)}))
    if not choices:
        return fault
    question = header.question(fault.cause, choices)
    question.place, question.earlier = fault.place, fault.earlier
    return question


def _sample(header: Header) -> pd.DataFrame:
    empty = pd.DataFrame(columns=range(len(header.cells)))
    return next(iter(Body(header, is_open=True)), empty).iloc[:_MOST_ROWS]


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


def _changes(frame: pd.DataFrame, column: int | None, owner: int) -> bool:
    """Within a sequence, as a symbol does and a sex does not."""
    return frame.duplicated([owner, column]).sum() < frame.duplicated([owner]).sum()


def _with_keys(header: Header, frame: pd.DataFrame, roles: Roles) -> tuple[Roles, _Merit]:
    """`roles` with the best columns for any that it lacks."""
    spare = spare_columns(header, roles)
    named = find_roles([x if i in spare else "" for i, x in enumerate(header.cells)], roles)
    spare = sorted(spare, key=lambda i: i not in named.values())[:_MOST_COLUMNS]
    symbols = factorized(frame[roles["symbol"]])[0]

    @cache
    def owners(place: int | None) -> np.ndarray:
        return np.zeros(len(frame), int) if place is None else factorized(frame[place])[0]

    @cache
    def steps(place: int) -> tuple[np.ndarray, bool] | None:
        for order in (None, "dmy"):
            with suppress(TableError):
                column = Steps([frame[place]], header.source, False, order)
                return column.of(frame[place]), column.are_dates
        return None

    def merit(sequence: int | None, step: int | None) -> _Merit | None:
        owner, is_timed = owners(sequence), bool(header.source.hints.time_column)
        if step is None or (read := steps(step)) is None:
            if step is not None and "step" not in roles:
                return None
            read = np.arange(len(frame)), False
        values, order = read[0], np.lexsort([read[0], owner])
        follows, count = ~opening(owner[order])[1:], int(owner.max(initial=0)) + 1
        gaps = np.diff(values[order])[follows]
        is_named = step is not None and (
            read[1] or "step" in roles or suggests(header.cells[step], "step")
        )
        is_regular = step is not None and len(gaps) > 1 and (gaps == gaps.min()).mean() > _MOSTLY
        do_rise = (np.diff(order)[follows] > 0).all()
        if not (gaps.all() or is_timed) or not (is_named or is_regular or do_rise):
            return None
        heading = "" if sequence is None else header.cells[sequence]
        start_again = len(np.unique(values)) < len(values)
        is_in_blocks = sequence is not None and opening(owner).sum() == count
        is_in_blocks &= count > 1 or len(frame) == _MOST_ROWS
        if sequence is not None and "sequence" not in roles:
            is_likely = (
                suggests(heading, "sequence")
                or is_in_blocks
                or (start_again and (is_regular or is_named))
            )
            if (
                not is_likely
                or suggests(heading, "step")
                or len(gaps) < _LEAST_FOLLOWED * len(frame)
            ):
                return None
        do_follow = follow_each_other(symbols[order][:-1][follows], symbols[order][1:][follows])
        is_key = suggests(heading, "sequence")
        return _Merit(
            step is not None,
            start_again,
            is_named,
            is_regular,
            is_key,
            do_follow,
            is_in_blocks,
            count,
        )

    pairs = itertools.product(
        *([roles[x]] if x in roles else [None, *spare] for x in ("sequence", "step"))
    )
    merits = {(a, b): x for a, b in pairs if (a != b or a is None) and (x := merit(a, b))}
    nothing = (roles.get("sequence"), roles.get("step"))
    sequence, step = best = max(merits, key=merits.__getitem__, default=nothing)
    return roles | {"sequence": sequence, "step": step}, merits.get(
        best, _Merit._make([0] * len(_Merit._fields))
    )
