"""What the headings of a wide table or frame say of the order of its waves."""

import itertools
import math
import re

from khmm_torch.data.columns import in_words
from khmm_torch.data.matching import number
from khmm_torch.data.spacing import across_a_century

_DAYS = {
    "h|hr|hour": 1 / 24,
    "d|day": 1,
    "w|wk|week": 7,
    "m|mo|month": 30.4375,
    "y|yr|year": 365.25,
}
# Words in their order. The days and the seasons come round again.
_PHASES = ["screening", "base ?line|bl|pre|before|start|initial|entry|admission", "mid"]
_PHASES += ["post|after|discharge", "follow ?up|fu", "end|last|final|exit"]
_ORDINALS = ["first", "second", "third", "fourth", "fifth", "sixth"]
_CYCLES = (
    [
        "mon(day)?",
        "tue(s|sday)?",
        "wed(nesday)?",
        "thu(rs?|rsday)?",
        "fri(day)?",
        "sat(urday)?",
        "sun(day)?",
    ],
    ["spring", "summer", "autumn|fall", "winter"],
    ["morning", "noon", "afternoon", "evening"],
)
_BEFORE = 2  # of the phases: so many come before any numbered wave
_MONTH = re.compile(
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sept?(ember)?|oct(ober)?"
    r"|nov(ember)?|dec(ember)?"
)
# The beginnings of the months in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = [
    re.compile(f"({stems})[a-z]*")
    for stems in (
        *("jan|ene|gen", "fe[bv]", "ma[ae]?r|mrz|mrt", "a[pvb]r", "ma[yig]|mei", "jui?n|giu"),
        *("jul|juil|lug", "aug|aou|ago", "se[pt]", "o[cktu]t", "nov", "d[ei]c|dez"),
    )
]
# The two ends of a transition. A heading with neither word is the present.
EARLIER, LATER = "from|origin|source|previous|prev|von", "to|destination|target|next|nach"
_COUNTED = re.compile(r"(hour|day|week|month|year|wave|visit|hr|wk|mo|yr)s?|[hdwmy]")


def is_time(heading: str) -> bool:
    """Whether it says when a wave was, even without others like it."""
    words = re.sub(r"\d+", " ", in_words(heading)).split()
    if re.search(r"\d", heading) and all(map(_COUNTED.fullmatch, words)):
        return True
    lists = (_PHASES, _ORDINALS, *_CYCLES)
    return any(_place(heading, x) is not None for x in lists) or _month(heading) is not None


def moments(headings: list[str]) -> list[float] | None:
    """Numbers that rise with time, if the headings give any."""
    for find in (_numbers, _durations, _in_words, _as_ends):
        if (found := find(headings)) is not None:
            return found
    return None


def month_of(word: str) -> int | None:
    return next((i for i, name in enumerate(_MONTHS, 1) if name.fullmatch(word)), None)


def is_even(headings: list[str]) -> bool:
    found = sorted(_numbers(headings) or _durations(headings) or ())
    gaps = [b - a for a, b in itertools.pairwise(found) if math.isfinite(b - a)]
    return not gaps or math.isclose(min(gaps), max(gaps))


def _numbers(headings: list[str]) -> list[float] | None:
    """Of headings that are alike but for one number. t-2, t-1 count down."""
    if None not in (values := [number(heading) for heading in headings]):
        return [value or 0 for value in values]
    found = [re.findall(r"\d{1,15}", heading) for heading in headings]
    stems = {re.sub(r"\d+", "#", heading.casefold()) for heading in headings}
    if len(stems) > 1 or set(map(len, found)) != {1} or "-" in headings[0]:
        return None
    numbers = [float(digits) for (digits,) in found]
    are_short = {len(digits) for (digits,) in found} == {2}
    return (are_short and across_a_century(numbers)) or numbers


def _durations(headings: list[str]) -> list[float] | None:
    """In days. A baseline comes before them all, and the later phases after."""
    days = []
    for heading in headings:
        text = in_words(heading)
        count, unit = re.findall(r"\d{1,15}", text), re.sub(r"[\d ]", "", text)
        units = [x for names, x in _DAYS.items() if re.fullmatch(f"({names})s?", unit)]
        if len(count) == len(units) == 1:
            days.append(int(count[0]) * units[0])
        elif (phase := _place(heading, _PHASES)) is None or count or "mid" in text:
            return None
        else:
            days.append(math.inf if phase >= _BEFORE else -math.inf)
    return days if any(map(math.isfinite, days)) else None


def _in_words(headings: list[str]) -> list[float] | None:
    lists = (_PHASES, _ORDINALS, *_CYCLES)
    readings = [[_place(heading, words) for heading in headings] for words in lists]
    for index, places in enumerate([*readings, list(map(_month, headings))]):
        if None not in places and not any(re.search(r"\d", x) for x in headings):
            found = [float(place or 0) for place in places]
            turn = found.index(min(found))
            is_round = index >= len(lists) - len(_CYCLES)
            is_turned = is_round and found[turn:] + found[:turn] == sorted(found)
            return sorted(found) if is_turned else found
    return None


def _as_ends(headings: list[str]) -> list[float] | None:
    places = [_place(heading, [EARLIER, LATER]) for heading in headings]
    is_told = len(set(places)) == len(places) > 1
    return [0.5 if place is None else place for place in places] if is_told else None


def _place(heading: str, words: list[str]) -> int | None:
    parts = re.sub(r"\d+", " ", in_words(heading)).split()
    texts = [" ".join(parts), *parts]
    return next((i for i, x in enumerate(words) if any(re.fullmatch(x, y) for y in texts)), None)


def _month(heading: str) -> int | None:
    """Only a month's own name, and no word that begins as it does."""
    words = [x for x in re.findall(r"[a-z]+", in_words(heading)) if _MONTH.fullmatch(x)]
    return month_of(words[0]) if words else None
