"""A study in TensorBoard."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter

from khmm_torch.runtime.private_torch import add_hparams_session
from khmm_torch.study.settings import Identity

_METRICS = ("median_rmse", "worst_rmse", "median_seconds", "flagged", "failed", "coverage")
_SETTINGS = ("X", "Y", "system", "seed", "persistence", "em_tolerance")


def write(
    folder: Path, identity: Identity, frame: pd.DataFrame, table: pd.DataFrame, images: list[Path]
) -> None:
    """Replace one study's logs. The step is N, and each method is a run."""
    shutil.rmtree(folder, ignore_errors=True)
    settings = {key: getattr(identity, key) for key in _SETTINGS}
    for method, rows in table.groupby("method"):
        with SummaryWriter(str(folder / "by_size" / method)) as writer:
            for row in rows.to_dict("records"):
                metrics = {name: row[name] for name in _METRICS if pd.notna(row[name])}
                for name, value in metrics.items():
                    writer.add_scalar(f"against_N/{name}", value, row["N"])
                trials = frame[(frame.method == method) & (row["N"] == frame.N)]
                for column in ("rmse", "seconds"):
                    if len(values := trials[column][trials[column] > 0]):
                        writer.add_histogram(
                            f"log10_{column}", np.log10(values.to_numpy()), row["N"], "auto"
                        )
    # The methods are columns, not rows: with over 40 runs TensorBoard starts with all hidden.
    for size, rows in table.dropna(subset="median_rmse").groupby("N"):
        columns = {
            f"{name}/{row['method']}": row[name]
            for name in ("median_rmse", "median_seconds")
            for row in rows.to_dict("records")
        }
        _write_session(folder / "table" / f"N{size}", settings | {"N": int(size)}, columns)
    with SummaryWriter(str(folder / "figures")) as writer:
        for image in images:
            writer.add_image(f"figures/{image.stem}", imread(image)[..., :3], dataformats="HWC")


def _write_session(folder: Path, settings: dict, metrics: dict[str, float]) -> None:
    """One row of the hyperparameter view.

    `add_hparams` would also declare the columns' values, and hide the rows of every other run.
    """
    with SummaryWriter(str(folder)) as writer:
        add_hparams_session(writer, settings, metrics)
        for name, value in metrics.items():
            writer.add_scalar(f"table_{name}", value)
