"""Symbols given by label, and frames in long form."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import NAN, close, doubts_allowed, simulate
from visits import KNOWN, SENSOR, visited

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend
MODEL, Y = simulate(3, 3, 1200)
B, STATES, SYMBOLS = MODEL.sensor.numpy(), ["idle", "busy", "down"], ["low", "mid", "high"]
Y = np.where(np.arange(1200) % 50 == 7, khmm.MISSING, Y)
WORDS, ROWS = np.array([*SYMBOLS, None], object)[Y], Y.reshape(4, 300)
LABELLED = pd.DataFrame(B, STATES, SYMBOLS).iloc[:, [2, 0, 1]]
LONG = pd.DataFrame(
    {"sequence": np.repeat(list("dcba"), 300), "step": np.tile(range(300), 4), "symbol": WORDS}
)
EXPECTED = khmm.log_likelihood(Y, MODEL)


def value(y, sensor=LABELLED, **options):
    return khmm.log_likelihood(y, MODEL._replace(sensor=sensor), **options)


@pytest.mark.parametrize(
    "y",
    [
        list(WORDS),
        WORDS,
        np.where(Y < 0, "NA", WORDS).astype(str),
        np.ma.array(np.where(Y < 0, "junk", WORDS).astype(str), mask=Y < 0),
        pd.Series(WORDS),
        pd.Series(WORDS, dtype="string").str.upper(),
        pd.Series(WORDS, dtype="category"),
        pd.Categorical(WORDS, ["unused", *SYMBOLS[::-1]]),
        pd.Index(WORDS),
        LONG.assign(step=range(1200)).drop(columns="sequence"),
    ],
    ids=lambda y: type(y).__name__,
)
def test_one_sequence_of_labels(y):
    close(value(y), EXPECTED)


@pytest.mark.parametrize(
    "y",
    [
        WORDS.reshape(4, 300).tolist(),
        pd.DataFrame(WORDS.reshape(4, 300)),
        [rows["symbol"] for _, rows in LONG.groupby("sequence", sort=False)],
        LONG.groupby("sequence", sort=False)["symbol"].agg(list),
        LONG,
        LONG.dropna(),
        LONG.set_index("sequence"),
        LONG.set_index("sequence")["symbol"],
        LONG.sort_values("step", kind="stable").set_index(["sequence", "step"]),
        LONG.groupby("sequence", sort=False)["symbol"],
        LONG.assign(step=pd.Categorical("w" + LONG.step.astype(str), ordered=True)),
        LONG.assign(step=np.tile(pd.date_range("2024", periods=300).strftime("%F"), 4)),
        LONG.set_axis(["Patient ID", "epoch", "stage"], axis=1),
        LONG.assign(step=pd.Timestamp(2024, 3, 1, tz="UTC") + LONG.step * pd.Timedelta("30s")),
        LONG.assign(step=np.tile(pd.period_range("2001-01", periods=300, freq="M"), 4)).astype(
            {"step": "period[M]"}
        ),
    ],
    ids=lambda y: type(y).__name__,
)
def test_several_sequences_of_labels(y):
    close(value(y), khmm.log_likelihood(ROWS, MODEL))


@given(st.randoms())
def test_the_rows_of_a_long_frame_may_come_in_any_order(random):
    frame = LONG.dropna().sample(frac=1, random_state=random.getrandbits(32))
    close(value(frame, pooled=True), khmm.log_likelihood(ROWS, MODEL, pooled=True))


def test_strings_are_histories():
    sensor, texts = pd.DataFrame(B, columns=list("WNR")), ["WWN.R", "rnn"]
    expected = khmm.log_likelihood([[0, 0, 1, -1, 2], [2, 1, 1]], MODEL)
    close(value(texts, sensor), expected)
    close(value(pd.Series(texts), sensor), expected)
    close(value("001.2", B), expected[0])


def test_numbers_in_pandas_are_labels_and_plain_ones_count_columns():
    sensor, grades = pd.DataFrame(B, columns=[1, 2, 3]), pd.Series(Y + 1).where(Y >= 0)
    close(value(grades, sensor), EXPECTED)
    close(value(grades.astype("Int64"), sensor.rename(columns=str).iloc[:, ::-1]), EXPECTED)
    close(value(Y, sensor), EXPECTED)
    with pytest.raises(ValueError, match="the symbol 9, but the sensor's columns are 1, 2, 3"):
        value(pd.Series([1, 3, 9]), sensor)
    close(value(pd.Series(Y), sensor), EXPECTED)  # it has a 0, which is no label
    with pytest.warns(khmm.EstimateWarning, match="could also count"):
        close(value(pd.Series([1, 2, 2]), sensor), khmm.log_likelihood([0, 1, 1], MODEL))


ESTIMATORS = [khmm.fit, khmm.two_step, khmm.method_of_moments, khmm.baum_welch, khmm.fit_robust]
ESTIMATORS += [lambda y, sensor, **options: khmm.TransitionEstimator(sensor, **options)(y)]


@doubts_allowed
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_takes_a_long_frame_and_keeps_the_labels(estimator):
    found, expected = estimator(LONG, LABELLED, pooled=True), estimator(ROWS, B, pooled=True)
    close(found.transition, expected.transition, 1e-6)
    assert (found.states, found.symbols) == (STATES, list(LABELLED))
    assert (expected.states, expected.symbols) == ([0, 1, 2], [0, 1, 2])


@doubts_allowed
def test_the_estimate_keeps_its_labels_everywhere(tmp_path):
    batch = khmm.fit(LONG, LABELLED)
    batch.save(tmp_path / "e.npz")
    for kept in (batch, khmm.Estimate.load(tmp_path / "e.npz"), pickle.loads(pickle.dumps(batch))):
        frame, one = kept[1:].to_frame(0.9), kept[1]
        assert frame.problem.unique().tolist() == list("cba")
        row = frame.set_index(["problem", "from", "to"]).loc["c", "busy", "down"]
        numbers = (one.transition, one.stderr, *one.interval(0.9))
        assert row.tolist()[:4] == [x[1, 2].item() for x in numbers]
        assert str(one).splitlines()[1].split()[-3:] == STATES
        assert [x.get_text() for x in one.plot().axes[0].get_yticklabels()] == STATES
        paths = khmm.viterbi(LONG.query("sequence == 'c'"), one.model)
        assert torch.equal(paths[0], khmm.viterbi(ROWS[1], one.model._replace(sensor=B)))


def test_a_sensor_from_a_file_has_labels(tmp_path):
    LABELLED.to_csv(tmp_path / "b.csv")
    sensor, initial = khmm.read_sensor(tmp_path / "b.csv"), pd.Series([0.7, 0.2, 0.1], STATES)
    found = khmm.fit(pd.Series(WORDS), sensor, initial[::-1])
    close(found.transition, khmm.fit(Y, B, initial.to_numpy()).transition, 1e-6)
    counts = khmm.WindowCounts(3).update(np.array([1, 2, 0, -1])[Y])
    assert khmm.fit_counts(counts, sensor).states == STATES


@doubts_allowed
def test_a_calibration_from_labels(tmp_path):
    y, x = (part.numpy() for part in khmm.sample(MODEL, 3000, seed=2, return_states=True))
    truth, device = pd.Categorical.from_codes(x, STATES), pd.Series(np.array(STATES)[y])
    khmm.Calibration(truth, device).save(tmp_path / "c.npz")
    calibration, plain = khmm.Calibration.load(tmp_path / "c.npz"), khmm.Calibration(x, y)
    assert torch.equal(calibration.counts, plain.counts)
    assert "busy" in str(calibration)
    found = khmm.fit_robust(device, calibration)
    close(found.transition, khmm.fit_robust(y, plain).transition)
    assert found.states == STATES
    counted = khmm.Calibration.from_counts(pd.crosstab(np.array(truth), device))
    assert khmm.fit(device, counted).states == sorted(STATES)


@doubts_allowed
def test_visits_in_a_long_frame():
    (y, times), names = visited(80)[:2], ["well", "ill", "dead"]
    rows = [
        (i, pd.Timestamp(2020, 1, 1) + pd.Timedelta(days=float(t)), "FM"[i % 2], 1 + i % 3, k)
        for i in range(80)
        for t, k in zip(times[i], np.array([*names, None])[y[i]], strict=True)
    ]
    frame = pd.DataFrame(rows, columns=["patient", "seen", "sex", "n", "result"])[::-1]
    sensor, shared = pd.DataFrame(SENSOR.numpy(), names, names), {"pooled": True, "known": KNOWN}
    by_name = {"covariates": ["sex"], "weights": "n", "exact_entry": ["dead"]}
    found = khmm.fit_rates(frame, "seen", sensor, **by_name, **shared)
    order = np.arange(80)
    plain = {"covariates": (order % 2)[:, None, None], "weights": 1 + order % 3, "exact_entry": [2]}
    expected = khmm.fit_rates(y, times, SENSOR, **plain, **shared)
    close(found.rates, expected.rates, 1e-4)
    close(found.log_likelihood, expected.log_likelihood, 1e-7)
    assert "sex=M: well → ill" in str(found)
    assert (
        found.to_frame().query("`from` == 'ill' and to == 'dead'").rate.item() == found.rates[1, 2]
    )
    beside = {"times": frame["seen"], "covariates": frame[["sex"]] == "M"}
    own = khmm.log_likelihood(frame.drop(columns=["sex", "n"]), found.model, **beside)
    close(own.flip(0) @ torch.tensor(1.0 + order % 3), found.log_likelihood)


@doubts_allowed
def test_weights_by_the_sequences_names_and_a_custom_model():
    weights = pd.Series([1, 2, 3, 4], list("abcd"))
    found = khmm.fit(LONG, LABELLED, pooled=True, weights=weights)
    expected = khmm.fit(ROWS.repeat([4, 3, 2, 1], 0), B, pooled=True)
    close(found.transition, expected.transition, 1e-6)
    test = khmm.goodness_of_fit(LONG, found, weights=weights)
    close(
        test.statistic, khmm.goodness_of_fit(ROWS.repeat([4, 3, 2, 1], 0), expected).statistic, 1e-4
    )

    def build(theta, sensor=LABELLED):
        return khmm.HMM((theta * torch.eye(3)).softmax(1), sensor, [1 / 3] * 3)

    custom = khmm.fit_model(LONG, build, [1.0], pooled=True)
    plain = khmm.fit_model(ROWS, lambda theta: build(theta, B), [1.0], pooled=True)
    close(custom.parameters, plain.parameters)
    assert custom.states == STATES


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["low", "lwo"], "the symbol 'lwo', but the sensor's columns are high, low, mid"),
        ("data.csv", "one string"),
        (pd.concat([LONG, LONG[3:4]]), "row 3 of y, .*: step 3 is repeated"),
        (LONG.assign(step=LONG.step / 2), "divide them by 0.5"),
        (LONG.assign(step=LONG.step**1.1), "use fit_rates"),
        (
            LONG.assign(step=LONG.step.astype(str) + "/1"),
            "the step '0/1' is not a number, or a date",
        ),
        (LONG.replace({"step": {5: NAN}}), "row 5 of y, .*: the step is empty"),
        (LONG.rename(columns={"sequence": "who"}), r"no column 'sequence'.*\['who'\]"),
        (LONG[:0], "no rows"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_faults_are_named(y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        value(y)


def test_doubts_are_named():
    with pytest.warns(khmm.EstimateWarning, match="divide them by 30"):
        value(LONG.assign(step=LONG.step * 30))
    with pytest.warns(khmm.EstimateWarning, match=r"\['male'\] of y are read as steps"):
        value(pd.DataFrame({"male": [0, 1], "w1": [1, 2], "w2": [0, 0]}), B)
    with pytest.raises(ValueError, match=r"row 1 of y, .*: the weight differs"):
        khmm.fit(LONG.assign(n=LONG.step), LABELLED, weights="n")


@doubts_allowed
def test_later_calls_code_covariates_as_the_fit_did():
    (y, times), dose = visited(60)[:2], np.linspace(-1, 1, 60)
    rows = [
        (i, float(t), "bac"[i % 3], dose[i], int(k) + 1)
        for i in range(60)
        for t, k in zip(times[i], y[i], strict=True)
        if k >= 0
    ]
    frame = pd.DataFrame(rows, columns=["id", "years", "arm", "dose", "state"])
    sensor, options = pd.DataFrame(SENSOR.numpy(), [1, 2, 3], [1, 2, 3]), {"pooled": True}
    found = khmm.fit_rates(
        frame, "years", sensor, known=KNOWN, exact_entry=[3], covariates=["arm", "dose"], **options
    )
    assert found.model.exact_entry == [2]
    beside = {"times": "years", "covariates": ["dose", "arm"], **options}
    parts = [khmm.log_likelihood(own, found.model, **beside) for _, own in frame.groupby("arm")]
    close(sum(parts), found.log_likelihood)
    expected = found.transition(2, [0, 1, 0.5])
    close(found.transition(2, {"dose": 0.5, "arm": "c"}), expected)
    by_name = pd.Series({"dose": 0.5, "arm=c": 1, "arm=b": 0})
    close(found.derive("transition", after=2, covariates=by_name).value, expected)
    assert "arm=c, 1, 2" in str(found.derive("hazard_ratios"))
    with pytest.raises(ValueError, match="no class 'arm=d'"):
        found.transition(2, {"dose": 0.5, "arm": "d"})
    with pytest.raises(TypeError, match=r"covariates\['dose'\] must be one value"):
        found.transition(2, {"dose": [0.5, 1], "arm": "c"})


@doubts_allowed
def test_states_and_sequences_by_name():
    batch = khmm.fit(LONG, LABELLED, "busy")
    close(batch["c"].transition, khmm.fit(ROWS[1], B, [0, 1, 0]).transition, 1e-6)
    with pytest.raises(ValueError, match="a chain for each of d, c, b, a, but y has a, b, c, d"):
        khmm.log_likelihood(LONG.sort_values(["sequence", "step"]), batch.model)
    bound = pd.Series({"down": 0.6, "idle": 0, "busy": 0})
    found = khmm.method_of_moments(WORDS, LABELLED, bound=bound)
    close(found.transition, khmm.method_of_moments(Y, B, bound=[0, 0, 0.6]).transition, 1e-4, 1e-7)


def test_a_calibration_from_a_long_frame():
    truth = pd.Categorical.from_codes(Y, STATES)
    frame, plain = LONG.assign(truth=truth), khmm.Calibration(ROWS, ROWS)
    indexed, grades = frame.set_index("sequence"), pd.Series(Y + 1).where(Y >= 0)
    symbols = indexed["symbol"].astype(pd.CategoricalDtype(SYMBOLS))
    for pair in [(indexed["truth"], symbols), (frame, frame.assign(symbol=symbols.array))]:
        assert repr(found := khmm.Calibration(*pair)) == repr(plain)
        assert torch.equal(found.counts, plain.counts)
    assert torch.equal(khmm.Calibration(grades, grades).counts, plain.counts)
    with pytest.raises(ValueError, match="one index in two orders"):
        khmm.Calibration(frame["truth"], frame["symbol"][::-1])
    with pytest.raises(ValueError, match=r"counts\.T"):
        khmm.Calibration.from_counts(pd.crosstab(frame["symbol"], frame["truth"]))


@pytest.mark.one_backend
def test_dates_as_a_covariate_are_pointed_out():
    frame = pd.DataFrame({"sequence": np.repeat([0, 1], 400), "symbol": [0, 0, 0, 1, 1] * 160})
    frame["enrolled"] = pd.to_datetime(["2020-01-01", "2020-03-01"]).repeat(400)
    with pytest.warns(khmm.EstimateWarning, match="'enrolled' holds dates.*for one slope"):
        khmm.fit(frame, np.eye(2), pooled=True, covariates=["enrolled"])
