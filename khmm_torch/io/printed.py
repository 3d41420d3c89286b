"""Matrices as NumPy, PyTorch, Python, R, pandas and MATLAB print them."""

import re
from decimal import Decimal

from khmm_torch.data.matching import number, tidy
from khmm_torch.io.grid import ABRIDGED, all_records
from khmm_torch.io.labelling import Layout
from khmm_torch.io.table import Record, Table
from khmm_torch.io.text import TextTable

_SCALAR = re.compile(r"(?:np\.\w+\d|tensor)\(([-+.\deE]+)\)")
_PROMPT = re.compile(r"^#.*|^Out ?\[\d+\]:", re.MULTILINE)
_CALL = re.compile(r"[A-Za-z_][\w.]*(?=[(\[])")
_KEYWORD = re.compile(r",\s*(?:dtype|device|grad_fn|requires_grad|shape|size)=(?:\(.*?\)|[^,)]*)")
_BRACKETS = str.maketrans("({)}", "[[]]")
_MATRIX = re.compile(
    r"^(?:[^\n\[]*[=:])?[ \t]*(\[(?:[-+.,;…\d\s\[\]eE]|nan|inf)*\])[ \t;,]*$",
    re.IGNORECASE | re.MULTILINE,
)
_ROW, _OPENING = re.compile(r"\[([^\[\]]*)\]"), re.compile(r"\[\s*\[")
_CONTINUED = re.compile(r"\.\.\.[ \t]*\n")  # MATLAB's mark at the end of a line
_R_INDEX = re.compile(r"^\s*\[(1,\]\s+[-\d]|,1\]\s)")
_R_ROW, _R_COLUMN = re.compile(r"\[\d+,\]"), re.compile(r"\[,\d+\]")
_R_TYPES = re.compile(r"(<\w{3}> ?)+")  # a tibble's second line
_R_STATISTICS = re.compile(r"Overall Statistics|Accuracy : .*")  # what caret prints below
_MATLAB_BLOCK = re.compile(r"Columns? \d+( (through|to|and) \d+)?:?")
_MATLAB_SCALE = re.compile(r"(\d\.\d+e[+-]\d+) \*")
_PANDAS_FOOTER = re.compile(r"(Name: .*)?dtype: \w+|\[\d+ rows x \d+ columns\]")


def plain_rows(table: Table, layout: Layout) -> tuple[list[Record], Layout]:
    """A table's rows without what printing adds: brackets, indices, a scale, blocks of columns."""
    if not isinstance(table, TextTable):
        return all_records(table), layout
    if any(_R_INDEX.match(x) or _PANDAS_FOOTER.fullmatch(x.strip()) for x in table.sample):
        table.delimiter = " "
    elif records := _in_brackets(table):
        return records, layout.without(header=True, row_labels=True)
    records = all_records(table)
    if table.delimiter != " ":
        return records, layout
    records = _filled_in(_joined_by_label(_joined_by_place(_scaled(_without_extras(records)))))
    kept = [x for x in records if not all(map(_R_COLUMN.fullmatch, x.cells))]
    bare = [x._replace(cells=x.cells[bool(_R_ROW.fullmatch(x.cells[0])) :]) for x in kept]
    return bare, layout.without(header=kept != records, row_labels=bare != kept)


def _in_brackets(table: TextTable) -> list[Record]:
    """The rows of a matrix in brackets, or none if the file is of another kind."""
    text = _PROMPT.sub("", table.text())
    text = _CALL.sub("", _KEYWORD.sub(_line_ends, _SCALAR.sub(r"\1", text))).translate(_BRACKETS)
    matches = list(_MATRIX.finditer(text))
    if not (found := max(matches, key=lambda match: len(match[1]), default=None)):
        return []
    if (nested := sum(len(_OPENING.findall(match[1])) for match in matches)) > 1:
        raise table.error(None, "it holds several matrices: keep only the sensor")
    outside = map(_cells, (text[: found.start()] + text[found.end() :]).splitlines())
    if not nested and any(len(cells) > 1 and all(_are_numbers(cells[1:])) for cells in outside):
        return []
    matrix, first_line = found[1], text.count("\n", 0, found.start(1)) + 1
    rows = list(_ROW.finditer(matrix))
    if len(rows) == 1:  # MATLAB ends a row with a semicolon or a new line
        matrix = _CONTINUED.sub(lambda mark: " " * len(mark[0]), matrix)
        rows = list(re.finditer(r"([^\[\];\n]+)", matrix))
    if re.search(r"\.\.\.|…", matrix):
        raise table.error(None, ABRIDGED)
    table.delimiter = "," if "," in matrix else " "
    lines = [first_line + found[1].count("\n", 0, row.start()) for row in rows]
    return [Record(_cells(x[1]), i, lines[i]) for i, x in enumerate(rows) if _cells(x[1])]


