"""From a reader's rows to sequences, or straight to window counts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool
from tqdm import tqdm

from khmm_torch.data.matching import shortened
from khmm_torch.data.observations import MISSING
from khmm_torch.data.ragged import carried, followed, opening, with_gaps
from khmm_torch.data.spacing import DAY, MOST_SKIPPED
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.io import doubts
from khmm_torch.io.panel import FilePanel, Origin
from khmm_torch.io.readers.protocol import Entries, Reader
from khmm_torch.runtime.batches import each, take

_GROUP_ENTRIES, _GROUP_BLOCKS = 200_000, 200  # enough to outweigh the fixed cost of counting them


def load(reader: Reader, progress: bool = False) -> tuple[FilePanel, list[str]]:
    """With notes on how the file was understood."""
    source, clock = reader.source, reader.clock
    if source.hints.step_size is not None and clock is None:
        cause = "--step-size needs a column of steps, and it has none"
        raise ValueError(f"{source.name}: {cause}. Name one with --step-column, or leave that out")
    fields: list = _whole(reader, progress)
    more = doubts.times_going_back(reader, Entries(*fields))
    panel = _panel(reader, _in_order(reader, fields))
    del fields  # which are as large as the file
    more += [*(clock.notes() if clock else ()), *reader.doubts(len(panel), len(panel.codes))]
    more += doubts.about(reader, panel)
    if panel.weights is not None and not panel.weights.any():
        raise ValueError(f"{source.name}: all its weights are zero")
    if (label := source.hints.skip_leading) is not None:
        if (symbol := source.labels.find(label)) is None:
            cause = f"there is no symbol {label!r}, only {shortened(source.labels.labels)}"
            raise ValueError(f"--skip-leading: {cause}")
        count, panel = len(panel), panel.without_leading(symbol)
        if not len(panel):
            raise ValueError(f"{source.name}: it has no symbol but {label!r}, which is skipped")
        more.append(f"each sequence starts at its first symbol other than {label!r}")
        more[-1] += f"; {count - len(panel):,} with none were left out" * (count > len(panel))
    used = panel.with_weight()
    size = _size(len(used), len(used.codes), int(np.count_nonzero(used.codes >= 0)))
    if panel.weights is not None:
        total = f"{panel.weights.sum():,.10g}"
        size += f"; by their weights they count as {total} sequences"
    return panel, [*reader.notes(), size, *more]


def count(reader: Reader, counts: WindowCounts, progress: bool) -> tuple[WindowCounts, list[str]]:
    """Stream the entries into new counts like `counts`. Rows out of order are sorted in memory."""
    stream, steps, clock = WindowCounts(counts.symbols, counts.window), 0, reader.clock
    last: list[Entries] = []
    for block in _grouped(reader, progress):
        if block.weight is not None:
            cause = "it has counts or weights, which --method windows does not take"
            raise ValueError(f"{reader.source.name}: {cause}; use --method fit")
        if block.lengths is not None:
            block = Entries(block.sequence.repeat(block.lengths), block.code)
        joined, old = _joined([*last, block]), len(last)
        is_plain = clock or reader.source.hints.step_size is None
        if not (joined.is_ordered() and is_plain) or reader.source.hints.skip_leading is not None:
            panel, notes = load(reader, progress)
            stream = WindowCounts(counts.symbols, counts.window)
            for part in panel.parts():
                stream.update(np.insert(part.codes, part.lengths.cumsum(), MISSING))
            cause = "" if joined.is_ordered() else "the rows are not in order, so "
            return stream, [*notes, f"{cause}the file was read whole"]
        opens = opening(joined.sequence)
        if clock and not last:
            clock.settle(joined.step, opens)
        strides = clock.strides(joined.step, opens, joined.place) if clock else np.ones_like(opens)
        # One missing step breaks every window, as a gap of any length or a new sequence does.
        breaks = np.flatnonzero((strides > 1)[1:] | opens[1:]) + 1
        stream.update(np.insert(joined.code, breaks, MISSING)[old:])
        last, steps = [take(block, slice(-1, None))], steps + int(strides[old:].sum())
    sequences = int(last[0].sequence[0]) + 1
    more = [*(clock.notes() if clock else ()), *reader.doubts(sequences, steps)]
    return stream, [*reader.notes(), _size(sequences, steps, int(stream.observed)), *more]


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


def _whole(reader: Reader, progress: bool) -> list[np.ndarray | None]:
    """The fields of `Entries`. Each grows in place, since joining pieces would double it."""
    fields: list[np.ndarray | None] = [None] * len(Entries._fields)
    for block in _grouped(reader, progress):
        for i, new in enumerate(block):
            if new is None or (old := fields[i]) is None:
                fields[i] = each(np.copy, new)
                continue
            fields[i] = old = old.astype(np.result_type(old, new), order="C", copy=False)
            old.resize((len(old) + len(new), *new.shape[1:]), refcheck=False)
            old[len(old) - len(new) :] = new
    reader.names.close()
    return fields


def _in_order(reader: Reader, fields: list) -> Entries:
    """Only rows of one step each can be out of order. They are sorted one field at a time."""

    def sort(*keys: np.ndarray | None) -> None:
        order = np.lexsort([key for key in keys if key is not None])
        for i, field in enumerate(fields):
            fields[i] = None if field is None else field[order]

    if Entries(*fields).is_ordered():
        return Entries(*fields)
    if reader.clock and reader.clock.are_dates and not reader.clock.has_days:
        sort(Entries(*fields).sequence)
        _pass_midnight(reader, Entries(*fields))
    sort(Entries(*fields).step, Entries(*fields).sequence)
    return Entries(*fields)


def _pass_midnight(reader: Reader, entries: Entries) -> None:
    """A time of day that falls by over half a day is the next day's."""
    gaps = np.diff(entries.step, prepend=0) * ~opening(entries.sequence)
    entries.step[:] += DAY * (wraps := gaps < -DAY / 2).cumsum()
    if wraps.any() and (backward := (gaps < 0) & ~wraps).any():
        cause = "times of day pass midnight, and are out of order"
        raise reader.source.error(entries.place[backward.argmax()], f"{cause}: add their dates")


