"""Sensors as other programs write them: each is read rightly, or asks for an option that works."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import khmm_torch as khmm

MATRIX = [[0.875, 0.125], [0.25, 0.75]]
CARET = """\
Confusion Matrix and Statistics

          Reference
Prediction  a  b
         a 70 15
         b 10 45

               Accuracy : 0.8214
                 95% CI : (0.7478, 0.881)
"""
LABELS = [list("012345"), list("123456"), ["-2", "0", "1", "3", "8", "99"], list("WRLDMU")]


def assert_reads(sensor, counts, states, symbols):
    """By label, since a layout may sort them."""
    assert (sorted(sensor.states), sorted(sensor.symbols)) == (sorted(states), sorted(symbols))
    found = pd.DataFrame(sensor.matrix, sensor.states, sensor.symbols).loc[states, symbols]
    np.testing.assert_allclose(found, counts / np.sum(counts, 1, keepdims=True), rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "states", "symbols"),
    [
        # Columns that sum up a row, and a diagnostic test's axes
        ("state,x,y,% correct\nx,700,100,87.5\ny,150,450,75\n", "xy", "xy"),
        ("state,x,y,Sensitivity\nx,700,100,88\ny,150,450,75\n", "xy", "xy"),
        ("true,a,b,Error\nx,700,100,0.125\ny,150,450,0.25\n", "xy", "ab"),
        ("state,a,b,n\nx,0.875,0.125,100\ny,0.25,0.75,100\n", "xy", "ab"),
        ("    Disease\nTest   x   y\n   a 700 150\n   b 100 450\n", "xy", "ab"),
        # Numbers as labels
        ("state,0,1\nx,0.875,0.125\ny,0.25,0.75\n", "xy", "01"),
        ("psg,2,4\nx,700,100\ny,150,450\n", "xy", "24"),
        ("rater,a,b\n3,700,100\n7,150,450\n", "37", "ab"),
        ("0,1,2\n1,70,10\n2,15,45\n", "12", "12"),
        ("psg,-1,1\nx,0.875,0.125\ny,0.25,0.75\n", "xy", ["-1", "1"]),
        ("-,0,1\n0,7,1\n1,1,3\n", "01", "01"),
        # Labels that are not in the first column
        ("1,2,state,seen by\n0.875,0.125,x,Ann\n0.25,0.75,y,Ann\n", "xy", "12"),
        ("0.875,0.125,x\n0.25,0.75,y\n", "xy", "xy"),
        ("a,b,true\n70,10,1\n15,45,2\n", "12", "ab"),
        ("nr,stage,a,b\n1,x,70,10\n2,y,15,45\n", "xy", "ab"),
        ("psg,a,b,note\n1,70,10,good\n2,15,45,poor\n", "12", "ab"),
        (",,Predicted,\n,,a,b\nActual,x,70,10\n,y,15,45\n", "xy", "ab"),
        ("Lab 2,,,\n,state,a,b\n,x,70,10\n,y,15,45\n", "xy", "ab"),
        # Margins
        (",Total,a,b\nTotal,140,85,55\nx,80,70,10\ny,60,15,45\n", "xy", "ab"),
        (";a;b;Summe\nx;70;10;80\ny;15;45;60\nSumme;85;55;140\n", "xy", "ab"),
        ("70,10,80\n15,45,60\n85,55,140\n", "01", "01"),
        (",a,b,n\nx,0.875,0.125,80\ny,0.25,0.75,60\n", "xy", "ab"),
        (",a,b,class.error\na,70,10,0.125\nb,15,45,0.25\n", "ab", "ab"),
        # R
        ("     pred\ntruth   0   1 Sum\n  0    70  10  80\n  1    15  45  60\n", "01", "01"),
        ("##    \n##      1  2\n##   1 70 10\n##   2 15 45\n", "12", "12"),
        ('"0" "1"\n"0" 70 10\n"1" 15 45\n', "01", "01"),
        ("     [,1] [,2]\n[1,]   70   10\n[2,]   15   45\n", "01", "01"),
        (CARET, "ab", "ab"),
        # Long form
        ('"","Prediction","Reference","Freq"\n1,0,0,7\n2,1,0,1\n3,0,1,1\n4,1,1,3\n', "01", "01"),
        ("u,v,p\na,x,0.875\nb,x,0.125\na,y,0.25\nb,y,0.75\n", "xy", "ab"),
        ("  truth pred n\n  <chr> <chr> <int>\n1 x a 7\n2 x b 1\n3 y a 1\n4 y b 3\n", "xy", "ab"),
        # Printed
        ("Out[3]: array([[70, 10],\n       [15, 45]])", "01", "01"),
        ("Confusion matrix:\n[[70 10]\n [15 45]]\nAccuracy: 0.82\n", "01", "01"),
        ("tensor([[7., 1.],\n        [1., 3.]], device='cuda:0', requires_grad=True)", "01", "01"),
        ("B = [0.875 0.125; 0.25 0.75];", "01", "01"),
        ("B =\n\n   1.0e+03 *\n\n    7.0000    1.0000\n    0.0150    0.0450\n", "01", "01"),
        ("B =\n  Column 1\n 7\n 1\n  Column 2\n 1\n 3\n", "01", "01"),
        ("| state | a | b |\n|---|---|---|\n| x | 70 | 10 |\n| y | 15 | 45 |\n", "xy", "ab"),
    ],
)
def test_layouts(file, text, states, symbols):
    sensor = khmm.read_sensor(file(text))
    np.testing.assert_allclose(sensor.matrix, MATRIX, rtol=1e-12)
    assert (sensor.states, sensor.symbols) == (list(states), list(symbols))


@pytest.mark.parametrize(
    ("text", "counts", "states", "symbols"),
    [
        ("0,1\n9,1\n", [[0, 1], [9, 1]], "01", "01"),
        ("1,2\n3,4\n", [[1, 2], [3, 4]], "01", "01"),
        ("a,b,c\n90,10,1\n20,85,2\n", [[90, 10, 1], [20, 85, 2]], "01", "abc"),
        ("dead,0,1\nalive,0.9,0.1\n", [[0, 1], [9, 1]], ["dead", "alive"], ["dead", "alive"]),
        (
            "well,1,0\nill,0.1,0.9\ndead,0,1\n",
            [[1, 0], [1, 9], [0, 1]],
            ["well", "ill", "dead"],
            "01",
        ),
        ("true,pred,n\nx,a,9\nX,b,1\ny,A,2\ny,b,8\n", [[9, 1], [2, 8]], "xy", "ab"),
        ("true,pred,n\nx,a,9\nx,A,1\ny,a,2\ny,A,8\n", [[9, 1], [2, 8]], "xy", "aA"),
        (",precision,power\nx,9,1\ny,2,8\n", [[9, 1], [2, 8]], "xy", ["precision", "power"]),
        (",support,oppose\nx,9,1\ny,8,2\n", [[9, 1], [8, 2]], "xy", ["support", "oppose"]),
        ("matrix,cell\n9,1\n2,8\n", [[9, 1], [2, 8]], ["matrix", "cell"], ["matrix", "cell"]),
        (
            ",a,b,true\na,9,1,1\nb,2,8,2\ntrue,1,1,9\n",
            [[9, 1, 1], [2, 8, 2], [1, 1, 9]],
            [*"ab", "true"],
            [*"ab", "true"],
        ),
        (",a,b,true\nx,90,1,3\ny,2,80,4\n", [[90, 1, 3], [2, 80, 4]], "xy", [*"ab", "true"]),
        ("observed,b,c\n90,5,6\n7,80,9\n", [[90, 5, 6], [7, 80, 9]], "01", ["observed", *"bc"]),
        ("true,false\n9,1\n2,8\n", [[9, 1], [2, 8]], ["true", "false"], ["true", "false"]),
        (",none,total\nx,9,1\ny,2,8\n", [[9, 1], [2, 8]], "xy", ["none", "total"]),
        ("true,pred,n\nx,a,9\nx,b,1\ny,b,8\n", [[9, 1], [0, 8]], "xy", "ab"),
    ],
)
def test_entries_and_classes_are_not_taken_for_labels_or_margins(
    file, text, counts, states, symbols
):
    assert_reads(khmm.read_sensor(file(text)), counts, list(states), list(symbols))


@pytest.mark.parametrize(
    ("text", "option", "answers"),
    [
        (
            "w,0,1\nx,0.875,0.125\ny,0.25,0.75\n",
            "--sensor-header yes",
            [({"header": True}, MATRIX), ({"header": False}, [[0, 1], *MATRIX])],
        ),
        (
            "1,14,2\n2,5,15\n",
            "--label-column 1",
            [({"label_column": 1}, MATRIX), ({"label_column": "none"}, [[1, 14, 2], [2, 5, 15]])],
        ),
        (
            "Var1,Var2,Freq\na,a,7\nb,a,1\na,b,2\nb,b,3\n",
            "--label-column 2 for 'Var2'",
            [
                ({"label_column": 1}, [[7, 2], [1, 3]]),
                ({"label_column": "Var2"}, [[7, 1], [2, 3]]),
            ],
        ),
        (
            "pred,0,1\n0,70,15\n1,10,45\n",
            "--transpose-sensor",
            [({"transpose": True}, MATRIX), ({"counts": True}, [[70, 15], [10, 45]])],
        ),
        ("70,10,80\n15,45,60\n", "--counts", [({"counts": True}, [[70, 10, 80], [15, 45, 60]])]),
    ],
)
def test_a_table_with_two_readings_asks_and_each_answer_works(file, text, option, answers):
    with pytest.raises(ValueError, match=option):
        khmm.read_sensor(file(text))
    for options, counts in answers:
        expected = counts / np.sum(counts, 1, keepdims=True)
        np.testing.assert_allclose(khmm.read_sensor(file(text), **options).matrix, expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (str(np.ones((40, 40))), {}, "ellipsis.*savetxt"),
        (str(np.ones((2, 2, 2))), {}, "several matrices"),
        ("[[9 1]\n [2 8]]\n[[0.9 0.1]\n [0.2 0.8]]\n", {}, "several matrices"),
        ("true,pred,n\na,a,9\na,b,1\nb,b,8\na,a,2\n", {}, "line 5: the pair a, a is on line 2"),
        (",a,b,Total\nx,9,1,15\ny,2,8,10\n", {}, "'Total' are not the sums"),
        (",a,b\nx,9,1\ny,2,8\n", {"label_column": "c"}, "no column 'c'"),
    ],
)
def test_refusals(file, text, options, message):
    with pytest.raises(ValueError, match=message):
        khmm.read_sensor(file(text), **options)


@st.composite
def confusions(draw):
    """Often not square, and with the columns in another order than the rows."""
    pool = draw(st.sampled_from(LABELS))
    classes = pool[: draw(st.integers(3, len(pool)))]
    states, symbols = ([x for x in classes if x != draw(st.sampled_from(pool[2:]))] for _ in "XY")
    states, symbols = sorted({*states, *pool[:2]}), draw(st.permutations(symbols))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    counts = rng.integers(1, 20, (len(states), len(symbols)))
    counts += np.equal.outer(states, symbols) * rng.integers(100, 300, (len(states), 1))
    return pd.DataFrame(counts, pd.Index(states, name="true"), pd.Index(symbols, name="predicted"))


def with_margins(frame):
    frame = frame.assign(All=frame.sum(axis=1))
    frame.loc["All"] = frame.sum()
    return frame


WRITERS = {
    "csv": lambda x: x.to_csv(),
    "no corner": lambda x: x.to_csv(sep=" ", index_label=False),
    "shares": lambda x: x.div(x.sum(axis=1), axis=0).to_csv(sep=";", decimal=","),
    "margins": lambda x: with_margins(x).to_csv(),
    "printed": lambda x: x.to_string(),
    "printed in blocks": lambda x: x.rename_axis(index=None, columns=None).to_string(line_width=16),
    "printed transposed": lambda x: x.T.to_string(),
    "behind an index": lambda x: x.reset_index().to_csv(),
    "label last": lambda x: x.assign(true=x.index).to_csv(index=False),
    "long": lambda x: x.stack().to_csv(),
    "long, symbol first": lambda x: x.unstack().rename("Freq").to_csv(),
    "long, printed": lambda x: str(x.stack()),
}


@pytest.mark.parametrize("writer", WRITERS)
@given(frame=confusions())
def test_what_pandas_writes_is_read_back(file, writer, frame):
    sensor = khmm.read_sensor(file(WRITERS[writer](frame)))
    assert_reads(sensor, frame.to_numpy(), list(frame.index), list(frame.columns))


@pytest.mark.parametrize(
    "show", [str, repr, lambda x: str(x.tolist()), lambda x: str(torch.tensor(x))]
)
@given(frame=confusions(), kind=st.sampled_from([np.int32, np.float32, np.float64]))
def test_a_printed_array_is_read_back(file, show, frame, kind):
    counts = frame.to_numpy(kind)
    with np.printoptions(linewidth=20):
        sensor = khmm.read_sensor(file(show(counts)))
    np.testing.assert_allclose(sensor.matrix, frame.div(frame.sum(axis=1), axis=0), rtol=1e-12)
