"""The .inp files of Program MARK: a history, its counts, any covariates, and a semicolon."""

import re
from collections.abc import Collection, Iterator
from typing import TextIO

import pandas as pd

from khmm_torch.io.table import Table
from khmm_torch.io.text import TextTable

_COMMENT = re.compile(r"/\*.*?(\*/|\Z)", re.DOTALL)
_END = re.compile(r";(?=\s|$)")  # between cells, one has no blank after it
_STATEMENT = re.compile(r"\s*[\w.]{2,}(\s+[-+]?[\d.][\d.eE+-]*)+\s*")
_GROUP_LABEL = re.compile(r"\s*glabel\s*\(", re.IGNORECASE)


class MarkTable(TextTable):
    """Each row is what stands before a semicolon."""

    @staticmethod
    def suits(table: TextTable) -> bool:
        *statements, _ = _END.split(_COMMENT.sub(" ", "\n".join(table.sample)))
        matches = sum(bool(_STATEMENT.fullmatch(x) or _GROUP_LABEL.match(x)) for x in statements)
        matches *= any(line.rstrip().endswith((";", "*/")) for line in table.sample)
        is_commented = "".join(table.sample).lstrip().startswith("/*") and not statements
        return 2 * matches > len(statements) or is_commented

    def frames(self, first: int, width: int, numeric: Collection[int]) -> Iterator[pd.DataFrame]:
        return Table.frames(self, first, width, numeric)

    def _layout(self) -> str:
        return "in the format of MARK"

    def _rows(self, text: TextIO) -> Iterator[tuple[int, list]]:
        cells: list[str] = []
        number = began = comment = 0  # the lines on which a history, and an open comment, began
        for number, line in enumerate(text, 1):
            for piece in re.split(r"(/\*|\*/|;)", line.replace("\x1a", "")):
                if comment or piece == "/*":
                    comment = 0 if piece == "*/" else comment or number
                elif piece != ";":
                    words = piece.split()
                    is_history = words[1:] and cells[1:] and words[0].isalnum()
                    if is_history and len(words[0]) == len(cells[0]) and began < number:
                        raise self.error(began, "a history's counts must end with a semicolon")
                    began, cells = began if cells else number, cells + words
                else:
                    yield number, [] if _GROUP_LABEL.match(" ".join(cells)) else cells
                    cells = []
        if comment:
            raise self.error(comment, "a comment is never closed: end it with */")
        if cells:
            yield number, cells
