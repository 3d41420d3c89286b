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

    @property
    def counts_groups(self) -> bool:
        """Whether each of several columns holds the counts of one group."""
        return len(self.groups) > 1

    @property
    def places(self) -> set[int]:
        return {*self.weights, *self.groups, *self.covariates}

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
    return Attributes(groups if len(groups) > 1 else list(weights), groups, covariates)


class Layout(NamedTuple):
    """With `is_open`, a row may have further waves beyond the header's.

    `keys` are the columns in which a word such as Total marks a row, beside the first.
    """

    header: Header
    form: Form
    symbols: list[int]
    sequence: int | None
    attributes: Attributes
    notes: list[str]
    keys: Sequence[int | None]
    step: int | None = None
    is_open: bool = False
    may_be_transposed: bool = False

    @property
    def used(self) -> list[int]:
        named = {self.sequence, self.step, *self.symbols, *self.attributes.places}
        return sorted(place for place in named if place is not None)


def by_rows(
    header: Header,
    form: Form,
    symbols: list[int],
    name: int | None,
    attributes: Attributes,
    notes: list[str],
    keys: Sequence[int] = (),
) -> Layout:
    """Each row is a sequence. Its `name` marks margins even if the user wants no names."""
    sequence = None if header.source.hints.sequence_column == "none" else name
    named = "" if sequence is None else f"; their names are in {header.said(sequence)}"
    notes = [notes[0] + named + attributes.note(header), *notes[1:]]
    return Layout(header, form, symbols, sequence, attributes, notes, [name, *keys])
