"""A table gives the same answer as text, as Parquet, as a workbook and as a frame."""

import datetime
import uuid

import layouts
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import close, doubts_allowed

import khmm_torch as khmm

pytestmark = [doubts_allowed, pytest.mark.usefixtures("small_blocks")]
SENSOR = [[0.8, 0.2], [0.3, 0.7]]
FIRST = pd.Timestamp("2024-01-28")
STEPS = {
    "numbers": lambda t: t + 7,
    "floats": float,
    "names": "w{}".format,
    "days": lambda t: FIRST + pd.Timedelta(days=t),
    "dates": lambda t: FIRST.date() + datetime.timedelta(t),
    "hours": lambda t: FIRST + pd.Timedelta(hours=22 + t),
    "dotted dates": lambda t: f"{FIRST + pd.Timedelta(days=t):%d.%m.%Y}",
    "compact dates": lambda t: int(f"{FIRST + pd.Timedelta(days=t):%Y%m%d}"),
    "months": lambda t: str(FIRST.to_period("M") + t),
}
NAMES = [(3, 1, 2), ("a b", "é", "x,y"), ("01", "1", "001"), ("1.10", "1.1", "1.2")]
LABELS = [(0, 1), (2, 1), ("off", "on"), (False, True), (0.5, 1.5)]
WRITERS = {
    "text": lambda frame: frame.to_csv(index=False),
    "European text": lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
    "Parquet": lambda frame: layouts.saved(frame.to_parquet, index=False),
    "workbook": lambda frame: layouts.saved(frame.to_excel, index=False),
}


def read(path, symbols="01", **options):
    return [y.tolist() for y in khmm.read_observations(path, symbols, **options).sequences]


def likelihoods(y, sensor=SENSOR):
    return khmm.log_likelihood(y, khmm.HMM([[0.9, 0.1], [0.4, 0.6]], sensor, [0.7, 0.3]))


@pytest.mark.parametrize("steps", STEPS)
@settings(max_examples=8)
@given(
    tails=st.lists(st.lists(st.integers(-2, 1), max_size=5), min_size=2, max_size=3),
    names=st.sampled_from(NAMES),
    labels=st.sampled_from(LABELS),
    seed=st.integers(0, 99),
)
def test_a_long_table_is_the_same_in_every_form(file, steps, tails, names, labels, seed):
    """-1 is an empty cell, and -2 a step without a row."""
    codes = {name: [0, 1, *tail, 1] for name, tail in zip(names, tails, strict=False)}
    rows = [
        (name, STEPS[steps](t), labels[code] if code >= 0 else None)
        for name, y in codes.items()
        for t, code in enumerate(y)
        if code > -2
    ]
    frame = pd.DataFrame(rows, columns=["id", "time", "symbol"]).sample(frac=1, random_state=seed)
    expected = [np.maximum(codes[name], -1).tolist() for name in frame.id.unique()]
    for form, write in WRITERS.items():
        assert read(file(write(frame)), labels) == expected, form
    close(likelihoods(frame, pd.DataFrame(SENSOR, columns=labels)), likelihoods(expected))


@settings(max_examples=15)
@given(
    codes=st.lists(st.lists(st.integers(-1, 1), min_size=3, max_size=3), min_size=2, max_size=6),
    labels=st.sampled_from(LABELS),
)
def test_a_wide_table_is_the_same_in_every_form(file, codes, labels):
    codes = [[1, *row, 0] for row in codes]
    frame = pd.DataFrame([[(*labels, None)[x] for x in row] for row in codes]).add_prefix("w")
    for form, write in WRITERS.items():
        assert read(file(write(frame)), labels) == codes, form
    close(likelihoods(frame, pd.DataFrame(SENSOR, columns=labels)), likelihoods(codes))


