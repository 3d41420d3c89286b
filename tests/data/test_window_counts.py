import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import simulate

import khmm_torch as khmm
from khmm_torch import WindowCounts

streams = st.lists(st.integers(-1, 2), max_size=40)


def plainly_counted(y, length):
    counts = torch.zeros((3,) * length, dtype=torch.int64)
    for word in zip(*(y[i:] for i in range(length)), strict=False):
        if khmm.MISSING not in word:
            counts[word] += 1
    return counts


@given(y=streams, cuts=st.lists(st.integers(0, 40), max_size=8), window=st.integers(2, 5))
def test_any_cutting_gives_the_same_counts(y, cuts, window):
    counts = WindowCounts(3, window)
    for first, stop in itertools.pairwise([0, *sorted(cuts), 40]):
        counts.update(y[first:stop])
    assert counts == WindowCounts(3, window).update(y)
    for length in range(1, window + 1):
        assert torch.equal(counts.words(length), plainly_counted(y, length))


@given(first=streams, second=streams)
def test_separate_streams_never_share_a_window(first, second):
    parts = [WindowCounts(3, 4).update(y) for y in (first, second)]
    expected = WindowCounts(3, 4).update([*first, khmm.MISSING, *second])
    assert parts[0] + parts[1] == sum(parts) == expected
    assert WindowCounts(3, 4).update(first).update(second, new_sequence=True) == expected
    assert WindowCounts(3, 4).update([first, second], pooled=True) == expected


def test_batches_with_lengths_continue_each_stream():
    y = simulate(3, 3, 30, batch=2)[1]
    counts = WindowCounts(3, 4).update(y[:, :10], lengths=[10, 2]).update([y[0, 10:], y[1, 2:]])
    assert counts == WindowCounts(3, 4).update(y)


def test_a_memory_mapped_stream_survives_saving(tmp_path):
    y = simulate(3, 3, 5000)[1]
    np.save(tmp_path / "y.npy", y.numpy().astype(np.uint8))
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    with khmm.memory_budget(1e-4):
        WindowCounts(3, 4).update(mapped[:3001]).save(tmp_path / "counts")
    assert WindowCounts.load(tmp_path / "counts").update(mapped[3001:]) == WindowCounts(
        3, 4
    ).update(y)


def test_a_bad_chunk_is_named_and_counts_for_nothing():
    counts, y = WindowCounts(3, 2).update([0, 1]), np.zeros(5000, int)
    y[4321] = 7
    with khmm.memory_budget(1e-4), pytest.raises(ValueError, match="7 at step 4321"):
        counts.update(y)
    assert counts.update([2]) == WindowCounts(3, 2).update([0, 1, 2])


def test_windows_suit_the_alphabet_and_the_budget():
    assert [WindowCounts(symbols).window for symbols in (2, 5, 16, 500)] == [10, 5, 3, 2]
    with pytest.raises(ValueError, match=r"GB.*shorter window"):
        WindowCounts(50, 8)
    with pytest.raises(ValueError, match="must agree"):
        WindowCounts(3, 2) + WindowCounts(3, 3)
