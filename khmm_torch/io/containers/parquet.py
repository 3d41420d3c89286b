"""Parquet files, whose batches keep their types."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from khmm_torch.io.containers.file import Container, File, Opening, RefusalError, optional
from khmm_torch.io.table import CELLS_AT_ONCE

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def _from_parquet(path: Path, opening: Opening) -> File:
    arrow = optional("pyarrow")
    opening.stack.callback(arrow.default_memory_pool().release_unused)
    pd.array([], "period[D]").__arrow_array__()  # which makes Arrow know pandas' periods
    file = optional("pyarrow.parquet").ParquetFile(path, pre_buffer=False)
    schema = opening.stack.enter_context(file).schema_arrow
    names = [x.name for x in schema if not arrow.types.is_nested(x.type)]
    if (lists := [x for x in schema.names if x not in names]) and len(names) < 2:
        remedy = "give it a row for each step, as pandas' explode does"
        raise RefusalError(f"its column {lists[0]!r} holds lists or records: {remedy}")
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    stored = sum(group.total_byte_size for group in groups)
    opening.require(max(stored, 2 * file.metadata.num_rows * len(names)), is_text=False)
    names.sort(key=lambda name: not _UNNAMED_INDEX.fullmatch(name))
    # pandas keeps an index of evenly spaced numbers in the metadata alone.
    indices = (schema.pandas_metadata or {}).get("index_columns", ())
    ranges = [x for x in indices if isinstance(x, dict) and x["name"] not in (None, *names)]

    def blocks() -> Iterator[pd.DataFrame]:
        done = 0
        for batch in file.iter_batches(
            max(CELLS_AT_ONCE // len(names), 1), columns=names, use_threads=False
        ):
            places = np.arange(done, done := done + len(batch))
            block = batch.select(names).to_pandas(ignore_metadata=True, date_as_object=False)
            yield block.assign(**{str(x["name"]): x["start"] + x["step"] * places for x in ranges})

    headings = [_UNNAMED_INDEX.sub("", name) for name in names]
    return opening.of_frames(blocks, headings + [str(x["name"]) for x in ranges])


CONTAINER = Container("a Parquet file", re.compile(rb"PAR1[\x15\x00-\x08]"), _from_parquet)
