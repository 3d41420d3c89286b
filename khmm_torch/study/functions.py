"""Loading and calling a study's methods, systems and metrics, built-in or a user's."""

import difflib
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import Tensor

from khmm_torch.data.arguments import as_tensor
from khmm_torch.study.calls import Call, is_dotted, name_of, options_of, users_functions
from khmm_torch.study.failures import FunctionError, described


class Role(NamedTuple):
    """One of the three interfaces. A function gets those `extras` for which it has no value."""

    name: str
    arguments: tuple[str, ...]
    built_in: Mapping[str, Callable[..., Any]]
    extras: tuple[str, ...] = ()


class Function:
    """A wrong name or wrong options are a `ValueError`, as it is loaded."""

    def __init__(self, role: Role, call: Call) -> None:
        self.name, options = name_of(call), options_of(call)
        self.title = f"the {role.name} {self.name}"
        if not (self.name in role.built_in or is_dotted(self.name)):
            raise ValueError(
                f"unknown {role.name} {self.name!r}: {role.name}s are {', '.join(role.built_in)}, "
                "or a dotted name, such as mine.f for the function f in mine.py"
            )
        # As for `python -m`. A script's own folder, or a command's, stands there otherwise.
        if users_functions(call) and os.getcwd() not in sys.path:
            sys.path.insert(0, os.getcwd())
        target = {"_target_": role.built_in.get(self.name, self.name), "_partial_": True}
        try:
            self._run = instantiate(options | target, _convert_="all")
        except InstantiationException as error:
            raise ValueError(f"{self.title} cannot be loaded: {_first_cause(error)}") from None
        self.extras = self._extras_needed(role, options)

    def _extras_needed(self, role: Role, options: dict[str, Any]) -> list[str]:
        # A `partial` of the user's has been merged into Hydra's.
        function, first, keywords = self._run.func, self._run.args, self._run.keywords
        try:
            signature = inspect.signature(function)
        except ValueError:  # it is compiled, and only a call can tell
            return []
        required = [x.name for x in signature.parameters.values() if x.default is x.empty]
        extras = [name for name in required if name in role.extras and name not in keywords]
        try:
            signature.bind(*first, *role.arguments, **keywords, **dict.fromkeys(extras))
        except TypeError as error:
            given = ", ".join([*role.arguments, *(f"{key}=..." for key in options)])
            cause = "it is a class, so name an instance" if inspect.isclass(function) else error
            raise ValueError(f"{self.title} cannot be called with ({given}): {cause}") from None
        return extras

    def __call__(self, *arguments: Any, **extras: Any) -> Any:
        try:
            return self._run(*arguments, **extras)
        except (Exception, SystemExit) as error:
            # A launcher ends a job by `sys.exit`, but never as if all had gone well.
            if not is_dotted(self.name) or (isinstance(error, SystemExit) and error.code):
                raise
            raise FunctionError(f"{self.title} raised {_located(error)}") from error

    def numbers(self, result: Any, shape: tuple[int, ...], meaning: str) -> Tensor:
        """A copy of what it returned, on the CPU and in float64, if that has the right shape."""
        try:
            values = as_tensor(result, "the result")
        except (TypeError, ValueError) as error:
            raise FunctionError(f"{self.title} did not return {meaning}: {error}") from None
        if values.shape != shape:
            raise FunctionError(
                f"{self.title} did not return {meaning}: its last try had shape "
                f"{tuple(values.shape)} in place of {shape}"
            )
        return torch.from_numpy(values.double().numpy(force=True).copy())


def _first_cause(error: BaseException) -> str:
    """Hydra wraps it twice, in advice that does not apply here."""
    while isinstance(error, InstantiationException | ImportError) and error.__cause__:
        error = error.__cause__
    if not isinstance(error, ModuleNotFoundError):
        return _located(error)
    owner, _, name = (error.name or "").rpartition(".")
    if owner not in sys.modules:
        return f"{_located(error)}. Modules come from {os.getcwd()}, or are installed"
    similar = difflib.get_close_matches(name, dir(sys.modules[owner]), 1)
    return f"{sys.modules[owner]} has no {name}" + "".join(f", but it has {x}" for x in similar)


def _located(error: BaseException) -> str:
    """With the last line of the user's own that led to it."""
    libraries = (sys.prefix, sys.base_prefix, str(Path(__file__).parents[1]), "<")
    frames = traceback.extract_tb(error.__traceback__)
    own = [x for x in frames if not x.filename.startswith(libraries)]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return described(error) + place
