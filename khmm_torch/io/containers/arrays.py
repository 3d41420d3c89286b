"""MATLAB's variables, and NumPy's matrices, written out as text."""

import math
import pickle
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from khmm_torch.io.containers.file import Container, Output, RefusalError, optional
from khmm_torch.io.containers.sheets import cell_text

_BYTES_EACH = 8
# A damaged file can crash SciPy's reader, so that runs in a process of its own.
_MAT_READER = """
import pickle, sys
from scipy.io import loadmat, whosmat
pickle.dump(whosmat(sys.argv[1], appendmat=False), sys.stdout.buffer)
sys.stdout.flush()
name = pickle.load(sys.stdin.buffer)
pickle.dump(loadmat(sys.argv[1], appendmat=False, variable_names=[name])[name], sys.stdout.buffer)
"""
_NO_TABLE = (
    "its variable {!r} is no vector, matrix, cell array of vectors, or struct of columns: save it "
    "as one of those, or with writetable"
)


def _from_mat(path: Path, output: Output) -> str:
    command, pipe = [sys.executable, "-P", "-c", _MAT_READER, str(path)], subprocess.PIPE
    reader: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    with reader:
        found = {name: (math.prod(shape), kind) for name, shape, kind in pickle.load(reader.stdout)}
        tables = [name for name, (size, kind) in found.items() if size > 1 or kind == "struct"]
        name = output.choose(list(found), "variables", tables)
        output.require(_BYTES_EACH * found[name][0], is_text=False)
        reader.stdin.write(pickle.dumps(name))
        reader.stdin.close()
        value = pickle.load(reader.stdout)
    output.write_rows(_rows(value, name))
    return name


def _from_hdf5(path: Path, output: Output) -> str:
    h5py = optional("h5py")

    def read(item: Any) -> Any:
        if isinstance(item, h5py.Group):
            return {name: read(column) for name, column in item.items()}
        output.require(item.size * item.dtype.itemsize)
        kind, array = item.attrs.get("MATLAB_class", b"double"), item[()].T  # stored by columns
        if kind in (b"cell", "cell"):
            return np.fromiter((read(file[x]) for x in array.flat), object).reshape(array.shape)
        if kind in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in array])
        if "MATLAB_object_decode" in item.attrs:  # a table, a string or a categorical
            raise RefusalError(_NO_TABLE.format(name))
        return array[:0] if item.attrs.get("MATLAB_empty") else array

    with h5py.File(path) as file:
        names = [name for name in file if not name.startswith("#")]
        tables = [x for x in names if getattr(file[x], "size", math.inf) > 1]
        name = output.choose(names, "variables", tables)
        output.write_rows(_rows(read(file[name]), name))
    return name


def _from_npy(path: Path, output: Output) -> str:
    output.write_rows(_rows(np.load(path, mmap_mode="r", allow_pickle=False), "array"))
    return ""


def _rows(value: Any, name: str) -> Iterator[Iterable[str]]:
    """A vector is one sequence, whichever way it stands."""
    if type(value) is np.ndarray and value.dtype.names:  # MATLAB's own objects are subclasses
        value = {x: value[x].item() if value.size == 1 else value[x] for x in value.dtype.names}
    if isinstance(value, dict):
        columns = {x: _cells(y, name) for x, y in value.items() if np.size(y) > 1}
        if len(set(map(len, columns.values()))) != 1:
            raise RefusalError(_NO_TABLE.format(name))
        yield columns
        yield from zip(*columns.values(), strict=True)
    elif not isinstance(value, np.ndarray) or value.ndim > 2 or value.dtype.kind not in "biufUSO":
        raise RefusalError(_NO_TABLE.format(name))
    elif value.size != max(value.shape):
        yield from (_cells(row, name) for row in value)
    elif value.dtype == object and any(np.size(item) > 1 for item in value.flat):
        yield from (_cells(item, name) for item in value.flat)
    else:
        yield from ([_text(item, name)] for item in value.flat)


def _cells(vector: np.ndarray, name: str) -> list[str]:
    if vector.size not in (0, max(vector.shape)):
        raise RefusalError(_NO_TABLE.format(name))
    return [_text(item, name) for item in vector.ravel().tolist()]


def _text(item: Any, name: str) -> str:
    if isinstance(item, np.ndarray | np.generic):
        if item.size > 1:
            raise RefusalError(_NO_TABLE.format(name))
        item = item.item() if item.size else None
    return cell_text(item)


CONTAINERS = (
    Container("a MATLAB file", re.compile(rb"MATLAB 7\.3 MAT"), _from_hdf5, True),
    Container("a MATLAB file", re.compile(rb"MATLAB 5\.0 MAT"), _from_mat, True),
)
NUMPY = Container("a NumPy file", re.compile(rb"\x93NUMPY"), _from_npy, True)