@settings(max_examples=8)
@given(gaps=st.lists(st.integers(1, 40), min_size=8, max_size=8), are_dates=st.booleans())
def test_times_and_weights_are_the_same_in_every_form(file, gaps, are_dates):
    times, y = np.reshape(gaps, (2, 4)).cumsum(1) / 4, [[0, 0, 1, 1], [1, 0, 1, 1]]
    column = FIRST + pd.to_timedelta(times.ravel(), "D") if are_dates else times.ravel()
    frame = pd.DataFrame({"id": np.repeat([5, 6], 4), "when": column, "symbol": np.ravel(y)})
    frame["n"] = frame.id / 2
    for write in WRITERS.values():
        path = file(write(frame))
        found = khmm.read_observations(path, "01", time_column="when", weight_column="n")
        close(np.diff(found.times), np.diff(times))
        assert found.weights.tolist() == [2.5, 3]
    rates = khmm.fit_rates(frame, "when", SENSOR, weights="n", pooled=True)
    expected = khmm.fit_rates(y, times, SENSOR, weights=[2.5, 3], pooled=True)
    close(rates.log_likelihood, expected.log_likelihood, 1e-6)


def test_a_falling_index_of_steps_is_kept_in_parquet(file):
    frame = pd.DataFrame({"symbol": [0, 0, 1]}, pd.RangeIndex(2, -1, -1, name="step"))
    assert read(file(layouts.saved(frame.to_parquet))) == [[1, 0, 0]]


@pytest.mark.parametrize("unit", ["Q", "W", "M", "D"])
def test_periods_count_in_their_own_unit(file, unit):
    steps = pd.period_range("2020", periods=5, freq=unit).delete(2)
    frame = pd.DataFrame({"step": steps, "symbol": [0, 1, 1, 0]})
    assert read(file(layouts.saved(frame.to_parquet))) == [[0, 1, -1, 1, 0]]


@pytest.mark.parametrize(
    "content", ["h,m,t,y\n1,1,0,0\n1,2,0,1\n1,1,1,1\n1,2,1,1", "h,m,w1,w2\n1,1,0,1\n1,2,1,1"]
)
def test_two_columns_may_name_the_sequences(file, content):
    found = khmm.read_observations(file(content), "01", sequence_column="h,m")
    assert (np.array(found.sequences).tolist(), found.names) == (
        [[0, 1], [1, 1]],
        ["1 / 1", "1 / 2"],
    )


def test_unused_columns_of_parquet_may_be_of_any_type(file):
    keys = pa.array([uuid.UUID(int=2**127 + i).bytes for i in range(3)], pa.uuid())
    columns = {"step": [0, 1, 2], "symbol": [0, 0, 1], "raw": [b"\xff\0"] * 3, "key": keys}
    path = file(b"")
    pq.write_table(pa.table(columns | {"more": [[1], [], [2, 3]]}), path)
    assert read(path) == [[0, 0, 1]]


@pytest.mark.parametrize("write", [layouts.xls, lambda table: layouts.xlsx(data=table)])
def test_truth_values_of_a_workbook_match_their_labels(file, write):
    path = file(write([["symbol"], [True], [False], [True]]))
    assert read(path, ["TRUE", "FALSE"]) == [[0, 1, 0]]


def test_a_formula_without_its_value_is_refused_where_it_is_used(file):
    table = [["step", "symbol", "double"], [0, 1, "=2*B2"], [1, 0, "=2*B3"]]
    assert read(file(layouts.xlsx(data=table))) == [[1, 0]]
    with pytest.raises(ValueError, match=r"row 4: .*formula with no stored value.* and save it"):
        read(file(layouts.xlsx(data=[*table, [2, "=B3", 0]])))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (">one\nACGT\nAC\n", "FASTA"),
        ("@one\nACGT\n+\nFFFF\n", "FASTQ"),
        ('[{"symbol": "A"},\n{"symbol": "C"}]', "JSON"),
        ("[[0,1,1],\n[1,1,0]]", "JSON, or a printed array"),
        ("[0, 1, 1]\n[1, 1, 0]", "JSON, or a printed array"),
        ("ncols 2\nnrows 1\n0 1\n", "an ESRI grid"),
        ("@relation x\n@attribute y {A,C}\n@data\nA\nC\n", "ARFF"),
    ],
)
def test_another_format_is_refused(file, content, name):
    with pytest.raises(ValueError, match=f"{name}, a format that is not read"):
        read(file(content), "ACGT")
