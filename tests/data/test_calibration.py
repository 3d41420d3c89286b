import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, simulate, sticky, survey

import khmm_torch as khmm
from benchmarks import imperfect
from khmm_torch.data.parts import part_edges

pytestmark = pytest.mark.one_backend
STATES, SYMBOLS = [[0, 0, 1, -1], [1, 1, 0, 0]], [[0, 2, 1, 1], [-1, 1, 0, 0]]
COUNTS = [[3, 0, 1], [0, 2, 0]]
steps = st.tuples(st.integers(-1, 2), st.integers(-1, 3))


@given(st.lists(st.lists(steps, max_size=12), max_size=6))
def test_counts_are_those_of_the_complete_steps(sequences):
    sequences = [[(0, 0), (1, 0), (2, 0)], *sequences]
    expected = np.zeros((3, 4))
    for state, symbol in (step for steps in sequences for step in steps if min(step) >= 0):
        expected[state, symbol] += 1
    columns = ([[step[i] for step in steps] for steps in sequences] for i in (0, 1))
    calibration = khmm.Calibration(*columns, shape=(3, 4))
    close(calibration.counts, expected, 0)
    close(calibration.matrix, expected / expected.sum(1, keepdims=True), 1e-15)


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        torch.tensor,
        lambda x: np.array(x, float).ravel(),
        lambda x: np.ma.masked_less(x, 0),
        lambda x: [pd.Series(row, dtype="Int8").replace(-1, pd.NA) for row in x],
    ],
)
def test_any_container_gives_the_same(form):
    assert khmm.Calibration(form(STATES), form(SYMBOLS)).counts.tolist() == COUNTS


def test_leading_axes_are_separate_sensors():
    batch = khmm.Calibration([STATES, STATES], [SYMBOLS, STATES])
    assert batch.counts.tolist() == [COUNTS, [[4, 0, 0], [0, 3, 0]]]
    close(batch.stderr[0], khmm.Calibration(STATES, SYMBOLS).stderr)
    assert "batch=(2,)" in str(batch)


def test_it_keeps_copies():
    states, counts = np.array(STATES), torch.tensor(COUNTS).double()
    made = khmm.Calibration(states, SYMBOLS), khmm.Calibration.from_counts(counts)
    before = [str(x) for x in made]
    states[:], counts[:], made[0].counts[:] = 0, 1, 1
    assert [str(x) for x in made] == before


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0, 1], [0, 1, 1]), {}, "sequence 0 has the length 2 in states and 3 in symbols"),
        ((STATES, SYMBOLS[:1]), {}, "states has 2 sequences and symbols has 1"),
        (([0, 2], [0, 1]), {}, "never shows state 1"),
        (([1, 2], [0, 1]), {}, "numbered from 1"),
        (([0, 1], [0, -1]), {}, "never shows state 1"),
        (([1, 2], [1, 2]), {}, "numbered from 1"),
        (([0, 1], [0, 2]), {"shape": (2, 2)}, "symbols has the label 2"),
        (([0, 1], [0, 1]), {"shape": 2}, "pair"),
        (([0, -1], [-1, 0]), {}, "nothing to count"),
        (([], []), {}, "nothing to count"),
        ((np.eye(2, 1), np.eye(2, 1)), {}, "column"),
        (([0, 0.5], [0, 1]), {}, r"states\[1\] is 0.5"),
        (([0, 1], [0, np.nan]), {}, "khmm.MISSING"),
        ((["a", "b"], ["a", "b"]), {"shape": (2, 3)}, "the labels give it"),
        (([0, 10**9], [0, 10**9]), {}, "number the labels from 0"),
    ],
)
def test_wrong_sequences_are_refused(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        khmm.Calibration(*arguments, **options)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1, 2], "a row per state"),
        ([[1, -2], [1, 2]], r"counts\[0, 1\] is -2"),
        ([[0.9, 0.1], [0.2, 0.8]], "holds probabilities"),
        (pd.DataFrame([[9, 1, 10], [2, 8, 10], [11, 9, 20]]), "totals"),
        ([[5, 1], [0, 0]], "never shows state 1"),
    ],
)
def test_wrong_counts_are_refused(counts, message):
    with pytest.raises(ValueError, match=message):
        khmm.Calibration.from_counts(counts)


