"""The command khmm-sweep."""

import sys
from dataclasses import replace
from typing import Any

from omegaconf import DictConfig, OmegaConf

from khmm_torch.study.failures import AllTrialsFailedError
from khmm_torch.study.launch import run_with_hydra, swept_in


def run_study(config: DictConfig) -> None:
    # Imported here, so that --help and a launcher's parent process need not wait for torch.
    from khmm_torch.runtime.storage import write_text
    from khmm_torch.study import report, runner, store
    from khmm_torch.study.settings import checked_settings

    values: Any = OmegaConf.to_container(config, resolve=True)
    swept = swept_in(config)
    values.pop("swept", None)
    settings = checked_settings(values, swept.keys)
    identity, request = settings.identity, replace(settings.request, choices=swept.choices)
    if not {"methods", "method_options"} & {key.partition(".")[0] for key in swept.differ}:
        # Otherwise another job may bring it.
        report.require_reference(settings.reference, [request, *store.asked_for(settings.out)])
    changed = store.register(settings.out, request, swept.differ)
    for name in changed:
        print(f"{name} has changed, so its earlier results are set aside", file=sys.stderr)
    where = runner.environment(settings.device)
    values |= {"X": identity.X, "Y": identity.Y, "environment": where}
    write_text(settings.out / "config.yaml", OmegaConf.to_yaml(values))
    print("device: {device} ({hardware}, CPU threads: {threads})".format(**where), file=sys.stderr)
    print(f"storing results in {settings.out}", file=sys.stderr)
    errors = runner.run(settings)
    print(report.rebuild(settings.out, None if changed else identity.name))
    if not errors:
        return
    asked = len(request.requested) * len(settings.shard_trials)
    cause = " ".join(errors.most_common(1)[0][0].split())
    advice = f"The same command with out={settings.out} tries them again"
    if errors.total() == asked:
        raise AllTrialsFailedError(f"every trial failed, most often with {cause}. {advice}")
    print(f"{errors.total()} of {asked} trials failed. {advice}", file=sys.stderr)


def main() -> None:
    advice = "Finished batches are stored: the same command with the same out= goes on from there"
    run_with_hydra("khmm-sweep", "sweep", run_study, advice)
