"""What is particular to wide tables, histories and flow tables."""

import layouts
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import khmm_torch as khmm

BINARY = ["0", "1"]
SLOW_COLUMNS = (np.random.default_rng(0).random((60, 30)) < 0.2).cumsum(0) % 2


@pytest.fixture
def read(file):
    def call(content, symbols=BINARY, **options):
        recording = khmm.read_observations(file(content), symbols, **options)
        return [y.tolist() for y in recording.sequences], recording

    return call


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("id,male,w1,w2,w3\na,1,0,1,1\nb,0,1,1,0\n", {"columns": "w1:w3"}),
        ("id,male,w1,w2,w3\na,1,0,1,1\nb,0,1,1,0\n", {"columns": "3:5"}),
        ("id,male,w1,w2,w3\na,1,0,1,1\nb,0,1,1,0\n", {"columns": "W1:"}),
        ("7,1,0,1,1\n9,0,1,1,0\n", {"columns": "3:5"}),
        ("id,2001,2002,2003,n\n1,0,1,1,1\n0,1,1,0,1\n", {"columns": "2001:2003"}),
        ("id,1,2,3\n1,0,1,1\n0,1,1,0\n", {"columns": "1:3"}),
        ("id,1,2,3\n1,0,1,1\n0,1,1,0\n", {"columns": "2:4"}),
        ("id,9:00,9:30,10:00\na,0,1,1\nb,1,1,0\n", {"columns": "9:00:10:00"}),
        ("y1,x1,y2,x2,y3\n0,0,1,0,1\n1,0,1,0,0\n", {"columns": "y1,y2,y3"}),
        ("age,town,w1,w2,w3\n71,Ely,0,1,1\n64,Ely,1,1,0\n", {}),
        ("w1,w2,w3,subject\n0,1,1,0\n1,1,0,1\n", {}),
        ("id,baseline,month3,month6\n1,0,1,1\n2,1,1,0\n", {}),
        ("Person ID,Jan,Feb,Mar\n1,0,1,1\n2,1,1,0\n", {}),
        ("id,2024-01-05,2024-01-06,2024-01-07\n1,0,1,1\n2,1,1,0\n", {}),
        ("id,w1,w10,w2\n1,0,1,1\n2,1,0,1\n", {}),
        (",0,1,2\n0,0,1,1\n1,1,1,0\n", {}),
        (",,,,\n,id,w1,w2,w3\n,a,0,1,1\n,b,1,1,0\n", {}),
        ("# w1 w2 w3\n0 1 1\n# a note\n1 1 0\n", {}),
        ("id,w1,w2,w3\nwho,first wave,second,third\na,0,1,1\nb,1,1,0\n", {}),
        ("p1,0,1,1\np2,1,1,0\n", {}),
        ("id,w1,w2,w3\nSum,0,1,1\nLee,1,1,0\nMean,0.5,1,0.5\n", {}),
        ("id,w1,w2,w3\na,0,1,1\na Total,0,1,9\nb,1,1,0\nGrand Total,1,2,1\n", {}),
        ("0,1,1\n1,1,0\nTotal,2,7\nMean,0.5,0.5\n", {}),
        ("history\n011\n110\n", {}),
        ("ch\n011\n110\n", {}),
        ("ch;freq\n011;1\n110;1\n", {}),
        ("```csv\nw1,w2,w3\n0,1,1\n1,1,0\n```\n", {}),
        ("pre,mid,post\n0,1,1\n1,1,0\n", {"rows": True}),
        ("000,0,1,1\n001,1,1,0\n", {"columns": "2:4"}),
        ("id,a1,a2,a3\n000,0,1,1\n001,1,1,0\n", {}),
        ("id,baseline,month12,month3\na,0,1,1\nb,1,0,1\n", {}),
        ("id,feb,jan,mar\na,1,0,1\nb,1,1,0\n", {}),
        ("id,Nov,Dec,Jan\na,0,1,1\nb,1,1,0\n", {}),
        ("id,Q1_2024,Q3_2023,Q4_2023\na,1,0,1\nb,0,1,1\n", {}),
        ("id,mid,post,pre\na,1,1,0\nb,1,0,1\n", {}),
        ("id,e99,e00,e01\na,0,1,1\nb,1,1,0\n", {}),
        ("id,d01,d07,d90\na,0,1,1\nb,1,1,0\n", {}),
        ("id,previous,current,next\na,0,1,1\nb,1,1,0\n", {}),
        ("id,w1,w2,w3\nMax,0,1,1\nMin,1,1,0\n", {}),
        ("id,w1,w2,w3\na,0,1,1\nb,1,1,0\nMedian,1,1,1\nMode,0,1,1\nMax,1,1,1\n", {}),
        ("id,w1,w2,w3\na,0,1,1\nb,1,1,0\nN valid,2,2,2\nmin,0,1,0\n", {}),
        ('"id,w1,w2,w3"\n"""a, b"",0,1,1"\n"c,1,1,0"\n', {}),
        ("ch,sex\n011,1\n110,0\n", {}),
        ("bird history\nA7 '011\nB9 '110\n", {}),
        ("/* a */ 011 1 0 3.5;\n110 0 1\n 2.5; /* b; */\n", {}),
    ],
)
def test_only_the_waves_are_read(read, content, options):
    assert read(content, **options)[0] == [[0, 1, 1], [1, 1, 0]]


