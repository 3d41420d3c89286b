"""Rates that change at given times, and logs of moves."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import NAN, close, doubts_allowed, noise, slow, tensor
from scipy.integrate import quad_vec
from scipy.linalg import expm
from visits import INITIAL, KNOWN, RATES, SENSOR, generator, planned, visited

import khmm_torch as khmm
from benchmarks import panels
from khmm_torch.data.periods import spans_of

pytestmark = [doubts_allowed, pytest.mark.one_backend]
CUTS, (Y, TIMES), DOSES = [2.0, 3.0], visited(400), (noise(400, 1, 1, seed=2) > 0) + 9.0


def fitted(y=Y, times=TIMES, sensor=SENSOR, initial=INITIAL, **options):
    return khmm.fit_rates(y, times, sensor, initial, pooled=True, known=KNOWN, **options)


@pytest.fixture(scope="module")
def estimate():
    return fitted(cuts=CUTS, covariates=DOSES, exact_entry=[2])


def generators(estimate, dose):
    slopes = estimate.coefficients
    periods = torch.cat([0 * slopes[:1], slopes[1:]])
    return generator(estimate.rates * (dose * slopes[0] + periods).exp()).numpy()


def across(rates, begin, end):
    edges = np.clip([begin, *CUTS, end], begin, end)
    return np.linalg.multi_dot([expm(q * t) for q, t in zip(rates, np.diff(edges), strict=True)])


@pytest.mark.parametrize("is_exact", [True, slow(False)])
def test_the_likelihood_and_the_best_path_are_those_of_all_paths(estimate, is_exact):
    """Unless its entry is exact, a death may lie before a cut that the gap crosses."""
    estimate = estimate if is_exact else fitted(cuts=CUTS, covariates=DOSES)
    rates = generators(estimate, 10.5)
    for y, times in [([0, 1, 2], [0.5, 1.5, 4]), ([1, 0, 2], [1, 2, 3]), ([0, 0, 1], [2, 2, 2.5])]:
        weights = {}
        for path in itertools.product(range(3), repeat=3):
            weights[path] = float(INITIAL[path[0]] * SENSOR[path, y].prod())
            for (i, j), (begin, end) in zip(*map(itertools.pairwise, (path, times)), strict=True):
                matrix, last = across(rates, begin, end), rates[sum(x < end for x in CUTS)]
                weights[path] *= (matrix @ last if is_exact and j == 2 else matrix)[i, j]
        data = {"times": times, "covariates": [[10.5]]}
        close(khmm.log_likelihood(y, estimate, **data), np.log(sum(weights.values())))
        assert tuple(khmm.viterbi(y, estimate, **data).tolist()) == max(weights, key=weights.get)


@pytest.mark.parametrize("since", [None, 2.5])
def test_derived_values_follow_the_periods(estimate, since):
    rates, begin = generators(estimate, 9), since or float(TIMES.min())
    where = {"covariates": [9], "since": since}
    expected = np.stack([across(rates, begin, begin + t) for t in (0, 1, 4)])
    close(estimate.transition([0, 1, 4], **where), expected, 1e-9, 1e-14)
    close(estimate.derive("transition", after=[0, 1, 4], **where).value, expected, 1e-9, 1e-14)
    shares = estimate.derive("probabilities", after=4, **where).value
    close(shares, INITIAL.numpy() @ expected[2])
    spent, _ = quad_vec(lambda t: across(rates, begin, t), begin, begin + 4, points=CUTS)
    close(estimate.derive("time_in_state", after=4, **where).value, spent, 1e-7, 1e-12)
    close(estimate.derive("rates", covariates=[9]).value, rates * (1 - np.eye(3)))
    close(estimate.derive("dwell", covariates=[9]).value[:, :2], -1 / rates[:, [0, 1], [0, 1]])


def test_an_estimate_simulates_its_own_periods(estimate):
    times, data = tensor([1, 2.5, 4]).expand(20_000, -1), {"covariates": [[10]], "seed": 0}
    _, seen, states = khmm.sample_visits(estimate, times, return_states=True, **data)
    shares = estimate.derive("probabilities", after=[1.2, 3], since=1, covariates=[10]).value
    close(states[:, 2].bincount() / 20_000, shares[1], 0, 0.01)
    close(((states == 2) & (seen <= 2.2)).any(1).double().mean(), shares[0, 2], 0, 0.01)


def test_it_is_stored_whole_and_its_model_alone_is_refused(estimate, tmp_path):
    estimate.save(tmp_path / "fit.npz")
    loaded = khmm.RateEstimate.load(tmp_path / "fit.npz")
    assert str(loaded) == str(estimate)
    assert "2 to 3: 0 → 1" in str(loaded)
    close(loaded.transition(4, [9]), estimate.transition(4, [9]))
    assert loaded.plot(since=1).axes
    with pytest.raises(TypeError, match="pass the estimate itself"):
        khmm.viterbi(Y, loaded.model, times=TIMES, covariates=DOSES)
    with pytest.raises(TypeError, match="pass the estimate itself"):
        khmm.sample_visits(loaded.model, TIMES, covariates=DOSES)


@pytest.mark.slow
def test_dates_cut_as_days_do():
    days, origin = (TIMES * 100).round().long() + torch.arange(5), pd.Timestamp("2020-01-01")
    frame = pd.DataFrame({"id": np.arange(400).repeat(5), "state": Y.flatten().numpy()})
    frame["date"] = origin + pd.to_timedelta(days.flatten().numpy(), "D")
    expected = fitted(times=days, cuts=[244])
    for cut in ("2020-09-01", origin + pd.Timedelta(days=244), np.datetime64("2020-09-01")):
        found = fitted(frame, "date", cuts=[cut])
        close(found.coefficients, expected.coefficients, 1e-6)
        assert "from 2020-09-01: " in str(found)
    close(found.transition(300, since="2020-04-10"), expected.transition(300, since=100), 1e-6)
    close(
        khmm.prevalence(frame, found, times="date").expected,
        khmm.prevalence(Y, expected, times=days).expected,
        1e-6,
    )
    for mixed in (
        lambda: found.transition(300, since=2020),
        lambda: expected.transition(300, since="2020-04-10"),
        lambda: khmm.log_likelihood(Y, found, times=days),
        lambda: khmm.log_likelihood(frame, expected, times="date"),
        lambda: khmm.sample_visits(found, days),
        lambda: fitted(frame, "date", cuts=[18_506]),
    ):
        with pytest.raises(TypeError, match="both as dates, or both as numbers"):
            mixed()


def test_a_batch_counts_from_one_time():
    times = torch.stack([TIMES[:200], TIMES[200:] + 1])
    batch = fitted(Y.view(2, 200, 5), times, cuts=[3], known_coefficients=[RATES])
    close(batch[1].transition(4), batch[1].transition(4, since=times.min()))


def test_a_custom_model_takes_cuts_and_held_effects_match_it():
    held = tensor([[[0, NAN, 0], [0, 0, 0], [0, 0, 0]]])
    expected = fitted(cuts=[2], known_coefficients=held)

    def build(theta):
        rates = RATES.masked_scatter(RATES > 0, theta[:4].exp())
        return khmm.RateModel(rates, SENSOR, INITIAL, held.isnan() * theta[4])

    found = khmm.fit_model(Y, build, [-1] * 4 + [0], times=TIMES, pooled=True, cuts=[2])
    close(found.log_likelihood, expected.log_likelihood)
    close(found.derive("rates").stderr, expected.derive("rates").stderr, 1e-3)
    assert khmm.likelihood_ratio_test(fitted(), expected).degrees_of_freedom == 1
    with pytest.raises(ValueError, match="lacks a cut"):
        khmm.likelihood_ratio_test(expected, fitted(cuts=[3]))


@pytest.mark.parametrize(
    ("cuts", "message"),
    [
        ([3, 2], "ascending"),
        ([2, 2], "each time once"),
        ([NAN], "finite"),
        (["soon"], "numbers, or dates"),
        ([2, 365], "followed in the period 'from 365'"),
        (0, "followed in the period 'before 0'"),
    ],
)
def test_what_are_no_cuts_is_refused(cuts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(cuts=cuts)


@given(st.floats(-9, 9), st.floats(0, 9), st.lists(st.floats(-9, 9), unique=True, max_size=4))
def test_a_gap_is_shared_out_among_its_periods(begin, gap, cuts):
    spans, edges = spans_of(tensor(begin), tensor(gap), sorted(cuts)), [-99, *sorted(cuts), 99]
    close(spans, np.diff(np.clip(edges, begin, begin + gap)), 0, 1e-12)


def logged(cut=np.inf):
    """Some histories up to a time, and the moves and the time at risk before and after the cut."""
    times, states = panels.histories(RATES.numpy(), 2 * RATES.numpy(), cut, (200,), 0)
    times, lengths = times.clip(max=5), (times < 5).sum(1) + 1
    states = np.take_along_axis(states, np.arange(25).clip(max=lengths[:, None] - 2), 1)
    moves, at_risk = np.zeros((2, 3, 3)), np.zeros((2, 3, 1))
    np.add.at(moves, (1 * (times[:, 1:] > cut), states[:, :-1], states[:, 1:]), 1)
    for period, spent in enumerate((times.clip(max=cut), times.clip(min=min(cut, 5)))):
        np.add.at(at_risk[period, :, 0], states[:, :-1], np.diff(spent))
    return states, times, lengths, moves * (1 - np.eye(3)), at_risk


@pytest.mark.parametrize("cuts", [[], [2]])
@pytest.mark.parametrize("exact_entry", [None, [2]])
def test_a_log_gives_moves_per_time_at_risk(cuts, exact_entry):
    y, times, lengths, moves, at_risk = logged(*cuts)
    options = {"lengths": lengths, "exact_entry": exact_entry, "cuts": cuts}
    estimate = fitted(y, times, np.eye(3), exact_times=True, **options)
    periods, found = slice(1 + len(cuts)), estimate.derive("rates")
    close(found.value, (moves[periods] / at_risk[periods]).squeeze(), 1e-6)
    close(found.stderr, (moves[periods] ** 0.5 / at_risk[periods]).squeeze(), 1e-4)
    assert "exact times of moves" in str(estimate)
    visits = fitted(y, times, np.eye(3), **(options | {"cuts": None}))
    assert "taken as visits" in str(visits)
    with pytest.raises(ValueError, match="different data"):
        khmm.likelihood_ratio_test(estimate, visits)


def test_a_misread_log_needs_its_end_marked_and_no_unit_of_time():
    states, times, lengths, *_ = logged()
    y = khmm.sample(khmm.HMM(np.eye(3), SENSOR, torch.eye(3)[states]), 1, seed=0)[..., 0]
    options = {"lengths": lengths, "exact_times": True}
    with pytest.raises(ValueError, match="may be a move or the end of follow-up"):
        fitted(y, times, **options)
    y[range(200), lengths - 1] = khmm.MISSING
    years, days = (fitted(y, times * unit, **options) for unit in (1, 365))
    close(years.rates, days.rates * 365, 1e-6)
    assert ((years.rates - RATES).abs() < 3 * years.stderr)[RATES > 0].all()
    alive = y.masked_fill((y < 0) & torch.from_numpy(states < 2), 9)
    close(fitted(alive, times, censored={9: [0, 1]}, **options).rates, years.rates, 1e-6)
    data = {"times": times, "lengths": lengths, "pooled": True}
    close(khmm.log_likelihood(y, years.model, exact_times=True, **data), years.log_likelihood)
    assert khmm.sample(years, times=planned(3), seed=0).shape == (3,)


def test_a_log_with_a_move_that_is_not_allowed_says_so():
    with pytest.raises(ValueError, match=r"step 1 is impossible.*every move has a row"):
        khmm.fit_rates([2, 0], [0, 1], np.eye(3), known=KNOWN, exact_times=True)
