"""khmm-fit with rates, weights, covariates, groups and several files."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from PIL import Image
from reference import NAN, close, doubts_allowed
from scipy import optimize, stats
from visits import KNOWN, SENSOR, visited

import khmm_torch as khmm

pytestmark = doubts_allowed
B = np.array([[0.95, 0.05], [0.1, 0.9]])
EXACT, STATES = "state,0,1\n0,1,0\n1,0,1\n", ["well", "ill", "dead"]


def panel(leave=0.2, first=0.5, count=300, waves=4, seed=0):
    initial = np.tile([first, 1 - first], (count, 1))
    model = khmm.HMM([[1 - leave, leave], [0.3, 0.7]], B, initial)
    return khmm.sample(model, waves, seed=seed).numpy()


def wide(y, **columns):
    return pd.DataFrame(y).add_prefix("w").assign(**columns).to_csv(index=False)


def table(path):
    return list(csv.reader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.fixture(scope="module")
def visits():
    y, times = visited(120)[:2]
    arms = np.arange(len(y)) % 2
    rows = [
        (f"p{i}", float(t), ["placebo", "=drug"][arms[i]], STATES[k])
        for i in range(len(y))
        for t, k in zip(times[i], y[i], strict=True)
        if k >= 0
    ]
    frame = pd.DataFrame(rows, columns=["patient", "years", "arm", "state"])
    files = {
        "y": frame.sample(frac=1, random_state=0).to_csv(index=False),
        "b": pd.DataFrame(SENSOR.numpy(), STATES, STATES).to_csv(),
    }
    return files, y, times, arms


def test_rates_are_the_librarys(command, visits):
    files, y, times, arms = visits
    line = "y.csv --sensor b.csv --time-column years --exact-entry dead --covariate arm --json"
    allowed = "--allow well ill --allow ill well --allow well dead --allow ill dead"
    answer = command(f"{line} {allowed} --out out --decode", **files)
    beside = {"times": times, "covariates": (1 - arms)[:, None, None]}
    expected = khmm.fit_rates(y, sensor=SENSOR, pooled=True, known=KNOWN, exact_entry=[2], **beside)
    for name in ("rates", "stderr", "log_likelihood"):
        close(answer[name], getattr(expected, name), 1e-4)
    close(answer["coefficients"]["value"], expected.coefficients, 1e-3, 1e-5)
    assert (answer["covariates"], "transition" in answer) == (["arm=placebo"], False)
    assert khmm.RateEstimate.load("out/estimate.npz").states == STATES
    decoded = pd.read_csv("out/decoded.csv").query("sequence == 'p3'")
    seen = np.asarray(y[3]) >= 0
    close(decoded.time.tolist(), times[3][seen])
    close(
        decoded["P(ill)"].tolist(),
        khmm.smoothed(y, expected.model, **beside)[3][seen, 1],
        0,
        1e-4,
    )
    assert table("out/covariates.csv")[0][3] == "hazard_ratio"
    assert "arm=placebo: well → ill" in command(f"{line} {allowed}".replace("--json", ""))


def test_uncorrected_rates_are_changes_per_time(command):
    rows = "id,t,y\na,0,0\na,1,\na,2,0\na,5,1\na,6,1\nb,0,1\nb,3,0\n"
    answer = command("y.csv --sensor binary.csv --time-column t --json", y=rows)
    close(answer["uncorrected"], [[-1 / 5, 1 / 5], [1 / 4, -1 / 4]])


def test_the_transplant_visits(command, real_data):
    folder, moves = real_data / "transplant", ["1 2", "1 4", "2 3", "2 4", "3 4"]
    line = f"{folder}/visits.csv --sensor {folder}/sensor.csv --time-column years --initial 1"
    answer = command(f"{line} --exact-entry 4 --json --allow {' --allow '.join(moves)}")
    assert -2 * answer["log_likelihood"] == pytest.approx(3967.65983, abs=0.002)
    assert answer["stderr"][0][1] == pytest.approx(0.00677, abs=2e-5)


@pytest.mark.parametrize("method", ["fit", "two-step", "moments", "em", "robust"])
def test_counts_are_repeated_sequences(command, method):
    patterns, counts = np.unique(y := panel(), axis=0, return_counts=True)
    line = f"y.csv --sensor binary.csv --json --method {method}"
    whole = command(line, y=wide(patterns.repeat(counts, 0)))
    counted = command(f"{line} --weight-column n", y=wide(patterns, n=counts))
    for key in ("transition", "stderr", "log_likelihood", "uncorrected"):
        close(counted[key], whole[key], 1e-5)
    assert counted["goodness_of_fit"] == whole["goodness_of_fit"] | {
        x: pytest.approx(whole["goodness_of_fit"][x], abs=1e-5) for x in ("p_value", "effect_size")
    }
    pairs = pd.crosstab(y[:, :-1].ravel(), y[:, 1:].ravel(), normalize="index")
    close(counted["uncorrected"], pairs.to_numpy().tolist())


def test_many_short_sequences_are_merged_to_the_same_answer(command, monkeypatch):
    line, rows = (
        "y.csv --sensor binary.csv --group-column g --json",
        wide(panel(), g=[1, 2, 2] * 100),
    )
    whole = command(line, y=rows)
    monkeypatch.setattr("khmm_torch.cli.fitting._MANY_SEQUENCES", 10)
    merged = command(line)
    for key in ("transition", "stderr", "log_likelihood", "uncorrected"):
        close(merged["groups"]["2"][key], whole["groups"]["2"][key], 1e-5)
    close(merged["group_test"]["statistic"], whole["group_test"]["statistic"], 1e-5)


def test_survey_weights_and_covariates(command):
    y, random = panel(), np.random.default_rng(0)
    weights, age = random.uniform(500, 900, len(y)), random.normal(size=len(y))
    line = "y.csv --sensor binary.csv --weight-column pweight --clustered --covariate age --json"
    answer = command(line, y=wide(y, pweight=weights, age=age))
    options = {"weights": weights, "clustered": True, "covariates": age[:, None, None]}
    expected = khmm.fit(y, B, pooled=True, **options)
    close(answer["stderr"], expected.stderr, 1e-6)
    close(answer["odds_ratios"]["value"], expected.coefficients.exp(), 1e-6)


def test_a_covariate_holds_across_skipped_steps(command):
    y, dose = panel(count=100, waves=5), np.random.default_rng(0).normal(size=(100, 5))
    frame = pd.DataFrame({"id": np.repeat(range(100), 5), "t": np.tile(range(5), 100)})
    rows = frame.assign(dose=dose.ravel(), y=y.ravel()).query("t != 2").to_csv(index=False)
    y[:, 2], dose[:, 2] = khmm.MISSING, dose[:, 1]
    expected = khmm.fit(y, B, pooled=True, covariates=dose[..., None]).log_likelihood
    close(
        command("y.csv --sensor binary.csv --covariate dose --json", y=rows)["log_likelihood"],
        expected,
    )


def test_groups_with_an_exact_sensor_get_the_test_of_anderson_and_goodman(command):
    groups = [panel(0.2, 0.9, 200), panel(0.3, 0.1, 50, seed=1), panel(0.2, 0.5, 90, seed=2)]
    names = np.repeat(["b", "a", "c"], list(map(len, groups)))
    rows = wide(np.concatenate(groups), arm=names)
    answer = command("y.csv --sensor b.csv --group-column arm --json", y=rows, b=EXACT)
    counts = np.array([pd.crosstab(y[:, :-1].ravel(), y[:, 1:].ravel()) for y in groups])
    tests = [stats.chi2_contingency(counts[:, i], False, "log-likelihood") for i in range(2)]
    assert list(answer["groups"]) == ["a", "b", "c"]
    close(answer["groups"]["b"]["transition"], counts[0] / counts[0].sum(1, keepdims=True), 1e-6)
    statistic, test = sum(x.statistic for x in tests), answer["group_test"]
    close([test["statistic"], test["p_value"]], [statistic, stats.chi2.sf(statistic, 4)], 1e-5)


@pytest.mark.parametrize("initial", ["", "--initial uniform"])
def test_groups_that_only_begin_differently_do_not_differ(command, initial):
    groups = [
        panel(first=0.5 if initial else x, count=500, seed=i) for i, x in enumerate((0.9, 0.2))
    ]
    rows = wide(np.concatenate(groups), arm=np.repeat([1, 2], 500))
    line = f"y.csv --sensor binary.csv --group-column arm --json {initial}"
    answer = command(line, y=rows)

    def shared(values):
        a, b, *firsts = values
        starts = [[0.5, 0.5] if initial else [x, 1 - x] for x in firsts]
        model = khmm.HMM([[1 - a, a], [b, 1 - b]], B, starts)
        return -float(khmm.log_likelihood(np.stack(groups), model, pooled=True).sum())

    null = optimize.minimize(shared, [0.2, 0.3, 0.9, 0.2], bounds=[(0.01, 0.99)] * 4, tol=1e-12).fun
    apart = sum(fit["log_likelihood"] for fit in answer["groups"].values())
    test, wald = answer["group_test"], command(f"{line} --method two-step")["group_test"]
    assert test["statistic"] == pytest.approx(2 * (apart + null), abs=1e-4)
    assert (test["degrees_of_freedom"], wald["degrees_of_freedom"], wald["kind"]) == (2, 2, "Wald")
    assert wald["statistic"] == pytest.approx(test["statistic"], rel=0.1, abs=0.05)
    assert test["verdict"].startswith("No sign")


@pytest.mark.slow
def test_groups_of_visits_have_both_tests(command, visits):
    line = "y.csv --sensor b.csv --time-column years --exact-entry dead --group-column arm --json"
    wald = command(f"{line} --out out", **visits[0])["group_test"]
    ratio = command(f"{line} --initial 0.7,0.3,0")["group_test"]
    assert (wald["degrees_of_freedom"], ratio["degrees_of_freedom"]) == (4, 4)
    assert min(wald["p_value"], ratio["p_value"]) > 0.05
    assert {row[0] for row in table("out/groups.csv")} == {"group", "'=drug", "placebo"}


def test_groups_may_reuse_names_and_are_decoded_by_their_own_chain(command):
    y = np.stack([panel(0.05, count=3, waves=60), panel(0.6, count=3, waves=60)])
    rows = (f"{'xy'[g]},{i},{t},{y[g, i, t]}" for g, i, t in np.ndindex(y.shape))
    line = "y.csv --sensor binary.csv --group-column arm --out out --decode"
    printed = command(line, y="\n".join(["arm,id,t,y", *rows]))
    assert "3 names recur" in printed
    assert "Groups: The groups' transitions differ (p < 0.001" in printed
    batch = khmm.Estimate.load("out/groups.npz")
    close(batch.transition, khmm.fit(y, B, pooled=True).transition, 1e-6)
    paths = khmm.viterbi(y, batch.model, pooled=True)
    assert pd.read_csv("out/decoded.csv").state.tolist() == paths.flatten().tolist()
    assert batch.to_frame().problem.unique().tolist() == ["x", "y"]


def test_the_groups_of_mark(command):
    line = "y.csv --sensor seen.csv --allow alive dead --initial alive --json"
    answer = command(f"{line} --group-column 2:3", y="1100 5 0;\n1010 2 4;\n1000 0 9;\n")
    second = command(line, y="1010 4;\n1000 9;\n")
    close(answer["groups"]["column 3"]["transition"], second["transition"], 1e-6)


def test_several_files_in_any_layout(command):
    y = panel(count=30, waves=6)
    steps = (f"{i},{t + 5},{y[20 + i, t]}" for i, t in np.ndindex(10, 6))
    files = {"a": wide(y[:20]), "b": "\n".join(["id,t,y", *steps])}
    line = "a.csv b.csv --sensor binary.csv --json"
    answer = command(f"{line} --group-column file --out out --decode", **files)
    close(answer["transition"], khmm.fit(y, B, pooled=True).transition, 1e-6)
    close(
        answer["groups"]["b.csv"]["transition"], khmm.fit(y[20:], B, pooled=True).transition, 1e-6
    )
    assert table("out/decoded.csv")[121][:4] == ["b.csv", "b.csv", "0", "5"]
    counts = khmm.WindowCounts(2, 3).update(y, pooled=True)
    streamed = command(f"{line} --method windows --window 3")
    close(streamed["transition"], khmm.fit_counts(counts, B).transition)
    close(streamed["uncorrected"], answer["uncorrected"])


def test_decoded_steps_are_as_in_the_file(command):
    rows = "date,y\n2023-11-30,0\n2023-12-31,0\n2024-01-31,1\n2024-03-31,1\n"
    command("y.csv --sensor binary.csv --skip-leading 0 --out out --decode", y=rows)
    assert [row[1] for row in table("out/decoded.csv")[1:]] == [
        "2024-01-31",
        "2024-02-29",
        "2024-03-31",
    ]


def test_allowed_moves_and_a_start(command):
    y, line = panel(), "y.csv --sensor binary.csv --json"
    expected = khmm.fit(y, B, pooled=True, known=[[NAN, NAN], [0, NAN]])
    close(command(f"{line} --allow 0 1", y=wide(y))["transition"], expected.transition)
    expected = khmm.baum_welch(y, B, pooled=True, start=[[0.3, 0.7], [0.6, 0.4]])
    for start in ("s.csv", "'0.3,0.7;0.6,0.4'", "'[[0.3, 0.7], [0.6, 0.4]]'"):
        answer = command(f"{line} --method em --start {start}", s=",1,0\n0,0.7,0.3\n1,0.4,0.6\n")
        assert answer["iterations"] == expected.iterations
        close(answer["transition"], expected.transition)


def test_a_missing_code_leaves_the_sensor(command):
    sensor = "expert,-2,0,1\n0,9,95,5\n1,30,10,90\n8,5,4,1\n"
    y = np.where(np.arange(4) == 2, -2, panel())
    answer = command("y.csv --sensor b.csv --missing 8 --missing -2 --json", y=wide(y), b=sensor)
    close(answer["sensor"], B)
    close(answer["transition"], khmm.fit(y.clip(-1), B, pooled=True).transition)


def test_the_answer_shows_the_sensor_and_the_uncorrected_matrix(command):
    sensor = "state,lit,dark,unsure\noff,5,90,5\non,80,15,5\n"
    printed = command("y.csv --sensor b.csv", y="dark,dark,dark,lit,lit,dark\n", b=sensor)
    rows = [line.split() for line in printed.splitlines()]
    assert ["on", "0.8000", "0.1500", "0.0500"] in rows
    assert ["(uncorrected,", "read", "as)", "on", "off", "off"] in rows
    assert [x[1:] for x in rows if x[:1] == ["uncorrected"]] == [
        ["0.6667", "0.3333"],
        ["0.5000"] * 2,
    ]


def test_the_picture_carries_the_verdict_and_the_flags(command):
    y = panel(count=10, waves=300).repeat(2, 1)
    answer = command("y.csv --sensor binary.csv --out out --json", y=wide(y))
    with Image.open("out/transition.png") as image:
        caption = " ".join(image.text["Description"].split())
    assert caption == f"Fit test: {answer['goodness_of_fit']['verdict']} Flags: DEPENDENT_ERRORS"
    red, green = imread("out/transition.png")[:100, :, :2].T
    assert (red - green > 0.3).sum() > 500


def test_overwriting_removes_only_the_earlier_answers_files(command):
    line, rows = "y.csv --sensor binary.csv --out out --overwrite", wide(panel(), g=[1, 2] * 150)
    command(f"{line} --group-column g", y=rows)
    Path("out/rates.csv").write_text("my own")
    command(f"{line} --columns w0:w3")
    assert not list(Path("out").glob("groups.*"))
    assert Path("out/rates.csv").read_text() == "my own"
    assert "groups" not in json.loads(Path("out/estimate.json").read_text())


ROWS = "id,t,g,x,y\na,0,u,1,0\na,1.5,u,1,1\nb,0,v,2,1\nb,2,v,2,0\n"


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ("--exact-entry 1", ROWS, "--exact-entry belongs to --time-column"),
        ("--time-column t --method em", ROWS, "--time-column needs --method fit"),
        ("--time-column t --start s.csv", ROWS, "no use for --start"),
        ("--time-column t --exact-entry 1", ROWS, "never confuses the two"),
        ("--time-column t --hold 0 1 -1", ROWS, "are no rates"),
        ("--time-column t --allow 0 7", ROWS, "--allow: there is no state '7'"),
        ("--time-column t --covariate x --covariate g", ROWS, "covariates x, g=v are collinear"),
        (
            "--time-column t --covariate x --group-column g",
            ROWS,
            "x never changes in the group 'u'",
        ),
        (
            "--time-column t --covariate x",
            ROWS.replace("v,2,1", "v,,1"),
            "line 4: the covariate 'x'",
        ),
        (
            "--time-column t --group-column g",
            ROWS.replace("0,v", "0,"),
            "line 4: the group is missing",
        ),
        ("--time-column t --group-column g", ROWS.replace("v", "U"), "there is only 'u'"),
        (
            "--time-column t --sensor b.csv --allow 0 1",
            ROWS,
            "at time 2 of sequence 'b' is impossible",
        ),
        ("--time-column t", "0,1,1\n", "needs a table in long form"),
        ("--start '0.5,0.4;0.5,0.5'", ROWS, "the row of '0' must have every entry, and sum to one"),
        ("--start '1;1'", ROWS, "a row and a column for each"),
        ("--missing 1", ROWS, "is that code a real symbol?"),
    ],
)
def test_a_mistake_is_put_in_the_files_terms(command, options, rows, message):
    assert message in command(f"y.csv --sensor binary.csv {options}", y=rows, b=EXACT)


def test_a_file_is_not_counted_twice(command):
    assert "given twice" in command("y.csv ./y.csv --sensor binary.csv", y=ROWS)


@pytest.mark.parametrize(
    "other", [[[30, 10, 0], [5, 30, 5], [0, 10, 30]], [[20, 20, 0], [9, 30, 1], [0, 4, 36]]]
)
@pytest.mark.parametrize("option", ["", "--clustered"])
def test_moves_that_no_group_makes_are_no_degrees_of_freedom(command, other, option):
    counts = np.array([[[32, 8, 0], [6, 28, 6], [0, 12, 28]], other])
    group, *moves = np.indices(counts.shape).reshape(3, -1).repeat(counts.ravel(), 1)
    files = {"y": wide(np.transpose(moves), era=group), "b": pd.DataFrame(np.eye(3)).to_csv()}
    test = command(f"y.csv --sensor b.csv --group-column era --json {option}", **files)[
        "group_test"
    ]
    rows = (x[:, x.any(0)] for x in counts.transpose(1, 0, 2))
    tests = [stats.chi2_contingency(x, False, "log-likelihood") for x in rows]
    assert test["degrees_of_freedom"] == sum(x.dof for x in tests) == 4
    close(test["statistic"], sum(x.statistic for x in tests), 0.15 if option else 1e-6)


@pytest.mark.parametrize("rates", ["", "--time-column step"])
@pytest.mark.parametrize("effect", [1, -1])
def test_groups_are_compared_at_common_covariates(command, rates, effect):
    """The sites' years differ, and are far from zero."""
    sites = []
    for site, slope in enumerate([0.4, 0.4 * effect]):
        years = np.arange(300) % 5 - 2 + site
        truth = khmm.RateModel([[0, 0.3], [0.3, 0]], B, [0.5, 0.5], [[[0, 0], [slope, 0]]])
        steps = np.tile(np.arange(5.0), (300, 1))
        y, _ = khmm.sample_visits(truth, steps, covariates=years[:, None, None], seed=site)
        columns = {"sequence": np.arange(300).repeat(5), "step": steps.ravel().astype(int)}
        sites.append(
            pd.DataFrame(columns).assign(
                symbol=y.numpy().ravel(), year=2010 + years.repeat(5), site=site
            )
        )
    line = f"y.csv --sensor binary.csv --covariate year --group-column site --json {rates}"
    test = command(line, y=pd.concat(sites).to_csv(index=False))["group_test"]
    assert test["degrees_of_freedom"] == 4
    assert test["p_value"] > 0.005 if effect == 1 else test["p_value"] < 1e-3


