import numpy as np
import pytest
import torch
from reference import (
    NAN,
    assert_stochastic,
    close,
    doubts_allowed,
    noise,
    rmse,
    simulate,
    sticky,
    tensor,
    with_zeros,
)

import khmm_torch as khmm
from khmm_torch import MISSING, Status

every_estimator = pytest.mark.parametrize(
    "estimator", [khmm.method_of_moments, khmm.two_step, khmm.fit, khmm.baum_welch]
)
IDENTITY = torch.eye(3).double()


def counted(sequences, pseudocount=0.0):
    counts = np.full((3, 3), pseudocount)
    for y in sequences:
        np.add.at(counts, (y[:-1], y[1:]), 1)
    return counts / np.maximum(counts.sum(1, keepdims=True), 1e-9)


@every_estimator
@pytest.mark.parametrize("pseudocount", [0.0, 1.5])
def test_an_identity_sensor_gives_the_normalised_counts(estimator, pseudocount):
    y = [[0, 0, 1, 2, 2, 0, 1, 1, 2], [2, 2, 0, 0, 0, 1]] * 3
    estimate = estimator(y, IDENTITY, pooled=True, pseudocount=pseudocount)
    close(estimate.transition, counted(y, pseudocount), 1e-9)


@pytest.mark.slow_on_tensor
@every_estimator
@doubts_allowed  # the moments expect that symbol, so one step may end far from the maximum
def test_a_symbol_that_never_occurs(estimator):
    model, y = simulate(3, 3, 5000)
    wider = torch.cat([0.9 * model.sensor, torch.full((3, 1), 0.1).double()], 1)
    estimate = estimator(y, wider)
    assert rmse(estimate, model) < 0.15
    if estimator in (khmm.fit, khmm.baum_welch):
        close(estimate.transition, estimator(y, model.sensor).transition, 1e-8)


@pytest.mark.slow_on_tensor
@every_estimator
@pytest.mark.parametrize("extra", [[1], [MISSING] * 9, []])
def test_a_sequence_without_a_transition_changes_nothing(estimator, extra):
    model, y = simulate(3, 3, 6000)
    parts = list(y.split(3000))
    expected = estimator(parts, model.sensor, model.initial, pooled=True)
    actual = estimator([*parts, extra], model.sensor, model.initial, pooled=True)
    close(actual.transition, expected.transition, 1e-8)


@pytest.mark.slow_on_tensor
def test_every_second_step_missing():
    model, y = simulate(3, 3, 24_000)
    y[1::2] = MISSING
    with pytest.warns(khmm.EstimateWarning, match="NO_PAIRS"):
        estimate = khmm.fit(y, model.sensor)
    assert estimate.status == Status.NO_PAIRS
    close(
        estimate.transition @ estimate.transition, khmm.fit(y[::2], model.sensor).transition, 1e-7
    )
    assert rmse(estimate, model) < 0.02
    for estimator in (khmm.method_of_moments, khmm.two_step):
        with pytest.warns(khmm.EstimateWarning, match="NO_PAIRS"):
            assert_stochastic(estimator(y, model.sensor).transition)


@doubts_allowed
@pytest.mark.one_backend
def test_no_search_is_sure_of_a_chain_that_is_seen_at_even_lags_only():
    """Staying with a probability of 0.1 then looks like staying with one of 0.9."""
    sensor, even = sticky(2, 0.9), [0.5, 0.5]
    y = khmm.sample(khmm.HMM(sticky(2, 0.1), sensor, even), 600, seed=0)
    y[1::2] = MISSING

    def build(theta):
        up, down = theta.sigmoid()
        return khmm.HMM([[1 - up, up], [down, 1 - down]], sensor, even)

    for estimate in (
        khmm.baum_welch(y, sensor),
        khmm.fit(y, sensor, start=sticky(2, 0.8)),
        khmm.fit(y, sensor, tied=1 - np.eye(2)),
        khmm.fit_model(y, build, [-2.0, -2.0]),
    ):
        assert estimate.status & Status.NO_PAIRS
    assert not khmm.fit_rates(y, np.arange(600), sensor).status & Status.NO_PAIRS


@pytest.mark.one_backend
def test_a_custom_model_of_short_sequences_fitted_alone_gets_a_hint():
    def build(theta):
        up, down = theta.sigmoid()
        return khmm.HMM([[1 - up, up], [down, 1 - down]], sticky(2, 0.9), [0.5, 0.5])

    with pytest.warns(khmm.EstimateWarning, match="pass pooled=True"):
        khmm.fit_model([[0, 0, 0], [1, 1, 1], [0, 0, 1]], build, [0.0, 0.0])


@pytest.mark.one_backend
@pytest.mark.parametrize("estimator", [khmm.fit, khmm.fit_robust])
@pytest.mark.parametrize("weights", [[5, 5, 1, 1], [0, 1, 1, 1]])
def test_weights_do_not_renumber_an_impossible_sequence(estimator, weights):
    y, known = [[0, 0, 1, 1]] * 4, [[np.nan, np.nan], [0, np.nan]]
    y[2] = [0, 1, 0, 1]
    with pytest.raises(ValueError, match="sequence 2, step 2"):
        estimator(y, np.eye(2), pooled=True, known=known, weights=weights)


