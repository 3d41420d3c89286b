from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from khmm_torch.io import names, panel


@given(st.lists(st.lists(st.integers(0, 40).map(str), min_size=1, max_size=9), max_size=30))
def test_names_are_numbered_as_by_a_dictionary(blocks):
    found, expected = names.Names(), {}
    for block in blocks:
        numbers = [expected.setdefault(name, len(expected)) for name in block]
        assert found.numbers(np.arange(len(block)), block).tolist() == numbers
    assert list(found) == list(expected)


short = st.lists(st.integers(-1, 1), min_size=1, max_size=3)
sequences = short | st.sampled_from([[0] * 30, [1] * 30, [1] * 31, [1] * 40, [1] * 39 + [0]])


@given(
    st.lists(st.tuples(sequences, st.integers(0, 2), st.integers(1, 5)), min_size=1, max_size=40)
)
def test_merging_equal_sequences_keeps_each_groups_counts(monkeypatch, rows):
    monkeypatch.setattr(panel, "_STEPS_AT_ONCE", 16)
    y, groups, weights = zip(*rows, strict=True)
    layout = np.concatenate(y).astype(np.int16), np.array(list(map(len, y))), np.arange(len(y))
    whole = panel.FilePanel((), *layout, weights=np.array(weights, float), groups=np.array(groups))

    def counted(own):
        counts = Counter()
        for y, group, weight in zip(own.sequences, own.groups, own.weights, strict=True):
            counts[group, *y] += weight
        return counts

    merged = whole.by_group().distinct(2)
    assert counted(merged) == counted(whole)
    assert (merged.lengths < 4).sum() == sum(len(key) < 5 for key in counted(whole))
    assert [x.tolist() for x in merged.sequences] == [y[i] for i in merged.numbers]
