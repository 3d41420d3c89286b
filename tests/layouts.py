"""Writing sequences in every layout, and saving a table as people and their programs do."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile
from collections import Counter

import numpy as np


def long(rows):
    body = [[f"s{i}", str(t), cell] for i, row in enumerate(rows) for t, cell in enumerate(row)]
    return [["sequence", "step", "symbol"], *body]


def wide(rows):
    header = ["id", *(f"w{t + 1}" for t in range(len(rows[0])))]
    return [header, *([f"s{i}", *row] for i, row in enumerate(rows))]


def lines(rows):
    return [[cell] for cell in rows[0]]


def histories(rows):
    return [["".join(row).replace("NA", ".")] for row in rows]


def named_histories(rows):
    return [["id", "history"], *([f"s{i}", *row] for i, row in enumerate(histories(rows)))]


def flows(rows):
    counts = Counter(tuple(row[:2]) for row in rows)
    return [["from", "to", "count"], *([*pair, str(n)] for pair, n in counts.items())]


def text(table, delimiter=",", quoting=csv.QUOTE_MINIMAL, end="\n"):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, quoting=quoting, lineterminator=end).writerows(table)
    return buffer.getvalue()


def r_table(table):
    """With row names, above which the header has no cell."""
    header, *body = table
    named = ([str(i + 1), *row] for i, row in enumerate(body))
    return text([header, *named], " ", csv.QUOTE_ALL)


def mark(rows):
    counts = Counter(history for (history,) in histories(rows))
    return "/* a study;\nof birds */\n" + "".join(
        f"/* {n} */ {x} {n};\n" for x, n in counts.items()
    )


def saved(save, *arguments, **options):
    save(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


def array(rows):
    return saved(np.save, np.array(rows))


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def typed(cell):
    return int(cell) if isinstance(cell, str) and cell.isdecimal() and len(cell) < 2 else cell


def xlsx(**sheets):
    import openpyxl

    book = openpyxl.Workbook()
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(list(map(typed, row)))
    return saved(book.save)


def xls(table):
    import xlwt

    sheet = (book := xlwt.Workbook()).add_sheet("data")
    dated = xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for i, row in enumerate(table):
        for j, cell in enumerate(row):
            sheet.write(i, j, typed(cell), *[dated] * hasattr(cell, "year"))
    return saved(book.save)


def parquet(table):
    import pandas as pd

    return saved(pd.DataFrame(table[1:], columns=table[0]).replace("NA", None).to_parquet)


def mat(**variables):
    from scipy.io import savemat

    return saved(savemat, variables)


def struct(table):
    return mat(data={x[0]: np.array(x[1:], object) for x in zip(*table, strict=True)})


CONTAINERS = {
    "gzip": lambda table: gzip.compress(text(table).encode(), mtime=0),
    "xz": lambda table: lzma.compress(text(table).encode("utf-16")),
    "bzip2": lambda table: bz2.compress(text(table, ";").encode()),
    "zip": lambda table: zipped(**{"README.txt": "a study", "d/y.csv": text(table)}),
    "xlsx": lambda table: xlsx(data=table),
    "xls": xls,
    "xlsx in zip": lambda table: zipped(book=xlsx(data=table)),
    "parquet": parquet,
    "mat": struct,
}
