"""khmm-fit with a sensor that was counted."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import NAN, close, doubts_allowed

import khmm_torch as khmm
from khmm_torch.cli.command import main

EXAMPLES = Path(__file__).parents[2] / "examples"
READINGS, SENSOR, LABELS = (
    EXAMPLES / "readings.csv",
    EXAMPLES / "sensor.csv",
    ["faulty", "idle", "running"],
)
TABLE = pd.read_csv(READINGS)
pytestmark = doubts_allowed


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """A frame among the arguments is passed as a file."""

    def call(*arguments):
        files = {id(x): x for x in arguments if isinstance(x, pd.DataFrame)}
        for name, frame in files.items():
            frame.to_csv(tmp_path / f"{name}.csv", index=False)
        words = [tmp_path / f"{id(x)}.csv" if id(x) in files else x for x in arguments]
        monkeypatch.setattr(sys, "argv", ["khmm-fit", *map(str, words), "--json"])
        try:
            main()
        except SystemExit as exit:
            return exit.code, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return call


def codes(column):
    return pd.Categorical(TABLE[column], LABELS).codes.reshape(12, -1)


def expected(estimator=khmm.fit_robust, **options):
    calibration = khmm.Calibration(codes("truth"), codes("symbol"))
    return estimator(codes("symbol"), calibration, pooled=True, **options)


@pytest.mark.parametrize(
    ("method", "estimator"),
    [(None, khmm.fit_robust), ("fit", khmm.fit), ("two-step", khmm.two_step)],
)
def test_the_answer_is_the_librarys(run, method, estimator):
    options = ["--hold", "idle", "faulty", "0.01", *(["--method", method] if method else [])]
    answer = run(READINGS, "--calibration", READINGS, "--truth-column", "truth", *options)
    estimate = expected(estimator, known=[[NAN] * 3, [0.01, NAN, NAN], [NAN] * 3])
    assert (answer["method"], answer["states"]) == (estimator.__name__, LABELS)
    for name in ("transition", "stderr", "status"):
        close(answer[name], getattr(estimate, name))
    assert "Errors come in runs" in answer["inputs"][str(READINGS)][-1]


def test_separate_files_with_their_own_columns_spellings_and_order(run):
    names = {"sequence": "night", "step": "epoch", "truth": "PSG", "symbol": "device"}
    table = TABLE.assign(symbol=TABLE.symbol.mask(TABLE.step % 2 == 0, TABLE.symbol.str.upper()))
    table = table.rename(columns=names).sort_values("epoch", kind="stable", ascending=False)
    options = [word for role, name in names.items() for word in (f"--{role}-column", name)]
    answer = run(table.drop(columns="PSG"), "--calibration", table.dropna(), *options)
    close(answer["transition"], expected().transition)


def test_standard_input_may_be_both_files(run, monkeypatch):
    with READINGS.open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        close(run("-", "--calibration", "-")["transition"], expected().transition)


def test_states_and_symbols_may_have_labels_of_their_own(run):
    table = TABLE.assign(symbol=TABLE.symbol.map({"faulty": 2, "idle": 10, "running": 11}))
    answer = run(table, "--calibration", table)
    assert (answer["states"], answer["symbols"]) == (LABELS, ["2", "10", "11"])
    close(answer["transition"], expected().transition)


def test_a_label_that_looks_missing_is_asked_about(run):
    table = TABLE.replace("faulty", "none")
    assert "'none' may be a label" in run(table, "--calibration", table)[1]
    listed = ["--states", "none,idle,running", "--symbols", "none,idle,running"]
    close(run(table, "--calibration", table, *listed)["transition"], expected().transition)


def test_a_symbol_that_is_never_a_state_is_flagged(run):
    table = TABLE.assign(truth=TABLE.truth.mask(TABLE.truth == "faulty"))
    answer = run(table, "--calibration", table)
    assert answer["status"] & khmm.Status.FEW_LABELS
    assert "never shows faulty as a true state" in str(answer["inputs"])
    assert run(table, "--calibration", table, "--states", "idle,running")["status"] == 0
    answer = run(table, "--calibration", table, "--states", "idle,running,faulty")
    assert answer["status"] & khmm.Status.ROW_WITHOUT_EVIDENCE
    assert (answer["lower"][2], answer["upper"][2]) == ([0] * 3, [1] * 3)


def test_the_answer_has_the_check_on_the_labelled_data_or_the_guards_ends(run):
    rmse = run(READINGS, "--calibration", READINGS)["validation"]["rmse"]
    assert list(rmse) == ["fit_robust", "symbols", "labelled"]
    assert all(f"{x:.3g}" in str(expected()) for x in rmse.values())
    guard, plain = (run(READINGS, "--sensor", SENSOR, "--method", x) for x in ("robust", "fit"))
    close(guard["ends"]["independent"], plain["transition"], 1e-6)
    close(guard["ends"]["symbols"], plain["uncorrected"], 1e-4)


SCORED = pd.read_csv(EXAMPLES / "scores.csv")
HEADINGS = ["p_idle", "p_running", "p_faulty"]


def of_scores(table):
    indexed = table.set_index(["sequence", "step"])
    scores = khmm.Scores(indexed[HEADINGS])
    return khmm.fit_robust(scores, khmm.Calibration(indexed.truth, scores), pooled=True)


@pytest.mark.parametrize(
    ("headings", "options"),
    [
        (HEADINGS, ["p_idle:p_faulty"]),
        (HEADINGS, ["p_faulty,4,p_running"]),
        (["a", "b", "c"], ["c,a,b", "--states", "faulty,idle,running"]),
    ],
)
def test_scores_give_the_librarys_answer(run, headings, options):
    """One row is empty and one is left out. The observations have their columns in reverse."""
    table = SCORED.drop(index=1500).assign(symbol="ignored")
    table.loc[1700, HEADINGS] = NAN
    renamed = table.rename(columns=dict(zip(HEADINGS, headings, strict=True)))
    answer = run(renamed.iloc[:, ::-1], "--calibration", renamed, "--score-columns", *options)
    close(answer["transition"], of_scores(table).transition, 0, 1e-8)


def test_scores_go_with_groups_and_decoding(run, tmp_path):
    table = SCORED.assign(site=SCORED.sequence.str.len())
    options = ["--group-column", "site", "--out", tmp_path / "out", "--decode"]
    answer = run(table, "--calibration", table, "--score-columns", "p_idle:p_faulty", *options)
    close(answer["transition"], of_scores(SCORED).transition, 0, 1e-8)
    assert list(answer["groups"]) == ["2", "3"]
    decoded = pd.read_csv(tmp_path / "out/decoded.csv")
    assert ("p_" + decoded.symbol == SCORED[HEADINGS].idxmax(axis=1)).mean() > 0.99


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.assign(p_idle=x.p_idle - 1), [], "line 2: a score is negative"),
        (lambda x: x.assign(p_idle=x.p_idle.mask(x.index == 3)), [], "line 5: only some scores"),
        (lambda x: x.set_axis([*x.columns[:3], *"abc"], axis=1), [], "unclear which.*--states"),
        (lambda x: x.iloc[:, :-1], [], "unclear which of the states"),
        (lambda x: x.iloc[:, [0, 1, 2, 4, 3, 5]].set_axis(x.columns, axis=1), [], "do not go with"),
        (lambda x: x, ["--method", "fit"], "needs --method robust"),
        (lambda x: x, ["--covariate", "step"], "no use for --covariate"),
    ],
)
def test_wrong_scores_are_refused(run, change, options, message):
    table = change(SCORED)
    _, error = run(table, "--calibration", table, "--score-columns", "4:", *options)
    assert re.search(message, error)


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize(("method", "estimator"), [("fit", khmm.fit), ("robust", khmm.fit_robust)])
def test_a_sensor_of_counts(run, method, estimator, uncertain):
    """Its rows sum to 100, as percentages do."""
    counts = np.array([[70, 10, 20], [8, 80, 12], [8, 14, 78]])
    options = ["--method", method, *["--uncertain-sensor"] * uncertain]
    answer = run(READINGS, "--sensor", pd.DataFrame(counts, columns=LABELS), *options)
    sensor = khmm.Calibration.from_counts(counts) if uncertain else counts / 100
    close(answer["stderr"], estimator(codes("symbol"), sensor, pooled=True).stderr, 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--sensor --calibration is required"),
        (["--sensor", SENSOR, "--calibration", READINGS], "not allowed with"),
        (["--sensor", SENSOR, "--truth-column", "truth"], "belongs to --calibration"),
        (["--calibration", READINGS, "--transpose-sensor"], "belongs to --sensor"),
        (["--calibration", READINGS, "--pseudocount", 1], "--method other than robust"),
        (["--calibration", READINGS, "--truth-column", "psg"], "no column 'psg'"),
        (["--calibration", READINGS, "--truth-column", "symbol"], "both states and symbols"),
        (["--calibration", READINGS, "--truth-column", "step"], "over 64 labels"),
        (["--calibration", READINGS, "--states", "idle,running"], "not among the --states"),
        (["--calibration", SENSOR], "A calibration has a header and a row per step"),
        (["--calibration", TABLE.assign(truth="")], "'truth' has no labels"),
        (["--calibration", TABLE.replace("idle", "off")], "'idle', which the calibration never"),
        (["--sensor", SENSOR, "--uncertain-sensor", "--method", "em"], "fit or robust"),
        (["--sensor", pd.DataFrame(np.eye(3), columns=LABELS), "--uncertain-sensor"], "counts"),
    ],
)
def test_mistakes_are_named(run, arguments, message):
    code, error = run(READINGS, *arguments)
    assert code == 2
    assert message in error


def test_an_array_needs_the_order_of_the_symbols(run, tmp_path):
    np.save(file := tmp_path / "y.npy", 2 - codes("symbol"))
    assert "with --symbols" in run(file, "--calibration", READINGS)[1]
    answer = run(file, "--calibration", READINGS, "--symbols", ",".join(LABELS[::-1]))
    close(answer["transition"], expected().transition, 1e-8)


def test_a_saved_calibration_is_named(run, tmp_path):
    khmm.Calibration([0, 1], [0, 1]).save(file := tmp_path / "saved.npz")
    assert "is a saved Calibration" in run(READINGS, "--calibration", file)[1]
