"""MATLAB's variables and NumPy's arrays, as tables."""

import math
import pickle
import re
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from khmm_torch.io.containers.file import Container, File, Opening, RefusalError, optional
from khmm_torch.io.table import CELLS_AT_ONCE

_BYTES_EACH = 8
# A damaged file can crash SciPy's reader, so that runs in a process of its own. It cannot list a
# file that holds a string or a table, which it calls None, so it is given one variable at a time.
_MAT_READER = """
import pickle, sys
from scipy.io.matlab import loadmat, varmats_from_mat, whosmat
files = dict(varmats_from_mat(open(sys.argv[1], "rb")))
files = {name: file for name, file in files.items() if name not in ("None", "")}
pickle.dump([whosmat(file)[0] for file in files.values()], sys.stdout.buffer)
sys.stdout.flush()
name = pickle.load(sys.stdin.buffer)
value = pickle.dumps(loadmat(files[name])[name])
sys.stdout.buffer.writelines([pickle.dumps(len(value)), value])
"""
_KINDS = "vector, matrix, cell array of vectors, or struct of columns"
_REMEDY = "save it as one of those, or with writetable"


def _from_mat(path: Path, opening: Opening) -> File:
    command, pipe = [sys.executable, "-P", "-c", _MAT_READER, str(path)], subprocess.PIPE
    reader: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    with reader:
        found = {name: (math.prod(shape), kind) for name, shape, kind in pickle.load(reader.stdout)}
        if not found:
            raise RefusalError(f"it holds no {_KINDS}: {_REMEDY}")
        tables = [name for name, (size, kind) in found.items() if size > 1 or kind == "struct"]
        name = opening.choose(list(found), "variables", tables)
        opening.require(_BYTES_EACH * found[name][0], is_text=False)
        reader.stdin.write(pickle.dumps(name))
        reader.stdin.close()
        opening.require(pickle.load(reader.stdout), is_text=False)  # with its cells and fields
        return _table(pickle.load(reader.stdout), opening)


def _from_hdf5(path: Path, opening: Opening) -> File:
    h5py = optional("h5py")

    def read(item: Any) -> Any:
        if isinstance(item, h5py.Group):
            return {name: read(column) for name, column in item.items()}
        opening.require(item.size * item.dtype.itemsize)
        kind, array = item.attrs.get("MATLAB_class", b"double"), item[()].T  # stored by columns
        if kind in (b"cell", "cell"):
            return np.fromiter((read(file[x]) for x in array.flat), object).reshape(array.shape)
        if kind in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in array])
        if is_object(item):
            raise _no_table(opening)
        return array[:0] if item.attrs.get("MATLAB_empty") else array

    def is_object(item: Any) -> bool:
        return "MATLAB_object_decode" in item.attrs  # a table, a string or a categorical

    with h5py.File(path) as file:
        names = [name for name in file if not name.startswith("#")]
        tables = [
            x for x in names if getattr(file[x], "size", math.inf) > 1 and not is_object(file[x])
        ]
        return _table(read(file[opening.choose(names, "variables", tables)]), opening)


def _from_npy(path: Path, opening: Opening) -> File:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception:  # a damaged header fails in many ways
        raise RefusalError("it is damaged, or holds Python objects: save a plain array") from None
    if not (
        array.ndim in (1, 2) and array.size and (array.dtype.names or array.dtype.kind in "biufUS")
    ):
        cause = f"not {array.dtype} in the shape {array.shape}"
        raise RefusalError(f"it must hold one sequence or one per row, {cause}")
    return _table(np.asarray(array), opening)


def _table(value: Any, opening: Opening) -> File:
    """A vector is one sequence, whichever way it stands."""
    if type(value) is np.ndarray and value.dtype.names:  # MATLAB's own objects are subclasses
        value = {x: value[x].item() if value.size == 1 else value[x] for x in value.dtype.names}
    if isinstance(value, dict):
        columns = {x: _vector(y, opening) for x, y in value.items() if np.size(y) > 1}
        if len(set(map(len, columns.values()))) != 1:
            raise _no_table(opening)
        return opening.of_frames(lambda: [pd.DataFrame(columns)], list(columns))
    if not isinstance(value, np.ndarray) or value.ndim > 2 or value.dtype.kind not in "biufUSO":
        raise _no_table(opening)
    is_vector = value.size == max(value.shape, default=0)
    if value.dtype != object:
        return opening.of_frames(partial(_blocks, value.reshape(-1, 1) if is_vector else value))
    if is_vector and not any(np.size(item) > 1 for item in value.flat):
        return opening.of_frames(lambda: [pd.DataFrame(_vector(value, opening))])
    rows = value.ravel() if is_vector else value
    return opening.of_rows(lambda: (_with_nan(_vector(x, opening)).tolist() for x in rows))


def _blocks(matrix: np.ndarray) -> Iterator[pd.DataFrame]:
    rows = max(CELLS_AT_ONCE // max(matrix.shape[1], 1), 1)
    for first in range(0, len(matrix), rows):
        block = matrix[first : first + rows]
        block = _with_nan(block.astype(block.dtype.newbyteorder("=")))
        yield pd.DataFrame(block, dtype=object if block.dtype.kind in "USO" else None)


def _with_nan(values: np.ndarray) -> np.ndarray:
    """NaN is a missing step even at a row's end, where a null is no step."""
    is_nan = values != values
    return np.where(is_nan, "NaN", values.astype(object)) if is_nan.any() else values


def _vector(vector: np.ndarray, opening: Opening) -> np.ndarray:
    cells = vector.ravel()
    if vector.size not in (0, max(vector.shape)) or (
        vector.dtype == object and any(np.size(x) > 1 for x in cells)
    ):
        raise _no_table(opening)
    if vector.dtype != object:
        return cells.astype(cells.dtype.newbyteorder("="))
    return np.fromiter((np.asarray(x).item() if np.size(x) else None for x in cells), object)


def _no_table(opening: Opening) -> RefusalError:
    return RefusalError(f"its variable {opening.part or 'array'!r} is no {_KINDS}: {_REMEDY}")


CONTAINERS = (
    Container("a MATLAB file", re.compile(rb"MATLAB 7\.3 MAT"), _from_hdf5),
    Container("a MATLAB file", re.compile(rb"MATLAB 5\.0 MAT"), _from_mat),
    Container("a NumPy file", re.compile(rb"\x93NUMPY"), _from_npy),
)