def test_a_first_row_that_counts_up_is_no_header(read):
    assert read("p1,0,1\np2,1,1\np3,0,0\n")[0] == [[0, 1], [1, 1], [0, 0]]
    found, recording = read("1,1,2\n0,1,5\n", weight_column=3)
    assert (found, recording.weights.tolist()) == ([[1, 1], [0, 1]], [2, 5])


def test_numbered_rows_are_named_or_doubted(read):
    assert read("1,0,1\n2,1,1\n3,0,0\n")[0] == [[0, 1], [1, 1], [0, 0]]
    assert "use --columns 2:3" in read("1,1,1\n2,3,1\n3,2,2\n", "123")[1].notes[2]


def test_waves_that_do_not_rise_evenly_get_a_note(read):
    assert "do not rise evenly" in read("id,m0,m3,m12\na,0,1,1\nb,1,1,0\n")[1].notes[2]


def test_a_sequence_may_be_called_total(read):
    found, recording = read("sequence,symbol\na,0\na,1\nTotal,1\nTotal,\nTotal,0\n")
    assert (found, recording.names) == ([[0, 1], [1, -1, 0]], ["a", "Total"])
    assert read("id,t,y\nSum,0,1\na,0,0\nSum,1,0\na,1,1\nSum,2,1\n")[0] == [[1, 0, 1], [0, 1]]


def test_counts_are_repeated_unless_the_weights_are_asked_for(read):
    flows = "to,from,Freq\n0,0,3\n1,0,2\n0,1,0\nTotal,0,5\n1,1,1\n1,Total,3\n"
    assert read(flows)[0] == [[0, 0]] * 3 + [[0, 1]] * 2 + [[1, 1]]
    found, recording = read(flows, weight_column="freq")
    assert (found, recording.weights.tolist()) == ([[0, 0], [0, 1], [1, 1]], [3, 2, 1])
    assert len(tuple(recording)) == 4
    with pytest.raises(ValueError, match="weight_column="):
        read("id,weight,w1,w2\na,0.5,0,1\nb,1.5,1,1\n")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('from,to,n\n0,0,"1,200"\n0,1,"1,000,000"\n', [1200, 1e6]),
        ("from;to;n\n0;0;1.200\n0;1;2,5\n", [1200, 2.5]),
        ("from;to;n\n0;0;1 200\n0;1;1'000.5\n", [1200, 1000.5]),
        ("from,to,n\n0,0,1.200\n0,1,3\n", [1.2, 3]),
    ],
)
def test_thousands_and_decimals(read, content, expected):
    assert read(content, weight_column="n")[1].weights.tolist() == expected


def test_an_animal_that_was_not_released_has_no_later_steps(read):
    assert read("11000 -1;\n01100 1;\n")[0] == [[1, 1], [0, 1, 1, 0, 0]]


@pytest.mark.parametrize("header", ['"","x"', ",0"])
def test_a_vector_of_r_or_pandas(read, header):
    assert read(f"{header}\n1,0\n2,0\n3,1\n4,1\n")[0] == [[0, 0, 1, 1]]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("id,t,y\np1,0,0\nP1,1,1\n", "'p1' and 'P1' differ only in letter case"),
        (layouts.text(SLOW_COLUMNS.tolist()), "those above"),
        ("step,duration,symbol\n0,2,0\n2,1,0\n3,4,1\n", "if its rows are bouts"),
        ("1\n-1\n1\n", "the symbol '0' never occurs"),
        ("0,1\n1,1\n0,0\n", "if it numbers the columns"),
        (layouts.saved(lambda x: np.save(x, np.arange(60).reshape(30, 2) % 2)), "transpose"),
    ],
)
def test_what_may_have_been_meant_otherwise_gets_a_note(read, content, note):
    assert note in " ".join(read(content)[1].notes)


def test_a_real_time_that_goes_backwards_gets_a_note(read):
    found, recording = read("id,t,y\na,0,0\nb,0,0\nb,8.5,1\nb,1.5,0\n", time_column="t")
    assert found == [[0], [0, 0, 1]]
    assert "line 5: the time goes backwards" in " ".join(recording.notes)


