"""The command khmm-sweep."""

import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from khmm_torch.cli.console import one_line_errors

_PACKAGED = Path(__file__).with_name("conf")
_CONFIGS = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "conf"


def run_study(config: DictConfig) -> None:
    # Imported here, so that --help and a launcher's parent process need not wait for torch.
    from khmm_torch.runtime.storage import write_text
    from khmm_torch.study import report, runner, store
    from khmm_torch.study.settings import checked_settings

    values: Any = OmegaConf.to_container(config, resolve=True)
    swept = values.pop("swept", [])
    settings = checked_settings(values)
    identity = settings.identity
    wanted = {
        (size, method): settings.trials for size in settings.sizes for method in settings.methods
    }
    store.register(settings.out, identity, wanted, swept)
    values |= {"X": identity.X, "Y": identity.Y, "environment": runner.environment(settings.device)}
    write_text(settings.out / "config.yaml", OmegaConf.to_yaml(values))
    print(f"storing results in {settings.out}", file=sys.stderr)
    runner.run(settings)
    print(report.rebuild(settings.out, identity.name))


def run_with_hydra(
    command: str, config_name: str, task: Callable[[DictConfig], None], advice: str = ""
) -> None:
    # Hydra then passes errors on, instead of printing its own traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    guard = partial(one_line_errors, command, HydraException, OmegaConfBaseException, advice=advice)
    # A single run fails before Hydra can add a line; a sweep first goes on with its other jobs.
    if not {"-m", "--multirun"} & set(sys.argv):
        task = guard()(task)
    with guard():
        _complete(sys.argv)
        hydra.main(str(_CONFIGS), config_name, version_base="1.3")(task)()


def main() -> None:
    advice = "Finished batches are stored: the same command with the same out= goes on from there"
    run_with_hydra("khmm-sweep", "sweep", run_study, advice)


def _complete(arguments: list[str]) -> None:
    """Add the overrides that follow from the others, which Hydra's defaults cannot express."""
    places = [i for i, text in enumerate(arguments) if i and "=" in text and text[0] != "-"]
    overrides = OverridesParser.create().parse_overrides([arguments[i] for i in places])
    # A job of --multirun sees only its own values, but must know in which its siblings differ.
    swept = [override.key_or_group for override in overrides if override.is_sweep_override()]
    if {"system", "experiment", "transition", "sensor"} & set(swept):
        swept += ["X", "Y", "system", "transition", "sensor", "initial"]
    if swept:
        arguments.insert(places[0], f"+swept={swept}")
    if "hydra/launcher=submitit_slurm" in arguments:
        arguments.insert(places[0], "resources=slurm_gpu")
