"""That the benchmark compares like with like. Its clock is a stand-in, so no time matters."""

import itertools
import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import doubts_allowed, hmmlearn_model, rmse

import khmm_torch as khmm
from benchmarks import accuracy, calls, cases, command, coverage, meter, panels, tools, visits

SECONDS = {
    "hmmlearn": 60,
    "two_step": 3,
    "fit": 12,
    "baum_welch": 10,
    "two_step+backward": 9,
    "fit+backward": 15,
}


@pytest.fixture
def tables(tmp_path, monkeypatch):
    """Two cases at a small scale, in which a call of each tool takes its `SECONDS`."""
    now = [0.0]
    for name, seconds in SECONDS.items():

        def timed(batch, tool=tools.TOOLS[name], seconds=seconds):
            now[0] += seconds
            return tool(batch)

        monkeypatch.setitem(tools.TOOLS, name, timed)

    def decoder_gradient(*arguments, real=calls.decoder_gradient):
        with monkeypatch.context() as patch:
            patch.setattr(meter, "clock", partial(next, itertools.count()))
            return real(*arguments)

    monkeypatch.setattr(calls, "decoder_gradient", decoder_gradient)
    monkeypatch.setattr(meter, "clock", lambda device: now[0])
    monkeypatch.setattr(meter, "_ENOUGH_SECONDS", 0)
    monkeypatch.setattr(cases, "isolated", lambda function, *arguments, **_: function(*arguments))
    monkeypatch.setattr(cases, "find_spec", lambda name: None)
    arguments = ["cases=[speed,gradients]", "scale=0.03", f"out={tmp_path}"]
    monkeypatch.setattr(sys, "argv", ["benchmark", *arguments])
    command.main()
    return json.loads((tmp_path / "benchmark.json").read_text())["tables"]


@pytest.mark.slow
@doubts_allowed
def test_the_figures_are_those_of_the_same_trials(tables):
    peer, stepped, fit, *_, iteration = tables["speed"]
    # Three trials of 3,000 transitions. Warm-up is not counted, and times are per trial.
    assert [row["seconds"] for row in (peer, stepped, fit)] == [20, 1, 4]
    assert (stepped["ratio"], fit["ratio"]) == (20, 5)
    assert [row["ratio"] for row in tables["gradients"]] == [3, 1.25, 1, 1]
    assert max(row["largest_difference"] for row in tables["gradients"][2:]) < 1e-12
    assert iteration["ratio"] == pytest.approx(60 / peer["iterations"] / (10 / 20))

    errors, gains = [], []
    for trial in range(3):
        model = khmm.random_hmm(5, 5, seed=[0, trial])
        y = khmm.sample(model, 3001, seed=[0, trial])
        estimate, uniform = khmm.fit(y, *model[1:]), 0 * model.transition + 0.2
        em = hmmlearn_model(model._replace(transition=uniform), tol=1e-2, n_iter=10_000)
        gains.append(estimate.log_likelihood - em.fit(y[:, None].numpy()).score(y[:, None].numpy()))
        errors.append(float(rmse(estimate, model)))
    assert fit["rmse"] == pytest.approx(sorted(errors)[1], rel=1e-6)
    assert fit["gain"] == pytest.approx(float(sum(gains) / 3), rel=1e-6)


@pytest.mark.slow
def test_the_script_finds_the_benchmark_from_any_folder(tmp_path):
    script = [sys.executable, Path(__file__).parents[2] / "scripts/benchmark.py"]
    arguments = ["cases=stream", "scale=0.0002", "out=figures"]
    subprocess.run([*script, *arguments], cwd=tmp_path, check=True, capture_output=True)
    rows = json.loads((tmp_path / "figures/benchmark.json").read_text())["tables"]["stream"]
    assert [row["work"] for row in rows] == ["N = 200", "N = 2000", "N = 20000", "N = 200000"]


def test_the_table_of_scorers_is_of_their_splits(tmp_path, monkeypatch):
    task = accuracy.simulated_task("errs in runs", 0, False)
    states, symbols = (np.array(a + b)[:8, :400] for a, b in zip(*task[:2], strict=True))
    night, epoch = np.indices(states.shape)
    columns = {"night": night, "epoch": epoch, "truth": states, "device": symbols}
    (folder := tmp_path / "scorers").mkdir()
    pd.DataFrame({name: x.ravel() for name, x in columns.items()})[::-1].to_csv(folder / "a.csv")
    split = [{"labelled": [0, 1, 2, 3], "target": [5, 6]}]
    (folder / "splits.json").write_text(json.dumps({"a": {"random": split, "shifted": split}}))
    monkeypatch.setattr(cases, "isolated", lambda function, *arguments: function(*arguments))
    monkeypatch.setenv("KHMM_REAL_DATA", str(tmp_path))
    rows = {row["work"]: row["rmse"] for row in cases.Cases("cpu", 1).scorers()}

    truth, naive = (
        pd.crosstab(x[5:7, :-1].ravel(), x[5:7, 1:].ravel(), normalize="index").to_numpy()
        for x in (states, symbols)
    )
    robust = khmm.fit_robust(symbols[5:7], khmm.Calibration(states[:4], symbols[:4]), pooled=True)
    found = {"ignoring the sensor": naive, "fit_robust, sequences": robust.transition.numpy()}
    for name, matrix in found.items():
        assert rows[f"random splits: {name}"] == pytest.approx(
            np.square(matrix - truth).mean() ** 0.5
        )


