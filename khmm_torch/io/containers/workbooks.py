"""Excel workbooks. `pandas.read_excel` would give errors, and formulas without values, as gaps."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any

from khmm_torch.io.containers.archives import ZIP
from khmm_torch.io.containers.file import Container, File, Opening, optional
from khmm_torch.io.table import NO_VALUE

_FIRST_ROWS = 1000  # a sheet with nothing in these is taken as empty


def _is_workbook(path: Path) -> bool:
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # the zip reader names the damage
        return "xl/workbook.xml" in archive.namelist()
    return False


def _from_xlsx(path: Path, opening: Opening) -> File:
    with zipfile.ZipFile(path) as archive:
        opening.require(sum(member.file_size for member in archive.infolist()))
    absent = optional("openpyxl.cell.read_only").EMPTY_CELL

    @cache
    def book(values: bool) -> Any:
        file = opening.stack.enter_context(path.open("rb"))
        opened = optional("openpyxl").load_workbook(file, read_only=True, data_only=values)
        for sheet in opening.stack.enter_context(closing(opened)).worksheets:
            sheet.reset_dimensions()  # many programs state them wrongly
        return opened

    def cells_in(values: bool) -> Iterator[tuple[int, Any]]:
        yield from enumerate(book(values)[name].iter_rows())

    def rows() -> Iterator[list]:
        formulas = cells_in(values=False)  # which are read only if some value is absent
        for place, cells in cells_in(values=True):
            values = [cell.value for cell in cells]
            gaps = [i for i, x in enumerate(cells) if x.value is None and x is not absent]
            if gaps := [i for i in gaps if cells[i].data_type == "n"]:  # others are empty text
                written = next(row for at, row in formulas if at == place)
                for i in (i for i in gaps if written[i].data_type == "f"):
                    values[i], table.has_formulas = NO_VALUE, True
            yield _row(values)

    filled = [x.title for x in book(True).worksheets if _is_filled(x.values)]
    shown = [title for title in filled if book(True)[title].sheet_state == "visible"]
    name = opening.choose(filled, "sheets", shown)
    table = opening.table_of(rows)
    return opening.file._replace(table=table)


def _from_xls(path: Path, opening: Opening) -> File:
    xlrd = optional("xlrd")
    opening.require(path.stat().st_size)
    book = xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True, use_mmap=False)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment if cell.value >= 1 else moment.time()
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    sheet = book.sheet_by_name(opening.choose([x.name for x in book.sheets() if x.nrows], "sheets"))
    return opening.of_rows(lambda: (_row(map(value, row)) for row in sheet.get_rows()))


def _is_filled(rows: Iterable[Iterable[Any]]) -> bool:
    return any(cell is not None for row in itertools.islice(rows, _FIRST_ROWS) for cell in row)


def _row(values: Iterable[Any]) -> list:
    cells = [_elapsed(x) if isinstance(x, datetime.timedelta) else x for x in values]
    return cells if any(cell not in (None, "") for cell in cells) else []


def _elapsed(value: datetime.timedelta) -> str:
    """As the sheet shows it, which is as a time of day that counts on past 24 hours."""
    minutes, seconds = divmod(value.total_seconds(), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


CONTAINERS = (
    Container("an Excel workbook", ZIP, _from_xlsx, _is_workbook),
    Container("an Excel workbook", re.compile(rb"\xd0\xcf\x11\xe0"), _from_xls),
)
