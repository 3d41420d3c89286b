"""A study in TensorBoard."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter

from khmm_torch.runtime.private_torch import add_hparams_session
from khmm_torch.study.calls import as_text, file_name
from khmm_torch.study.summary import variants

_SCALARS = ("rmse_ratio", "worst_rmse", "flagged", "failed", "coverage")


def write(
    folder: Path,
    settings: dict[str, Any],
    frame: pd.DataFrame,
    table: pd.DataFrame,
    metrics: list[str],
) -> None:
    """Replace one study's logs. The step is N, and each method is a run."""
    shutil.rmtree(folder, ignore_errors=True)
    columns, table = ["rmse", "seconds", *metrics], table.assign(variant=variants(table))
    medians = [f"median_{x}" for x in columns]
    for method, rows in table.groupby("variant"):
        with SummaryWriter(str(folder / "by_size" / file_name(method))) as writer:
            for row in rows.to_dict("records"):
                for name in (x for x in (*medians, *_SCALARS) if pd.notna(row[x])):
                    writer.add_scalar(f"against_N/{name}", row[name], row["N"])
                trials = frame[(frame.variant == method) & (row["N"] == frame.N)]
                _write_histograms(writer, trials[columns], row["N"])
    for size, rows in table.dropna(subset="median_rmse").groupby("N"):
        _write_table(folder / "table", settings | {"N": int(size)}, rows, medians)


def _write_table(
    folder: Path, settings: dict[str, Any], table: pd.DataFrame, medians: list[str]
) -> None:
    """A row of hyperparameters for one size, or one for each set of a method's options.

    The methods are columns, not rows: with over 40 runs TensorBoard starts with all hidden.
    """
    rows, name = table.to_dict("records"), f"N{settings['N']}"
    plain = [row for row in rows if row["variant"] == row["method"]]
    varied = {f"{name}-{x['variant']}": x for x in rows if x["variant"] != x["method"]}
    for run, own in (varied or {name: plain[0]}).items():
        options = {key: x for key, x in own.items() if key.startswith("method_options.")}
        given = {key: _plain(x) for key, x in (settings | options).items() if x is not None}
        # A method that ran with options and without needs a column for each.
        columns = {x["method"]: x for x in plain}
        columns[own["method"] + "(...)" * bool(varied)] = own
        cells = {f"{x}/{method}": row[x] for x in medians for method, row in columns.items()}
        _write_session(folder / file_name(run), given, dict(pd.Series(cells).dropna()))


def _plain(value: Any) -> Any:
    return value if isinstance(value, int | float) else as_text(value)


def write_images(folder: Path, images: list[Path]) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with SummaryWriter(str(folder)) as writer:
        for image in images:
            pixels = imread(image)[..., :3]
            writer.add_image(f"{folder.name}/{image.stem}", pixels, dataformats="HWC")


def _write_histograms(writer: SummaryWriter, trials: pd.DataFrame, size: int) -> None:
    """A user's metric may be zero or negative, and so keeps its scale."""
    for column, values in trials.items():
        if column in ("rmse", "seconds"):
            column, values = f"log10_{column}", np.log10(values[values > 0])
        if len(values := values[np.isfinite(values)]):
            writer.add_histogram(column, values.to_numpy(), size, "sqrt")


def _write_session(folder: Path, settings: dict, metrics: dict[str, float]) -> None:
    """One row of the hyperparameter view.

    `add_hparams` would also declare the columns' values, and hide the rows of every other run.
    """
    with SummaryWriter(str(folder)) as writer:
        add_hparams_session(writer, settings, metrics)
        for name, value in metrics.items():
            writer.add_scalar(f"table_{name}", value)
