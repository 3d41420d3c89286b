"""Notes on a file's size, and on what its owner may have meant otherwise, in any layout."""

import itertools

from khmm_torch.data.dependence import runs_down
from khmm_torch.io.array import ArrayReader
from khmm_torch.io.names import count_repeats, hashes_of
from khmm_torch.io.panel import FilePanel
from khmm_torch.io.reader import Reader as TableReader

Reader = TableReader | ArrayReader
_MOST_COMPARED, _MOST_WAVES = 20_000, 100  # sequences and steps that the notes look at
_TALL = 10  # with this many times more rows than columns, time more likely runs down


def size(sequences: int, steps: int, observed: int) -> str:
    counted = f"{sequences:,} sequence{'s' * (sequences > 1)}, {steps:,} steps"
    return f"{counted}, {steps - observed:,} of them missing"


def on_reading(reader: Reader, sequences: int, steps: int) -> list[str]:
    notes = reader.source.notes + (reader.clock.notes() if reader.clock else [])
    note = "time was taken to run along the rows; if it runs down, transpose the table"
    return notes + [note] * (reader.may_be_transposed and sequences**2 > _TALL * steps)


def on_sequences(reader: Reader, panel: FilePanel) -> list[str]:
    checks = (_shared_names, _unused_symbols, _running_down)
    return [*_alike_names(reader), *(note for check in checks for note in check(reader, panel))]


def _shared_names(reader: Reader, panel: FilePanel) -> list[str]:
    if panel.groups is None or len(reader.names) == int(panel.groups.max()) + 1:
        return []
    count = count_repeats(hashes_of(reader.names))
    note = f"{count:,} names recur in other groups, and were taken as other sequences"
    return [note] if count else []


def _alike_names(reader: Reader) -> list[str]:
    """Identifiers that a program made may differ only so, and those that were typed should not."""
    first: dict[str, str] = {}
    for name in itertools.islice(reader.names, _MOST_COMPARED):
        if (other := first.setdefault(name.casefold(), name)) != name:
            cause = f"names such as {other!r} and {name!r} differ only in letter case"
            return [f"{cause}, and were taken as different sequences"]
    return []


def _unused_symbols(reader: Reader, panel: FilePanel) -> list[str]:
    """A readout of 1 and -1 would otherwise be one symbol, with many steps missing."""
    labels, seen = reader.source.labels.labels, int(panel.codes.max())
    if len(labels) != 2 or panel.codes.min() >= 0 or seen < 0 or (panel.codes == 1 - seen).any():
        return []
    return [
        f"the symbol {labels[1 - seen]!r} never occurs: if the file has -1 for it, which marks a "
        "missing step, give the sensor's column that label"
    ]


def _running_down(reader: Reader, panel: FilePanel) -> list[str]:
    """Where each row is a sequence, the symbols may show that the table is transposed."""
    lengths = panel.lengths[:_MOST_COMPARED]
    if reader.clock or len(reader.names) or not 1 < lengths.min() == lengths.max():
        return []
    table = panel.codes[: lengths.sum()].reshape(len(lengths), -1)[:, :_MOST_WAVES]
    note = "the symbols depend on those above them, not beside them: if time runs down, transpose"
    return [note] if runs_down(table) else []