def _line_ends(match: re.Match) -> str:
    return "\n" * match[0].count("\n")


def _cells(row: str) -> list[str]:
    return tidy(re.sub("[,;]", " ", row)).split()


def _are_numbers(cells: list[str]) -> list[bool]:
    return [number(cell) is not None for cell in cells]


def _without_extras(records: list[Record]) -> list[Record]:
    kept: list[Record] = []
    for record in records:
        cells = record.cells[record.cells[0] in ("##", "#>") :]  # as knitr marks output
        if _R_STATISTICS.fullmatch(line := " ".join(cells)) and len(kept) > 2:
            break
        if cells and not (_PANDAS_FOOTER.fullmatch(line) or _R_TYPES.fullmatch(line)):
            kept.append(record._replace(cells=cells))
    return kept


def _scaled(records: list[Record]) -> list[Record]:
    """MATLAB prints a common factor above the matrix."""
    scale, scaled = None, []
    for record in records:
        if found := _MATLAB_SCALE.fullmatch(" ".join(record.cells)):
            scale = Decimal(found[1])
        elif scale and all(re.fullmatch(r"\d+(\.\d+)?", cell) for cell in record.cells):
            cells = [f"{(scale * Decimal(cell)).normalize():f}" for cell in record.cells]
            scaled.append(record._replace(cells=cells))
        else:
            scaled.append(record)
    return scaled


def _side_by_side(blocks: list[list[Record]], labelled: bool) -> list[Record]:
    """The blocks as one table, or none if their heights differ."""
    if len(set(map(len, blocks))) > 1:
        return []
    joined = []
    for first, *others in zip(*blocks, strict=True):
        more = [cell for record in others for cell in record.cells[labelled:]]
        joined.append(first._replace(cells=first.cells + more))
    return joined


def _joined_by_place(records: list[Record]) -> list[Record]:
    """MATLAB heads each block with the numbers of its columns."""
    heads = [i for i, x in enumerate(records) if _MATLAB_BLOCK.fullmatch(" ".join(x.cells))]
    blocks = [records[i + 1 : j] for i, j in zip(heads, [*heads[1:], None], strict=False)]
    return _side_by_side(blocks, labelled=False) or records


def _joined_by_label(records: list[Record]) -> list[Record]:
    """R and pandas repeat the rows' labels in each block, under a header of its own."""
    records = [x._replace(cells=x.cells[:-1]) if x.cells[1:][-1:] == ["\\"] else x for x in records]
    for height in range(3, len(records) // 2 + 1):
        if len(records) % height == 0:
            blocks = [records[i : i + height] for i in range(0, len(records), height)]
            sides = {tuple(x.cells[0] for x in block[1:]) for block in blocks}
            if len(sides) == 1 and all(len(x[0].cells) == len(x[1].cells) - 1 for x in blocks):
                header = _side_by_side([block[:1] for block in blocks], labelled=False)
                return header + _side_by_side([block[1:] for block in blocks], labelled=True)
    return records


def _filled_in(records: list[Record]) -> list[Record]:
    """pandas prints a pair's first label only where it changes, and no heading for the counts."""
    widths = [len(record.cells) for record in records]
    if widths[:2] != [2, 3] or not set(widths) <= {2, 3} or any(_are_numbers(records[0].cells)):
        return records
    if not all(_are_numbers([record.cells[-1] for record in records[1:]])):
        return records
    if len({x.cells[0] for x in records[1:]}) == len(records) - 1 and 2 not in widths[1:]:
        return records
    filled = [records[0]._replace(cells=[*records[0].cells, "count"])]
    for record in records[1:]:
        filled.append(record._replace(cells=[filled[-1].cells[0], *record.cells][-3:]))
    return filled
