"""`fit_robust` as its callers see it: accuracy, intervals and flags."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    NAN,
    assert_stochastic,
    close,
    coverage,
    doubts_allowed,
    noise,
    rmse,
    simulate,
    sticky,
    survey,
    tensor,
)

import khmm_torch as khmm
from benchmarks import accuracy, imperfect
from khmm_torch.data.error_runs import ErrorRuns
from khmm_torch.markov.simulate import sample_with_runs

Status, once = khmm.Status, pytest.mark.one_backend
CHAIN = tensor([[0.9, 0.1, 0], [0.05, 0.85, 0.1], [0.15, 0.05, 0.8]]).numpy()


def nights(count, steps, seed, kind="errs in runs", sensor=None):
    model = CHAIN, sticky(3, 0.8) if sensor is None else sensor
    return imperfect.draw(np.random.default_rng(seed), kind, model, count, steps)


def with_gaps(sequences, share, seed=0):
    generator = np.random.default_rng(seed)
    return [np.where(generator.random(len(x)) < share, khmm.MISSING, x) for x in sequences]


@pytest.mark.slow
@once
@pytest.mark.parametrize("trials", [20, survey(40)])
@pytest.mark.parametrize("kind", imperfect.SENSORS)
def test_it_beats_ignoring_the_sensor_and_counting_the_labelled(kind, trials):
    for shifted in (False, True):
        tasks = [accuracy.simulated_task(kind, trial, shifted) for trial in range(trials)]
        own = accuracy.mean_score("fit_robust, sequences", tasks)
        for paths in (lambda task: task.observed.symbols, lambda task: task.labelled.states):
            errors = [accuracy.counted(paths(x), len(x.truth)) - x.truth for x in tasks]
            assert own["rmse"] < np.mean([np.square(x).mean() ** 0.5 for x in errors])
        # A shift moves all of a trial's entries at once, so its coverage takes many trials.
        assert own["coverage"] > 0.88


@pytest.mark.slow
@once
@doubts_allowed
@pytest.mark.parametrize(
    ("labelled", "observed", "gaps"),
    [((1, 4000), (1, 10_000), 0), ((300, 12), (900, 12), 0), ((6, 3000), (8, 4000), 0.3)],
    ids=["one long sequence", "a panel", "gaps"],
)
def test_the_errors_match_the_spread_of_repeated_studies(labelled, observed, gaps):
    scaled = []
    for seed in range(20):
        calibration = khmm.Calibration(*nights(*labelled, seed))
        y = with_gaps(nights(*observed, 100 + seed).symbols, gaps, seed)
        estimate = khmm.fit_robust(y, calibration, pooled=True)
        scaled.append(((estimate.transition - tensor(CHAIN)) / estimate.stderr)[CHAIN > 0])
    assert 0.65 < torch.cat(scaled).square().mean().sqrt() < 1.2


@pytest.mark.slow
@once
@doubts_allowed
@pytest.mark.parametrize(
    ("kind", "first"), [("majority of five", None), ("repeats itself", None), ("repeats itself", 0)]
)
def test_a_panel_with_long_labelled_sequences(kind, first):
    """Its sequences have four steps, and may all begin in one state."""
    states, y = (np.reshape(x, (-1, 4)) for x in nights(1, 100_000, 0, kind))
    y = y if first is None else y[states[:, 0] == first]
    estimate = khmm.fit_robust(y, khmm.Calibration(*nights(6, 4000, 1, kind)), pooled=True)
    close(estimate.transition, CHAIN, 0, 0.02)


def other_chain(transition, count=20, seed=1):
    model = np.array(transition), sticky(3, 0.8)
    return imperfect.draw(np.random.default_rng(seed), "errs in runs", model, count, 1000).symbols


@once
def test_intervals_reach_a_move_that_the_labelled_chain_lacks_and_one_that_both_do():
    calibration, other = khmm.Calibration(*nights(6, 1000, 0)), CHAIN.copy()
    for other[0, 2] in (0, 0.05):
        other[0, 0] = 0.9 - other[0, 2]
        lower, upper = khmm.fit_robust(other_chain(other), calibration, pooled=True).interval()
        assert lower[0, 2] <= other[0, 2] < upper[0, 2] < 0.005 + 3 * other[0, 2]


@once
def test_a_state_that_only_false_alarms_show_is_flagged():
    y = other_chain([[0.9, 0.1, 0], [0.1, 0.9, 0], [0.5, 0.4, 0.1]])
    with pytest.warns(khmm.EstimateWarning, match="WEAKLY_IDENTIFIED"):
        khmm.fit_robust(y, khmm.Calibration(*nights(6, 1000, 0)), pooled=True)


@pytest.mark.slow
@once
@doubts_allowed
def test_intervals_allow_for_runs_too_weak_to_detect():
    model = khmm.HMM(tensor(sticky(3, 0.9)), tensor(sticky(3, 0.8)), tensor([1, 0, 0]))
    labelled, observed = (
        torch.stack([sample_with_runs(model, steps, 0.15, [steps, seed]) for seed in range(20)])
        for steps in (400, 5000)
    )
    estimate = khmm.fit_robust(observed[:, 1], khmm.Calibration(*labelled[:, :, None].unbind(1)))
    assert coverage(estimate, model) > 0.85


@once
@pytest.mark.parametrize("lasting", [0, 0.8])
def test_gaps_that_depend_on_the_state_cause_no_bias(lasting):
    model = khmm.HMM(tensor(CHAIN), tensor(sticky(3, 0.8)), tensor([1, 0, 0]))
    drawn = [sample_with_runs(model, 1000, lasting, [seed]) for seed in range(24)]
    states, symbols = torch.stack(drawn, 1)
    symbols[(states == 2) & (noise(24, 1000) < 0.5)] = khmm.MISSING
    estimate = khmm.fit_robust(symbols[8:], khmm.Calibration(states[:8], symbols[:8]), pooled=True)
    assert ((estimate.transition - model.transition).abs() < 3 * estimate.stderr).all()
    assert estimate.stderr.max() < 0.02


@once
def test_padding_of_the_labelled_sequences_changes_nothing():
    labelled, y = np.array(nights(5, 300, 0)), nights(1, 3000, 1).symbols[0]
    padded = np.pad(labelled, [(0, 0), (0, 0), (0, 200)], constant_values=khmm.MISSING)
    one, other = (khmm.fit_robust(y, khmm.Calibration(*x)).transition for x in (labelled, padded))
    close(one, other, 0)


@once
def test_less_labelled_data_widens_the_intervals():
    y = nights(1, 50_000, 0).symbols[0]
    few, many = (khmm.fit_robust(y, khmm.Calibration(*nights(8, n, 1))) for n in (200, 5000))
    assert few.stderr.mean() > 2 * many.stderr.mean()


@once
@doubts_allowed
@pytest.mark.parametrize("symbols", [2, 5, 40])
def test_any_number_of_symbols(symbols):
    sensor = np.random.default_rng(0).dirichlet(np.full(symbols, 0.3), 3)
    calibration = khmm.Calibration(*nights(6, 1000, 1, sensor=sensor), shape=(3, symbols))
    estimate = khmm.fit_robust(nights(1, 20_000, 2, sensor=sensor).symbols[0], calibration)
    close(estimate.transition, CHAIN, 0, 0.025)
    assert estimate.status == (Status.RANK_DEFICIENT_SENSOR if symbols < 3 else 0)


@once
def test_the_names_of_states_and_symbols_do_not_matter():
    (states, symbols), y = nights(6, 500, 0), nights(1, 5000, 1).symbols[0]
    turn = np.array([2, 0, 1])
    plain = khmm.fit_robust(y, khmm.Calibration(states, symbols))
    renamed = khmm.fit_robust(2 - y, khmm.Calibration(turn[states], 2 - np.array(symbols)))
    close(renamed.transition[turn][:, turn], plain.transition, 1e-8)
    close(renamed.stderr[turn][:, turn], plain.stderr, 1e-6)


@doubts_allowed
@pytest.mark.parametrize("labelled", [True, pytest.param(False, marks=pytest.mark.large)])
def test_held_entries_are_kept_and_have_no_error(labelled):
    known = tensor([[NAN, NAN, 0], [0.05, 0.85, 0.1], [NAN, 0.05, NAN]])
    calibration, y = khmm.Calibration(*nights(4, 500, 0)), nights(4, 1000, 1).symbols
    sensor = calibration if labelled else calibration.matrix
    estimate, free = khmm.fit_robust(y, sensor, pooled=True, known=known), known.isnan()
    assert torch.equal(estimate.transition[~free], known[~free])
    assert estimate.stderr[~free].max() < 1e-12 < 0.003 < estimate.stderr[free].min()
    close(estimate.covariance.view(9, 3, 3).sum(2), torch.zeros(9, 3), 0, 1e-15)
    assert coverage(estimate, khmm.HMM(tensor(CHAIN), None, None)) == 1


@once
def test_a_batch_equals_a_loop_and_survives_a_file(tmp_path):
    states, symbols = (np.array(x).reshape(2, 4, -1) for x in nights(8, 400, 0))
    y, lengths = np.array(nights(2, 3000, 1).symbols), [3000, 2000]
    with khmm.memory_budget(3e-4):
        batch = khmm.fit_robust(y, khmm.Calibration(states, symbols), lengths=lengths)
    batch.save(tmp_path / "saved")
    for i, length in enumerate(lengths):
        alone = khmm.fit_robust(y[i, :length], khmm.Calibration(states[i], symbols[i]))
        for estimate in (batch[i], khmm.Estimate.load(tmp_path / "saved")[i]):
            close(estimate.transition, alone.transition, 1e-4)
            close(estimate.stderr, alone.stderr, 1e-2)
        close(alone.log_likelihood, khmm.log_likelihood(y[i, :length], alone.model))


@pytest.mark.slow
@once
@doubts_allowed
@pytest.mark.parametrize(("states", "steps", "trials"), [(3, 10_000, 12), survey(5, 100_000, 100)])
def test_with_independent_errors_it_loses_little(states, steps, trials):
    model, y = simulate(states, states, steps, batch=trials)
    symbols, paths = khmm.sample(model, 5000, seed=2, return_states=True)
    best = rmse(khmm.fit(y, model.sensor), model).mean()
    for sensor in (model.sensor, khmm.Calibration(paths[:, None], symbols[:, None])):
        estimate = khmm.fit_robust(y, sensor)
        assert rmse(estimate, model).mean() < 1.2 * best
        assert coverage(estimate, model) > 0.9


@once
def test_many_labelled_transitions_help_if_they_are_of_the_same_chain_and_else_do_no_harm():
    model, y = simulate(2, 2, 2000)
    for chain, same in ((model.transition, True), (model.transition.flip(1), False)):
        labelled = model._replace(transition=chain, initial=model.initial.expand(4, 2))
        calibration = khmm.Calibration(
            *khmm.sample(labelled, 10_000, seed=3, return_states=True)[::-1]
        )
        estimate, alone = khmm.fit_robust(y, calibration), khmm.fit(y, calibration)
        if same:
            assert rmse(estimate, model) < rmse(alone, model)
        else:
            assert ((estimate.transition - alone.transition).abs() < alone.stderr / 2).all()


@once
def test_passing_the_tests_with_little_data_does_not_switch_the_method(monkeypatch):
    """Its errors are independent, so the tests pass. Failing them must change next to nothing."""
    model = khmm.HMM(tensor(CHAIN), tensor(sticky(3, 0.7)), torch.full((4, 3), 1 / 3))
    symbols, states = khmm.sample(model, 60, seed=0, return_states=True)
    y, calibration = khmm.sample(model, 150, seed=1), khmm.Calibration(states, symbols)
    passed = khmm.fit_robust(y, calibration, pooled=True)
    monkeypatch.setattr(ErrorRuns, "are_dependent", True)
    failed = khmm.fit_robust(y, calibration, pooled=True)
    assert 0 < ((passed.transition - failed.transition) / failed.stderr).abs().max() < 0.2
    close(passed.stderr, failed.stderr, 0.1)


@once
@doubts_allowed
def test_a_lag_of_many_steps_costs_nothing():
    model = imperfect.paced(CHAIN, 3), sticky(3, 0.9)
    states, symbols = imperfect.draw(np.random.default_rng(0), "errs in runs", model, 12, 1000)
    plain, lagging = (
        khmm.fit_robust(y[4:], khmm.Calibration(states[:4], y[:4]), pooled=True)
        for y in (symbols, np.roll(symbols, 7, 1))
    )
    close(lagging.transition, plain.transition, 0, 0.003)


@once
@doubts_allowed
def test_the_check_leaves_out_each_labelled_sequence_in_turn(tmp_path):
    (states, symbols), squares = (np.array(x) for x in nights(5, 400, 0)), []
    for i in range(5):
        others = np.arange(5) != i
        own = khmm.fit_robust(symbols[i], khmm.Calibration(states[others], symbols[others]))
        plain = [accuracy.counted(x, 3) for x in ([symbols[i]], states[others])]
        errors = np.array([own.transition, *plain]) - accuracy.counted([states[i]], 3)
        squares.append(np.square(errors).mean(2))
    visits = np.array([np.bincount(x[:-1]) for x in states])[:, None].repeat(3, 1)
    expected = np.sqrt(np.average(squares, 0, visits).mean(1))
    batch = khmm.fit_robust(symbols[:2], khmm.Calibration(states, symbols))
    assert "RMSE" not in repr(batch[1])
    batch.save(tmp_path / "saved")
    for estimate in (batch, khmm.Estimate.load(tmp_path / "saved"), copy.deepcopy(batch)):
        *_, title, _, own, naive, labelled, verdict = str(estimate[1]).splitlines()
        assert "each of 5 parts" in title
        close([float(x.split()[-1]) for x in (own, naive, labelled)], expected, 0.01)
        assert f"{1 - expected[0] / expected[1:].min():.0%} less error" in verdict


@once
def test_the_check_says_when_nothing_was_gained():
    states = nights(5, 400, 0).states
    printed = str(khmm.fit_robust(states[0], khmm.Calibration(states, states)))
    assert "gained nothing: counting the symbols did as well or better" in printed


@once
@pytest.mark.parametrize("scores", [False, True])
def test_a_state_that_is_never_labelled_gets_a_flagged_row(scores):
    two = np.array([[0.9, 0.1, 0], [0.06, 0.94, 0], [0.5, 0.5, 0]]), sticky(3, 0.9)
    states, symbols = imperfect.draw(np.random.default_rng(0), "errs in runs", two, 6, 500)
    y = nights(6, 500, 1, sensor=sticky(3, 0.9)).symbols
    if scores:
        symbols, y = (khmm.Scores(sticky(3, 0.8)[np.array(x)]) for x in (symbols, y))
    with pytest.warns(khmm.EstimateWarning, match="ROW_WITHOUT_EVIDENCE.*FEW_LABELS"):
        estimate = khmm.fit_robust(y, khmm.Calibration(states, symbols, shape=(3, 3)), pooled=True)
    assert estimate.rows_without_evidence.tolist() == [False, False, True]
    assert [x[2].tolist() for x in estimate.interval()] == [[0] * 3, [1] * 3]
    assert coverage(estimate, khmm.HMM(tensor(CHAIN), None, None)) == 1


@once
def test_a_state_that_the_sensor_never_reports_is_flagged():
    (states, symbols), y = nights(6, 500, 0), nights(1, 3000, 1).symbols[0]
    calibration = khmm.Calibration(states, np.minimum(symbols, 1), shape=(3, 3))
    with pytest.warns(khmm.EstimateWarning, match="RANK_DEFICIENT_SENSOR.*never reports"):
        close(khmm.fit_robust(y.clip(max=1), calibration).transition, CHAIN, 0, 0.06)


@once
@doubts_allowed
@pytest.mark.parametrize("kind", ["errs in runs", "majority of five", "repeats itself"])
def test_the_guard_shows_both_ends_and_its_intervals_reach_them(kind):
    y, sensor = nights(6, 1000, 0, kind).symbols, sticky(3, 0.8)
    estimate = khmm.fit_robust(y, sensor, pooled=True)
    lower, upper = estimate.interval()
    assert estimate.status == Status.GUARD_ONLY
    for end in (khmm.fit(y, sensor, pooled=True).transition, tensor(accuracy.counted(y, 3))):
        assert ((lower <= end) & (end <= upper)).all()
        assert f"{end[1, 1]:.4f}" in str(estimate)


@once
@pytest.mark.parametrize("counts", [False, True])
def test_the_guard_finds_the_blend_and_asks_for_labels(counts):
    """The data is of a sensor that errs half as often as the one given."""
    model = khmm.HMM(tensor(CHAIN), tensor(sticky(3, 0.85)), tensor([1, 0, 0]))
    y, given = khmm.sample(model, 50_000, seed=0), sticky(3, 0.7)
    sensor = khmm.Calibration.from_counts(10_000 * given) if counts else given
    with pytest.warns(khmm.EstimateWarning, match="labelled sequences would do better"):
        estimate = khmm.fit_robust(y, sensor)
    assert estimate.status == Status.GUARD_ONLY
    close(estimate.transition, khmm.fit(y, model.sensor).transition, 0, 0.003)
    assert estimate.stderr.mean() > 3 * khmm.fit(y, model.sensor).stderr.mean()


@once
def test_it_says_where_the_guard_cannot_apply():
    (states, symbols), y = nights(4, 500, 0), nights(1, 600, 1).symbols[0]
    apart = np.where(np.arange(600) % 2, y, khmm.MISSING)
    for data, sensor in [
        (y // 2, [[0.9, 0.1], [0.6, 0.4], [0.1, 0.9]]),
        (apart, sticky(3, 0.8)),
        (apart, khmm.Calibration(states, symbols)),
    ]:
        with pytest.warns(khmm.EstimateWarning, match="UNGUARDED.*cannot apply"):
            estimate = khmm.fit_robust(data, sensor)
        with pytest.warns(khmm.EstimateWarning):
            close(estimate.transition, khmm.fit(data, sensor).transition)


@once
def test_poor_labelled_data_is_flagged():
    (states, symbols), y = nights(4, 500, 0), nights(1, 3000, 1).symbols[0]
    alone = np.where(np.arange(500) % 2, states, khmm.MISSING)
    for flag, labelled in [
        (Status.FEW_LABELS, (states[:3], symbols[:3])),
        (Status.FEW_LABELS, (np.array(states)[:, :15], np.array(symbols)[:, :15])),
        (Status.CALIBRATION_MISMATCH, (states, noise(4, 500, 3).argmax(2))),
        (Status.GUARD_ONLY, (alone, symbols)),
    ]:
        with pytest.warns(khmm.EstimateWarning, match=flag.name):
            assert khmm.fit_robust(y, khmm.Calibration(*labelled)).status & flag


@once
def test_evidence_is_refused():
    with pytest.raises(TypeError, match="for Evidence or a distribution, use fit"):
        khmm.fit_robust(khmm.Evidence(noise(10, 2)), None)


@pytest.mark.slow
@once
@doubts_allowed
@settings(max_examples=40)
@given(
    st.lists(st.integers(0, 60), max_size=6),
    st.lists(st.integers(0, 60), max_size=6),
    st.sampled_from([0, 0.1, 0.6]),
    st.sampled_from(list(imperfect.SENSORS)),
    st.booleans(),
)
def test_any_small_input_gives_a_chain_with_errors(labelled, observed, gaps, kind, scores):
    def cut(sequences, lengths, seed):
        return with_gaps([x[:n] for x, n in zip(sequences, lengths, strict=False)], gaps, seed)

    states, symbols = (cut(x, labelled, i) for i, x in enumerate(nights(6, 60, 0, kind)))
    symbols, y = [[0, 1, 2], *symbols], [[0, 1], *cut(nights(6, 60, 1, kind).symbols, observed, 2)]
    if scores:
        table = np.vstack([sticky(3, 0.7), [NAN] * 3])
        symbols, y = (khmm.Scores([table[list(x)] for x in each]) for each in (symbols, y))
    calibration = khmm.Calibration([[0, 1, 2], *states], symbols)
    estimate = khmm.fit_robust(y, calibration, pooled=True)
    assert_stochastic(estimate.transition)
    assert (estimate.stderr > 0).all()
    assert "nan" not in str(estimate)
