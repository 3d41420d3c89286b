"""What the columns of a table are usually called, in files and in frames."""

import re
from collections import Counter
from collections.abc import Sequence

Roles = dict[str, int | None]
"""The places of the columns "sequence", "step" and "symbol". None says that there is none."""

COLUMN_NAMES = {
    "sequence": ("sequence", "sequence_id", "seq", "id", "subject", "patient"),
    "step": ("step", "time", "t"),
    "symbol": ("symbol", "symbols", "observation", "observations", "obs", "y"),
}
"""These settle a column's role, the first before the others."""

# These suggest a role, where no column has a name from above and no other suggests the same.
_LIKELY = {
    "sequence": re.compile(
        r"(.* )?(id|ids|identifier)|(p|pt|pat|s|sub|u)id|ptnum|name|(subj|subject|patient"
        r"|participant|person|respondent|individual|animal|bird|child|student|user|unit|machine"
        r"|device|night|record|recording|shot|run|trial|track|site|plot|case|tag|ring|band)"
        r"( ?(id|no|nr|num|number))?"
    ),
    "step": re.compile(
        r"(.* )?(timestamp|datetime|date|time)|time .*|(timestep|timepoint|step|epoch|onset|tick"
        r"|frame|period|round|wave|visit|occasion|year|quarter|month|week|day|hour|minute|second)s?"
    ),
    "symbol": re.compile(
        r"state|(sleep )?stage|status|reading|readout|result|device|response|outcome|label|class"
        r"|value|prediction|predicted|observed|measurement|test"
    ),
}
_ALSO_GROUPS = ("site", "plot", "name", "unit")  # these yield to any other
_NO_ROLE = ("duration", "truth")  # columns that name neither sequences nor steps
COUNTS = re.compile(
    r"n|num|number|counts?|freq|frequency|flows?|cases|total|(\w+ )?(weights?|wgt|wt)|\wweight"
)
_ATTRIBUTE = re.compile(
    r"(is )?(sex|male|female|gender|age|race|group|arm|treatment|treated|trt|smoker|smoking|cohort"
    r"|region|strat(um|a)|cluster|married|urban|educ|education|index|row|sum)|(.* )?id"
)


def in_words(heading: str) -> str:
    """`patientID`, `Patient_ID` and `patient.id` are spelled alike."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", heading).casefold().strip()


def suggests(heading: str, role: str) -> bool:
    words = in_words(heading)
    return words in COLUMN_NAMES[role] or bool(_LIKELY[role].fullmatch(words))


def is_named(heading: str, role: str) -> bool:
    return heading.strip().casefold() in COLUMN_NAMES[role]


def named_column(headings: Sequence[str], role: str) -> int | None:
    folded = [heading.strip().casefold() for heading in headings]
    return next((folded.index(name) for name in COLUMN_NAMES[role] if name in folded), None)


def likely_column(headings: Sequence[str], role: str) -> int | None:
    found = [place for place, heading in enumerate(headings) if suggests(heading, role)]
    found = [place for place in found if in_words(headings[place]) not in _ALSO_GROUPS] or found
    return found[0] if len(found) == 1 else None


def find_roles(headings: Sequence[str], given: Roles) -> Roles:
    """Those that are not `given` are found by their headings, or else left out."""
    roles = dict(given)
    for find in (named_column, likely_column):
        for role in ("symbol", "sequence", "step"):
            free = ["" if i in roles.values() else x for i, x in enumerate(headings)]
            if role not in roles and (place := find(free, role)) is not None:
                roles[role] = place
    return roles


def unclear_role(
    lacking: Sequence[str], spare: dict[str, list[str]], do_steps_count: bool
) -> str | None:
    """One that has no column, though a `spare` one, given with its first cells, may hold it.

    Steps that count would be repeated if sequences ran together, but dates and times need not be.
    """
    others = [x for x in spare if in_words(x) not in _NO_ROLE]
    clocks = [x for x in others if suggests(x, "step") and 1 < len(set(spare[x])) == len(spare[x])]
    if "sequence" in lacking and not do_steps_count and len(others) > len(clocks):
        return "sequence"
    return "step" if "step" in lacking and others else None


def has_waves(headings: Sequence[str]) -> bool:
    """Whether some are alike but for a number."""
    stems = Counter(re.sub(r"\d+", "#", in_words(heading)) for heading in headings)
    return any(count > 1 for stem, count in stems.items() if "#" in stem)


def is_attribute(heading: str) -> bool:
    """Whether it is a usual name of an identifier, a count or a covariate."""
    words = in_words(heading)
    return len(words) > 1 and bool(COUNTS.fullmatch(words) or _ATTRIBUTE.fullmatch(words))
