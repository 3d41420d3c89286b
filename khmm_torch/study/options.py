"""Giving each method and metric of a list its options, wherever the config has them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from khmm_torch.runtime.notes import note_once
from khmm_torch.study.calls import Call, call_of
from khmm_torch.study.functions import Function, Role


def with_options(role: Role, names: list[Any], config: Any) -> list[Call]:
    """A dotted name may be one key, as a file has it, or nested, as an override makes it.

    Its last word alone also serves. Options that come later replace earlier ones.
    """
    if strange := [name for name in names if not isinstance(name, str) or "{" in name]:
        raise ValueError(f"a {role.name} must be a name, not {strange[0]!r}")
    options: dict[str, dict[str, Any]] = {name: {} for name in names}
    for name, given in _assigned(role, names, as_options(config, f"{role.name}_options"), ""):
        options[name] |= given
    return [call_of(name, given) for name, given in options.items()]


def as_options(value: Any, setting: str) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise ValueError(f"{setting} must hold options, as by {setting}.KEY=VALUE, not {value!r}")
    return {str(key): x for key, x in (value or {}).items()}


def _assigned(
    role: Role, names: list[str], config: dict[str, Any], prefix: str
) -> Iterator[tuple[str, dict[str, Any]]]:
    for key, value in config.items():
        path = prefix + key.replace("_2S", "2S")  # launch.py explains the underscore
        setting = f"{role.name}_options.{path}"
        owners = [path] if path in names else [x for x in names if x.endswith(f".{path}")]
        if path not in names and any(name.startswith(f"{path}.") for name in names):
            yield from _assigned(role, names, as_options(value, setting), f"{path}.")
        elif len(owners) == 1:
            yield owners[0], as_options(value, setting)
        elif owners or not _names_a_function(role, path, value):
            raise ValueError(
                f"{setting} belongs to {'several' if owners else 'none'} of the {role.name}s "
                f"[{', '.join(names)}]: write {role.name}_options.NAME.KEY=VALUE with a full name"
            )
        else:
            note_once(f"{setting} has no effect, since it is for a {role.name} that is not run")


def _names_a_function(role: Role, path: str, value: Any) -> bool:
    """A config file may keep the options of one that this run leaves out."""
    if not isinstance(value, dict):
        return False
    with suppress(ValueError):
        return bool(Function(role, call_of(path, value)))
    return any(_names_a_function(role, f"{path}.{key}", x) for key, x in value.items())
