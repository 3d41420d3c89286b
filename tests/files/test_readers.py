import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import khmm_torch as khmm
from khmm_torch.files.known import read_known

SYMBOLS = ["low", "élevé, très"]
LONG = 'sequence,step,symbol\na,0,low\na,1,"élevé, très"\na,2,\na,3,low\nb,5,low\nb,6,low\n'
EXPECTED = [[0, 1, -1, 0], [0, 0]]
MATRIX = [[0.9, 0.1], [0.25, 0.75]]


@pytest.fixture
def file(tmp_path):
    def write(content, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(
            content.encode(encoding) if isinstance(content, str) else content
        )
        return tmp_path / "table.csv"

    return write


def sequences(path, symbols=SYMBOLS, **options):
    return [part.tolist() for part in khmm.read_observations(path, symbols, **options).sequences]


def delimited(text, delimiter):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows(csv.reader(io.StringIO(text)))
    return buffer.getvalue()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_encodings_and_delimiters(file, encoding, delimiter):
    assert sequences(file(delimited(LONG, delimiter), encoding)) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "Night 3, ward 2\n\n" + LONG,
        "Title,,\n,,\n" + LONG + ",,\n\n",
        "sep=,\n" + LONG,
        LONG.replace("\n", "\n\n"),
        LONG.replace("\n", "\r"),
        LONG.replace("\n", ",\n"),
        LONG.replace("a,", " a , ").replace("low", " LOW\xa0"),
        LONG.replace("sequence,step,symbol", "Sequence, STEP ,Symbol"),
        LONG.replace(",0,", ",0.0,").replace(",5,", ",5.0,"),
        LONG.replace("a,2,", "a,2,NA"),
        LONG.replace("a,2,", "a,2"),
        LONG.replace("a,2,\n", ""),
        LONG.replace("b,5", "sequence,step,symbol\nb,5"),
        'low,"élevé, très",NA,low\nlow,low,,\n',
        'id,t1,t2,t3,t4\n1,low,"élevé, très",,low\n2,low,low\n',
        "p1;low;élevé, très;;low\np2;low;low\n",
    ],
)
def test_tables_as_people_save_them(file, text):
    assert sequences(file(text)) == EXPECTED


@given(order=st.permutations(range(6)))
def test_rows_may_come_in_any_order(file, order):
    header, *rows = LONG.splitlines()
    recording = khmm.read_observations(
        file("\n".join([header, *(rows[i] for i in order)])), SYMBOLS
    )
    found = zip(recording.names, recording.first_steps, map(list, recording.sequences), strict=True)
    assert sorted(found) == [("a", 0, EXPECTED[0]), ("b", 5, EXPECTED[1])]


@pytest.mark.parametrize(
    ("text", "symbols", "expected"),
    [
        ("2\n1.0\n\nNA\n1\n", "12", [[1, 0, -1, 0]]),
        ('My recording\nsymbol\n2\n""\n1\n', "12", [[1, -1, 0]]),
        ('My recording\n""\n2\n  \n1\n', "12", [[1, 0]]),
        ("2 1  1\n 1 2\n", "12", [[1, 0, 0], [0, 1]]),
        ("0,1,2,3\n1,1,2,1\n2,2,1,1\n", "12", [[0, 0, 1, 0], [1, 1, 0, 0]]),
        ("NA\na\nA\nnan\n", ["a", "A", "NA"], [[2, 0, 1, -1]]),
        ("deep sleep\nlight sleep\ndeep sleep\n", ["light sleep", "deep sleep"], [[1, 0, 1]]),
        ("step;symbol\n1;2,0\n3;1,0\n", "12", [[1, -1, 0]]),
    ],
)
def test_other_layouts_and_labels(file, text, symbols, expected):
    assert sequences(file(text), list(symbols)) == expected


def test_columns_can_be_named(file):
    path = file("who,year,grade,age\nx,2001,1,50\nx,2003,2,52\n")
    names = {"sequence_column": "Who", "step_column": "year", "symbol_column": "grade"}
    assert sequences(path, ["1", "2"], **names) == [[0, -1, 1]]


def test_arrays_are_matched_by_label(tmp_path):
    np.save(tmp_path / "y.npy", np.asfortranarray([[2, 1, np.nan], [1, 1, 2]]))
    assert sequences(tmp_path / "y.npy", ["2", "1"]) == [[0, 1, -1], [1, 1, 0]]
    with pytest.raises(ValueError, match=r"sequence 0, step 0: unknown symbol '2\.0'"):
        sequences(tmp_path / "y.npy", ["0", "1"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG.replace("b,5,low", "\nb,5,lwo"), "line 7: unknown symbol 'lwo'"),
        (LONG + "a,1,low\n", "line 8: step 1 is repeated.*line 3"),
        (LONG + "b,2000000,low\n", "line 8.*limit"),
        (LONG + "b,7.5,low\n", "line 8: the step '7.5'"),
        (LONG + "b,1e30,low\n", "line 8: the step"),
        (LONG + "b,1.000,low\n", "line 8: the step"),
        (LONG + ",7,low\n", "line 8: the sequence's name is empty"),
        (LONG + "b,7,low,high\n", "line 8: it has 4 cells"),
        ("who,symbol\na,low\n", "line 1.*--sequence-column"),
        ("time,reading\n1,low\n2,low\n", "line 1.*--symbol-column"),
        ("lwo\nlow\nlow\n", "line 1: unknown symbol"),
        ("sequence,step,symbol\n", "no observations"),
        ("", "no observations"),
        (b"PK\x03\x04....", "save the table as CSV"),
    ],
)
def test_faulty_observations_name_the_file_line_and_cause(file, content, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        sequences(file(content))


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
    np.testing.assert_equal(read_known(file(text), ["a", "b"], None), [[np.nan] * 2, [0, np.nan]])
