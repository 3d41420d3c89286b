"""`fit_rates` beside R's msm, and on ever more patients."""

import shutil
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import khmm_torch as khmm
from benchmarks.meter import Figures, in_turns

_ONE_WAY = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1], [0, 0, 0, 0]])
_KNOWN, _HEALTHY, _DEAD = np.where(_ONE_WAY, np.nan, 0), [1, 0, 0, 0], [3]
# One fit for each line of input, so that R's start-up is not timed. The start is its manual's.
_MSM = """
suppressMessages(library(msm))
visits <- read.csv("visits.csv")
sensor <- unname(as.matrix(read.csv("sensor.csv", row.names = 1)))
start <- rbind(c(0, 0.148, 0, 0.0171), c(0, 0, 0.202, 0.081), c(0, 0, 0, 0.126), 0)
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  fit <- msm(state ~ years, patient, visits, start, ematrix = sensor, deathexact = 4,
             fixedpars = 6:9)
  writeLines(format(-fit$minus2loglik / 2, digits = 15))
  flush(stdout())
}
"""
_PROGRESSION = khmm.RateModel(
    torch.tensor([[0, 0.1, 0, 0.04], [0, 0, 0.25, 0.1], [0, 0, 0, 0.3], [0, 0, 0, 0]]),
    [[0.95, 0.05, 0, 0], [0.15, 0.75, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]],
    torch.tensor(_HEALTHY),
    exact_entry=_DEAD,
)
_VISITS = 6


def has_msm() -> bool:
    if not shutil.which("Rscript"):
        return False
    return not subprocess.run(["Rscript", "-e", "library(msm)"], capture_output=True).returncode


def beside_msm(folder: Path) -> Figures:
    """Both compute their errors. `gain` is our log-likelihood less msm's."""
    patients = [rows for _, rows in pd.read_csv(folder / "visits.csv").groupby("patient")]
    y, times = [x["state"].to_numpy() - 1 for x in patients], [x["years"].values for x in patients]
    sensor, pipe = khmm.read_sensor(folder / "sensor.csv").matrix, subprocess.PIPE
    command = ["Rscript", "-e", _MSM]
    with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True) as session:

        def peer() -> float:
            assert session.stdout
            print(file=session.stdin, flush=True)
            return float(session.stdout.readline())

        (ours, theirs), figures = in_turns(lambda: _one_way(y, times, sensor), peer)
    return figures | {"gain": ours - theirs}


def against_tenths(patients: int) -> Figures:
    """Every gap is distinct, so none shares its matrix. The peer is the mean of the ten tenths."""
    gaps = np.random.default_rng(0).uniform(0.5, 2.5, (patients, _VISITS))
    y, times = khmm.sample_visits(_PROGRESSION, torch.from_numpy(gaps.cumsum(1)), seed=0)
    sensor, tenths = _PROGRESSION.sensor, list(zip(y.chunk(10), times.chunk(10), strict=True))
    figures = in_turns(
        lambda: _one_way(y, times, sensor), lambda: [_one_way(*x, sensor) for x in tenths]
    )[1]
    seconds, tenth = figures["seconds"], figures["peer_seconds"] / len(tenths)
    return {"seconds": seconds, "peer_seconds": tenth, "ratio": seconds / tenth}


def _one_way(y: Any, times: Any, sensor: Any) -> float:
    estimate = khmm.fit_rates(
        y, times, sensor, _HEALTHY, pooled=True, known=_KNOWN, exact_entry=_DEAD
    )
    estimate.interval()
    return float(estimate.log_likelihood)
