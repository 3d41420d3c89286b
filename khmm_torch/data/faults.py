"""What is wrong with a table, or in doubt. A file and a frame each put that in their own terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol


class Choice(NamedTuple):
    """The options of khmm-fit that settle a doubt, if the `condition` holds.

    `is_likely` overrules its place among the choices, of which otherwise only the first is.
    """

    condition: str
    options: dict[str, Any]
    is_likely: bool | None = None


class TableError(ValueError):
    """`place` counts the table's rows, and `earlier` is a row that this one repeats.

    A file's owner gets the `choices`, the likeliest first, and a frame's owner the `remedy`.
    Where it more likely `is_fault` of the table, no choice is made for the owner. `symbol` is set
    if the fault is a symbol that the sensor lacks. A `caveat` follows the choices.
    """

    caveat = ""

    def __init__(
        self,
        cause: str,
        place: int | None = None,
        choices: Sequence[Choice] = (),
        remedy: str = "",
        earlier: int | None = None,
        symbol: str | None = None,
        is_fault: bool = False,
    ) -> None:
        super().__init__(cause)
        self.cause, self.place, self.choices = cause, place, list(choices)
        self.remedy, self.earlier, self.symbol, self.is_fault = remedy, earlier, symbol, is_fault

    @property
    def likeliest(self) -> list[Choice]:
        """The choices that may be made for the owner."""
        choices = enumerate(() if self.is_fault else self.choices)
        return [x for i, x in choices if (not i if x.is_likely is None else x.is_likely)]


class Reporter(Protocol):
    """Stands for a table's owner. For a frame, doubts and notes that have a remedy are warnings."""

    def doubt(self, fault: TableError) -> None:
        """The reading goes on if this returns. For a file it raises, and so asks."""

    def note(self, fault: TableError) -> None:
        """Of something that is likely to be meant as it stands."""

    def decimal_mark(self, beside: str, counts: bool) -> str | None:
        """The table's, if known, for a number with the mark `beside` before three digits."""
