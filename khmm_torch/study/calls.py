"""A function with its options, as one string that a folder can store: `mine.spectral{"lags": 3}`.

Nothing here imports a function, so a folder is read without running what it names.
"""

import hashlib
import json
import re
from typing import Any, TypeAlias

Call: TypeAlias = str
FIRST_METHODS = ("MM", "2S", "2S-bare", "Windows", "fit", "EM", "EM-MM", "EM-True")
METHODS = (*FIRST_METHODS, "fit_robust", "ignore")
SYSTEMS = ("paper", "noisy", "own")
_LONGEST_VALUE = 44  # in a label; a sensor of two states fits
_LONGEST_NAME = 120  # of a file, which leaves room for a suffix


def call_of(name: str, options: dict[str, Any]) -> Call:
    return name + (json.dumps(options, sort_keys=True) if options else "")


def name_of(call: Call) -> str:
    return call.partition("{")[0]


def options_of(call: Call) -> dict[str, Any]:
    return json.loads(call.removeprefix(name_of(call)) or "{}")


def is_dotted(name: Any) -> bool:
    return isinstance(name, str) and "." in name and all(map(str.isidentifier, name.split(".")))


def is_call(value: Any, built_in: tuple[str, ...] = ()) -> bool:
    if not isinstance(value, str):
        return False
    try:
        options_of(value)
    except (ValueError, RecursionError):
        return False
    return name_of(value) in built_in or is_dotted(name_of(value))


def users_functions(*calls: Call) -> list[str]:
    """Those that the calls name, in options that Hydra instantiates too."""
    targets = r'"_target_": "(?:hydra\.utils\.get_\w+", "path": ")?([^"]+)"'
    nested = (x for call in calls for x in re.findall(targets, call))
    return [name for name in (*map(name_of, calls), *nested) if is_dotted(name)]


def label_of(call: Call) -> str:
    options = ", ".join(f"{key}={brief(x)}" for key, x in options_of(call).items())
    return name_of(call) + (f"({options})" if options else "")


def as_text(value: Any) -> str:
    """As it is typed on the command line."""
    if isinstance(value, str):
        return value
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def brief(value: Any) -> str:
    """Short enough for a legend. Values that differ stay different."""
    if len(text := as_text(value)) <= _LONGEST_VALUE:
        return text
    return f"{text[: _LONGEST_VALUE - 9]}...{digest(text)}"


def file_name(label: str) -> str:
    """One that every system allows. Labels that differ get different names."""
    name = re.sub(r"[^\w.,=()\[\]+-]", "_", label.replace(", ", ","), flags=re.ASCII)
    is_exact = name == label.replace(", ", ",") and len(name) <= _LONGEST_NAME
    return name if is_exact else f"{name[:_LONGEST_NAME]}-{digest(label)}"


def digest(text: str, length: int = 6) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:length]


def order_of(method: Call) -> tuple[int, list[Any]]:
    """The built-in methods first, and then by name, with numbers in order of size."""
    name, pieces = name_of(method), re.split(r"(-?\d+\.?\d*(?:e[-+]\d+)?)", method)
    natural = [float(x) if i % 2 else x for i, x in enumerate(pieces)]
    return METHODS.index(name) if name in METHODS else len(METHODS), natural
