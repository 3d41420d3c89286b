"""Which columns of a wide table are its waves, and which are identifiers, counts or covariates."""

import re
from collections import Counter
from operator import itemgetter

from khmm_torch.data.columns import in_words, is_attribute, suggests
from khmm_torch.data.dates import are_dates, in_seconds
from khmm_torch.data.faults import Choice
from khmm_torch.data.matching import UNKNOWN, number
from khmm_torch.data.wave_order import is_even, is_time, moments
from khmm_torch.io.header import Header, RolesError
from khmm_torch.io.layouts.counts import counts_in_doubt, named_counts
from khmm_torch.io.layouts.proposal import given_roles, long_choice

_LEAST_PLAIN = 4  # columns of arbitrary headings: fewer are as likely a table in long form


def find_waves(header: Header, free: list[int]) -> list[int]:
    """Among the `free` columns under a header. It asks where another could pass for one."""
    hints, stems = header.source.hints, _stems(header, free)
    counts = Counter(stems.values())
    holds = {
        x: all(_may_be_wave(header, i) for i in free if stems[i] == x) for x in counts if "#" in x
    }
    best = max(holds, key=lambda x: (counts[x], holds[x]), default="")
    series = best if counts[best] > 1 else None
    waves = [i for i in free if stems[i] == series or _is_time(header.cells[i])]
    waves = _without_twins(header, waves, stems, series)
    is_unclear = sum(map(bool, header.cells)) < _LEAST_PLAIN and series is None
    if len(waves) < 2:
        waves = [i for i in free if not is_attribute(header.cells[i]) and _may_be_wave(header, i)]
        is_unclear |= len(waves) < 2 or any(suggests(header.cells[i], "step") for i in free)
        is_unclear = is_unclear or (waves != free and long_choice(header, given_roles(header))[1])
    if not waves or (is_unclear and not hints.rows):
        raise long_or_wide(
            header, free, "no column is called 'symbol', and none are named as waves"
        )
    if others := sorted({*free} - {*waves}):
        _refuse_doubtful(header, waves, others)
    return waves


def long_or_wide(header: Header, free: list[int], cause: str) -> RolesError:
    held = [i for i in free if header.source.mostly_symbols(header.column(i))]
    choices, is_long = [], False
    if not header.source.hints.is_wide:
        choice, is_long = long_choice(header, given_roles(header))
        choices.append(choice)
    if len(held) > 1:
        waves = [i for i in held if not is_attribute(header.cells[i])]
        waves = _ordered(header, waves if len(waves) > 1 else held)
        choices.insert(is_long, _as_waves("if each row is a sequence", header, waves))
    return header.question(cause, choices)


def in_time_order(header: Header, waves: list[int]) -> tuple[list[int], list[str]]:
    """w1, w10, w2 were sorted as text. Any other disorder may be meant. With notes on the order."""
    headings, notes = [header.cells[place] for place in waves], []
    if (ordered := _ordered(header, waves)) != waves:
        if headings == sorted(headings) and "," not in (header.source.hints.columns or ""):
            waves, notes = ordered, ["the waves were sorted as text, and were put in order"]
        elif not header.source.hints.columns:
            choices = [
                _as_waves("to put them in it", header, ordered),
                _as_waves("if time runs from left to right", header, waves),
            ]
            raise header.question("the waves' headings are not in the order of time", choices)
    if not is_even(headings):
        cause = "the waves' numbers do not rise evenly, but each was taken as the next step"
        notes.append(f"{cause}; to place them in time, give the table in long form")
    return waves, notes


def spanned(header: Header, places: list[int]) -> str:
    """As `--columns` takes them."""
    if places != list(range(places[0], places[-1] + 1)):
        return header.listing(places)
    text = ":".join(header.name(place) for place in (places[0], places[-1]))
    return text if header.span(text) == places else f"{places[0] + 1}:{places[-1] + 1}"


def _as_waves(condition: str, header: Header, places: list[int]) -> Choice:
    return Choice(condition, {"columns": spanned(header, places)})


def _ordered(header: Header, waves: list[int]) -> list[int]:
    headings = [header.cells[place] for place in waves]
    when = in_seconds([x.replace("_", " ") for x in headings]) or moments(headings) or waves
    return [place for _, place in sorted(zip(when, waves, strict=True), key=itemgetter(0))]


def _without_twins(
    header: Header, waves: list[int], stems: dict[int, str], series: str | None
) -> list[int]:
    """Beside w1 to w4, the columns h1 to h4 are another variable, and no hours."""
    numbers: dict[str | None, list[list[str]]] = {}
    for place in waves:
        numbers.setdefault(stems[place], []).append(re.findall(r"\d+", header.cells[place]))
    twins = {stem for stem, x in numbers.items() if stem != series and x == numbers.get(series)}
    return [place for place in waves if stems[place] not in twins]


def _stems(header: Header, places: list[int]) -> dict[int, str]:
    """The headings with # for each number or date."""
    headings = [header.cells[place] for place in places]
    dated = are_dates([heading.replace("_", " ") for heading in headings])
    return {
        place: "#" if is_date or number(x) is not None else re.sub(r"\d+", "#", in_words(x))
        for place, x, is_date in zip(places, headings, dated, strict=True)
    }


def _is_time(heading: str) -> bool:
    return is_time(heading) and not any(map(is_attribute, re.findall(r"[^\W\d_]+", heading)))


def _may_be_wave(header: Header, place: int) -> bool:
    codes = set(map(header.source.code, cells := header.column(place)))
    return UNKNOWN not in codes or header.source.mostly_symbols(cells)


def _refuse_doubtful(header: Header, waves: list[int], others: list[int]) -> None:
    """Other columns are left out only if they are plainly neither waves nor counts."""
    if counts := named_counts(header, others):
        raise counts_in_doubt(header, counts[:1], header.cells[counts[0]].casefold() != "weight")
    doubtful = [i for i in others if _may_be_wave(header, i) and any(header.column(i))]
    if doubtful := [i for i in doubtful if not header.heads_counts(i)]:
        if not any(_may_be_wave(header, i) for i in waves):
            raise long_or_wide(header, doubtful, f"{header.listed(waves)} hold no symbols")
        choices = [
            _as_waves("to leave that out", header, _ordered(header, waves)),
            _as_waves("if it is a wave", header, sorted(waves + doubtful)),
        ]
        cause = "could be read as symbols, but is not named as the waves are"
        raise header.question(f"{header.listed(doubtful)} {cause}", choices)
