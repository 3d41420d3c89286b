"""What each column of a table holds."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from khmm_torch.io.header import Header

BY_FILE = "file"


class Form(Enum):
    """What a row has: one step of a sequence, a cell for each step, or a character for each."""

    STEPS = auto()
    WAVES = auto()
    HISTORY = auto()


class Attributes(NamedTuple):
    """The columns beside the symbols. The counts in several columns of `weights` are added.

    With `is_signed`, a count may be negative, as MARK's are for animals that were not released.
    """

    weights: list[int]
    groups: list[int]
    covariates: list[int]
    is_signed: bool = False
    scores: Sequence[int] = ()

    @property
    def counts_groups(self) -> bool:
        """Whether each of several columns holds the counts of one group."""
        return len(self.groups) > 1

    @property
    def places(self) -> set[int]:
        return {*self.weights, *self.groups, *self.covariates, *self.scores}

    def note(self, header: Header) -> str:
        roles = {"weights": self.weights, "groups": self.groups, "covariates": self.covariates}
        listed = ((role, ", ".join(map(header.said, x))) for role, x in roles.items() if x)
        return "".join(f"; {role} in {names}" for role, names in listed)


def attributes_of(header: Header, weights: Sequence[int] = ()) -> Attributes:
    """Those that the options name. `weights` hold if they name none."""
    hints, groups = header.source.hints, list[int]()
    if hints.weight_column is not None:
        weights = [] if hints.weight_column == "none" else header.span(hints.weight_column)
    is_by_file = hints.group_column == BY_FILE and BY_FILE not in map(str.casefold, header.cells)
    if hints.group_column and not is_by_file:
        groups = header.span(hints.group_column)
    covariates = [header.place(name) for name in hints.covariate]
    scores = [place for name in hints.score_columns for place in header.span(name)]
    weights = groups if len(groups) > 1 else list(weights)
    return Attributes(weights, groups, covariates, scores=scores)


def given_key(header: Header) -> tuple[int, ...]:
    """The columns that the user said to name the sequences, as in NAME or A,B."""
    if (given := header.source.hints.sequence_column) in (None, "none"):
        return ()
    names = [given] if header.find(given) is not None else given.split(",")
    return tuple(map(header.place, names))


class Layout(NamedTuple):
    """With `is_open`, a row may have further waves beyond the header's.

    The columns of the `key` name the sequences. In the `marked` ones, and in the first, a word such
    as Total marks a row.
    """

    header: Header
    form: Form
    symbols: list[int]
    key: tuple[int, ...]
    attributes: Attributes
    notes: list[str]
    marked: Sequence[int | None]
    step: int | None = None
    is_open: bool = False
    may_be_transposed: bool = False

    @property
    def has_scores(self) -> bool:
        """Whether a step's symbol is the largest of its scores. The first stands for all."""
        return self.symbols[0] in self.attributes.scores

    @property
    def used(self) -> list[int]:
        named = {*self.key, self.step, *self.symbols, *self.attributes.places}
        return sorted(place for place in named if place is not None)


def by_rows(
    header: Header,
    form: Form,
    symbols: list[int],
    name: int | None,
    attributes: Attributes,
    notes: list[str],
    marked: Sequence[int] = (),
) -> Layout:
    """Each row is a sequence. Its `name` marks margins even if the user wants no names."""
    key: tuple[int, ...] = () if name is None else (name,)
    key = given_key(header) if key and header.source.hints.sequence_column else key
    named = f"; their names are in {' with '.join(map(header.said, key))}" * bool(key)
    notes = [notes[0] + named + attributes.note(header), *notes[1:]]
    return Layout(header, form, symbols, key, attributes, notes, [name, *marked])