def test_it_survives_a_file_and_a_pickle(tmp_path):
    for made in (khmm.Calibration(STATES, SYMBOLS), khmm.Calibration.from_counts([COUNTS] * 2)):
        made.save(tmp_path / "saved")
        for copy in (khmm.Calibration.load(tmp_path / "saved"), pickle.loads(pickle.dumps(made))):
            assert str(copy) == str(made)
            close(copy.stderr, made.stderr, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade"),
        ({"format": "khmm_torch.Estimate"}, "not a saved Calibration"),
        ({"lengths": [4, 5]}, "damaged"),
        ({"states": np.zeros(8, int)}, "damaged"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, change, message):
    khmm.Calibration(STATES, SYMBOLS).save(file := tmp_path / "saved.npz")
    with np.load(file) as archive:
        fields = dict(archive)
    np.savez(file, **fields | change)
    with pytest.raises(ValueError, match=message):
        khmm.Calibration.load(file)


def test_a_state_that_is_never_labelled_is_refused_only_as_a_matrix(tmp_path):
    khmm.Calibration(STATES, SYMBOLS, shape=(3, 3)).save(tmp_path / "saved")
    calibration, y = khmm.Calibration.load(tmp_path / "saved"), [0, 0, 1, 2, 2] * 20
    assert calibration.matrix.isnan().all(1).tolist() == [False, False, True]
    assert str(calibration).splitlines()[4].split() == ["2", "-", "-", "-", "0"]
    with pytest.raises(ValueError, match="never shows state 2"):
        khmm.two_step(y, calibration)
    with pytest.warns(khmm.EstimateWarning, match="FEW_LABELS"):
        khmm.fit(y, calibration)


def test_other_estimators_take_it_as_its_matrix():
    model, y = simulate(3, 4, 3000)
    calibration = khmm.Calibration.from_counts((1000 * model.sensor).round())
    for estimate in (
        lambda sensor: khmm.method_of_moments(y, sensor),
        lambda sensor: khmm.two_step(y, sensor),
        lambda sensor: khmm.baum_welch(y, sensor),
        lambda sensor: khmm.fit_counts(khmm.WindowCounts(4, 3).update(y), sensor),
        lambda sensor: khmm.TransitionEstimator(sensor)(y),
    ):
        close(estimate(calibration).transition, estimate(calibration.matrix).transition, 0)
    given = model._replace(sensor=calibration)
    close(khmm.smoothed(y, given), khmm.smoothed(y, given._replace(sensor=calibration.matrix)), 0)


def labelled(kind, seed, count=6, length=1000):
    model = sticky(3, 0.9), sticky(3, 0.8)
    return imperfect.draw(np.random.default_rng(seed), kind, model, count, length)


@pytest.mark.parametrize("shape", [(8, 500), (1, 4000)])
def test_errors_are_as_large_as_the_spread_under_runs(shape):
    made = [khmm.Calibration(*labelled("errs in runs", seed, *shape)) for seed in range(100)]
    spread = torch.stack([x.matrix for x in made]).std(0)
    assert 0.9 < (torch.stack([x.stderr for x in made]).mean(0) / spread).mean() < 1.1
    assert (khmm.Calibration.from_counts(made[0].counts).stderr < 0.6 * spread).all()


@pytest.mark.parametrize("kind", imperfect.SENSORS)
def test_it_says_that_errors_are_dependent(kind):
    assert str(khmm.Calibration(*labelled(kind, 0))).endswith("That needs fit_robust.")


def test_it_prints_its_matrix_with_errors():
    text = str(khmm.Calibration.from_counts([[90, 10], [100, 300]]))
    assert "0.900 ± 0.030  0.100 ± 0.030    100" in text
    assert "unknown whether errors come in runs" in text
    assert "no relation" in str(khmm.Calibration.from_counts([[50, 50], [51, 49]]))
    # Ten runs of four errors each, in 200 steps of one state.
    text = str(khmm.Calibration([0] * 200 + [1] * 20, ([1] * 4 + [0] * 16) * 10 + [1] * 20))
    assert "in runs: 75% of errors are followed by another, against 20% by chance" in text


@pytest.mark.parametrize("trials", [100, survey(2000)])
@pytest.mark.parametrize(("states", "right"), [(2, 0.99), (2, 0.7), (5, 0.8)])
def test_independent_errors_are_seldom_taken_for_runs(states, right, trials):
    first = np.full((trials, states), 1 / states)
    model = khmm.HMM(sticky(states, 0.9), sticky(states, right), first)
    symbols, paths = khmm.sample(model, 1000, seed=0, return_states=True)
    texts = map(str, map(khmm.Calibration, paths, symbols))
    assert sum("fit_robust" in text for text in texts) <= 0.01 * trials


@given(st.lists(st.integers(0, 300), min_size=1, max_size=60), st.floats(0.05, 1))
def test_parts_cover_the_data_and_none_is_empty(lengths, share):
    usable = np.random.default_rng(0).random(sum(lengths) + 1) < share
    usable[-1], starts = True, np.cumsum([0, *lengths[:-1]])
    edges = part_edges(usable, starts)
    assert (edges[0], edges[-1]) == (0, len(usable))
    assert all(part.any() for part in np.split(usable, edges[1:-1]))
    assert min(usable.sum(), 4) <= len(edges) - 1 <= 32
