"""What the user said of a file of observations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from khmm_torch.runtime.text import shell_word


class Hints(NamedTuple):
    """The options of khmm-fit, and its whole `command`. A column "none" says that there is none."""

    sequence_column: str | None = None
    step_column: str | None = None
    symbol_column: str | None = None
    rows: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    truth_column: str | None = None
    score_columns: Sequence[str] = ()
    columns: str | None = None
    weight_column: str | None = None
    group_column: str | None = None
    time_column: str | None = None
    covariate: Sequence[str] = ()
    carry_forward: bool = False
    missing: Sequence[str] = ()
    skip_leading: str | None = None
    step_size: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    command: Sequence[str] = ()

    @property
    def roles(self) -> dict[str, str | None]:
        """The columns of a table in long form. A time takes the place of the step."""
        step = self.time_column or self.step_column
        return {"sequence": self.sequence_column, "step": step, "symbol": self.symbol_column}

    @property
    def headings(self) -> list[str]:
        """All that the user named, so that the row which has one is a header."""
        spans = [self.columns or "", self.weight_column or "", self.group_column or ""]
        spans += self.score_columns
        key = (self.sequence_column or "").split(",")
        names = [
            self.roles["step"],
            self.symbol_column,
            *self.covariate,
            *key,
            *":".join(spans).split(":"),
            *spans,
        ]
        return [x.strip() for x in names if x and x != "none" and not x.strip().isdecimal()]

    @property
    def is_wide(self) -> bool:
        return self.rows or self.columns is not None


def option(name: str, value: object) -> str:
    """As it can be pasted into a shell, whatever the file's text holds."""
    text = shell_word(str(value))
    return f"--{name}{'=' if str(value).startswith('-') else ' '}{text}"


def flags(options: dict[str, Any]) -> list[str]:
    """From the names of `Hints`."""
    named = ((name.replace("_", "-"), value) for name, value in options.items())
    return [f"--{name}" if value is True else option(name, value) for name, value in named]