def test_the_table_of_fields_is_of_their_splits(tmp_path, monkeypatch):
    task = accuracy.simulated_task("errs in runs", 0, False)
    states, symbols = (np.array(a + b)[:7, :300] for a, b in zip(*task[:2], strict=True))
    columns = {"sequence": np.indices(states.shape)[0], "truth": states, "symbol": symbols}
    columns |= {"p0": 0.9 - 0.8 * symbols, "p1": 0.1 + 0.8 * symbols}
    (folder := tmp_path / "sensors").mkdir()
    pd.DataFrame({x: y.ravel() for x, y in columns.items()}).to_csv(folder / "a.csv.gz")
    split = {"labelled": [0, 1, 2, 3], "target": [5, 6]}
    (folder / "splits.json").write_text(json.dumps({"a": {"r0": split, "calm": split}}))
    monkeypatch.setattr(cases, "isolated", lambda function, *arguments: function(*arguments))
    monkeypatch.setenv("KHMM_REAL_DATA", str(tmp_path))
    rows = {row["work"]: row["ratio"] for row in cases.Cases("cpu", 1).fields()}

    robust = khmm.fit_robust(symbols[5:7], khmm.Calibration(states[:4], symbols[:4]), pooled=True)
    truth, *plain = (accuracy.counted(x, 2) for x in (states[5:7], symbols[5:7], states[:4]))
    own, *others = (np.linalg.norm(x - truth) for x in (robust.transition.numpy(), *plain))
    assert len(rows) == 12
    assert rows["symbols, shifted splits: all 1"] == pytest.approx(own / min(others))


def test_turns_leave_out_the_warm_up_and_give_times_per_trial(monkeypatch):
    now, costs = [0.0], {"ours": iter([90, 2, 4, 2]), "peer": iter([70, 10, 12])}
    monkeypatch.setattr(meter, "clock", lambda device: now[0])

    def call(name):
        now[0] += next(costs[name])
        return name

    results, figures = meter.in_turns(lambda: call("ours"), lambda: call("peer"), trials=2)
    assert results == ["ours", "peer"]
    assert figures == {"seconds": 1, "peer_seconds": 6, "ratio": 6}


@pytest.mark.slow
@doubts_allowed
def test_every_call_ends_no_lower_than_hmmlearn(monkeypatch):
    monkeypatch.setattr(meter, "_ENOUGH_SECONDS", 0)
    monkeypatch.setattr(meter, "_LEAST_TURNS", 1)
    monkeypatch.setattr(cases, "isolated", lambda function, *arguments: function(*arguments))
    rows = list(cases.Cases("cpu", 0.02).calls())
    assert [row["work"].split(",")[0] for row in rows[-3:]] == ["fit", "viterbi", "smoothed"]
    assert all(0 <= row["least_gain"] < 5 for row in rows[:-2])


@pytest.fixture
def one_turn(monkeypatch):
    monkeypatch.setattr(meter, "_ENOUGH_SECONDS", 0)
    monkeypatch.setattr(meter, "_LEAST_TURNS", 1)


def test_msm_fits_the_same_model(one_turn, tmp_path):
    if not visits.has_msm():
        pytest.skip("R's msm is not installed")
    model = visits._PROGRESSION
    y, times = khmm.sample_visits(model, np.tile(np.arange(6) * 1.5, (150, 1)), seed=0)
    patient = np.arange(len(y)).repeat(6)
    frame = pd.DataFrame({"patient": patient, "years": times.flatten(), "state": y.flatten() + 1})
    after_death = (frame.state == 4) & frame.duplicated(["patient", "state"])
    frame[~after_death].to_csv(tmp_path / "visits.csv", index=False)
    pd.DataFrame(model.sensor, range(1, 5), range(1, 5)).to_csv(tmp_path / "sensor.csv")
    assert 0 <= visits.beside_msm(tmp_path)["gain"] < 1e-3


@pytest.mark.slow
@doubts_allowed
def test_ten_times_the_patients_are_timed_against_one_tenth(one_turn, monkeypatch):
    now, fit = [0.0], visits._one_way

    def timed(y, *rest):
        now[0] += len(y)
        return fit(y, *rest)

    monkeypatch.setattr(meter, "clock", lambda device: now[0])
    monkeypatch.setattr(visits, "_one_way", timed)
    assert visits.against_tenths(1000) == {"seconds": 1000, "peer_seconds": 100, "ratio": 10}


@pytest.mark.slow
@doubts_allowed
@pytest.mark.parametrize("design", coverage.DESIGNS)
@pytest.mark.parametrize(
    ("trials", "least", "most"),
    [(40, 0.9, 0.99), pytest.param(2000, 0.93, 0.97, marks=pytest.mark.survey)],
)
def test_intervals_of_structured_models_cover_the_truth(design, trials, least, most):
    rows = coverage.rows_of(design, coverage.DESIGNS[design], trials)
    assert all(least <= row["coverage"] <= most for row in rows)


@doubts_allowed
@pytest.mark.survey
@pytest.mark.parametrize("design", panels.DESIGNS)
def test_panel_studies_give_no_false_findings(design):
    for row in coverage.rows_of(design, panels.DESIGNS[design], panels.trials(design)):
        if design.endswith("differ"):
            assert row["flagged"] >= 0.95
        else:
            assert 0.93 <= row["coverage"] <= 0.97
            assert row["flagged"] <= 0.01 or "first states" not in design


@doubts_allowed
@pytest.mark.survey
def test_small_stiff_fits_seldom_miss_without_a_flag():
    row = panels.stiff(200)
    assert row["missed_of_all"] <= row["missed_of_unflagged"] < 0.07
