"""Which columns of a wide table are its waves, and which are identifiers, counts or covariates."""

import re
from collections import Counter
from operator import itemgetter

from khmm_torch.data.columns import in_words, is_attribute, suggests
from khmm_torch.data.matching import number
from khmm_torch.data.wave_order import is_even, is_time, moments
from khmm_torch.io.dates import in_seconds, is_date
from khmm_torch.io.hints import option
from khmm_torch.io.readers.counts import counts_in_doubt, named_counts
from khmm_torch.io.readers.header import Header
from khmm_torch.io.source import UNKNOWN

_LEAST_PLAIN = 4  # columns of arbitrary headings: fewer are as likely a table in long form


def find_waves(header: Header, free: list[int]) -> list[int]:
    """Among the `free` columns under a header. It asks where another could pass for one."""
    hints, headings = header.source.hints, [header.cells[place] for place in free]
    stems = Counter(map(_stem, headings))
    best = max(stems, key=lambda x: ("#" in x, stems[x], _holds_symbols(header, free, x)))
    series = best if "#" in best and stems[best] > 1 else None
    timed = [i for i in free if _stem(header.cells[i]) == series or _is_time(header.cells[i])]
    timed = _without_twins(header, timed, series)
    is_plain = len(timed) < 2
    if is_plain:
        timed = [i for i in free if not is_attribute(header.cells[i]) and _may_be_wave(header, i)]
        is_long = any(suggests(heading, "step") for heading in headings)
        is_narrow = sum(map(bool, header.cells)) < _LEAST_PLAIN
        if (not hints.rows and (is_long or is_narrow)) or not timed:
            raise _long_or_wide(header, free)
    elif not hints.rows and sum(map(bool, header.cells)) < _LEAST_PLAIN and series is None:
        raise _long_or_wide(header, free)
    if others := [place for place in free if place not in timed]:
        _refuse_doubtful(header, free, timed, others)
    return timed


def in_time_order(header: Header, waves: list[int]) -> tuple[list[int], list[str]]:
    """w1, w10, w2 were sorted as text. Any other disorder may be meant. With notes on the order."""
    headings, notes = [header.cells[place] for place in waves], []
    if (ordered := _ordered(header, waves)) != waves:
        if headings == sorted(headings) and "," not in (header.source.hints.columns or ""):
            waves, notes = ordered, ["the waves were sorted as text, and were put in order"]
        elif not header.source.hints.columns:
            by_name = _list_option(header, ordered)
            raise header.error(
                f"the waves' headings are not in the order of time: use {by_name} to put them in "
                f"it, or {span_option(header, waves)} if time runs from left to right"
            )
    if not is_even(headings):
        cause = "the waves' numbers do not rise evenly, but each was taken as the next step"
        notes.append(f"{cause}; to place them in time, give the table in long form")
    return waves, notes


def span_option(header: Header, places: list[int]) -> str:
    ends = [header.name(place) for place in (places[0], places[-1])]
    if header.span(":".join(ends)) != list(range(places[0], places[-1] + 1)):
        ends = [str(place + 1) for place in (places[0], places[-1])]
    return option("columns", ":".join(ends))


def _list_option(header: Header, places: list[int]) -> str:
    return option("columns", ",".join(map(header.name, places)))


def _ordered(header: Header, waves: list[int]) -> list[int]:
    headings = [header.cells[place] for place in waves]
    when = in_seconds([x.replace("_", " ") for x in headings]) or moments(headings) or waves
    return [place for _, place in sorted(zip(when, waves, strict=True), key=itemgetter(0))]


def _without_twins(header: Header, timed: list[int], series: str | None) -> list[int]:
    """Beside w1 to w4, the columns h1 to h4 are another variable, and no hours."""
    numbers: dict[str, list[list[str]]] = {}
    for heading in (header.cells[place] for place in timed):
        numbers.setdefault(_stem(heading), []).append(re.findall(r"\d+", heading))
    twins = [
        x
        for x, of_series in numbers.items()
        if x != series and of_series == numbers.get(series or "")
    ]
    return [place for place in timed if _stem(header.cells[place]) not in twins]


def _stem(heading: str) -> str:
    is_when = number(heading) is not None or is_date(heading.replace("_", " "))
    return "#" if is_when else re.sub(r"\d+", "#", in_words(heading))


def _is_time(heading: str) -> bool:
    return is_time(heading) and not any(map(is_attribute, re.findall(r"[^\W\d_]+", heading)))


def _holds_symbols(header: Header, free: list[int], stem: str) -> bool:
    return all(_may_be_wave(header, i) for i in free if _stem(header.cells[i]) == stem)


def _may_be_wave(header: Header, place: int) -> bool:
    codes = set(map(header.source.code, cells := header.column(place)))
    return UNKNOWN not in codes or header.source.mostly_symbols(cells)


def _refuse_doubtful(header: Header, free: list[int], waves: list[int], others: list[int]) -> None:
    """Other columns are left out only if they are plainly neither waves nor counts."""
    if counts := named_counts(header, others):
        raise counts_in_doubt(header, counts[:1])
    doubtful = [i for i in others if _may_be_wave(header, i) and any(header.column(i))]
    if doubtful := [i for i in doubtful if not header.heads_counts(i)]:
        spans = [span_option(header, x) for x in (waves, sorted(waves + doubtful))]
        if any(waves[0] < place < waves[-1] for place in others):
            spans[0] = _list_option(header, waves)
        raise header.error(
            f"{header.listed(doubtful)} could be read as symbols, but is not named as the waves "
            f"are: use {spans[0]} to leave that out, or {spans[1]} if it is a wave"
        )


def _long_or_wide(header: Header, free: list[int]) -> ValueError:
    held = [i for i in free if header.source.mostly_symbols(header.column(i))]
    likely = [i for i in held if not suggests(header.cells[i], "step")] or held or free
    likely.sort(key=lambda i: (header.cells[i].casefold() == "truth", -i))
    long = (
        f"name the column of its symbols, as in {option('symbol-column', header.name(likely[0]))}"
    )
    wide = span_option(header, held) if len(held) > 1 else "--columns FIRST:LAST"
    if len(held) > 1 and (ordered := _ordered(header, held)) != held:
        wide = _list_option(header, ordered)
    return header.error(
        f"no column is called 'symbol': for a table in long form, {long}; for one row per "
        f"sequence, name its waves, as in {wide}, or use --rows"
    )
