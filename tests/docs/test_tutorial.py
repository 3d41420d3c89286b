"""The tutorial and its example, block by block as a reader would, with fewer and shorter trials."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest
from reference import close, simulate

import khmm_torch as khmm

ROOT = Path(__file__).parents[2]


def test_one_lag_gives_the_moment_estimate_and_more_are_consistent():
    lagged = runpy.run_path(str(ROOT / "examples/longer_lags.py"))["lagged"]
    model, y = simulate(3, 3, 200_000, batch=2)
    close(lagged(y, *model[1:], 1), khmm.method_of_moments(y, model.sensor).transition, 1e-3)
    close(lagged(y, *model[1:]), model.transition, 0, 0.02)


@pytest.mark.slow
def test_the_tutorial(write_module, monkeypatch):
    from khmm_torch.study import figures

    monkeypatch.setattr(figures, "of_study", lambda *_: {})  # other tests draw those
    Path("examples").symlink_to(ROOT / "examples")
    text, module = (ROOT / "docs/own-study.md").read_text("utf-8"), ""
    for kind, block in re.findall(r"^```(.+?)\n(.*?)^```", text, re.S | re.M):
        if "mine.py" in kind:
            write_module(module := module + block)
        elif kind == "python":
            exec(block, {})
        else:
            _, script, *words = shlex.split(block.replace("\\\n", ""))
            smaller = ["trials=8", "N=2e4"] * script.endswith("sweep.py")
            monkeypatch.setattr(sys, "argv", [script, *words, *smaller])
            runpy.run_path(str(ROOT / script), run_name="__main__")
    assert [x for x in re.findall(r"`(outputs/\S+)`", text) if not Path(x).exists()] == []
    assert Path("outputs/slowing/slowing.pdf").exists()
    assert not list(Path("outputs").glob("*/results-before-*"))
    typed, example = (khmm.read_study(f"outputs/{x}") for x in ("slowing", "again"))
    close(typed.stay_error.tolist(), example.stay_error.tolist())
    ratios = pd.read_csv("outputs/slowing/summary.csv").set_index("system_options.pace").loc[0.01]
    moments, _, _, longer = ratios.rmse_ratio
    assert 1 < longer < moments / 2
    ring = pd.read_csv("outputs/ring/summary.csv").rmse_ratio[1:].tolist()
    assert min(ring) < min(ring[0], ring[-1])
