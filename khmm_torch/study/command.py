"""The command khmm-sweep."""

import sys
from typing import Any

from omegaconf import DictConfig, OmegaConf

from khmm_torch.study.failures import AllTrialsFailedError
from khmm_torch.study.launch import run_with_hydra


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
    errors = runner.run(settings)
    print(report.rebuild(settings.out, identity.name))
    if not errors:
        return
    asked = len(wanted) * len(settings.shard_trials)
    cause = " ".join(errors.most_common(1)[0][0].split())
    advice = f"The same command with out={settings.out} tries them again"
    if errors.total() == asked:
        raise AllTrialsFailedError(f"every trial failed, most often with {cause}. {advice}")
    print(f"{errors.total()} of {asked} trials failed. {advice}", file=sys.stderr)


def main() -> None:
    advice = "Finished batches are stored: the same command with the same out= goes on from there"
    run_with_hydra("khmm-sweep", "sweep", run_study, advice)