def test_sequences_of_no_weight_are_decoded_but_not_fitted(command):
    y = np.sort(panel(count=30), 1)
    y[0], weights, sites = [1, 0, 0, 0], [0, 0] + [1] * 27 + [0], ["a", "b"] * 14 + ["a", "c"]
    line = "y.csv --sensor b.csv --weight-column n --group-column site --out out --decode --json"
    answer = command(line, y=wide(y, n=weights, site=sites), b=EXACT)
    assert list(answer["groups"]) == ["a", "b"]
    assert answer["transition"][1][0] == 0
    decoded = pd.read_csv("out/decoded.csv").sort_values(["sequence", "step"])
    assert decoded.symbol.tolist() == y.ravel().tolist()
    assert decoded.state.isna().tolist() == [True] * 4 + [False] * 116
    assert decoded.state[4:].tolist() == y[1:].ravel().tolist()


def test_a_covariate_decodes_in_discrete_time(command):
    y, doses = np.concatenate([panel(0.1), panel(0.5, seed=1)]), np.repeat([2000, 2001], 300)
    line = "y.csv --sensor binary.csv --covariate dose --out out --decode"
    assert "at covariates of 2000.5, with" in command(line, y=wide(y, dose=doses))
    assert json.loads(Path("out/estimate.json").read_text())["at_centre"]["covariates"] == [2000.5]
    decoded = pd.read_csv("out/decoded.csv")["P(1)"].to_numpy(copy=True).reshape(2, 300, 4)
    estimate = khmm.Estimate.load("out/estimate.npz")
    for shares, rows, dose in zip(decoded, y.reshape(2, 300, 4), (2000, 2001), strict=True):
        matrix = estimate.derive("transition", covariates=[dose]).value
        close(shares, khmm.smoothed(rows, estimate.model._replace(transition=matrix))[..., 1], 1e-5)
