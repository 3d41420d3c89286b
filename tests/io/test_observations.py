import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import khmm_torch as khmm

SYMBOLS = ["low", "élevé, très"]
LONG = 'sequence,step,symbol\na,0,low\na,1,"élevé, très"\na,2,\na,3,low\nb,5,low\nb,6,low\n'
EXPECTED = [[0, 1, -1, 0], [0, 0]]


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
    with pytest.raises(ValueError, match=r"sequence 0, step 0: unknown symbol '2'"):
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
        ("time,grade\n1,low\n2,low\n", "line 1.*--symbol-column"),
        ("lwo\nlow\nlow\n", "line 1: unknown symbol"),
        ("sequence,step,symbol\n", "no observations"),
        ("", "no observations"),
        (b"PK\x03\x04....", "zip archive, but is damaged"),
    ],
)
def test_faulty_observations_name_the_file_line_and_cause(file, content, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        sequences(file(content))
