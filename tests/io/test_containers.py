import gzip
import lzma
import struct
import sys
import tracemalloc

import h5py
import layouts
import numpy as np
import pandas as pd
import pytest

import khmm_torch as khmm
from khmm_torch.io.containers import file as limits
from khmm_torch.io.containers import unpacked

ROWS = [[0, 1, 1], [1, -1, 0]]
MATRIX = np.array([[0, 1, 1], [1, np.nan, 0]])
SENSOR = [["state", "0", "1"], ["off", "9", "1"], ["on", "2", "6"]]


def read(path, **options):
    return [y.tolist() for y in khmm.read_observations(path, "01", **options).sequences]


def cells(*items):
    return np.fromiter(map(np.array, items), object)


def hdf5(name, array):
    """As MATLAB writes version 7.3: a block of text, and then the matrix by columns."""

    def save(buffer):
        with h5py.File(buffer, "w", userblock_size=512) as file:
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")

    return b"MATLAB 7.3 MAT-file".ljust(512) + layouts.saved(save)[512:]


def matlab_object(name, kind):
    """A variable such as a string or a table, which has no shape and points into the workspace."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    texts = b"".join(element(1, x.encode()) for x in (name, "MCOS", kind))
    pointer = layouts.mat(x=np.ones((6, 1), "u4"))[128:]
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + pointer)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (layouts.mat(y=MATRIX) + matlab_object("s", "string") + matlab_object("t", "table"), ROWS),
        (layouts.mat(y=MATRIX, rate=30), ROWS),
        (layouts.mat(y=MATRIX[:1].T), ROWS[:1]),
        (layouts.mat(y=MATRIX[:1] > 0), ROWS[:1]),
        (layouts.mat(y=cells([0, 1], [1, 1, 0])), [[0, 1], [1, 1, 0]]),
        (layouts.mat(y=["0110", "1001"]), [[0, 1, 1, 0], [1, 0, 0, 1]]),
        (layouts.mat(data={"t": [1, 2, 4], "y": [0, 1, 1], "rate": 30}), [[0, 1, -1, 1]]),
        (hdf5("y", MATRIX), ROWS),
        (layouts.saved(np.savez_compressed, y=MATRIX), ROWS),
        (gzip.compress(layouts.array(MATRIX)), ROWS),
        (layouts.saved(pd.DataFrame({"y": [1, None, 0]}).to_parquet), ROWS[1:]),
        (layouts.saved(pd.DataFrame(MATRIX, ["a", "b"]).add_prefix("w").to_parquet), ROWS),
        (layouts.saved(pd.DataFrame({"y": pd.Categorical(["1", "0"])}).to_parquet), [[1, 0]]),
    ],
    ids=lambda x: "",
)
def test_arrays_and_typed_columns(file, content, expected):
    assert read(file(content)) == expected


def test_an_array_has_columns_to_pick(file):
    path = file(layouts.array([[7, 0, 1, 3], [8, 1, 1, 2]]))
    recording = khmm.read_observations(path, "01", columns="2:3", weight_column=4)
    assert (np.array(recording.sequences).tolist(), list(recording.weights)) == (
        [[0, 1], [1, 1]],
        [3, 2],
    )


@pytest.mark.parametrize("container", layouts.CONTAINERS)
def test_a_sensor_comes_in_any_container(file, container):
    table = [["state", "dark", "lit"], *SENSOR[1:]]
    sensor = khmm.read_sensor(file(layouts.CONTAINERS[container](table)))
    assert (sensor.states, sensor.matrix.tolist()) == (["off", "on"], [[0.9, 0.1], [0.25, 0.75]])


@pytest.mark.parametrize("save", [layouts.array, lambda x: layouts.mat(B=x)])
def test_a_sensor_may_be_an_array(file, save):
    matrix = [[0.9, 0.1], [0.25, 0.75]]
    assert khmm.read_sensor(file(save(matrix))).matrix.tolist() == matrix


def test_one_workbook_may_hold_both(file):
    path = file(layouts.xlsx(Sensor=SENSOR, Data=[["0", "1", "1"], ["1", None, "0"]]))
    assert read(f"{path}::data") == ROWS
    assert khmm.read_sensor(f"{path}::Sensor").states == ["off", "on"]
    with pytest.raises(ValueError, match="no 'other' among its sheets: Sensor, Data"):
        read(f"{path}::other")
    with pytest.raises(ValueError, match="no sheets, members or variables"):
        read(f"{file('0,1')}::data")


def test_a_fault_in_a_sheet_names_its_row(file):
    with pytest.raises(ValueError, match="row 3: unknown symbol '7'"):
        read(file(layouts.xlsx(data=[["t", "y"], ["0", "1"], ["1", "7"]])))


@pytest.mark.parametrize(
    ("package", "content"),
    [
        ("openpyxl", layouts.xlsx(data=SENSOR)),
        ("xlrd", layouts.xls(SENSOR)),
        ("pyarrow", layouts.parquet(SENSOR)),
        ("h5py", hdf5("y", MATRIX)),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_missing_package_is_named(file, monkeypatch, package, content):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ValueError, match=f"needs the package {package}: run pip install {package}"):
        read(file(content))


def test_a_file_that_grows_past_the_limit_is_refused_before_its_end(file, monkeypatch):
    monkeypatch.setattr(limits, "_FREE_MEGABYTES", 2)
    block = b"0\n" * 2_000_000
    # The damage at the end would be named instead, if it were reached.
    for content in (gzip.compress(block) * 20 + b"x" * 10**6, lzma.compress(block) * 2 + b"x"):
        with pytest.raises(ValueError, match="limit of 2 MB and 250 times its own size"):
            read(file(content))
    monkeypatch.setattr(limits, "_MOST_GIGABYTES", 1e-6)
    table = layouts.long([["0", "1"] * 100])
    for container in layouts.CONTAINERS.values():
        with pytest.raises(ValueError, match="too large"):
            read(file(container(table)))


def test_unpacking_holds_one_block_at_a_time(file):
    path = file(gzip.compress(b"0\n" * 500_000) * 40)
    tracemalloc.start()
    with unpacked(path) as plain:
        size, (_, peak) = plain.path.stat().st_size, tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < size / 5
    assert not plain.path.exists()
