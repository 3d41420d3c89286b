"""Reading observations: into sequences, or straight into window counts."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from tqdm import tqdm

from khmm_torch.estimators.window_counts import WindowCounts
from khmm_torch.files.entries import ArrayEntries, Entries, TextEntries, concatenate
from khmm_torch.files.labels import Labels
from khmm_torch.files.layout import Columns, find_layout
from khmm_torch.files.table import Table
from khmm_torch.model import MISSING
from khmm_torch.storage import PathLike

LONGEST_GAP, MOST_SKIPPED = 1_000_000, 100_000_000
Source = TextEntries | ArrayEntries


class Recording(NamedTuple):
    """Each sequence's symbols, name and first step. `notes` say how the file was understood."""

    sequences: list[Int[np.ndarray, " steps"]]
    names: list[str]
    first_steps: list[int]
    notes: list[str]


def read_observations(
    path: PathLike,
    symbols: Sequence[str],
    *,
    sequence_column: str | None = None,
    step_column: str | None = None,
    symbol_column: str | None = None,
    rows: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Recording:
    """Read a table, a `.npy` file or standard input ("-"), matching its labels to `symbols`.

    The layout is found from the file; `rows` settles that each row is a sequence. A column named
    "none" says that there is no such column.
    """
    columns = Columns(sequence_column, step_column, symbol_column)
    with opened(path, symbols, columns, rows, encoding, delimiter) as source:
        return load(source)


@contextmanager
def opened(
    path: PathLike,
    symbols: Sequence[str],
    columns: Columns,
    rows: bool,
    encoding: str | None,
    delimiter: str | None,
) -> Iterator[Source]:
    file, name, labels = Path(path), "standard input" if path == "-" else str(path), Labels(symbols)
    with tempfile.TemporaryDirectory() as folder:
        if path == "-" or not file.is_file():
            # A pipe can be read only once, and the layout is found from a first look.
            with sys.stdin.buffer if path == "-" else open(file, "rb") as pipe:
                file = Path(folder, "input")
                with open(file, "wb") as copy:
                    shutil.copyfileobj(pipe, copy)
        with open(file, "rb") as start:
            is_array = start.read(6) == b"\x93NUMPY"
        if is_array:
            yield ArrayEntries(file, name, labels)
        else:
            table = Table(file, name, encoding, delimiter)
            yield TextEntries(table, find_layout(table, labels, columns, rows), labels)


def load(source: Source, progress: bool = False) -> Recording:
    entries = _whole(source, progress)
    if not entries.is_ordered():
        keys = [entries.sequence] if entries.step is None else [entries.step, entries.sequence]
        entries = entries.take(np.lexsort(keys))
    sequence, code, step, place = entries
    opens = np.flatnonzero(np.diff(sequence, prepend=-1))
    first_steps, spacing = [0] * len(opens), []
    if step is not None:
        first_steps, strides = step[opens].tolist(), _strides(source, sequence, step, place)
        if (skipped := int(strides.sum()) - len(strides)) > MOST_SKIPPED:
            raise ValueError(
                f"{_name(source)} skips {skipped} steps in all; the limit is {MOST_SKIPPED}"
            )
        if (common := np.gcd.reduce(np.delete(strides, opens))) > 1:
            spacing = [
                f"all steps lie {common} apart or a multiple of that; if that is one step, divide "
                f"them by {common}"
            ]
        positions = np.cumsum(strides) - 1
        filled = np.full(positions[-1] + 1, MISSING, code.dtype)
        filled[positions] = code
        code, opens = filled, positions[opens]
    names = list(getattr(source, "names", ())) or [str(i) for i in range(len(opens))]
    notes = _notes(source, len(opens), len(code), int((code >= 0).sum())) + spacing
    return Recording(np.split(code, opens[1:]), names, first_steps, notes)


def count(source: Source, counts: WindowCounts, progress: bool) -> tuple[WindowCounts, list[str]]:
    """Stream the entries into new counts like `counts`. Rows out of order are sorted in memory."""
    stream, previous, steps = WindowCounts(counts.symbols, counts.window), None, 0
    for block in _grouped(_with_progress(source, progress)):
        joined = block if previous is None else concatenate([previous, block])
        previous, fresh = block.take(slice(-1, None)), len(joined.code) - len(block.code)
        sequence, code, step, place = joined
        if not joined.is_ordered():
            recording = load(source, progress)
            note = "the rows are not in order, so the file was read whole"
            return counts.update(recording.sequences, pooled=True), [*recording.notes, note]
        strides = (
            np.ones(len(code), int) if step is None else _strides(source, sequence, step, place)
        )
        # One missing step breaks every window, as a gap of any length or a new sequence does.
        breaks = np.flatnonzero((strides[1:] > 1) | (np.diff(sequence) > 0)) + 1
        stream.update(np.insert(code, breaks, MISSING)[fresh:])
        steps += int(strides[fresh:].sum())
    if previous is None:
        raise ValueError(f"{_name(source)}: it holds no observations")
    return stream, _notes(source, int(previous.sequence[0]) + 1, steps, int(stream.observed))


def _with_progress(source: Source, shown: bool) -> Iterator[Entries]:
    with tqdm(desc="reading", unit=" symbols", unit_scale=True, delay=1, disable=not shown) as bar:
        for block in source:
            bar.update(len(block.code))
            yield block


def _grouped(blocks: Iterator[Entries]) -> Iterator[Entries]:
    pending: list[Entries] = []
    for block in blocks:
        pending.append(block)
        if len(pending) * len(block.code) >= 200_000 or len(pending) >= 200:
            yield concatenate(pending)
            pending = []
    if pending:
        yield concatenate(pending)


def _whole(source: Source, progress: bool) -> Entries:
    if not (blocks := list(_grouped(_with_progress(source, progress)))):
        raise ValueError(f"{_name(source)}: it holds no observations")
    return concatenate(blocks)


def _strides(
    source: Source, sequence: np.ndarray, step: np.ndarray, place: np.ndarray | None
) -> Int[np.ndarray, " entries"]:
    """How many steps each entry lies after the one before it; one where a sequence opens."""
    assert isinstance(source, TextEntries)
    assert place is not None
    strides = np.ones(len(step), np.int64)
    np.subtract(step[1:], step[:-1], out=strides[1:], where=sequence[1:] == sequence[:-1])
    if not strides[at := int(strides.argmin())]:
        advice = "" if source.names else "; if there are several sequences, use --sequence-column"
        earlier = source.table.line_of(int(place[at - 1]))
        raise source.error(
            place[at],
            f"step {step[at]} is repeated: its sequence has it on line {earlier} too{advice}",
        )
    if strides[at := int(strides.argmax())] > LONGEST_GAP + 1:
        raise source.error(
            place[at],
            f"step {step[at]} follows a gap of {strides[at] - 1} steps, and the limit is "
            f"{LONGEST_GAP}; steps must count observations, not seconds or dates",
        )
    return strides


def _name(source: Source) -> str:
    return source.name if isinstance(source, ArrayEntries) else source.table.name


def _notes(source: Source, sequences: int, steps: int, observed: int) -> list[str]:
    size = (
        f"{sequences:,} sequence{'s' * (sequences > 1)}, {steps:,} steps, {steps - observed:,} of "
        "them missing"
    )
    if isinstance(source, ArrayEntries):
        return [source.note, size]
    notes = [source.table.describe(), source.layout.note, size]
    if source.layout.symbol is None and sequences**2 > 10 * steps:
        notes.append("time was taken to run along the rows; if it runs down, transpose the table")
    if source.blank_rows and len(source.layout.header) == 1:
        notes.append(f"{source.blank_rows} blank lines were skipped; write NA for a missing step")
    return notes