@every_estimator
@pytest.mark.parametrize("end", [[], [2]], ids=["never visited", "only at the ends"])
def test_a_state_that_is_never_left(estimator, end):
    y = [[0, 1, 1, 0, 0, 1, *end], [1, 1, 0, 1, *end]] * 4
    with pytest.warns(khmm.EstimateWarning, match="ROW_WITHOUT_EVIDENCE"):
        estimate = estimator(y, IDENTITY, pooled=True)
    assert_stochastic(estimate.transition)
    close(estimate.transition[:2], counted(y)[:2], 1e-9)
    assert estimate.status == Status.ROW_WITHOUT_EVIDENCE
    assert estimate.rows_without_evidence.tolist() == [False, False, True]
    assert "(state 2)" in str(estimate)
    assert [limit[2].tolist() for limit in estimate.interval()] == [[0] * 3, [1] * 3]
    assert estimate.stderr[:2].max() < 0.3


@every_estimator
def test_sequences_with_no_symbol_in_common_are_reducible(estimator):
    with pytest.warns(khmm.EstimateWarning, match="REDUCIBLE"):
        estimate = estimator([[0, 1, 0, 1, 1], [2, 2, 2, 2]], IDENTITY, pooled=True)
    assert estimate.status == Status.REDUCIBLE
    close(estimate.transition, [[0, 1, 0], [0.5, 0.5, 0], [0, 0, 1]], 1e-9)
    close(estimate.stationary, [2 / 9, 4 / 9, 1 / 3], 1e-8)


@pytest.mark.slow_on_tensor
@doubts_allowed
def test_a_start_that_makes_the_data_impossible_is_mended():
    model = with_zeros()
    y = khmm.sample(model, 3000, seed=0)
    close(
        khmm.fit(y, model.sensor, start=IDENTITY).transition,
        khmm.fit(y, model.sensor).transition,
        1e-7,
    )
    for seed in range(20):
        short = khmm.sample(model, 25, seed=seed)
        assert khmm.two_step(short, model.sensor).log_likelihood.isfinite()


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize("symbols", [2, 3])
def test_fit_goes_on_with_a_rank_deficient_sensor(symbols):
    sensor = tensor([[0.9, 0.1, 0], [0.9, 0.1, 0], [0.1, 0.9, 0]])[:, :symbols]
    model = khmm.random_hmm(3, 3, seed=0)._replace(sensor=sensor)
    y = khmm.sample(model, 4000, seed=0)
    with pytest.warns(khmm.EstimateWarning, match="RANK_DEFICIENT_SENSOR"):
        estimate = khmm.fit(y, sensor)
    assert estimate.log_likelihood >= khmm.log_likelihood(y, model)
    assert not estimate.status & Status.NOT_CONVERGED
    for estimator in (khmm.method_of_moments, khmm.two_step):
        with pytest.raises(ValueError, match="rank-deficient"):
            estimator(y, sensor)


def test_directions_that_the_data_cannot_identify_are_flagged():
    """From one starting state, only the distribution two steps on is seen."""
    y = [[0, MISSING, k] for k in [0] * 50 + [1] * 30 + [2] * 20]
    with pytest.warns(khmm.EstimateWarning, match="UNIDENTIFIED"):
        estimate = khmm.fit(y, IDENTITY, [1, 0, 0], pooled=True)
    close((estimate.transition @ estimate.transition)[0], [0.5, 0.3, 0.2], 1e-5)
    assert estimate.stderr.max() == pytest.approx(0.5)


def test_held_zeros_that_the_data_contradicts_are_flagged():
    sensor, known = tensor([[0.99, 0.01], [0.01, 0.99]]), tensor([[NAN, NAN], [0, NAN]])
    y = [0] * 500 + [1] * 500 + [0] * 500
    with pytest.warns(khmm.EstimateWarning, match="HELD_ZEROS_CONTRADICTED"):
        estimate = khmm.fit(y, sensor, known=known)
    close(estimate.log_likelihood, khmm.log_likelihood(y, estimate.model, backend="scan"))


@pytest.mark.slow_on_tensor
@doubts_allowed
def test_a_long_absorbing_sequence():
    transition = tensor([[0.999, 0.001, 0], [0, 0.999, 0.001], [0, 0, 1]])
    model = khmm.random_hmm(3, 3, seed=0)._replace(transition=transition, initial=tensor([1, 0, 0]))
    y, known = khmm.sample(model, 20_000, seed=3), torch.where(transition > 0, NAN, 0)
    for options in ({}, {"known": known}):
        estimate = khmm.fit(y, model.sensor, model.initial, **options)
        assert estimate.log_likelihood >= khmm.log_likelihood(y, model)
        assert rmse(estimate, model) < 0.01


@pytest.mark.slow_on_tensor
@pytest.mark.parametrize(
    ("states", "symbols", "count"),
    [(9, 130, 400), pytest.param(17, 500, 2000, marks=pytest.mark.large)],
)
def test_a_large_sparse_sensor_reaches_the_likelihood_of_em(states, symbols, count, monkeypatch):
    monkeypatch.setattr("khmm_torch.estimators.core.likelihood._CHEAP_HESSIAN", 0)
    weights = (noise(states, symbols) > 1.2) * noise(states, symbols, seed=1).exp()
    model = khmm.random_hmm(states, states, seed=0)
    model = model._replace(sensor=weights / weights.sum(1, keepdim=True))
    y = khmm.sample(model._replace(initial=model.initial.expand(count, -1)), 24, seed=0)
    options = {"pooled": True, "lengths": torch.arange(count) % 22 + 3}
    estimate, em = khmm.fit(y, model.sensor, **options), khmm.baum_welch(y, model.sensor, **options)
    assert 0 <= estimate.log_likelihood - em.log_likelihood < 1e-2
