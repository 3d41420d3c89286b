import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import NAN, close, coverage, enumerated, noise, rmse, simulate, tensor, with_zeros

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
def test_any_cutting_gives_the_same_counts(path, y, cuts, window):
    counts = WindowCounts(3, window)
    for first, stop in itertools.pairwise([0, *sorted(cuts), 40]):
        counts.update(y[first:stop])
    assert counts == WindowCounts(3, window).update(y)
    for length in range(1, window + 1):
        assert torch.equal(counts.words(length), plainly_counted(y, length))


@given(first=streams, second=streams)
def test_separate_streams_never_share_a_window(path, first, second):
    parts = [WindowCounts(3, 4).update(y) for y in (first, second)]
    expected = WindowCounts(3, 4).update([*first, khmm.MISSING, *second])
    assert parts[0] + parts[1] == sum(parts) == expected
    assert WindowCounts(3, 4).update(first).update(second, new_sequence=True) == expected
    assert WindowCounts(3, 4).update([first, second], pooled=True) == expected


def test_batches_with_lengths_continue_each_stream(path):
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


def test_the_composite_likelihood_is_at_its_maximum(path):
    model, y = simulate(2, 2, 3000)
    y = y.reshape(1, -1)[:, :3000]
    counts = WindowCounts(2, 2).update(y[0])
    estimate = khmm.fit_counts(counts, model.sensor)
    # Two states explain any pair frequencies of two symbols exactly.
    for a, b in np.ndindex(2, 2):
        close(enumerated([a, b], estimate.model).exp(), counts.words()[a, b] / 2999, 1e-3)
    pairs = counts.words().double()
    close(estimate.log_likelihood, (pairs * (pairs / pairs.sum(1, keepdim=True)).log()).sum(), 1e-8)


def test_windows_of_five_come_close_to_the_maximum_with_valid_intervals():
    model, y = simulate(5, 5, 100_001, batch=100)
    estimate = khmm.fit_counts(WindowCounts(5).update(y), model.sensor)
    assert rmse(estimate, model).median() < 1.08 * rmse(khmm.fit(y, model.sensor), model).median()
    assert 0.94 <= coverage(estimate, model) <= 0.965


@pytest.mark.parametrize("length", [3, 8])
def test_short_sequences_with_gaps_and_a_lopsided_start_are_unbiased(length):
    model = khmm.random_hmm(3, 3, batch=60, seed=0)
    start = tensor([0.8, 0.1, 0.1]).expand(60, 20_000, 3)
    y = khmm.sample(
        khmm.HMM(model.transition[:, None], model.sensor[:, None], start), length, seed=1
    )
    counts = WindowCounts(3, 4).update(y.where(noise(*y.shape) < 0.8, khmm.MISSING), pooled=True)
    assert 0.92 <= coverage(khmm.fit_counts(counts, model.sensor), model) <= 0.98


def test_the_errors_of_a_slow_chain_equal_the_spread_over_trials():
    """Here overlapping windows are strongly correlated, so the sandwich decides the answer."""
    moves, sensor = tensor([[0.97, 0.03], [0.05, 0.95]]), tensor([[0.75, 0.25], [0.3, 0.7]])
    y = khmm.sample(khmm.HMM(moves, sensor, tensor([0.625, 0.375]).expand(250, 2)), 20_000, seed=0)
    estimate = khmm.fit_counts(WindowCounts(2, 5).update(y), sensor)
    close(estimate.stderr.square().mean(0).sqrt(), estimate.transition.std(0), 0.1)


def test_held_entries_and_impossible_words():
    model = with_zeros()
    known = torch.where(model.transition > 0, NAN, 0)
    counts = WindowCounts(3, 4).update(khmm.sample(model, 50_000, seed=0))
    estimate = khmm.fit_counts(counts, model.sensor, known=known)
    assert torch.equal(estimate.stderr == 0, known == 0)
    assert ((estimate.transition - model.transition).abs() <= 4 * estimate.stderr).all()
    with pytest.raises(ValueError, match=r"\[0, 1\] in a row.*impossible"):
        khmm.fit_counts(WindowCounts(2).update([0, 1, 1]), np.eye(2), known=np.eye(2))