def _panel(reader: Reader, entries: Entries) -> FilePanel:
    source, clock, opens = reader.source, reader.clock, opening(entries.sequence)
    is_whole = bool(opens.all())  # as the rows of a wide table are, and there may be millions

    def firsts(values: np.ndarray) -> np.ndarray:
        return values if is_whole else values[opens]

    if entries.weight is not None and (changes := opening(entries.weight) & ~opens).any():
        cause = "the weight differs from that on the sequence's other rows"
        raise source.error(entries.place[changes.argmax()], f"{cause}: give each sequence one")
    if entries.covariates is not None:
        _refuse_missing_covariates(reader, entries, opens)
    lengths, numbers = entries.lengths, firsts(entries.sequence)
    if lengths is None:
        lengths = np.diff(np.flatnonzero(opens), append=len(opens))
    origin = Origin(source.name, len(numbers), reader.names, clock)
    starts, weights, groups = (
        each(firsts, x) for x in (entries.step, entries.weight, entries.group)
    )
    covariates = entries.covariates
    if covariates is not None and entries.lengths is not None:
        covariates = covariates.repeat(entries.lengths, 0)
    panel = FilePanel(
        (origin,), entries.code, lengths, numbers, starts, None, weights, groups, None, covariates
    )
    if clock is None:
        return panel
    clock.settle(entries.step, opens)
    if clock.are_times:
        return replace(panel, times=entries.step)
    strides = clock.strides(entries.step, opens, entries.place)
    if (skipped := int(strides.sum()) - len(strides)) > MOST_SKIPPED:
        raise ValueError(f"{source.name} skips {skipped} steps in all; the limit is {MOST_SKIPPED}")
    if not skipped:
        return panel
    filled = with_gaps(entries.code, strides, opens)
    covariates = each(lambda x: carried(x, strides), covariates)
    return replace(panel, codes=filled.values, lengths=filled.lengths, covariates=covariates)


def _refuse_missing_covariates(
    reader: Reader, entries: Entries, opens: Bool[np.ndarray, " rows"]
) -> None:
    """They are needed wherever a symbol is still to come."""
    lacking = np.isnan(entries.covariates)
    if entries.lengths is None:
        lacking &= followed(entries.code >= 0, opens)[:, None]
    if lacking.any():
        row, column = np.argwhere(lacking)[0]
        raise reader.source.error(
            entries.place[row],
            f"the covariate {reader.source.hints.covariate[column]!r} is missing: fill it in, as "
            "by carrying the last value forward, or leave that sequence out",
        )


def _size(sequences: int, steps: int, observed: int) -> str:
    size = f"{sequences:,} sequence{'s' * (sequences > 1)}, {steps:,} steps"
    return f"{size}, {steps - observed:,} of them missing"
