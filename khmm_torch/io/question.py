"""Asking once: a doubt, those that follow its likeliest answer, and a command for them all."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from khmm_torch.data.errors import UnknownSymbolError
from khmm_torch.data.faults import Choice, TableError
from khmm_torch.io.header import RolesError
from khmm_torch.io.hints import Hints, flags
from khmm_torch.io.source import Source
from khmm_torch.runtime.text import shell_word

Result = TypeVar("Result")
Options = dict[str, Any]
_ROLES = ("sequence_column", "step_column", "time_column", "symbol_column")


def asked(
    read: Callable[[Source], Result], source: Source, others: Iterable[Source] = ()
) -> Result:
    """What `read` gives, or else an error in the file's terms. The `others` share its options."""
    try:
        return read(source)
    except TableError as fault:
        message = _message(fault, read, source, others)
        if fault.symbol is not None:
            raise UnknownSymbolError(message, symbol=fault.symbol) from None
        raise ValueError(message) from None


def _message(
    fault: TableError, read: Callable[[Source], object], source: Source, others: Iterable[Source]
) -> str:
    where, cause = source.worded(fault)
    trials = [_tried(choice, read, source) for choice in fault.likeliest]
    said = [cause, *(f"After that, {x}" for further, _ in trials[:1] for x in further)]
    if isinstance(fault, RolesError):
        said.append(f"The columns are {fault.columns}")
    if calls := [options for _, options in trials if options]:
        roles = Hints(**{x: y for x, y in calls[0].items() if x in _ROLES}).headings
        others = (x for x in others if x.name != source.name)
        if other := next((x for x in others if not all(map(x.has_column, roles))), None):
            said.append(f"The options hold for {other.name} too, so first give it those headings")
        else:
            first, *second = (_call(source, options) for options in calls)
            said += [f"With the second choice, run `{call}`" for call in second]
            said.append(f"With the first of each choice, try: {first}")
    return source.table.worded(where, ". ".join(said))


def _tried(
    choice: Choice, read: Callable[[Source], object], source: Source
) -> tuple[list[str], Options]:
    """The further doubts, and the options that settle them all, or none if that cannot be done."""
    said, options = list[str](), Options()
    while options != (options := _with(options, choice.options, source)):
        hints = source.hints._replace(**options)
        trial = Source(source.file, source.labels.labels, hints, is_trial=True)
        try:
            read(trial)
            return said, options
        except TableError as fault:
            if (further := ": ".join(filter(None, trial.worded(fault)))) not in said:
                said.append(further)
            if not fault.likeliest:  # a stray symbol says nothing against the options
                is_stray = fault.symbol and (fault.place or 0) > trial.records[:2][-1].place
                return said, options if is_stray else {}
            choice = fault.likeliest[0]
        except ValueError as error:
            return [*said, str(error)], {}
    return said, {}


def _with(options: Options, more: Options, source: Source) -> Options:
    """Real times take the place of the steps."""
    if "time_column" not in more:
        return options | more
    kept = {name: value for name, value in options.items() if name != "step_column"}
    return kept | more | ({"step_column": "none"} if source.hints.step_column else {})


def _call(source: Source, options: Options) -> str:
    if source.hints.command:
        return " ".join([*map(shell_word, source.hints.command), *flags(options)])
    given = source.hints._asdict() | options
    keywords = ", ".join(f"{name}={value!r}" for name, value in given.items() if value)
    return f"read_observations({source.name!r}, {source.labels.labels}, {keywords})"
