"""A file of observations as every layout sees it: its first rows, and the symbols to look for."""

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache

from khmm_torch.data.columns import has_waves, in_words, named_column
from khmm_torch.data.faults import Choice, TableError
from khmm_torch.data.matching import UNKNOWN, Labels, number, shortened, tidy
from khmm_torch.data.numbers import shown_mark
from khmm_torch.data.observations import MISSING
from khmm_torch.io.containers.file import File
from khmm_torch.io.hints import Hints, flags, option
from khmm_torch.io.levels import Levels
from khmm_torch.io.mark import MarkTable
from khmm_torch.io.table import Record, Table
from khmm_torch.io.text import COMMENT, TextTable

HEADER_ROWS = 30  # titles and notes above a header are never longer
_MOST_SPELLINGS = 100_000  # that are remembered, so that a file of names cannot fill the memory
_LONGEST_QUOTE = 60  # of a cell in a message, which must stay one line
_NO_OBSERVATIONS = {
    "JSON, or a printed array": r'\[\s*[\["]|\[[-\d.,\s]+\]?,?$',
    "an ESRI grid": r"(?i:ncols\s+\d)",
}


class Source:
    """It is the `Reporter` of the file's faults. A trial reads no more than the first blocks.

    `levels` has the labels found in each column of classes. Several files may share it.
    """

    def __init__(
        self,
        file: File,
        symbols: Sequence[object],
        hints: Hints,
        levels: dict[str, Levels] | None = None,
        is_trial: bool = False,
    ) -> None:
        self.file, self.name, self.hints, self.is_trial = file, file.name, hints, is_trial
        self.labels, self.levels = Labels(symbols, hints.missing), {} if levels is None else levels
        self.code, self.notes = lru_cache(_MOST_SPELLINGS)(self.labels.code), list[str]()

    @cached_property
    def table(self) -> Table:
        return self.file.table or self._text()

    @cached_property
    def records(self) -> list[Record]:
        """The first rows."""
        records = list(filter(None, map(self._uncommented, self.table.head())))
        if not any(any(record.cells) for record in records):
            raise TableError("it holds no observations")
        return records

    def has_column(self, name: str) -> bool:
        """Whether any row that could be the header has this heading."""
        cells = (cell for record in self.records[:HEADER_ROWS] for cell in record.cells)
        return not name.isdecimal() and in_words(name) in map(in_words, cells)

    def mostly_symbols(self, cells: Iterable[str]) -> bool:
        """A column of symbols may have mistyped ones, and codes that stand for none."""
        codes = [code for code in map(self.code, cells) if code != MISSING]
        return 2 * codes.count(UNKNOWN) <= len(codes) > 0

    def unknown(self, cell: str, place: int | None, advice: str = "") -> TableError:
        labels, symbol = self.labels.labels, tidy(cell)[:_LONGEST_QUOTE]
        cause = f"unknown symbol {symbol!r}; the sensor's symbols are {shortened(labels)}"
        if labels == list(map(str, range(len(labels)))) and number(cell) == len(labels):
            cause += ". If they are numbered from 1, label the sensor's columns or use --symbols"
        cause += advice + self.table.mismatch([symbol, *labels])
        how = "list it last among the symbols, and give the estimator censored="
        if self.hints.command:
            how = f"give {option('censored', symbol)} STATE,STATE"
        missing = Choice("if it marks a step that passed unseen", {"missing": symbol})
        fault = TableError(cause, place, [missing], symbol=tidy(cell), is_fault=True)
        fault.caveat = (
            "A missing step allows every state, even death. If the code rules some out, as "
            f"'alive, state unknown' does, {how}"
        )
        return fault

    def doubt(self, fault: TableError) -> None:
        raise fault

    def note(self, fault: TableError) -> None:
        self.notes.append(": ".join(filter(None, self.worded(fault))))

    def decimal_mark(self, beside: str, counts: bool) -> str | None:
        """Files with semicolons come from where the comma is the decimal mark."""
        is_usual = beside == "." and not counts and self.table.delimiter != ";"
        return self.hints.decimal or self._shown_mark or ("." if is_usual else None)

    def worded(self, fault: TableError) -> tuple[str, str]:
        """Where it is, and what it is with the options that would settle it."""
        where, cause = "" if fault.place is None else self.table.where(fault.place), fault.cause
        if fault.earlier is not None:
            cause += f": its sequence has it on {self.table.where(fault.earlier)} too"
        choices = (f"{x.condition}, use {' '.join(flags(x.options))}" for x in fault.choices)
        return where, ". ".join(filter(None, ["; ".join([cause, *choices]), fault.caveat]))

    @cached_property
    def _shown_mark(self) -> str | None:
        if not isinstance(self.table, TextTable):
            return "."
        return shown_mark({cell for record in self.records for cell in record.cells})

    def _text(self) -> TextTable:
        """Only the labels can settle whether blanks, or commas, set cells apart."""
        hints, find = self.hints, self.labels.find
        expected = [*self.labels.labels, *hints.headings, *hints.missing]
        table = TextTable(self.file, hints.encoding, hints.delimiter, expected)
        table.refuse(_NO_OBSERVATIONS, expected)
        if MarkTable.suits(table) and not hints.delimiter:
            return MarkTable(self.file, hints.encoding, " ", expected)
        if table.delimiter is None:
            table.unwrap(lambda cell: self.code(cell) != UNKNOWN)
        if table.delimiter is None:
            lines = [line for line in table.sample if line.strip()]
            split = sum(len(line.split()) > 1 and find(line.strip('" ')) is None for line in lines)
            table.delimiter = " " if split > len(lines) / 2 else None
        elif table.delimiter == ",":
            rows = [x.cells for x in table.head() if not COMMENT.match(x.cells[0])]
            is_label = (find(",".join(cells)) is not None for cells in rows[1:] or rows)
            table.delimiter = None if rows and all(is_label) else ","
        if table.delimiter == " ":
            table.join_timestamps()
        return table

    def is_comment(self, first: str) -> bool:
        """By a row's first cell, which is only the sign where blanks set cells apart."""
        is_alone = self.table.delimiter == " " and self.labels.find(first) is None
        return bool(COMMENT.match(first + " " * is_alone))

    def _uncommented(self, record: Record) -> Record | None:
        """NumPy writes its header as a comment."""
        first, *rest = record.cells
        if not self.is_comment(first):
            return record
        cells = [*filter(None, [first.removeprefix("#").strip()]), *rest]
        is_header = (
            len(cells) > 1
            and not first.startswith("##")
            and (named_column(cells, "symbol") == len(cells) - 1 or has_waves(cells))
        )
        return record._replace(cells=cells) if is_header else None
