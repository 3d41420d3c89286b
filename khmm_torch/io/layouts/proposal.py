"""The roles that a question offers for the columns of a table in long form.

Nothing is read by them until the user has given their options.
"""

import re

from khmm_torch.data.columns import Roles, find_roles, is_attribute, named_column, suggests
from khmm_torch.data.faults import Choice, TableError
from khmm_torch.data.matching import UNKNOWN
from khmm_torch.io.header import Header
from khmm_torch.io.layouts.layout import Form, Layout, attributes_of, given_key
from khmm_torch.io.layouts.sample import Proposal, Sample

_MOST_COLUMNS, _MOST_OTHERS = 12, 3  # that are tried for each role, and named as other symbols


def given_roles(header: Header) -> Roles:
    """Where several columns name the sequences, the last stands for them."""
    given = {role: x for role, x in header.source.hints.roles.items() if x is not None}
    key = given_key(header)
    return {
        role: None if x == "none" else key[-1] if role == "sequence" else header.place(x)
        for role, x in given.items()
    }


def spare_columns(header: Header, roles: Roles) -> list[int]:
    truth = header.find(header.source.hints.truth_column or "")
    taken = {*roles.values(), *given_key(header), *attributes_of(header).places, truth}
    if header.source.hints.score_columns:  # which take the place of any symbols
        taken.add(named_column(header.cells, "symbol"))
    return [i for i, x in enumerate(header.cells) if i not in taken and (x or not header.line)]


def long_choice(header: Header, roles: Roles) -> tuple[Choice, bool]:
    """The likeliest columns beside those in `roles`, and whether their steps bear that out."""
    sample, source = Sample(header), header.source
    if not (symbols := symbol_columns(header, roles)):
        raise header.error("it has no column of symbols beside those that the options name")
    found = _proposed(header, sample, roles, symbols[0])
    symbols = [i for i in symbols if i not in (*found.key, found.step)]
    looks = {place: sample.looks_random(place, found) for place in symbols}
    best, *others = (place for place in symbols if looks[place] == max(looks.values()))
    found = found if best == found.symbol else _proposed(header, sample, roles, best)
    _, key, step, merit = found
    columns = (header.column(i) for i in (*key, step) if i is not None)
    is_panel = merit.start_again and not all(map(source.mostly_symbols, columns))
    others = [i for i in others if i not in (*key, step)][:_MOST_OTHERS]
    return _choice(header, sample, found, others), merit.are_steps_named or is_panel


def is_surely_long(header: Header) -> bool:
    """Whether its symbols depend on those before them in a column of times."""
    roles, sample = given_roles(header), Sample(header)
    symbols = symbol_columns(header, roles)[:1]
    merits = (_proposed(header, sample, roles, place).merit for place in symbols)
    return any(merit.are_steps_named and merit.do_symbols_follow for merit in merits)


def telling_apart(layout: Layout, fault: TableError) -> TableError:
    """The sequences cannot be the right ones. As a question, if other roles would mend that."""
    header, hints, choices = layout.header, layout.header.source.hints, list[Choice]()
    if layout.form is not Form.STEPS:
        choices = [Choice("if each row is a sequence all the same", {"sequence_column": "none"})]
        choice, is_likely = long_choice(header, given_roles(header))
        choices[:0] = [choice] * (is_likely and not hints.is_wide and layout.form is Form.WAVES)
    else:
        roles = Roles() if layout.step is None else Roles(step=layout.step)
        found = _proposed(header, sample := Sample(header), roles, layout.symbols[0])
        if not found.key and not (hints.time_column or hints.step_column):
            found = _proposed(header, sample, {}, layout.symbols[0])
        if found.key not in ((), layout.key):
            choices = [_choice(header, sample, found, [])]
    if not choices:
        return fault
    question = header.question(fault.cause, choices)
    question.place, question.earlier = fault.place, fault.earlier
    return question


def symbol_columns(header: Header, roles: Roles) -> list[int]:
    """The likeliest first. If none holds the sensor's symbols, only that one."""
    source, spare = header.source, spare_columns(header, roles)
    if (given := roles.get("symbol")) is not None:
        return [given]

    def merit(place: int) -> tuple:
        heading, cells = header.cells[place], set(header.column(place))
        is_other = _is_like_a_key(heading)
        is_other |= heading.casefold() == "truth" or is_attribute(heading)
        unknown = list(map(source.code, cells)).count(UNKNOWN)
        is_other |= bool(re.search(r"\d", heading))  # as dummy variables are numbered
        return not is_other, suggests(heading, "symbol"), len(cells) > 1, -unknown, place

    held = [i for i in spare if source.mostly_symbols(header.column(i))]
    return sorted(held or spare, key=merit, reverse=True)[: _MOST_COLUMNS if held else 1]


def _proposed(header: Header, sample: Sample, roles: Roles, symbol: int) -> Proposal:
    """The best columns for the roles that `roles` lacks."""
    spare = spare_columns(header, roles := roles | {"symbol": symbol})
    spare += [] if "sequence" in roles else given_key(header)
    named = find_roles([x if i in spare else "" for i, x in enumerate(header.cells)], roles)
    spare = sorted(
        spare, key=lambda i: not (i in named.values() or _is_like_a_key(header.cells[i]))
    )[:_MOST_COLUMNS]
    if "sequence" in roles:
        keys = [given_key(header) or tuple(i for i in [roles["sequence"]] if i is not None)]
    else:
        keys = list(sample.keys(spare))
    steps = [roles["step"]] if "step" in roles else [None, *spare]
    return sample.best(symbol, keys, steps, set(roles))


def _is_like_a_key(heading: str) -> bool:
    return suggests(heading, "sequence") or suggests(heading, "step")


def _choice(header: Header, sample: Sample, proposal: Proposal, others: list[int]) -> Choice:
    """The `others` could be the symbols too."""
    (symbol, key, step, _), hints = proposal, header.source.hints
    is_told = hints.sequence_column or hints.roles["step"]
    if step is not None and not is_told and sample.is_whole(key, step):
        key, step = tuple(i for i in key if not sample.is_time(i)), None
    names = " with ".join(map(header.said, key))
    condition = f"if each row is a step, with its symbol in {header.said(symbol)}"
    condition += f" (or else {', '.join(map(header.said, others))}), " if others else ", "
    condition += (
        "in order with none skipped" if step is None else f"its time in {header.said(step)}"
    )
    condition += f" and its sequence in {names}" if key else " and all in one sequence"
    if any(map(sample.is_time, key)):
        condition += " (to keep the moves between those, join the time in one column)"
    options = {
        "symbol_column": header.name(symbol),
        "sequence_column": header.listing(key) or "none",
        "step_column": "none" if step is None else header.name(step),
    }
    given = hints._replace(step_column=options["step_column"]) if hints.time_column else hints
    options = {name: x for name, x in options.items() if x != getattr(given, name)}
    if sample.are_bouts(proposal):
        caveat = "no symbol follows itself: if the rows are bouts, repeat each for every step"
    elif sample.is_out_of_order(proposal):
        caveat = "the rows seem not to be in the order of time: give it one column of dates"
    else:
        return Choice(condition, options)
    return Choice(f"{caveat}; {condition}", options, is_likely=False)