def test_a_sleep_export_with_two_clocks(read):
    rows = "Epoch #,Start Time,Sleep Stage\n1,22:30:00,0\n2,22:30:30,1\n4,22:31:30,1\n"
    assert read(rows, step_column="Start Time", step_size=30)[0] == [[0, 1, -1, 1]]


def test_one_long_string(read):
    assert read("0110" * 40_000)[0] == [[0, 1, 1, 0] * 40_000]


def test_symbols_padded_with_zeros_stay_symbols(read):
    assert read("00\n01\n01\n")[0] == [[0, 1, 1]]
    assert read("00\n01\n01\n", rows=True)[0] == [[0, 0], [0, 1], [0, 1]]


@given(rows=st.lists(st.text("001.", min_size=5, max_size=5), min_size=1, max_size=6))
def test_leading_symbols_are_skipped(read, rows):
    rows = [*rows, "00110"]
    kept = [x for x in rows if "1" in x]
    expected = [[int(x.replace(".", "-1")) for x in row[row.index("1") :]] for row in kept]
    steps = (f"s{i},{t},{x}" for i, row in enumerate(rows) for t, x in enumerate(row))
    for content in ("\n".join(map(",".join, rows)), "\n".join(["id,t,y", *steps])):
        found, recording = read(content, skip_leading=0)
        assert (found, recording.first_steps) == (expected, [x.index("1") for x in kept])


def test_codes_for_missing_steps(read):
    assert read("0,8,1\n-2,1,1.0\n", missing=[8, -2])[0] == [[0, -1, 1], [-1, 1, 1]]
    assert read("0181\n8110\n", missing=8)[0] == [[0, 1, -1, 1], [-1, 1, 1, 0]]
    assert read("0,1,2\n", "012", missing="2")[0] == [[0, 1, -1]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("id,w1,w2\na,0,1\n", {"columns": "w2:w1"}, "'w2' comes after 'w1'"),
        ("id,w1,w2\na,0,1\n", {"columns": "w1:w9"}, "no column 'w9', only id, w1, w2"),
        ("0,1,1\n", {"columns": "2:7"}, "a number up to 3"),
        ("0,1,1\n", {"columns": "1:3", "weight_column": 3}, "another option names too"),
        ("w1,w2,n\n0,1,2\n0,0,-1\n", {"weight_column": "n"}, "line 3: the weight -1 is negative"),
        ("w1,w2,n\n0,1,2\n0,0,\n", {"weight_column": "n"}, "line 3: the weight is empty"),
        ("from,to,n\n0,1,n/a\n0,0,5\n", {}, "line 2: the weight 'n/a' is not a number"),
        ("ch,freq\n011,\n110,5\n", {}, "line 2: the weight is empty"),
        ("from,0,1\n0,0.9,0.1\n1,0.2,0.8\n", {}, "square table, but .* not all whole counts"),
        ("epoch,S1,S2\n0,0,1\n1,0,1\n2,1,1\n", {}, r"time seems to run down.*rows="),
        ("110 50\n101 20;\n100 70;\n111 30;\n", {}, "line 1: .* must end with a semicolon"),
        ("w1,w2,w3\nY,0,1\n1,1,1\n0,0,0\n", {}, "line 2: unknown symbol 'Y'"),
        ("w1,w2,n\n0,1,0\n", {"weight_column": "n"}, "all its weights are zero"),
        ("id,t,y,n\na,0,0,1\na,1,1,2\n", {"weight_column": "n"}, "line 3: the weight differs"),
        ("onset,duration,stage\n0,60,0\n60,30,1\n90,30,0\n", {"step_size": 30}, "rows are bouts"),
        ("stage,duration\n" + "0,60\n1,30\n" * 15, {}, "rows are bouts"),
        ("id,wave,y\na,98,0\na,99,1\na,0,1\na,1,0\n", {}, "digits of a calendar"),
        ("id,w1,w2\na,0,1\nb,1,1\nc,1,0\n,700,710\n", {}, "line 5: .* holds totals, remove it"),
        (layouts.parquet([["shot", "bits"], [1, [0, 1]]]), {}, "'bits' holds lists"),
        (
            "id,years,state\na,0,well\na,1.5,ill\n",
            {"time_column": "years"},
            "unknown symbol 'well'",
        ),
        ("id,t,y\na,0,0\na\0,1,1\n", {}, "it is not text"),
        ("0,1,1\n", {"skip_leading": 7}, "no symbol '7'"),
        ("0,0,0\n", {"skip_leading": 0}, "no symbol but '0'"),
        ("0,1,1\n", {"step_size": 30}, "needs a column of steps"),
        ("0110 2;\n/* open\n0011 1;\n", {}, "line 2: a comment is never closed"),
        ("0110 2;\n\n0x11 1;\n", {}, "line 3: unknown symbol 'x'"),
    ],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)
