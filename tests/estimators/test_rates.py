"""`fit_rates`, against an independent likelihood."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import NAN, central_difference, close, doubts_allowed, noise, simulate, slow, tensor
from visits import (
    EFFECTS,
    ILLNESS,
    INITIAL,
    KNOWN,
    RATES,
    SENSOR,
    by_matrix_exp,
    newton_check,
    planned,
    visited,
)

import khmm_torch as khmm
from benchmarks.panels import stiff_problem
from khmm_torch import Status

one_backend = pytest.mark.one_backend
FREE = RATES > 0


def fitted(y, times, sensor=SENSOR, initial=INITIAL, **options):
    options = {"pooled": True, "known": KNOWN, "exact_entry": [2]} | options
    return khmm.fit_rates(y, times, sensor, initial, **options)


def placed(values):
    return torch.zeros_like(RATES).masked_scatter(FREE, values)


def assert_alike(first, second, unit=1, relative=1e-6):
    close(first.rates * unit, second.rates, relative)
    close(first.stderr * unit, second.stderr, 10 * relative)


@pytest.mark.parametrize("exact", [None, 2])
def test_it_is_the_maximum_of_an_independent_likelihood_with_its_curvature(exact):
    y, times = visited(model=ILLNESS._replace(exact_entry=exact and [exact]))
    estimate = fitted(y, times, exact_entry=exact and [exact])

    def value(rates):
        return by_matrix_exp(y, times, placed(rates), SENSOR, INITIAL, exact).sum()

    left, covariance = newton_check(value, estimate.rates[FREE])
    assert left < 1e-5
    close(estimate.log_likelihood, value(estimate.rates[FREE]), 1e-12)
    close(estimate.covariance[FREE.flatten()][:, FREE.flatten()], covariance, 1e-6)
    lower, upper = estimate.interval(0.9)
    factor = (1.6448536269514722 * covariance.diagonal().sqrt() / estimate.rates[FREE]).exp()
    close(upper[FREE], estimate.rates[FREE] * factor, 1e-6)
    close(lower[FREE], estimate.rates[FREE] / factor, 1e-6)
    assert (lower.diagonal()[:2] < estimate.rates.diagonal()[:2]).all()


@pytest.mark.large
def test_covariates_are_log_linear_and_govern_the_following_gap():
    covariates = noise(300, 4, 2) + tensor([3, 0])
    model = ILLNESS._replace(rates=RATES / 4, coefficients=EFFECTS)
    y, times = visited(300, 4, model, covariates=covariates)
    estimate = fitted(y, times, covariates=covariates)

    def value(point):
        rates, *slopes = map(placed, point.split(4))
        effects = torch.tensordot(covariates[:, :-1], torch.stack(slopes), 1)
        return by_matrix_exp(y, times, rates, SENSOR, INITIAL, 2, effects).sum()

    point = torch.cat([estimate.rates[FREE], estimate.coefficients[:, FREE].flatten()])
    left, covariance = newton_check(value, point)
    assert left < 1e-4
    errors = torch.cat([estimate.stderr[FREE], estimate.coefficient_stderr[:, FREE].flatten()])
    close(errors, covariance.diagonal().sqrt(), 1e-4)
    assert not estimate.coefficients[:, ~FREE].any()
    decoded = khmm.log_likelihood(y, estimate.model, times=times, covariates=covariates)
    close(decoded.sum(), estimate.log_likelihood, 1e-12)


@one_backend
def test_tied_and_held_rates():
    (y, times), known = visited(), KNOWN.clone()
    known[0, 2], tied = 0.125, [[7, 3, 0], [3, -1, 0], [0, 0, 0]]
    estimate = fitted(y, times, known=known + 5 * torch.eye(3), tied=tied)

    def value(x):
        rates = placed(torch.stack([x[0], tensor(0.125), x[0], x[1]]))
        return by_matrix_exp(y, times, rates, SENSOR, INITIAL, 2).sum()

    left, covariance = newton_check(value, estimate.rates[1, [0, 2]])
    assert left < 1e-5
    assert estimate.rates[0, 1] == estimate.rates[1, 0]
    close(estimate.stderr[1, [0, 2]], covariance.diagonal().sqrt(), 1e-6)
    close(estimate.rates[0, 2], tensor(0.125), 1e-15)
    assert estimate.stderr[0, 2] == 0


@one_backend
def test_a_calibration_and_the_initial_distribution_are_estimated_jointly():
    (y, times), cases = visited(300), tensor([[90, 10, 0], [12, 80, 0], [0, 0, 40]])
    estimate = fitted(y, times, khmm.Calibration.from_counts(cases), None)

    def value(x):
        a, b, first = x[4:]
        sensor = torch.block_diag(torch.stack([1 - a, a, b, 1 - b]).reshape(2, 2), tensor([[1]]))
        initial = torch.stack([first, 1 - first, 0 * first])
        labelled = (cases[:2, :2] * sensor[:2, :2].log()).sum()
        return by_matrix_exp(y, times, placed(x[:4]), sensor, initial, 2).sum() + labelled

    rest = [estimate.model.sensor[0, 1], estimate.model.sensor[1, 0], estimate.model.initial[0]]
    left, covariance = newton_check(value, torch.cat([estimate.rates[FREE], torch.stack(rest)]))
    assert left < 1e-4
    close(estimate.stderr[FREE], covariance.diagonal()[:4].sqrt(), 1e-5)
    close(estimate.derive(lambda m: m.sensor[0, 1]).stderr, covariance[4, 4].sqrt(), 1e-5)


@one_backend
@settings(max_examples=6)
@given(st.floats(-12, 12), st.floats(-100, 100))
def test_neither_the_unit_nor_the_origin_of_time_matters(power, origin):
    (y, times), unit = visited(80), 10.0**power
    plain, other = fitted(y, times), fitted(y, (times + origin) * unit)
    assert_alike(other, plain, unit)
    deaths = int((y[:, -1] == 2).sum())
    close(other.log_likelihood + deaths * np.log(unit), plain.log_likelihood, 1e-10)


def test_every_layout_gives_the_same_estimate():
    y, times = visited(100)
    lengths = (y != 2).sum(1).clamp(max=4) + 1
    plain, is_padding = fitted(y, times), torch.arange(5) >= lengths[:, None]
    listed = [[row[:n].numpy() for row, n in zip(x, lengths, strict=True)] for x in (y, times)]
    assert_alike(fitted(*listed), plain)
    assert_alike(fitted(y, times.masked_fill(is_padding, NAN), lengths=lengths), plain)
    evidence = fitted(khmm.Evidence(SENSOR.mT[y].log() + 3), times, None)
    assert_alike(evidence, plain)
    close(evidence.log_likelihood, plain.log_likelihood + 3 * y.numel(), 1e-12)
    unseen = torch.stack([y, torch.full_like(y, khmm.MISSING)], 2).flatten(1)
    between = torch.stack([times, times.lerp(torch.cat([times[:, 1:], times[:, -1:]], 1), 0.5)], 2)
    assert_alike(fitted(unseen, between.flatten(1)), plain)


@pytest.mark.slow
@one_backend
def test_a_batch_is_its_problems_one_by_one_in_any_budget():
    y, times = khmm.sample_visits(ILLNESS, planned(3, 100, 5), seed=1)
    known = torch.stack([KNOWN, KNOWN, KNOWN.where(RATES != 0.1, 0.1)])
    batch = fitted(y, times, known=known)
    with khmm.memory_budget(0.002):
        assert_alike(fitted(y, times, known=known), batch)
    for k in range(3):
        assert_alike(batch[k], fitted(y[k], times[k], known=known[k]))
    assert "a batch (3,)" in str(batch)


@one_backend
@pytest.mark.parametrize("step", [1, 0.25])
def test_on_a_regular_grid_it_agrees_with_fit(step):
    model, y = simulate(3, 3, 20_000)
    rates, plain = (
        khmm.fit_rates(y, np.arange(len(y)) * step, model.sensor),
        khmm.fit(y, model.sensor),
    )
    close(rates.transition(step), plain.transition, 1e-6)
    close(rates.log_likelihood, plain.log_likelihood, 1e-12)
    close(rates.derive("transition", after=step).stderr, plain.stderr, 1e-4)
    close(rates.aic, plain.aic, 1e-12)


@one_backend
def test_equal_times_and_a_very_long_gap_are_handled():
    model = khmm.RateModel([[0, 0.3], [0.5, 0]], [[0.9, 0.1], [0.2, 0.8]], [1, 0])
    times = planned(200, 3).repeat_interleave(2, 1)
    times[:20, -1] = 1e12
    y, _ = khmm.sample_visits(model, times, seed=0)
    estimate = khmm.fit_rates(y, times, model.sensor, model.initial, pooled=True)
    off, sensor = ~torch.eye(2, dtype=torch.bool), tensor(model.sensor)

    def value(x):
        rates = torch.zeros(2, 2).double().masked_scatter(off, x)
        return by_matrix_exp(y, times.clamp(max=100), rates, sensor, tensor([1, 0])).sum()

    assert newton_check(value, estimate.rates[off])[0] < 1e-4


@one_backend
def test_surviving_a_very_long_gap_is_not_taken_for_impossible():
    y, times = [[0, 1]] * 50 + [[0, 0]], [[0, 1]] * 50 + [[0, 1e7]]
    estimate = khmm.fit_rates(y, times, np.eye(2), [1, 0], pooled=True, exact_entry=[1])
    close(estimate.rates[0, 1], tensor(50 / (50 + 1e7)), 1e-6)
    close(estimate.stderr[0, 1], estimate.rates[0, 1] / 50**0.5, 1e-5)


@one_backend
def test_a_stay_that_is_out_of_the_range_of_a_pass_is_flagged():
    y, times = [[0, 1]] * 500 + [[0, 0]], [[0, 1]] * 500 + [[0, 1e7]]
    with pytest.warns(khmm.EstimateWarning, match="a stay over a very long gap"):
        khmm.fit_rates(y, times, np.eye(2), [1, 0], pooled=True, exact_entry=[1])


@one_backend
def test_a_rate_of_zero_is_reached_and_has_the_rule_of_three():
    y, times = [[0, 1]] * 40 + [[0, 0]] * 60, [0, 2]
    estimate = khmm.fit_rates(y, times, np.eye(3), [1, 0, 0], pooled=True, exact_entry=[1, 2])
    close(estimate.rates[0], tensor([-0.2, 0.2, 0]), 1e-7)
    lower, upper = estimate.interval()
    close(upper[0, 2], tensor(-np.log(0.05) / 200), 1e-4)
    assert lower[0, 2] == 0


@one_backend
@pytest.mark.parametrize(
    ("y", "flags"),
    [
        ([[0, 1, 0, 1, 1, 0]] * 40, Status.UNIDENTIFIED),  # faster than any gap can show
        ([[0, 0, 0, 0, 0, 0]] * 40, Status.ROW_WITHOUT_EVIDENCE),
    ],
)
def test_what_the_data_leaves_open_is_flagged(y, flags):
    with pytest.warns(khmm.EstimateWarning, match=flags.name):
        estimate = khmm.fit_rates(y, range(6), np.eye(2), pooled=True)
    assert estimate.interval()[1][1, 0] > 100


@one_backend
def test_a_search_that_is_cut_short_is_flagged():
    with pytest.warns(khmm.EstimateWarning, match="NOT_CONVERGED"):
        fitted(*visited(), max_iterations=1)


@pytest.mark.large
@pytest.mark.parametrize("exact_entry", [None, [2]])
def test_gradients_in_the_sensor_and_initial_pass_finite_differences(exact_entry):
    covariates = (noise(200, 1, 1) > 0).double()
    y, times = visited(200, model=ILLNESS._replace(exact_entry=exact_entry))

    def loss(rows):
        options = {"exact_entry": exact_entry, "covariates": exact_entry and covariates}
        estimate = fitted(y, times, rows[:3], rows[3], tolerance=1e-12, **options)
        moved = (estimate.transition(2) * noise(3, 3)).sum() + estimate.derive("dwell").value[0]
        return moved + estimate.rates[1, 2] + estimate.log_likelihood / 100

    rows = torch.cat([SENSOR, INITIAL[None]]).requires_grad_()
    direction = tensor([[1, -1, 0], [0.5, -0.5, 0], [0, 0, 0], [-2, 2, 0]])
    slope = (torch.autograd.grad(loss(rows), rows)[0] * direction).sum()
    close(slope, central_difference(loss, rows.detach(), direction, 1e-4), 2e-5)


@one_backend
def test_gradients_reach_evidence():
    model = khmm.RateModel([[0, 1], [0.5, 0]], [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])
    y, times = khmm.sample_visits(model, planned(300) / 2, seed=0)

    def loss(densities):
        return khmm.fit_rates(khmm.Evidence(densities), times, tolerance=1e-12).rates[0, 1]

    densities, direction = tensor(model.sensor).mT[y].log().requires_grad_(), noise(300, 2)
    slope = (torch.autograd.grad(loss(densities), densities)[0] * direction).sum()
    close(slope, central_difference(loss, densities.detach(), direction, 1e-4), 2e-5)


@one_backend
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_runs_where_gradients_are_off(mode):
    y, times = visited()
    with mode():
        estimate = fitted(y.clone(), times.clone(), SENSOR.clone())
        found = estimate.derive("dwell").stderr[:2]
    close(found, fitted(y, times).derive("dwell").stderr[:2], 1e-9)


@pytest.fixture(scope="module")
def with_covariate():
    covariates = (noise(200, 1, 1) > 0).double()
    return fitted(*visited(200), covariates=covariates)


@one_backend
def test_it_is_saved_and_pickled_whole(with_covariate, tmp_path):
    with_covariate.save(tmp_path / "rates.npz")
    for copy in (
        khmm.RateEstimate.load(tmp_path / "rates.npz"),
        pickle.loads(pickle.dumps(with_covariate)),
    ):
        assert str(copy) == str(with_covariate)
        assert copy.model.exact_entry == [2]
        assert copy.aic == with_covariate.aic
        found, expected = (x.derive("dwell", covariates=[1]) for x in (copy, with_covariate))
        assert torch.equal(found.stderr[:2], expected.stderr[:2])
    with pytest.raises(ValueError, match=r"holds a khmm_torch\.RateEstimate"):
        khmm.Estimate.load(tmp_path / "rates.npz")


@one_backend
def test_it_prints_rates_hazard_ratios_and_mean_times(with_covariate):
    lines = [line.split() for line in str(with_covariate).splitlines()]
    rate, ratio = with_covariate.rates[1, 2], with_covariate.coefficients[0, 1, 2].exp()
    expected = {("1", "→", "2"): rate, ("0:", "1", "→", "2"): ratio}
    for start, value in (expected | {("0",): -1 / with_covariate.rates[0, 0]}).items():
        line = [x for x in lines if tuple(x[: len(start)]) == start][-1]
        assert float(line[len(start)]) == pytest.approx(value.item(), rel=1e-3)


@one_backend
def test_the_plot_has_a_curve_and_a_band_for_each_state(with_covariate):
    figure = with_covariate.plot(["_well", "$ill$", "dead"], until=4, start=1, covariates=[1])
    (ax,) = figure.axes
    ends = tensor([line.get_ydata()[-1] for line in ax.lines])
    close(ends, with_covariate.transition(4, [1])[1], 1e-12)
    assert len(ax.collections) == 3
    assert [x.get_text() for x in ax.get_legend().texts] == ["_well", "$ill$", "dead"]
    assert 4 < with_covariate.plot().axes[0].lines[0].get_xdata()[-1] < 8


def changed(values, place, value):
    values = values.clone()
    values[place] = value
    return values


Y, TIMES, ROWS = tensor([[0, 1, 1], [1, 0, 2], [0, 0, 1]]), planned(3, 3), noise(3, 3, 2)


@one_backend
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": changed(TIMES, (1, 2), 0)}, "backwards at sequence 1, step 2.*sort"),
        ({"times": changed(TIMES, (2, 0), NAN)}, "NaN at sequence 2, step 0: give"),
        ({"times": [[0, 1, 2], [0, 1], [0, 1, 2]]}, "2 steps for sequence 1, but y has 3"),
        ({"times": TIMES[:2]}, r"shape \(2,\), but y in the shape \(3,\)"),
        ({"times": 0 * TIMES}, "no time passes"),
        ({"times": np.zeros((3, 3), "datetime64[D]")}, "turn dates into numbers"),
        ({"covariates": changed(ROWS, (2, 1, 1), NAN)}, "1 is NaN at sequence 2, step 1: fill"),
        ({"covariates": ROWS[..., [0, 1, 0]] + 1}, "0, 2 are collinear.*sequence 0 to.*drop one"),
        ({"covariates": changed(ROWS, (..., 1), 1)}, "1 is 1 throughout sequence 0 to.*drop"),
        ({"covariates": [[1, 2], [1, 2, 3], [1]]}, r"table of shape \(steps, K\)"),
        ({"weights": [1, -2, 1]}, "-2, for sequence 1.*not negative"),
        ({"y": changed(Y, (2, 1), 2)}, "sequence 2, step 2 is impossible.*Allow the transition"),
        ({"known": changed(KNOWN, (1, 0), 0), "sensor": np.eye(3)}, "sequence 1, step 1.*Allow"),
        ({"times": changed(TIMES, (0, 1), TIMES[0, 0]), "sensor": np.eye(3)}, "time of the step"),
        ({"known": changed(KNOWN, (0, 1), -1)}, r"known\[0, 1\] is -1"),
        ({"known": changed(KNOWN, (2, 0), 1)}, "state 2, but known has a rate out of it"),
        ({"known": KNOWN.isnan()}, "no mask"),
        ({"clustered": [0, 0, 1]}, "each sequence is one cluster"),
        ({"weights": [[1, 1], [1], [1]]}, "one weight per sequence"),
        ({"exact_entry": [3]}, "from 0 to 2"),
        ({"sensor": SENSOR.lerp(torch.ones(3).double() / 3, 0.1)}, "sequence 0, step 0 may come"),
        ({"tied": torch.full((3, 3), 0.5)}, r"tied\[0, 1\] is 0.5"),
        ({"clustered": True, "pooled": False}, "only one"),
    ],
)
def test_bad_input_names_its_place_and_the_remedy(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(**({"y": Y, "times": TIMES} | options))


@one_backend
def test_short_sequences_that_are_fitted_alone_get_a_hint():
    with pytest.warns(khmm.EstimateWarning, match="pass pooled=True"):
        fitted(y=Y, times=TIMES, pooled=False)


@pytest.mark.one_backend
def test_times_that_their_type_has_rounded_are_refused():
    y, times = visited()
    options = {"sensor": SENSOR, "pooled": True, "known": KNOWN}
    for rounded in ((60 * times + 1.7e9).float(), list((times + 500).half())):
        with pytest.raises(ValueError, match=r"times is torch.float.*spoils their gaps"):
            khmm.fit_rates(y, rounded, **options)
    whole = torch.arange(5.0) + 10**7
    close(*(khmm.fit_rates(y, x, **options).rates for x in (whole, range(5))))


@pytest.mark.one_backend
@doubts_allowed
@pytest.mark.parametrize("seed", [150, 521, slow(338)])
def test_a_small_stiff_fit_whose_interval_misses_is_flagged(seed, monkeypatch):
    model, arguments = stiff_problem(seed)
    estimate = khmm.fit_rates(**arguments)
    lower, upper = estimate.interval()
    assert ((lower > model.rates) | (upper < model.rates))[model.rates > 0].any()
    assert estimate.status == Status.WEAKLY_IDENTIFIED
    monkeypatch.setattr("khmm_torch.estimators.core.fast_rates._UNCERTAIN", np.inf)
    assert khmm.fit_rates(**arguments).status == Status.OK


@pytest.mark.one_backend
def test_fast_rates_that_short_gaps_show_are_not_flagged():
    model = khmm.RateModel([[0, 3], [5, 0]], np.eye(2), [1, 0])
    gaps = np.random.default_rng(0).exponential(1, (600, 6))
    y, times = khmm.sample_visits(model, gaps.cumsum(1), seed=0)
    assert khmm.fit_rates(y, times, np.eye(2), [1, 0], pooled=True).status == Status.OK


@one_backend
@pytest.mark.parametrize("unit", [1, 365])
@pytest.mark.parametrize("unseen", [1, 2])
def test_a_death_after_unseen_first_visits_is_an_entry_in_any_unit(unit, unseen):
    y = [[0, 0, 0]] * 60 + [[0, 0, 1]] * 20 + [[khmm.MISSING] * unseen + [1]] * 20
    times = [[0, 1, 2]] * 60 + [[0, 1, 1.5]] * 20 + [np.linspace(0, 0.5, unseen + 1)] * 20
    times = [unit * np.array(x) for x in times]
    estimate = khmm.fit_rates(y, times, np.eye(2), pooled=True, exact_entry=[1])
    close(estimate.rates[0, 1] * unit, 40 / 160, 1e-6)
