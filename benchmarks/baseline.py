"""Another checkout of this package as the peer. Both are called by their public names alone."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from benchmarks.meter import Figures
from benchmarks.tools import paper_trials

_TURNS = 3
_SCRIPT = """
import sys, time, warnings, torch, khmm_torch
torch.set_num_threads(1)
warnings.simplefilter("ignore")
estimator, (y, sensor, initial) = getattr(khmm_torch, sys.argv[1]), torch.load(sys.argv[2])
estimator(y[:10], sensor[:10], initial[:10])
began = time.perf_counter()
estimator(y, sensor, initial)
print((time.perf_counter() - began) / len(y))
"""


def against(checkout: Path, tool: str, trials: int, steps: int) -> Figures:
    if not (checkout / "khmm_torch").is_dir():
        raise ValueError(f"baseline must name a checkout of this package, which {checkout} is not")
    y, truth = (batch := paper_trials(5, trials, steps)).y, batch.truth
    with tempfile.TemporaryDirectory() as folder:
        torch.save((y, *truth[1:]), data := Path(folder, "trials.pt"))

        def seconds(root: Path) -> float:
            line, settings = [sys.executable, "-c", _SCRIPT, tool, data], {"OMP_NUM_THREADS": "1"}
            settings["PYTHONPATH"] = str(root.resolve())
            return float(
                subprocess.check_output(list(map(str, line)), cwd=folder, env=os.environ | settings)
            )

        turns = [(seconds(Path(__file__).parents[1]), seconds(checkout)) for _ in range(_TURNS)]
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    return {"seconds": ours, "peer_seconds": theirs, "ratio": theirs / ours}
