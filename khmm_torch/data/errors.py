"""Errors that a caller may want to put in its own terms, as khmm-fit does in the file's."""

from typing import Any


class InputError(ValueError):
    """Carries its facts as fields, which survive the way to another process."""

    def __init__(self, message: str, **facts: Any) -> None:
        super().__init__(message)
        vars(self).update(facts)


class ImpossibleObservationError(InputError):
    """`sequence` and `step` count from zero, within one problem."""

    problem: int
    sequence: int
    step: int
    cause: str
    is_at_once: bool


class TooFewObservationsError(InputError):
    cause: str


class HeldRowError(InputError):
    """The held entries of a row have a `total` that no distribution can have."""

    row: int
    total: float


class CollinearError(InputError):
    """In one problem, these covariates are collinear; or if it is one alone, that is constant."""

    problem: int
    names: list[str]


class EmptyPeriodError(InputError):
    problem: int
    period: int


class UnclearEndError(InputError):
    """In a log of moves, a sequence's last row may be a move or not."""

    problem: int
    sequence: int


class UnknownSymbolError(InputError):
    symbol: str


class SymbolRangeError(InputError):
    """A `symbol` lies beyond the sensor's columns, or is no whole number."""

    symbol: float
