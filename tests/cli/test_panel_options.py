"""khmm-fit gives what the library does for each option of a panel study."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import NAN, close, doubts_allowed, noise
from visits import KNOWN, SENSOR, visited

import khmm_torch as khmm

pytestmark = [doubts_allowed, pytest.mark.one_backend]
STATES, (Y, TIMES) = ["well", "ill", "=dead"], visited(200)
LABELLED = pd.DataFrame(SENSOR.numpy(), STATES, STATES)
IS_VAGUE = (Y < 2) & (noise(200, 5, seed=1) > 1)
TABLE = pd.DataFrame(
    {
        "id": np.arange(200).repeat(5),
        "time": TIMES.flatten(),
        "state": np.array([*STATES, "99"])[Y.masked_fill(IS_VAGUE, 3).flatten()],
        "dose": np.where(np.arange(1000) % 5 == 2, NAN, noise(1000).numpy().round(1)),
        "arm": np.array(["a", "b"]).repeat(500),
    }
)
FILES = {"y": TABLE.to_csv(index=False), "test": LABELLED.to_csv()}
ALLOWED = "--allow well ill --allow ill well --allow well =dead --allow ill =dead"
LINE = f"y.csv --sensor test.csv --time-column time {ALLOWED} --censored 99 well,ill"
OPTIONS = {"pooled": True, "known": KNOWN, "censored": {99: STATES[:2]}}
ALL = (
    "--exact-entry =dead --cuts 2.5 --covariate dose --carry-forward --initial-covariates "
    "--acts-on dose well ill --hold-coefficient dose ill well -0.1 --prevalence 1,3 "
    "--time-in-state 4"
)


@pytest.mark.slow
def test_all_options_together_reach_the_json_the_text_and_the_files(command):
    held = np.array([[[0, NAN, 0], [-0.1, 0, 0], [0, 0, 0]]])
    options = {"cuts": [2.5], "carry_forward": True, "initial_covariates": True, "exact_entry": [2]}
    data = {"times": "time", "covariates": "dose"}
    estimate = khmm.fit_rates(
        TABLE, sensor=LABELLED, known_coefficients=held, **data, **options, **OPTIONS
    )
    answer = command(f"{LINE} {ALL} --json --out out --decode", **FILES)
    close(answer["log_likelihood"], estimate.log_likelihood)
    assert answer["periods"] == ["before 2.5", "from 2.5"]
    assert (answer["censored"], answer["exact_times"]) == ({"99": STATES[:2]}, False)
    table = khmm.prevalence(TABLE, estimate, at=[1, 3], **data)
    close(answer["prevalence"]["expected"], table.expected, 1e-6)
    files = {x.stem: pd.read_csv(x) for x in Path("out").glob("*.csv")}
    rates, spent = estimate.derive("rates").value, estimate.derive("time_in_state", after=4).value
    close(files["periods"].rate, rates[rates > 0], 1e-5)
    close(files["time_in_state"].time, spent.flatten(), 1e-5)
    close(files["first_states"].odds_ratio, estimate.initial_coefficients[:, 1].exp(), 1e-5)
    close(files["prevalence"].observed, table.observed.flatten())
    assert files["prevalence"].symbol[2] == files["periods"].to[1] == "'=dead"
    assert files["covariates"].covariate.tolist() == ["dose"] * 2 + ["from 2.5"] * 4
    assert (files["decoded"].symbol == "99").sum() == IS_VAGUE.sum()
    assert Path("out/prevalence.png").exists()
    loaded = khmm.RateEstimate.load("out/estimate.npz")
    close(khmm.log_likelihood(TABLE, loaded, pooled=True, **data), estimate.log_likelihood)
    text = command(f"{LINE} {ALL}", **FILES)
    for part in ("from 2.5: ill → well", "dose: ill", "time up to 4", "observed (expected)"):
        assert part in text
    assert "taken as visits" in text
    assert "takes its last value at 200 steps" in text
    command(f"{LINE} --out out --overwrite", **FILES)
    assert not {"periods", "prevalence"} & {x.stem for x in Path("out").iterdir()}


@pytest.mark.slow
def test_groups_take_the_options_too(command):
    answer = command(f"{LINE} --cuts 2.5 --group-column arm --prevalence --json", **FILES)
    second = khmm.fit_rates(TABLE[500:], "time", LABELLED, cuts=[2.5], **OPTIONS)
    close(answer["groups"]["b"]["log_likelihood"], second.log_likelihood)
    assert sum(answer["groups"]["b"]["prevalence"]["observed"][0]) == (~IS_VAGUE[100:, 0]).sum()
    steps = f"y.csv --sensor test.csv --step-column none {ALLOWED} --censored 99 well,ill"
    test = command(f"{steps} --group-column arm --json", **FILES)["group_test"]
    assert (test["kind"], test["degrees_of_freedom"]) == ("likelihood ratio", 4)


def test_a_log_with_dates_is_cut_at_a_date_written_as_they_are(command):
    rows = ["a,20.01.2024,0", "a,30.01.2024,1", "a,19.02.2024,0", "a,21.02.2024,1"]
    rows += ["b,25.01.2024,1", "b,27.01.2024,0", "b,03.02.2024,0"]
    files = {"y": "\n".join(["id,date,state", *rows]), "exact": ",0,1\n0,1,0\n1,0,1"}
    line = "y.csv --sensor exact.csv --time-column date --step-size 1week --exact-times --json"
    answer = command(f"{line} --cuts 01.02.2024", **files)
    expected = 7 * np.array([[[0, 1 / 15], [1 / 4, 0]], [[0, 1 / 4], [1 / 18, 0]]])
    close(answer["period_rates"]["value"], expected, 1e-5)
    assert answer["exact_times"] is True
    answer = command(f"{line} --cuts 01.02.2024 --acts-on 'from 01.02.2024' 1 0", **files)
    close(answer["rates"][0][1], 7 * 2 / 19, 1e-5)
    in_days = line.replace("--step-size 1week", "--out out --decode --prevalence")
    command(f"{in_days} --cuts 01.02.2024 --acts-on 'from 01.02.2024' 1 0", **files)
    loaded = khmm.RateEstimate.load("out/estimate.npz")
    late = loaded.transition(1e-4, since="2024-02-02")
    close(late[1, 0] / 1e-4, 1 / 18, 1e-4)


def test_a_class_on_last_rows_is_dropped_and_still_decoded(command):
    rows = (
        f"{k},{t},{y},r{t}" for k in range(90) for t, y in enumerate(Y[k, :3].clamp(max=1).tolist())
    )
    line = "y.csv --sensor binary.csv --covariate round --out out --decode --json"
    answer = command(line, y="\n".join(["id,step,state,round", *rows]))
    assert answer["covariates"] == ["round=r1"]
    assert "'round=r2', so that class was dropped" in answer["inputs"]["y.csv"][-1]
    assert len(pd.read_csv("out/decoded.csv")) == 270


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (LINE.partition(" --censored")[0], "even death. If the code rules some out"),
        (f"{LINE} --missing 99", "given as missing or censored already"),
        (f"{LINE} --censored ill well", "is a symbol of the sensor"),
        (f"{LINE} --censored 98 sick", "--censored"),
        (f"{LINE} --covariate dose", "use --carry-forward"),
        (f"{LINE} --carry-forward", "belongs to --covariate"),
        (f"{LINE} --covariate arm --initial-covariates --initial well", "leave one out"),
        (f"{LINE} --acts-on arm well ill", "need --covariate or --cuts"),
        (f"{LINE} --covariate arm --acts-on age well ill", "'age'"),
        (f"{LINE} --covariate arm --acts-on arm =dead ill", "is no free move"),
        (f"{LINE} --covariate arm --hold-coefficient arm well ill high", "ends in a number"),
        (f"{LINE} --cuts 3,2", "--cuts must be in ascending order"),
        (f"{LINE} --cuts soon", "--cuts must be written as the times are"),
        (f"{LINE} --cuts 50", "in the period 'from 50'"),
        (f"{LINE} --exact-times", "end each sequence in a row with an empty symbol"),
        (f"{LINE} --prevalence soon", "--prevalence lists times"),
        ("y.csv --sensor test.csv --cuts 2", "belongs to --time-column"),
        ("y.csv --sensor test.csv --censored 99 ill --method em", "needs --method fit"),
        ("y.csv --sensor test.csv --prevalence --method windows", "needs whole sequences"),
        ("y.csv --sensor test.csv --time-in-state 0.5", "whole steps"),
    ],
)
def test_faults_are_put_in_the_commands_terms(command, line, message):
    assert message in command(line, **FILES)
