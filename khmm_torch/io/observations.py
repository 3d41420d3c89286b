"""Reading observations: into sequences, or straight into window counts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from tqdm import tqdm

from khmm_torch.data.observations import MISSING
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.io.readers import reader_for
from khmm_torch.io.readers.protocol import Entries, Reader
from khmm_torch.io.source import Hints, opened
from khmm_torch.runtime.batches import each, take
from khmm_torch.runtime.eager import eager
from khmm_torch.runtime.storage import PathLike

# Skipped steps take memory and time, and so many mean that the steps are really times.
LONGEST_GAP, MOST_SKIPPED = 1_000_000, 100_000_000
_GROUP_ENTRIES, _GROUP_BLOCKS = 200_000, 200  # enough to outweigh the fixed cost of counting them


class Recording(NamedTuple):
    """What `read_observations` returns.

    Attributes:
        sequences: An array of symbols for each sequence, numbered from 0, with `MISSING` in gaps.
        names: Each sequence's name in the file, or else its number.
        first_steps: The step at which each sequence starts.
        notes: How the file was understood, in words.
    """

    sequences: list[Int[np.ndarray, " steps"]]
    names: list[str]
    first_steps: list[int]
    notes: list[str]


@eager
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
    """Read observations in long form, with a row per sequence, one a line, or from a `.npy` file.

    The layout, encoding and delimiter are found from the file. The keywords settle any doubt.

    Args:
        path: The file, or "-" for standard input.
        symbols: The Y labels to match, in the order of the sensor's columns.
        sequence_column: The heading of the sequences' names, or "none" if there are none.
        step_column: The heading of the steps' numbers, or "none" to take rows in their order.
        symbol_column: The heading of the symbols.
        rows: Whether each row is a sequence for certain.
        encoding: Of the text, such as "cp1251". A file that is plainly Unicode is read as such.
        delimiter: The character between cells, or "tab".

    Returns:
        A named tuple of `sequences`, `names`, `first_steps` and `notes`. The first is a list of
            arrays of shape (steps,), which the estimators take as `y`.

    Raises:
        ValueError: If the file is faulty or ambiguous. The message gives the line and a remedy.

    Examples:
        >>> from pathlib import Path
        >>> import khmm_torch as khmm
        >>> _ = Path("y.csv").write_text("sequence,step,symbol\\na,1,on\\na,3,off\\nb,1,on\\n")
        >>> [y.tolist() for y in khmm.read_observations("y.csv", ["off", "on"]).sequences]
        [[1, -1, 0], [1]]
    """
    hints = Hints(sequence_column, step_column, symbol_column, rows, encoding, delimiter)
    with opened(path, symbols, hints) as source:
        recording = load(reader_for(source))
        source.require_legible(recording.names)
        return recording


def load(reader: Reader, progress: bool = False) -> Recording:
    entries = _joined(list(_grouped(reader, progress)))
    if not entries.is_ordered():
        keys = [entries.sequence] if entries.step is None else [entries.step, entries.sequence]
        entries = take(entries, np.lexsort(keys))
    code, opens = entries.code, np.flatnonzero(np.diff(entries.sequence, prepend=-1))
    first_steps, spacing = [0] * len(opens), []
    if entries.step is not None:
        first_steps, strides = entries.step[opens].tolist(), _strides(reader, entries)
        if (skipped := int(strides.sum()) - len(strides)) > MOST_SKIPPED:
            cause = f"skips {skipped} steps in all; the limit is {MOST_SKIPPED}"
            raise ValueError(f"{reader.source.name} {cause}")
        if (common := np.gcd.reduce(np.delete(strides, opens))) > 1:
            remedy = f"if that is one step, divide them by {common}"
            spacing = [f"all steps lie {common} apart or a multiple of that; {remedy}"]
        positions = np.cumsum(strides) - 1
        code, opens = np.full(positions[-1] + 1, MISSING, code.dtype), positions[opens]
        code[positions] = entries.code
    names = list(reader.names) or [str(i) for i in range(len(opens))]
    notes = _notes(reader, len(opens), len(code), int((code >= 0).sum())) + spacing
    return Recording(np.split(code, opens[1:]), names, first_steps, notes)


def count(reader: Reader, counts: WindowCounts, progress: bool) -> tuple[WindowCounts, list[str]]:
    """Stream the entries into new counts like `counts`. Rows out of order are sorted in memory."""
    stream, steps = WindowCounts(counts.symbols, counts.window), 0
    last: list[Entries] = []
    for block in _grouped(reader, progress):
        joined, old = _joined([*last, block]), len(last)
        if not joined.is_ordered():
            recording = load(reader, progress)
            note = "the rows are not in order, so the file was read whole"
            return counts.update(recording.sequences, pooled=True), [*recording.notes, note]
        strides = _strides(reader, joined)
        # One missing step breaks every window, as a gap of any length or a new sequence does.
        breaks = np.flatnonzero((strides[1:] > 1) | (np.diff(joined.sequence) > 0)) + 1
        stream.update(np.insert(joined.code, breaks, MISSING)[old:])
        last, steps = [take(block, slice(-1, None))], steps + int(strides[old:].sum())
    return stream, _notes(reader, int(last[0].sequence[0]) + 1, steps, int(stream.observed))


def _joined(blocks: list[Entries]) -> Entries:
    return each(lambda *columns: np.concatenate(columns), *blocks)


def _grouped(reader: Reader, shown: bool) -> Iterator[Entries]:
    """The reader's blocks in larger groups, of which there is at least one."""
    pending: list[Entries] = []
    with tqdm(desc="reading", unit=" symbols", unit_scale=True, delay=1, disable=not shown) as bar:
        for block in reader:
            if len(pending) * len(block.code) >= _GROUP_ENTRIES or len(pending) >= _GROUP_BLOCKS:
                yield _joined(pending)
                pending = []
            pending.append(block)
            bar.update(len(block.code))
    if not pending:
        raise ValueError(f"{reader.source.name}: it holds no observations")
    yield _joined(pending)


def _strides(reader: Reader, entries: Entries) -> Int[np.ndarray, " entries"]:
    """How many steps each entry lies after the one before it; one where a sequence opens."""
    sequence, _, step, place = entries
    strides = np.ones(len(sequence), np.int64)
    if step is None:
        return strides
    np.subtract(step[1:], step[:-1], out=strides[1:], where=sequence[1:] == sequence[:-1])
    if not strides[at := int(strides.argmin())]:
        advice = "" if reader.names else "; if there are several sequences, use --sequence-column"
        earlier = reader.source.table.line_of(int(place[at - 1]))
        cause = f"step {step[at]} is repeated: its sequence has it on line {earlier} too"
        raise reader.source.error(place[at], cause + advice)
    if strides[at := int(strides.argmax())] > LONGEST_GAP + 1:
        cause = f"step {step[at]} follows a gap of {strides[at] - 1} steps, and the limit is "
        cause += f"{LONGEST_GAP}; steps must count observations, not seconds or dates"
        raise reader.source.error(place[at], cause)
    return strides


def _notes(reader: Reader, sequences: int, steps: int, observed: int) -> list[str]:
    size = f"{sequences:,} sequence{'s' * (sequences > 1)}, {steps:,} steps"
    size += f", {steps - observed:,} of them missing"
    return [*reader.notes(), size, *reader.doubts(sequences, steps)]
