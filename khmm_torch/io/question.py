"""Asking once: a doubt, those that follow its likeliest answer, and a command for them all."""

import shlex
from collections.abc import Callable
from typing import Any, TypeVar

from khmm_torch.data.errors import UnknownSymbolError
from khmm_torch.data.faults import TableError
from khmm_torch.io.header import RolesError
from khmm_torch.io.hints import flags
from khmm_torch.io.source import Source

Result = TypeVar("Result")


def asked(read: Callable[[Source], Result], source: Source) -> Result:
    """What `read` gives, or else an error in the file's terms."""
    try:
        return read(source)
    except TableError as fault:
        message = _message(fault, read, source)
        if fault.symbol is not None:
            raise UnknownSymbolError(message, symbol=fault.symbol) from None
        raise ValueError(message) from None


def _message(first: TableError, read: Callable[[Source], object], source: Source) -> str:
    """Each likeliest choice is tried on the file, until it is read or shows a fault."""
    where, cause = source.worded(first)
    said, options, fault = [cause], dict[str, Any](), first
    while fault.choices and not fault.is_fault:
        if options == (options := _with(options, fault.choices[0].options, source)):
            options = {}  # it did not help
            break
        hints = source.hints._replace(**options)
        trial = Source(source.file, source.labels.labels, hints, is_trial=True)
        try:
            read(trial)
            break
        except TableError as further:
            fault = further
            said.append(f"After that, {': '.join(filter(None, trial.worded(further)))}")
        except ValueError as error:
            said.append(f"After that, {error}")
            break
    if isinstance(first, RolesError):
        said.append(f"The columns are {first.columns}")
    if options:
        said.append(f"With the first of each choice, try: {_call(source, options)}")
    return source.table.worded(where, ". ".join(said))


def _with(options: dict[str, Any], more: dict[str, Any], source: Source) -> dict[str, Any]:
    """Real times take the place of the steps."""
    if "time_column" not in more:
        return options | more
    kept = {name: value for name, value in options.items() if name != "step_column"}
    return kept | more | ({"step_column": "none"} if source.hints.step_column else {})


def _call(source: Source, options: dict[str, Any]) -> str:
    if source.hints.command:
        return " ".join([shlex.join(source.hints.command), *flags(options)])
    given = source.hints._asdict() | options
    keywords = ", ".join(f"{name}={value!r}" for name, value in given.items() if value)
    return f"read_observations({source.name!r}, {source.labels.labels}, {keywords})"
