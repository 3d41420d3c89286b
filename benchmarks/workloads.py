"""Measurements on other data than the study's trials."""

import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import torch

import khmm_torch as khmm
from benchmarks.meter import Figures, in_turns, measured
from khmm_torch.data.arguments import normalised
from khmm_torch.runtime.devices import CPU
from khmm_torch.runtime.memory import GIGABYTE

_FIRST_CALL = """
import sys, time, torch
y, sensor = torch.randint(5, [int(sys.argv[2])]), torch.eye(5).double() / 2 + 0.1
began = time.perf_counter()
import khmm_torch
getattr(khmm_torch, sys.argv[1])(y, sensor)
print(time.perf_counter() - began)
"""


def command(
    module: str, *arguments: str, cold: bool = False, checkout: str | None = None
) -> Figures:
    """A command from start to exit, of this `checkout` or another. A `cold` one must compile."""
    line = [
        sys.executable,
        "-c",
        f"from khmm_torch.{module}.command import main; main()",
        *arguments,
    ]
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
        environment = os.environ | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        environment |= {"PYTHONPATH": str(Path(checkout).resolve())} if checkout else {}
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(
            line, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=log
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read().decode(errors="replace"))
    return {"seconds": time.perf_counter() - began, "peak_gb": peak / GIGABYTE}


def first_call(name: str, steps: int) -> Figures:
    """In a new process: `seconds` begin once torch is imported."""
    began, line = time.perf_counter(), [sys.executable, "-W", "ignore", "-c", _FIRST_CALL]
    seconds = float(subprocess.check_output([*line, name, str(steps)]))
    return {"seconds": seconds, "process_seconds": time.perf_counter() - began}


def start_up() -> Figures:
    """`ratio` is the time of khmm-fit on the example, over that of importing torch."""
    examples = Path(__file__).parents[1] / "examples"
    files = [str(examples / "observations.csv"), "--sensor", str(examples / "sensor.csv")]
    scripts = (["from khmm_torch.cli.command import main; main()", *files], ["import torch"])
    ours, peer = (partial(subprocess.check_output, [sys.executable, "-c", *x]) for x in scripts)
    figures = in_turns(ours, peer)[1]
    return figures | {"ratio": 1 / figures["ratio"]}


