"""Reading a column's cells by their text, each distinct one once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from khmm_torch.data.faults import TableError

_MOST_APART = 64  # columns: a longer row is faster read as one, whatever their types


def text_of(value: Any) -> str:
    """As a text file would have it."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0")
    return "" if value is None or value is pd.NA or value is pd.NaT else str(value)


def texts_of(cells: pd.Series | pd.Index | np.ndarray) -> list[str]:
    """One for each cell. A null is an empty one."""
    if pd.api.types.infer_dtype(values := np.asarray(cells, object), skipna=False) == "string":
        return values.tolist()
    pairs = zip(getattr(cells, "array", cells), pd.isna(values), strict=True)
    return ["" if is_null else text_of(cell) for cell, is_null in pairs]


def factorized(cells: pd.Series | np.ndarray) -> tuple[Int[np.ndarray, " cells"], list[str]]:
    """The distinct texts, and which of them each cell has. A null is an empty one, and the last."""
    codes, distinct = pd.factorize(cells)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    texts = texts_of(distinct)
    if len(codes) and codes.min() < 0:
        codes[codes < 0] = len(texts)
        texts.append("")
    return codes, texts


def interpreted(
    table: pd.Series | pd.DataFrame, meaning: Callable[[str], Any], dtype: Any
) -> Shaped[np.ndarray, "rows *columns"]:
    """The `meaning` of every cell. A fault that it raises is given the place of its row."""
    if isinstance(table, pd.DataFrame) and table.shape[1] <= _MOST_APART:
        return np.stack([interpreted(x, meaning, dtype) for _, x in table.items()], 1)
    codes, texts = factorized(table if table.ndim == 1 else table.to_numpy().ravel())
    codes, meanings = codes.reshape(table.shape), []
    for text in texts:
        try:
            meanings.append(meaning(text))
        except TableError as fault:
            fault.place = table.index[np.argwhere(codes == len(meanings))[0, 0]]
            raise
    return np.array(meanings, dtype)[codes]
