"""The examples, run small, and every example in the docs."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import khmm_torch as khmm

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Its blocks depend on each other, so test_tutorial.py runs them.
RUN_APART = [page for page in PAGES if page.name != "own-study.md"]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_gradient_predicts_the_effect_of_a_sensor_error(tmp_path):
    curves = {k: np.array(v) for k, v in example("sensor_error")["main"](30_000, tmp_path).items()}
    shift, miss = (
        abs(curves["refitted"] - curves["refitted"][4]),
        abs(curves["refitted"] - curves["predicted"]),
    )
    assert (miss[[3, 5]] < 0.1 * shift[[3, 5]]).all()
    distance = abs(curves["refitted"] - curves["truth"])
    assert distance[4] < 0.3 * distance[[0, -1]].min()
    assert (tmp_path / "sensor_error.png").exists()


@pytest.mark.slow
def test_calibration_finds_the_error_rates(tmp_path):
    script = example("calibrate_sensor")
    history = script["main"](40_000, 100, tmp_path)
    assert history["loss"][-1] < 1e-3 * history["loss"][0]
    first, last = (
        abs(np.array(history["rates"][i]) - script["ERROR_RATES"].numpy()).max() for i in (0, -1)
    )
    assert last < 0.025 < 0.15 < first


@pytest.mark.slow
def test_the_network_learns_the_levels(tmp_path):
    with torch.random.fork_rng():
        history = example("train_network")["main"](400, 25, tmp_path)
    assert history["dynamics"][-1] < 1.1 * history["floor"][0] < 0.5 * history["dynamics"][0]
    assert history["levels"][-1] < 0.25 * history["levels"][0]


@pytest.mark.slow
def test_simulation_confirms_the_optimised_thresholds(tmp_path):
    found = example("design_quantiser")["main"](10_000, 300, tmp_path)
    bound = found["bound"]
    assert len(bound) < 200
    assert found["unquantised"][0] < bound[-1] < 0.7 * bound[0]
    assert found["simulated"] == pytest.approx([bound[0], bound[-1]], rel=0.07)


def test_the_sample_files_are_what_their_script_writes(tmp_path):
    example("make_sample")["main"](tmp_path)
    written, kept = (sorted(x.glob("*.csv")) for x in (tmp_path, ROOT / "examples"))
    assert [x.read_text() for x in written] == [x.read_text() for x in kept]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [p for p in RUN_APART if blocks(p, "python")], ids=lambda p: p.name
)
def test_python_in_the_docs_runs(page, checkout):
    scope = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), scope)
    assert any(isinstance(value, khmm.Estimate | khmm.RateEstimate) for value in scope.values())


COMMANDS = [
    shlex.split(line, comments=True)
    for page in RUN_APART
    for block in blocks(page, "sh")
    for line in block.replace("\\\n", "").splitlines()
]


@pytest.mark.parametrize("words", [w for w in COMMANDS if w[:1] == ["khmm-fit"]], ids=" ".join)
def test_fit_commands_in_the_docs_run(words, checkout, monkeypatch, capsys):
    from khmm_torch.cli.command import main

    monkeypatch.setattr(sys, "argv", words)
    main()
    assert "faulty" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [w[1:] for w in COMMANDS if "scripts/sweep.py" in w], ids=" ".join
)
def test_study_commands_in_the_docs_have_valid_settings(words, checkout, monkeypatch):
    """They take minutes, so each job stops once its settings are checked."""
    from khmm_torch.study import command

    jobs = []
    monkeypatch.setattr("khmm_torch.study.runner.run", jobs.append)
    monkeypatch.setattr(sys, "argv", [word for word in words if not word.startswith("hydra")])
    command.main()
    assert jobs


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_everything_public():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: khmm_torch\.(\w+)$", text, re.M)) == sorted(khmm.__all__)


def test_every_ratio_of_the_performance_page_follows_from_its_own_times():
    ratios = 0
    for table in re.findall(
        r"(?:^\|.*\n)+", (ROOT / "docs/performance.md").read_text("utf-8"), re.M
    ):
        header, _, *rows = ([x.strip() for x in row.split("|")] for row in table.splitlines())
        for row in rows if "Times faster" in header else ():
            ours, peer, ratio = (
                float(row[header.index(name)].replace(",", ""))
                for name in ("Seconds", "hmmlearn, seconds", "Times faster")
            )
            assert ratio == pytest.approx(peer / ours, rel=0.04), row
            ratios += 1
    assert ratios >= 9


def test_the_interface_page_names_everything_public():
    text = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    assert [name for name in khmm.__all__ if f"`{name}" not in text] == []
    assert [flag.name for flag in khmm.Status if f"`{flag.name}`" not in text] == []
