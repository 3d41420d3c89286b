import numpy as np
import pytest

import khmm_torch as khmm
from khmm_torch.io.known import probability, read_matrix

MATRIX = [[0.9, 0.1], [0.25, 0.75]]


@pytest.mark.parametrize(
    ("text", "states", "symbols"),
    [
        ("state,a,b\nx,0.9,0.1\ny,0.25,0.75\n", "xy", "ab"),
        ("Confusion matrix, 2024\n\n;a;b\nx;0,9;0,1\n\ny; 0,25 ;0,75\nSource: a lab\n", "xy", "ab"),
        (",,\n,state,a,b,\n,x,90%,10%,\n,y,25 %,75%,\n", "xy", "ab"),
        ("true\\predicted,a,b,Total\nx,18,2,20\ny,10,30,40\nTotal,28,32,60\n", "xy", "ab"),
        ('"a"\t"b"\n"x"\t9\t1\n"y"\t1\t3\n', "xy", "ab"),
        ("a,b\n90,10\n25,75\n", "ab", "ab"),
        ("a,9,1\nb,1,3\n", "ab", "ab"),
        ("0.9  0.1\n2.5e-1 0.75\n", "01", "01"),
        ("0,9;0,1\n0,25;0,75\n", "01", "01"),
        ("9,1\n1,3\n", "01", "01"),
        ("0,1\n0.9,0.1\n0.25,0.75\n", "01", "01"),
        ("state,1,2\n1,9,1\n2,1,3\n", "12", "12"),
        (",0,1\n0,0.9,0.1\n1,0.25,0.75\n", "01", "01"),
        ("grade,5,7\n5,0.9,0.1\n7,0.25,0.75\n", "57", "57"),
        ("1,0.9,0.1\n2,0.25,0.75\n", "12", "12"),
    ],
)
def test_sensors_as_people_save_them(file, text, states, symbols):
    sensor = khmm.read_sensor(file(text))
    np.testing.assert_allclose(sensor.matrix, MATRIX)
    assert (sensor.states, sensor.symbols) == (list(states), list(symbols))


def test_a_transposed_sensor_is_pointed_out_and_can_be_turned(file):
    path = file("symbol,x,y\na,0.9,0.25\nb,0.1,0.75\n")
    with pytest.raises(ValueError, match=r"looks transposed.*--transpose-sensor"):
        khmm.read_sensor(path)
    sensor = khmm.read_sensor(path, transpose=True)
    np.testing.assert_allclose(sensor.matrix, MATRIX)
    assert (sensor.states, sensor.symbols) == (["x", "y"], ["a", "b"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("s,a,b\nx,0.9,0.1\ny,0.5,0.75\n", "line 3.*sum to 1.25"),
        ("s,a,b\nx,0.9,0.1\ny,-1,2\n", "line 3: '-1' is not"),
        ("s,a,b,c\nx,1,0,0\ny,1,,2\n", "line 3: '' is not"),
        ("s,a,b\nx,9,1\ny,0,0\n", "line 3.*only zeros"),
        ("s,a,b\nx,9,1\ny,1,3,4\nz,1,1\n", "line 3: it has 4 cells"),
        ("s;a;b\nx;9.000;100\ny;25;75\n", "line 2.*thousands"),
        ('s,a,b\nx,"8,500",100\ny,25,75\n', "line 2.*thousands"),
        ("s,a,a\nx,9,1\ny,1,3\n", "'a' occurs twice"),
        ("predicted,x,y\na,9,1\nb,1,3\n", "looks transposed"),
        ("1,2\n" * 70, "limits are 64"),
        ("s,a,b,c\nx,NaN,9,1\ny,1,3,1\nz,1,1,5\n", "line 2: 'NaN' is not"),
        ("x,0.9,#DIV/0!,0.1\ny,0,1,0\nz,0,0,1\n", "line 1: '#DIV/0!' is not"),
        ("NaN,0.1,0\n0,1,0\n0,0,1\n", "line 1: 'NaN' is not"),
        ("hello\n", "no matrix"),
    ],
)
def test_faulty_sensors_name_the_file_line_and_cause(file, text, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        khmm.read_sensor(file(text))


@pytest.mark.parametrize("text", [",\n0,*\n", "NA NA\n0 NA\n", "Held\nstate;b;a\nb;;0\na;;\n"])
def test_held_entries_are_matched_by_label(file, text):
    np.testing.assert_equal(
        read_matrix(file(text), ["a", "b"], None, probability), [[np.nan] * 2, [0, np.nan]]
    )
