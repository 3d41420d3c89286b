"""Starting a command under Hydra."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from khmm_torch.cli.console import one_line_errors
from khmm_torch.runtime.private_hydra import parse_overrides, with_parser_class
from khmm_torch.runtime.text import printable
from khmm_torch.study.failures import AllTrialsFailedError, release

Task = Callable[[DictConfig], None]
_PACKAGED = Path(__file__).with_name("conf")
_CONFIGS = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "conf"
_MULTIRUN = {"-m", "--multirun", "hydra.mode=MULTIRUN"}


def run_with_hydra(command: str, config_name: str, task: Task, advice: str = "") -> None:
    # Hydra then passes errors on, instead of printing its own traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    guard = partial(_exiting_in_one_line, command, advice)
    # A single run fails before Hydra can add a line; a sweep first goes on with its other jobs.
    task = _releasing(task) if _MULTIRUN & set(sys.argv) else guard()(task)
    with guard(), with_parser_class(_LazyHelpParser):
        _complete(sys.argv)
        hydra.main(str(_CONFIGS), config_name, version_base="1.3")(task)()


class _LazyHelpParser(argparse.ArgumentParser):
    """Hydra 1.3 gives one flag a help that is no string, which Python 3.14 refuses to add."""

    def add_argument(self, *flags: Any, **options: Any) -> argparse.Action:
        text = options.pop("help", None)
        action = super().add_argument(*flags, **options)
        action.help = text
        return action


@contextmanager
def _exiting_in_one_line(command: str, advice: str) -> Iterator[None]:
    with one_line_errors(command, HydraException, OmegaConfBaseException, advice=advice):
        try:
            yield
        except AllTrialsFailedError as error:
            print(f"{command}: {printable(str(error))}", file=sys.stderr)
            raise SystemExit(1) from None


def _releasing(task: Task) -> Task:
    """Hydra keeps a failed job's error, and so its tensors, while the other jobs run."""

    @wraps(task)
    def job(config: DictConfig) -> None:
        try:
            task(config)
        except Exception as error:
            release(error)
            raise

    return job


def _complete(arguments: list[str]) -> None:
    """Add the overrides that follow from the others, which Hydra's defaults cannot express."""
    places = [i for i, text in enumerate(arguments) if i and "=" in text and text[0] != "-"]
    for i in places:
        # No config lists a function's options, so they need no plus.
        text = re.sub(r"^\+*(?=(method|system|metric)_options[.=])", "++", arguments[i])
        # In Hydra's grammar no word of a key begins with a digit.
        arguments[i] = re.sub(r"^([+~]+method_options\.)2S", r"\1_2S", text)
    # A job of --multirun sees only its own values, but must know in which its siblings differ.
    if swept := _swept([arguments[i] for i in places]):
        arguments.insert(places[0], f"+swept={swept}")
    if "hydra/launcher=submitit_slurm" in arguments:
        arguments.insert(places[0], "resources=slurm_gpu")


def _swept(arguments: list[str]) -> list[str]:
    return [x.key_or_group for x in map(_parsed, arguments) if x.is_sweep_override()]


def _parsed(argument: str) -> Any:
    try:
        return parse_overrides([argument])[0]
    except OverrideParseException as error:
        key, _, value = argument.partition("=")
        cause = str(error).strip().splitlines()[0]
        raise ValueError(
            f"Hydra cannot read {argument} ({cause}). A value that is text, with accents, spaces "
            f"or punctuation, needs two kinds of quotes: \"{key}='{value}'\""
        ) from None


class Swept(NamedTuple):
    """The `keys` that a sweep goes through, and all in which its jobs may `differ` as a result.

    `choices` has this job's file of each swept config group. Such a file may set anything.
    """

    keys: list[str]
    differ: list[str]
    choices: dict[str, list[str]]


def swept_in(config: DictConfig) -> Swept:
    hydra_config = HydraConfig.get()
    in_a_file = hydra_config.sweeper.params if hydra_config.mode == RunMode.MULTIRUN else None
    keys = [*config.get("swept", ()), *_swept([f"{x}={y}" for x, y in (in_a_file or {}).items()])]
    choices = {x: [str(name)] for x, name in hydra_config.runtime.choices.items() if x in keys}
    written: Any = OmegaConf.to_container(config)
    differ = keys + [key for key, value in written.items() if keys and "${" in str(value)]
    if {"system", "transition", "sensor"} & set(keys):
        differ += ["X", "Y", "system", "system_options", "transition", "sensor", "initial"]
    return Swept(keys, [*written] if choices else differ, choices)
