"""Excel workbooks and Parquet files, written out as text."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from khmm_torch.data.naming import plain_label
from khmm_torch.io.containers.archives import ZIP
from khmm_torch.io.containers.file import Container, Output, RefusalError, optional

_CELLS_AT_ONCE = 1 << 18
_FIRST_ROWS = 1000  # a sheet with nothing in these is taken as empty
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def _is_workbook(path: Path) -> bool:
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # the zip reader names the damage
        return "xl/workbook.xml" in archive.namelist()
    return False


def _from_xlsx(path: Path, output: Output) -> str:
    with zipfile.ZipFile(path) as archive:
        output.require(sum(member.file_size for member in archive.infolist()))
    load = optional("openpyxl").load_workbook
    with path.open("rb") as file, closing(load(file, read_only=True, data_only=True)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # many programs state them wrongly
        filled = [x.title for x in book.worksheets if _is_filled(x.values)]
        shown = [title for title in filled if book[title].sheet_state == "visible"]
        output.write_rows(_as_text(book[name := output.choose(filled, "sheets", shown)].values))
    return name


def _from_xls(path: Path, output: Output) -> str:
    xlrd = optional("xlrd")
    book = xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True, use_mmap=False)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment if cell.value >= 1 else moment.time()
        is_error = cell.ctype == xlrd.XL_CELL_ERROR
        return xlrd.error_text_from_code[cell.value] if is_error else cell.value

    name = output.choose([x.name for x in book.sheets() if x.nrows], "sheets")
    output.write_rows(_as_text(map(value, row) for row in book.sheet_by_name(name).get_rows()))
    return name


def _is_filled(rows: Iterable[Iterable[Any]]) -> bool:
    return any(cell is not None for row in itertools.islice(rows, _FIRST_ROWS) for cell in row)


def _as_text(rows: Iterable[Iterable[Any]]) -> Iterator[list[str]]:
    for row in rows:
        cells = list(map(cell_text, row))
        yield cells if any(cells) else []


def cell_text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(plain_label(value))


def _from_parquet(path: Path, output: Output) -> str:
    arrow, text = optional("pyarrow"), optional("pyarrow.csv")
    with optional("pyarrow.parquet").ParquetFile(path, pre_buffer=False) as file:
        names = [x.name for x in file.schema_arrow if not arrow.types.is_nested(x.type)]
        if (lists := [x for x in file.schema_arrow.names if x not in names]) and len(names) < 2:
            remedy = "give it a row for each step, as pandas' explode does"
            raise RefusalError(f"its column {lists[0]!r} holds lists or records: {remedy}")
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        stored = sum(group.total_byte_size for group in groups)
        output.require(max(stored, 2 * file.metadata.num_rows * len(names)), is_text=False)
        names.sort(key=lambda name: not _PANDAS_INDEX.fullmatch(name))
        output.write_rows([[_PANDAS_INDEX.sub("", name) for name in names]])
        options = text.WriteOptions(include_header=False, delimiter="\t")
        rows = max(_CELLS_AT_ONCE // len(names), 1)
        for batch in file.iter_batches(rows, columns=names, use_threads=False):
            # As quoted text, a null in a single column is no blank line.
            columns = [_in_seconds(arrow, batch[x]).cast("string").fill_null("") for x in names]
            text.write_csv(arrow.table(columns, names), buffer := io.BytesIO(), options)
            output.write(buffer.getvalue(), is_text=False)
    arrow.default_memory_pool().release_unused()
    return ""


def _in_seconds(arrow: Any, column: Any) -> Any:
    """As text, a duration would count in a unit that nothing shows."""
    if not arrow.types.is_duration(column.type):
        return column
    seconds = column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
    return arrow.array(seconds, from_pandas=True)


CONTAINERS = (
    Container("an Excel workbook", ZIP, _from_xlsx, True, _is_workbook),
    Container("an Excel workbook", re.compile(rb"\xd0\xcf\x11\xe0"), _from_xls, True),
    Container("a Parquet file", re.compile(rb"PAR1[\x15\x00-\x08]"), _from_parquet, True),
)
