"""What every reader must do. Add a new one to `LAYOUTS`."""

import io
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import khmm_torch as khmm
from khmm_torch.data.errors import UnknownSymbolError
from khmm_torch.io import observations, readers
from khmm_torch.io.source import Hints, opened

SYMBOLS = ["low", "mid", "high"]


def long_form(rows):
    lines = (f"s{i},{t},{cell}" for i, row in enumerate(rows) for t, cell in enumerate(row))
    return "\n".join(["sequence,step,symbol", *lines])


def array(rows):
    np.save(buffer := io.BytesIO(), np.array(rows))
    return buffer.getvalue()


class Layout(NamedTuple):
    write: Callable
    third_symbol: str  # how a message names the place of the first sequence's third symbol
    most_sequences: int | None = None


LAYOUTS = {
    readers.ArrayReader: Layout(array, "sequence 0, step 2"),
    readers.LongReader: Layout(long_form, "line 4"),
    readers.LineReader: Layout(lambda rows: "\n".join(rows[0]), "line 3", most_sequences=1),
    readers.WideReader: Layout(lambda rows: "\n".join(map(",".join, rows)), "line 1"),
}
every_reader = pytest.mark.parametrize("reader", readers.READERS, ids=lambda x: x.__name__)
tables = st.integers(2, 9).flatmap(
    lambda n: st.lists(st.lists(st.integers(-1, 2), min_size=n, max_size=n), min_size=1, max_size=5)
)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(readers.long, "_ROWS_AT_ONCE", 3)
    monkeypatch.setattr(observations, "_GROUP_BLOCKS", 2)
    for reader in readers.READERS:
        monkeypatch.setattr(sys.modules[reader.__module__], "ENTRIES_AT_ONCE", 4, raising=False)


@pytest.fixture
def written(reader, file):
    """Opens a file in the reader's layout, and gives the sequences that it could hold."""

    def write(table, labels=(*SYMBOLS, "NA")):
        path = file(LAYOUTS[reader].write([[labels[code] for code in row] for row in table]))
        return opened(path, SYMBOLS, Hints()), table[: LAYOUTS[reader].most_sequences]

    return write


@every_reader
@given(table=tables)
def test_it_alone_takes_its_layout_and_reads_it_back(reader, written, table):
    opening, expected = written(table)
    with opening as source:
        found = readers.reader_for(source)
        assert type(found) is reader
        for _ in range(2):
            recording = observations.load(found)
            assert [y.tolist() for y in recording.sequences] == expected
    assert len(set(recording.names)) == len(expected)
    missing = sum(row.count(khmm.MISSING) for row in expected)
    assert f"{np.size(expected)} steps, {missing} of them missing" in "\n".join(recording.notes)


@every_reader
@given(table=tables)
def test_streaming_gives_the_counts_of_the_sequences(written, table):
    opening, expected = written(table)
    with opening as source:
        counts, _ = observations.count(readers.reader_for(source), khmm.WindowCounts(3, 3), False)
    assert counts == khmm.WindowCounts(3, 3).update(expected, pooled=True)


@every_reader
def test_a_large_file_comes_in_bounded_blocks(written):
    opening, expected = written([[0, 1, 2, 1] * 2] * 30)
    with opening as source:
        sizes = [len(block.code) for block in readers.reader_for(source)]
    assert max(sizes) <= 8 <= sum(sizes) == np.size(expected)
    assert len(sizes) > 2


@every_reader
def test_an_unknown_symbol_is_named_with_its_place(reader, written):
    opening, _ = written([[0, 1, 2, 1, 0], [0, 1, 0, 0, 0]], ["low", "mid", "hgih"])
    with opening as source, pytest.raises(UnknownSymbolError) as caught:
        observations.load(readers.reader_for(source))
    assert f"table.csv, {LAYOUTS[reader].third_symbol}: unknown" in str(caught.value)
    assert caught.value.symbol == "hgih"