def write_table(folder: Path, rows: int, layout: str) -> list[str]:
    """Files for khmm-fit with so many rows in one layout, and its arguments."""
    model, path = khmm.random_hmm(5, 5, seed=0), folder / "y"
    count, steps = {"panel": (rows // 5, 5), "wide": (rows, 4), "histories": (rows, 8)}.get(
        layout, (100, rows // 100)
    )
    y = khmm.sample(model._replace(initial=model.initial.expand(count, -1)), steps, seed=0).numpy()
    if layout == "wide":
        table = pd.DataFrame(y).add_prefix("w").rename_axis("id").reset_index()
    elif layout == "histories":
        table = pd.DataFrame({"history": (y.astype(np.uint8) + ord("0")).view(f"S{steps}")[:, 0]})
        table = table.history.str.decode("ascii").to_frame()
    else:
        sequence, step = np.indices(y.shape).reshape(2, -1)
        when = np.datetime64("2024-01-01T00:00") + step if layout == "timestamps" else step
        table = pd.DataFrame({"sequence": sequence, "step": when, "symbol": y.ravel()})
    if layout == "Parquet":
        table.to_parquet(path)
    else:
        table = table.sample(frac=1, random_state=0) if layout == "shuffled" else table
        table.to_csv(path, index=False, compression="gzip" if layout == "gzip" else None)
    np.savetxt(folder / "sensor.csv", np.asarray(model.sensor), delimiter=",")
    return [str(path), "--sensor", str(folder / "sensor.csv")]


def stream(chunk: int) -> list[Figures]:
    """Count 1,000 chunks of one sequence, with fits along the way. Times include the sampling."""
    model, counts, rows = khmm.random_hmm(5, 5, seed=0), khmm.WindowCounts(5), []
    seeds, state = iter(range(1000)), [model.initial]

    def feed(chunks: int) -> khmm.Estimate:
        for seed in itertools.islice(seeds, chunks):
            y, path = khmm.sample(
                model._replace(initial=state[0]), chunk, seed=seed, return_states=True
            )
            counts.update(y)
            state[0] = model.transition[path[-1]]
        return khmm.fit_counts(counts, np.asarray(model.sensor))

    for chunks in (1, 9, 90, 900):
        estimate, figures = measured(partial(feed, chunks), CPU, most=1)
        error, steps = float(_rmse(estimate, model)), int(counts.observed)
        rows.append(
            {
                "work": f"N = {steps:g}",
                "peak_gb": figures["peak_gb"],
                "rmse": error,
                "rmse_root_n": error * steps**0.5,
            }
        )
    return rows


def windows_against_fit(kind: str, trials: int, steps: int) -> Figures:
    model = khmm.random_hmm(
        5,
        30 if kind == "30 symbols" else 5,
        batch=trials,
        seed=0,
        system="noisy" if kind == "noisy sensor" else "paper",
    )
    if kind == "slow chain":
        model = model._replace(transition=model.transition.lerp(torch.eye(5).double(), 0.95))
    if pooled := kind.startswith("sequences of 10"):
        start = torch.tensor([0.8, 0.05, 0.05, 0.05, 0.05]).expand(trials, steps // 10, 5)
        y = khmm.sample(
            khmm.HMM(model.transition[:, None], model.sensor[:, None], start), 10, seed=1
        )
    else:
        y = khmm.sample(model, steps + 1, seed=1)
    sensor, y = np.asarray(model.sensor), y.to(torch.int8)
    windows = khmm.fit_counts(khmm.WindowCounts(sensor.shape[-1]).update(y, pooled=pooled), sensor)
    best, (lower, upper) = khmm.fit(y, sensor, pooled=pooled), windows.interval()
    errors = [float(_rmse(estimate, model).quantile(0.5)) for estimate in (windows, best)]
    covered = (lower <= model.transition) & (model.transition <= upper)
    return {
        "rmse": errors[0],
        "fit_rmse": errors[1],
        "rmse_ratio": errors[0] / errors[1],
        "coverage": float(covered.double().mean()),
    }


def short_panel(
    states: int, symbols: int, count: int, length: int, sparse: bool
) -> tuple[khmm.HMM, torch.Tensor]:
    """A `sparse` sensor is mostly zeros."""
    model, generator = khmm.random_hmm(states, symbols, seed=0), np.random.default_rng(0)
    if sparse:
        weights = generator.random((states, symbols)) * (generator.random((states, symbols)) < 0.1)
        model = model._replace(sensor=normalised(torch.from_numpy(weights)))
    copies = model._replace(initial=model.initial.expand(count, -1))
    return model, khmm.sample(copies, length, seed=0)


def short_sequences(states: int, symbols: int, count: int, length: int) -> Figures:
    """`fit` with its errors, beside our own EM. A large alphabet gets a mostly zero sensor."""
    model, y = short_panel(states, symbols, count, length, symbols > 100)
    khmm.fit(y[:6000], model.sensor, pooled=True)

    def work() -> tuple[khmm.Estimate, torch.Tensor]:
        return (estimate := khmm.fit(y, model.sensor, pooled=True)), estimate.stderr

    (estimate, _), figures = measured(work, CPU, most=1)
    em = khmm.baum_welch(y, model.sensor, pooled=True, tolerance=1e-4)
    return figures | {
        "rmse": float(_rmse(estimate, model)),
        "gain": float(estimate.log_likelihood - em.log_likelihood),
    }


def _rmse(estimate: khmm.Estimate, model: khmm.HMM) -> torch.Tensor:
    return (estimate.transition - model.transition).square().mean((-2, -1)).sqrt()
