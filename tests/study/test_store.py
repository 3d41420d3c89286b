import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from khmm_torch.study import trials

STUDY = ("X=3", "Y=3", "N=[500,3000]", "trials=12", "methods=[MM,2S,EM]")


def start(*settings):
    script = Path(__file__).parents[2] / "scripts/sweep.py"
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    # A suite that runs in the background ignores Ctrl-C, and the study would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        return subprocess.Popen([sys.executable, script, *settings], env=environment, **pipes)
    finally:
        signal.signal(signal.SIGINT, before)


def finish(process):
    errors = process.communicate(timeout=280)[1]
    assert process.returncode == 0, errors


@pytest.fixture
def equals_plain_run(sweep, tmp_path_factory):
    def check(folder):
        plain = tmp_path_factory.getbasetemp() / "plain"
        sweep(*STUDY, f"out={plain}")
        actual, expected = (
            pd.read_csv(x / "results.csv").drop(columns="seconds") for x in (folder, plain)
        )
        pd.testing.assert_frame_equal(actual, expected, rtol=1e-12, atol=1e-9)

    return check


def stored_rows(folder):
    return sum(len(json.loads(file.read_text())["rows"]) for file in folder.glob("parts/*.json"))


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_a_stopped_study_resumes(sweep, equals_plain_run, tmp_path, stop):
    process = start(*STUDY, "batch=1", f"out={tmp_path}")
    while stored_rows(tmp_path) < 9 and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1]
    assert 9 <= stored_rows(tmp_path) < 72
    sweep(*STUDY, f"out={tmp_path}")
    assert stored_rows(tmp_path) == 72
    equals_plain_run(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["submitit_local", "joblib"])
def test_shards_that_run_at_once_equal_the_plain_run(equals_plain_run, tmp_path, launcher):
    finish(
        start(
            "--multirun",
            *STUDY,
            f"hydra/launcher={launcher}",
            "shards=2",
            "shard=0,1",
            f"out={tmp_path}",
        )
    )
    assert stored_rows(tmp_path) == 72
    equals_plain_run(tmp_path)


def test_a_full_disk_loses_only_its_batch(sweep, equals_plain_run, tmp_path, monkeypatch, capsys):
    def sync(_):
        if stored_rows(tmp_path):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        with pytest.raises(SystemExit, match="1"):
            sweep(*STUDY, f"out={tmp_path}")
    assert "No space left" in capsys.readouterr().err
    assert len(list((tmp_path / "parts").iterdir())) == 1
    sweep(*STUDY, f"out={tmp_path}")
    equals_plain_run(tmp_path)


def test_a_larger_study_computes_only_what_is_new(sweep, equals_plain_run, tmp_path):
    sweep(*STUDY, "N=500", "trials=5", "methods=[MM,EM]", f"out={tmp_path}")
    sweep(*STUDY, f"out={tmp_path}")
    assert stored_rows(tmp_path) == 72
    equals_plain_run(tmp_path)


@pytest.mark.slow
def test_a_report_merges_counts_no_trial_twice_and_names_gaps(
    sweep, report, equals_plain_run, tmp_path, capsys
):
    sweep(*STUDY, "shards=2", "shard=0", f"out={tmp_path / 'a'}")
    report(tmp_path / "a")
    assert (
        "missing at N=500 for MM, 2S, EM: 6 trials (1, 3, 5, 7, 9, 11)" in capsys.readouterr().out
    )
    sweep(*STUDY, "shards=2", "shard=1", f"out={tmp_path / 'b'}")
    sweep(*STUDY, "trials=3", f"out={tmp_path / 'c'}")
    capsys.readouterr()
    report(tmp_path / "a", tmp_path, "--out", tmp_path / "all")
    assert "missing" not in capsys.readouterr().out
    equals_plain_run(tmp_path / "all")


def test_other_folders_are_refused(sweep, report, tmp_path, capsys, monkeypatch):
    sweep(*STUDY, "trials=1", f"out={tmp_path / 'a'}")
    before = (tmp_path / "a/config.yaml").read_text()
    (tmp_path / "results.csv").write_text("mine")
    monkeypatch.setattr(trials, "simulate", None)
    attempts = {
        "Y=3 there and 4 here": lambda: sweep(*STUDY, "Y=4", f"out={tmp_path / 'a'}"),
        "em_tolerance=0.001 there": lambda: sweep(
            *STUDY, "em_tolerance=1", f"out={tmp_path / 'a'}"
        ),
        "is no study": lambda: sweep(*STUDY, f"out={tmp_path}"),
        "holds no study": lambda: report(tmp_path / "nothing"),
    }
    for message, attempt in attempts.items():
        with pytest.raises(SystemExit, match="2"):
            attempt()
        assert message in capsys.readouterr().err
    assert (tmp_path / "a/config.yaml").read_text() == before
    (tmp_path / "a/study.json").write_text('{"version": 99}')
    with pytest.raises(SystemExit):
        report(tmp_path / "a")
    assert "upgrade" in capsys.readouterr().err
