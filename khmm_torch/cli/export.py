"""The folder that khmm-fit writes with --out."""

import json
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from khmm_torch.cli import pictures, tables
from khmm_torch.cli.answer import Answer
from khmm_torch.cli.data import Data
from khmm_torch.cli.fitting import Fits
from khmm_torch.io.containers import split_parts
from khmm_torch.runtime.storage import write_text

_ALWAYS = ("intervals.csv", "estimate.json", "estimate.npz", "decoded.csv")
_FILES = {  # that an answer has with each key
    "transition": ("transition.csv", "stationary.csv", "transition.png"),
    "rates": ("rates.csv", "rates.png"),
    "groups": ("groups.csv", "groups.npz", "groups.png"),
    "covariates": ("covariates.csv",),
    "periods": ("periods.csv", "covariates.csv"),
    "initial_odds_ratios": ("first_states.csv",),
    "time_in_state": ("time_in_state.csv",),
    "prevalence": ("prevalence.csv", "prevalence.png"),
}


def require_free(options: Namespace) -> None:
    folder: Path = options.out
    if any(place.is_file() for place in (folder, *folder.parents)):
        raise ValueError(f"--out needs a folder, but {folder} is a file or lies under one")
    keys = {
        "rates" if options.time_column else "transition": True,
        "groups": options.group_column,
        "covariates": options.covariate,
        "periods": options.cuts,
        "initial_odds_ratios": options.initial_covariates,
        "time_in_state": options.time_in_state is not None,
        "prevalence": options.prevalence is not None,
    }
    names = [*(x for key in keys if keys[key] for x in _FILES[key]), *_ALWAYS, *_earlier(folder)]
    given = [options.observations, *options.more, options.sensor, options.calibration]
    inputs = {split_parts(x)[0].resolve() for x in (*given, options.known, options.start) if x}
    for file in (folder / name for name in names if (folder / name).exists()):
        if file.resolve() in inputs:
            raise ValueError(f"{file} is an input, and would be replaced: choose another --out")
        if not options.overwrite:
            raise ValueError(f"{file} already exists: choose another --out, or use --overwrite")


def write(folder: Path, answer: Answer, fits: Fits, decoded: Data | None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    stale = set(_earlier(folder)) - set(_files_of(answer))
    for name, rows in tables.tables_of(answer).items():
        tables.write_csv(folder / name, rows)
    write_text(folder / "estimate.json", json.dumps(answer, indent=1))
    fits.pooled.estimate.save(folder / "estimate.npz")
    picture = "rates.png" if "rates" in answer else "transition.png"
    pictures.save_picture(folder / picture, answer, fits.pooled.estimate)
    if fits.pooled.prevalence is not None:
        pictures.save_prevalence(folder / "prevalence.png", answer, fits.pooled.prevalence)
    if fits.groups:
        fits.groups.estimate.save(folder / "groups.npz")
        pictures.save_groups(folder / "groups.png", answer, fits.groups.estimate)
    if decoded is not None:
        tables.write_csv(folder / "decoded.csv", tables.decoded(answer, fits, decoded))
    for name in stale | ({"decoded.csv"} if decoded is None else set()):
        (folder / name).unlink(missing_ok=True)


def _files_of(answer: Answer) -> list[str]:
    return [name for key, names in _FILES.items() if key in answer for name in names]


def _earlier(folder: Path) -> list[str]:
    """The files of the answer that the folder holds. Others of those names are the user's own."""
    with suppress(OSError, ValueError, TypeError):
        return _files_of(json.loads((folder / "estimate.json").read_bytes()))
    return []
