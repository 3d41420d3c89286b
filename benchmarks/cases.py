"""The benchmark's tables. `ratio` is the peer's time over ours, unless a case says otherwise."""

import itertools
import os
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import torch

from benchmarks import (
    accuracy,
    baseline,
    calls,
    coverage,
    fields,
    growth,
    on_gpu,
    panels,
    passes,
    visits,
    waits,
    workloads,
)
from benchmarks.meter import Figures, isolated
from benchmarks.tools import Job, run_job
from khmm_torch.runtime.devices import is_gpu

Rows = Iterator[Figures]
NAMES = (
    "speed",
    "calls",
    "counts",
    "states",
    "threads",
    "scaling",
    "gradients",
    "study",
    "windows",
    "stream",
    "shapes",
    "files",
    "compile",
    "passes",
    "gaps",
    "baseline",
    "scorers",
    "fields",
    "sensors",
    "flag",
    "visits",
    "coverage",
    "panels",
    "waits",
    "gpu",
)
_SHOWN = ("seconds", "iterations", "rmse", "peak_gb", "gpu_gb")


class Cases:
    def __init__(self, device: str, scale: float, checkout: str | None = None) -> None:
        self._device, self._scale, self._checkout = device, scale, checkout
        self._done: dict[Job, Figures] = {}

    def speed(self) -> Rows:
        for trials, steps, tools in (
            (100, 1e5, ["two_step", "fit"]),
            (1, 1e6, ["two_step"]),
        ):
            peer = self._run("hmmlearn", trials, steps)
            for tool in ["hmmlearn", *tools]:
                yield _row(f"{tool}, {trials} × {steps:.0e}", self._run(tool, trials, steps), peer)
        if find_spec("dynamax"):
            yield _row(
                "dynamax, 5 × 1e+05", self._run("dynamax", 5, 1e5), self._run("hmmlearn", 5, 1e5)
            )
        ours, peer = (
            self._run(tool, 100, 1e5)["seconds_per_iteration"]
            for tool in ("baum_welch", "hmmlearn")
        )
        yield {"work": "one baum_welch iteration, 100 × 1e+05", **_against(ours, peer)}

    def calls(self) -> Rows:
        for name, states, trials, steps, batched in (
            ("one sequence of 1e+05", 5, 10, 1e5, False),
            ("one sequence of 1e+03", 5, 100, 1e3, False),
            ("2,000 × 500, X = 3", 3, 2000, 500, True),
        ):
            work = states, self._trials(trials), self._steps(steps), batched
            yield {"work": f"fit, {name}", **isolated(calls.fits, *work)}
        if "KHMM_REAL_DATA" in os.environ:
            folder = Path(os.environ["KHMM_REAL_DATA"], "sleep")
            yield {"work": "fit, pooled, sleep", **isolated(calls.sleep, folder)}
        for sparse in (False, True):
            name = "fit, pooled, X = 17, Y = 500, 2,000 × 12" + ", mostly zeros" * sparse
            yield {"work": name, **isolated(calls.panel, 17, 500, self._steps(2000), 12, sparse)}
        for name in ("viterbi", "smoothed"):
            yield {"work": f"{name}, 1e+06", **isolated(calls.decoding, name, self._steps(1e6))}

    def baseline(self) -> Rows:
        if self._checkout is None:
            raise ValueError("the case baseline needs baseline=FOLDER, another checkout to time")
        yield from baseline.against(Path(self._checkout), self._scale)

    def passes(self) -> Rows:
        yield from isolated(passes.against_the_peak, self._trials(10), self._steps(1e5))

    def gaps(self) -> Rows:
        """`ratio` is the time over that with visits two steps apart."""
        for gap in (100, 1000, 10_000, 100_000):
            figures = isolated(passes.across_gaps, max(2, round(gap * self._scale)))
            yield {"work": f"200 visits, {gap:,} steps apart", **figures}

    def counts(self) -> Rows:
        row = _row(
            "fit_counts, 1 × 1e+07, against 10 × hmmlearn at 1e+06", self._run("fit_counts", 1, 1e7)
        )
        yield row | _against(row["seconds"], 10 * self._run("hmmlearn", 1, 1e6)["seconds"])

    def states(self) -> Rows:
        for states, trials in ((10, 3), (20, 1), (50, 1)):
            peer = self._run("hmmlearn", trials, 1e5, states)
            for tool in ("hmmlearn", "fit"):
                yield _row(f"{tool}, X = {states}", self._run(tool, trials, 1e5, states), peer)

    def threads(self) -> Rows:
        """`ratio` is the time on one thread over that on two."""
        for tool, trials, steps, states in (
            ("two_step", 100, 1e5, 5),
            ("fit", 100, 1e5, 5),
            ("fit", 2000, 500, 3),
            ("baum_welch", 100, 1e5, 5),
            ("two_step", 1, 1e7, 5),
        ):
            job = self._job(tool, trials, steps, states)
            figures = isolated(growth.on_two_threads, job, threads=2)
            yield {"work": f"{tool}, {trials} × {steps:.0e}", **figures}

    def scaling(self) -> Rows:
        """`ratio` is the time of the work, over that of a tenth of it."""
        sizes = ((1, 1e6), (1, 1e7), (1000, 1e5))
        for tool, (trials, steps) in itertools.product(("two_step", "fit"), sizes):
            yield {
                "work": f"{tool}, {trials} × {steps:.0e}",
                **isolated(growth.against_tenths, self._job(tool, trials, steps)),
                "added_gb": self._run(tool, trials, steps)["added_gb"],
            }

    def gradients(self) -> Rows:
        """For an estimator, `ratio` is the time with the backward pass over that without."""
        for tool in ("two_step", "fit"):
            row = _row(f"{tool}+backward, 16 × 1e+05", self._run(f"{tool}+backward", 16, 1e5))
            yield row | {"ratio": row["seconds"] / self._run(tool, 16, 1e5)["seconds"]}
        for name in ("smoothed", "filtered"):
            figures = isolated(calls.decoder_gradient, name, 32, self._steps(200), 20)
            yield {"work": f"{name}+backward, 32 × 200, X = 20, against a loop", **figures}

    def study(self) -> Rows:
        trials, peer = self._trials(100), self._run("hmmlearn", 100, 1e5)
        settings = (f"trials={trials}", f"N={self._steps(1e5)}", f"device={self._device}")
        for name, cold in (("default study, compiling first", True), ("default study", False)):
            if not cold:
                workloads.command("study", *settings, "trials=1")
            figures = workloads.command("study", *settings, cold=cold)
            yield {
                "work": name,
                **figures,
                **_against(figures["seconds"], trials * peer["seconds"]),
            }

    def windows(self) -> Rows:
        kinds = [
            "paper's systems",
            "noisy sensor",
            "slow chain",
            "30 symbols",
            "sequences of 10, lopsided start",
        ]
        for kind, steps in [(kinds[0], 1e6), *((kind, 1e5) for kind in kinds)]:
            figures = isolated(
                workloads.windows_against_fit,
                kind,
                self._trials(100),
                self._steps(steps),
                threads=2,
            )
            yield {"work": f"{kind}, N = {steps:.0e}", **figures}

    def stream(self) -> Rows:
        yield from isolated(workloads.stream, self._steps(1e6))

    def shapes(self) -> Rows:
        for states, symbols, count, length in ((17, 500, 2000, 20), (5, 5, 1_000_000, 10)):
            figures = isolated(
                workloads.short_sequences, states, symbols, self._steps(count), length
            )
            yield {
                "work": f"X = {states}, Y = {symbols}, {count:,} sequences of {length}",
                **figures,
            }

    def files(self) -> Rows:
        """`ratio` is the time for ten million rows over that for one. The peer is `baseline`."""
        layouts = [
            "long",
            "shuffled",
            "timestamps",
            "gzip",
            "Parquet",
            "panel",
            "wide",
            "histories",
        ]
        for layout, method in [("long", "windows"), *((layout, "fit") for layout in layouts)]:
            ours, peers = [], []
            for rows in (1e6, 1e7):
                with tempfile.TemporaryDirectory() as folder:
                    files = isolated(workloads.write_table, Path(folder), self._steps(rows), layout)
                    run = partial(workloads.command, "cli", *files, "--method", method)
                    ours.append(run())
                    peers += [run(checkout=self._checkout)["seconds"]] if self._checkout else []
            row = {"work": f"khmm-fit --method {method}, {layout}, 1e+07 rows", **ours[1]}
            row["ratio"] = row["seconds"] / ours[0]["seconds"]
            if peers:
                row |= {"peer_seconds": peers[1], "speed_up": peers[1] / row["seconds"]}
            yield row

    def compile(self) -> Rows:
        for tool in ("fit", "two_step"):
            with (
                tempfile.TemporaryDirectory() as cache,
                patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
            ):
                for when in ("ever", "of a later process"):
                    figures = workloads.first_call(tool, self._steps(1e5))
                    yield {"work": f"first {tool} {when}", **figures}
        yield {"work": "khmm-fit on the example, against import torch", **workloads.start_up()}

    def scorers(self) -> Rows:
        yield from isolated(accuracy.on_scorers, _real_data("scorers", "scorers"), self._scale)

    def fields(self) -> Rows:
        yield from isolated(fields.on_fields, _real_data("fields", "sensors"), self._scale)

    def sensors(self) -> Rows:
        yield from isolated(accuracy.on_simulated, self._trials(20))
        yield from isolated(accuracy.with_independent_errors, self._trials(100), self._steps(1e5))
        for states in (25, 50):
            work = max(round(states * self._scale), 3), max(self._steps(150_000), 15_000)
            yield {"work": f"X = {states}", **isolated(accuracy.with_many_states, *work)}

    def flag(self) -> Rows:
        """`ratio` is the time of `fit` over that of all but its test of independence."""
        for states, trials, steps in (
            (5, 1, 1e3),
            (5, 20, 1e5),
            (2, 1000, 1e3),
            (5, 1000, 1e3),
            (10, 20, 1e4),
        ):
            work = states, self._trials(trials), self._steps(steps)
            yield {
                "work": f"X = {states}, {trials} × {steps:.0e}",
                **isolated(accuracy.flag, *work),
            }

    def visits(self) -> Rows:
        """In the rows of simulated patients, `ratio` is the time over that of a tenth of them."""
        if "KHMM_REAL_DATA" in os.environ and visits.has_msm():
            folder = Path(os.environ["KHMM_REAL_DATA"], "transplant")
            yield {
                "work": "fit_rates, transplant, beside msm",
                **isolated(visits.beside_msm, folder),
            }
        else:
            print("The row beside msm needs that R package, and KHMM_REAL_DATA with transplant/.")
        for patients in (10_000, 100_000):
            figures = isolated(visits.against_tenths, self._steps(patients))
            yield {"work": f"fit_rates, {patients:,} patients", **figures}

    def coverage(self) -> Rows:
        for name, design in coverage.DESIGNS.items():
            yield from isolated(coverage.rows_of, name, design, self._trials(2000))

    def panels(self) -> Rows:
        for name, design in panels.DESIGNS.items():
            yield from isolated(coverage.rows_of, name, design, self._trials(panels.trials(name)))
        yield isolated(panels.stiff, self._trials(200))

    def waits(self) -> Rows:
        if not find_spec("triton"):
            raise ValueError('the case waits needs Triton: pip install ".[gpu]"')
        yield from isolated(waits.counts, self._trials(100), self._steps(1e5))

    def gpu(self) -> Rows:
        if not is_gpu(device := torch.device(self._device)):
            raise ValueError("the case gpu needs device=cuda")
        sizes = [(tool, 100, 1e5) for tool in ("two_step", "fit", "baum_welch", "fit+backward")]
        for tool, trials, steps in [*sizes, ("two_step", 1, 1e7)]:
            work = tool, self._trials(trials), self._steps(steps), device
            yield from isolated(on_gpu.beside_peers, *work, threads=torch.get_num_threads())

    def _trials(self, trials: int) -> int:
        return max(1, round(trials * self._scale))

    def _steps(self, steps: float) -> int:
        return max(200, round(steps * self._scale))

    def _job(self, tool: str, trials: int, steps: float, states: int = 5) -> Job:
        device = "cpu" if tool in ("hmmlearn", "dynamax") else self._device
        return Job(tool, self._trials(trials), self._steps(steps), states, device)

    def _run(self, tool: str, trials: int, steps: float, states: int = 5) -> Figures:
        if (job := self._job(tool, trials, steps, states)) not in self._done:
            self._done[job] = isolated(run_job, job)
        return self._done[job]


def _against(seconds: float, peer_seconds: float) -> Figures:
    """A ratio comes with both of its times, so that it can be checked."""
    return {"seconds": seconds, "peer_seconds": peer_seconds, "ratio": peer_seconds / seconds}


def _real_data(case: str, folder: str) -> Path:
    if "KHMM_REAL_DATA" not in os.environ:
        raise ValueError(f"the case {case} needs KHMM_REAL_DATA to name a folder with {folder}/")
    return Path(os.environ["KHMM_REAL_DATA"], folder)


def _row(work: str, figures: Figures, peer: Figures | None = None) -> Figures:
    """`gain` is the mean log-likelihood, less the peer's."""
    row = {"work": work} | {name: figures[name] for name in _SHOWN if name in figures}
    if peer is not None and peer is not figures:
        row |= {"gain": figures["log_likelihood"] - peer["log_likelihood"]}
        row |= _against(figures["seconds"], peer["seconds"])
    return row
