"""From a file to whole sequences, or straight to window counts."""

from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from khmm_torch.data.entries import Entries, arranged
from khmm_torch.data.faults import TableError
from khmm_torch.data.matching import shortened
from khmm_torch.data.observations import MISSING
from khmm_torch.data.ragged import opening
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.io import notes
from khmm_torch.io.array import ArrayReader, is_array
from khmm_torch.io.layouts import find_layout
from khmm_torch.io.panel import FilePanel, Origin
from khmm_torch.io.reader import Reader
from khmm_torch.io.source import Source
from khmm_torch.runtime.batches import each, take


def reader_for(source: Source) -> Reader | ArrayReader:
    return ArrayReader(source) if is_array(source) else Reader(find_layout(source))


def load(reader: Reader | ArrayReader, progress: bool = False) -> tuple[FilePanel, list[str]]:
    """With notes on how the file was understood."""
    source, clock = reader.source, reader.clock
    if source.hints.step_size is not None and clock is None:
        cause = "--step-size needs a column of steps, and it has none"
        raise TableError(f"{cause}. Name one with --step-column, or leave that out")
    try:
        found = arranged(
            _whole(reader, progress),
            clock,
            source,
            source.hints.covariate,
            source.hints.carry_forward,
        )
    except TableError as fault:
        raise reader.advised(fault) from None
    if isinstance(reader, Reader):
        reader.check_lengths(len(found.lengths), len(found.codes))
    panel = FilePanel(
        (Origin(source.name, len(found.numbers), reader.names, clock),), **found._asdict()
    )
    more = notes.on_reading(reader, len(panel), len(panel.codes)) + notes.on_sequences(
        reader, panel
    )
    if panel.weights is not None and not panel.weights.any():
        raise TableError("all its weights are zero")
    if (label := source.hints.skip_leading) is not None:
        if (symbol := source.labels.find(label)) is None:
            cause = f"there is no symbol {label!r}, only {shortened(source.labels.labels)}"
            raise ValueError(f"--skip-leading: {cause}")
        count, panel = len(panel), panel.without_leading(symbol)
        if not len(panel):
            raise TableError(f"it has no symbol but {label!r}, which is skipped")
        more.append(f"each sequence starts at its first symbol other than {label!r}")
        more[-1] += f"; {count - len(panel):,} with none were left out" * (count > len(panel))
    used = panel.with_weight()
    observed = sum(np.count_nonzero(part.codes >= 0) for part in used.parts())
    size = notes.size(len(used), len(used.codes), int(observed))
    if panel.weights is not None:
        size += f"; by their weights they count as {panel.weights.sum():,.10g} sequences"
    return panel, [*reader.notes(), size, *more]


def count(source: Source, counts: WindowCounts, progress: bool) -> tuple[WindowCounts, list[str]]:
    """Stream the entries into new counts like `counts`. Rows out of order are sorted in memory."""
    reader, stream, steps = reader_for(source), WindowCounts(counts.symbols, counts.window), 0
    clock, last = reader.clock, list[Entries]()
    for block in _blocks(reader, progress):
        if block.weight is not None:
            cause = "it has counts or weights, which --method windows does not take"
            raise TableError(f"{cause}; use --method fit")
        if block.lengths is not None:
            block = Entries(block.sequence.repeat(block.lengths), block.code)
        joined, old = each(lambda *parts: np.concatenate(parts), *last, block), len(last)
        is_plain = (clock or source.hints.step_size is None) and source.hints.skip_leading is None
        if not (joined.is_ordered() and is_plain):
            source.notes.clear()
            panel, said = load(reader_for(source), progress)
            stream = WindowCounts(counts.symbols, counts.window)
            for part in panel.parts():
                stream.update(np.insert(part.codes, part.lengths.cumsum(), MISSING))
            cause = "" if joined.is_ordered() else "the rows are not in order, so "
            return stream, [*said, f"{cause}the file was read whole"]
        opens = opening(joined.sequence)
        try:
            if clock and not last:
                clock.settle(joined.step, opens)
            strides = (
                clock.strides(joined.step, opens, joined.place) if clock else np.ones_like(opens)
            )
        except TableError as fault:
            raise reader.advised(fault) from None
        # One missing step breaks every window, as a gap of any length or a new sequence does.
        breaks = np.flatnonzero((strides > 1)[1:] | opens[1:]) + 1
        stream.update(np.insert(joined.code, breaks, MISSING)[old:])
        last, steps = [take(block, slice(-1, None))], steps + int(strides[old:].sum())
    sequences = int(last[0].sequence[0]) + 1
    size = notes.size(sequences, steps, int(stream.observed))
    return stream, [*reader.notes(), size, *notes.on_reading(reader, sequences, steps)]


def _blocks(reader: Reader | ArrayReader, shown: bool) -> Iterator[Entries]:
    """There is at least one."""
    block, is_hidden = None, not shown or reader.source.is_trial
    with tqdm(desc="reading", unit=" symbols", unit_scale=True, delay=1, disable=is_hidden) as bar:
        for block in reader:
            yield block
            bar.update(len(block.code))
    if block is None:
        raise TableError("it holds no observations")


def _whole(reader: Reader | ArrayReader, progress: bool) -> list[np.ndarray | None]:
    """The fields of `Entries`. Each grows in place, since joining pieces would double it."""
    fields: list[np.ndarray | None] = [None] * len(Entries._fields)
    for block in _blocks(reader, progress):
        for i, new in enumerate(block):
            if new is None or (old := fields[i]) is None:
                fields[i] = each(np.copy, new)
                continue
            fields[i] = old = old.astype(np.result_type(old, new), order="C", copy=False)
            old.resize((len(old) + len(new), *new.shape[1:]), refcheck=False)
            old[len(old) - len(new) :] = new
    reader.names.close()
    return fields
